"""A region's design, with the optional terms and without the veins."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from laminar_app.errors import DataError
from laminar_app.extraction.acquisition import Acquisition
from laminar_app.extraction.bias import bias_field
from laminar_app.extraction.boundaries import Boundaries, MeshBoundaries
from laminar_app.extraction.box import Box
from laminar_app.extraction.capacity import USUAL_BOUNDARY_ERROR
from laminar_app.extraction.design import Design
from laminar_app.extraction.imaging import imaged
from laminar_app.extraction.misplacement import Misplacement, misplacement
from laminar_app.extraction.neighbours import Neighbours
from laminar_app.extraction.point_spread import PointSpread
from laminar_app.extraction.summary import Summary
from laminar_app.extraction.tissues import ImagedTissues
from laminar_app.extraction.veins import find_veins
from laminar_app.geometry import Cortex
from laminar_app.layering.layers import Layers

# Under "auto", boxes replace the scanner's design where the image shows boundaries that are off by
# more mm RMS than usual, and boxes then leak less by this much.
_CLEARLY_LESS = 0.02
# From so many mm RMS on, the ridges that `misplacement` reads no longer grow with the error.
_BEYOND_MEASURE = 0.45


@dataclass(frozen=True)
class Terms:
    """`psf_fwhm` is in mm, and `veins` are the signs to find them by: "dark", "noisy".

    `voxel_model` is "box", "scanner" or "auto". Without the scene's acquisition, all are "box".
    """

    psf_fwhm: tuple[float, ...] = ()
    bias_degree: int = 0
    neighbours: bool = False
    veins: tuple[str, ...] = ()
    voxel_model: str = "auto"

    @property
    def need_summary(self) -> bool:
        return bool(self.bias_degree or self.veins)


@dataclass(frozen=True, eq=False)
class Voxels:
    """What some voxels see of the tissues: as `scanned` by the `acquisition`, and as `boxed`.

    Either may be missing. The acquisition holds any blur of `Terms.psf_fwhm` already.
    """

    acquisition: Acquisition | None = None
    scanned: ImagedTissues | None = None
    boxed: ImagedTissues | None = None

    @classmethod
    def of(
        cls,
        boundaries: Boundaries,
        layers: Layers,
        rows: Sequence[np.ndarray],
        acquisition: Acquisition | None,
        psf_fwhm: tuple[float, ...] = (),
        offsets: bool = True,
        boxes_too: bool = False,
    ) -> "Voxels":
        """For all these `rows` of the layers. Without an acquisition, the voxels are boxes."""
        wanted = np.zeros(len(layers.voxels), bool)
        for some in rows:
            wanted[some] = True
        grid, voxels = layers.grid, layers.voxels[wanted]
        owners = layers.owner[wanted] if offsets and layers.owner is not None else None
        following = boundaries.following(owners)

        def seen_by(how: Acquisition, known: np.ndarray | None = None) -> ImagedTissues:
            tissues = ImagedTissues.of(boundaries, layers.bounds, how, grid, voxels, offsets, known)
            return replace(tissues, following=following)

        boxed = None
        if offsets and (boxes_too or acquisition is None):
            # A level set comes out a little differently on each grid, which would pass for a bend.
            is_layered = isinstance(boundaries, MeshBoundaries) and not any(psf_fwhm)
            layered = layers.beneath(wanted) if is_layered else None
            boxed = seen_by(Acquisition.of_boxes(grid).blurred(grid, psf_fwhm), layered)
        if acquisition is None:
            return cls(boxed=boxed)
        acquisition = acquisition.blurred(grid, psf_fwhm)
        return cls(acquisition, seen_by(acquisition), boxed)


@dataclass(frozen=True, eq=False)
class Scene:
    """What is known of one image, all on the grid of `layers`.

    Bias and veins need the `summary`, and neighbours the registered `cortex`. The 3D `vein_mask`
    is true where voxels are to be left out.
    """

    layers: Layers
    summary: Summary | None = None
    cortex: Cortex | None = None
    vein_mask: np.ndarray | None = None
    voxels: Voxels = Voxels()

    @cached_property
    def neighbours(self) -> Neighbours:
        assert self.cortex is not None
        return Neighbours(self.cortex, self.layers.bounds)

    def column_places(self, rows: np.ndarray) -> np.ndarray:
        """(n, 3) the middle of each row's column; without surfaces, of its voxel."""
        layers = self.layers
        if self.cortex is None or layers.owner is None:
            return layers.grid.to_world(layers.grid.indices(layers.voxels[rows]))
        return self.cortex.middle.take(layers.owner[rows], 0)


@dataclass(frozen=True, eq=False)
class RegionModel:
    """The `rows` of the layers that remain, as `plain` fractions and as the `full` design.

    `veins` are the flat voxels left out, or None if none were looked for, and `removed` is the
    (L + 2,) share of each tissue in them. `bias_range` is the 95th over the 5th percentile of
    the (n,) `gain`; NaN if none was fitted. `truth` is the best account of what the voxels hold,
    whichever `voxel_model` the design has: the scanner's, under the `boundary_error`.
    `vein_share` is the largest share of a layer in dark veins that were left in; NaN if unknown.
    """

    rows: np.ndarray
    plain: Design
    full: Design
    truth: Design
    veins: np.ndarray | None
    removed: np.ndarray
    gain: np.ndarray | None = None
    voxel_model: str = "box"
    boundary_error: float = np.nan
    vein_share: float = np.nan

    @property
    def bias_range(self) -> float:
        return np.nan if self.gain is None else float(np.divide(*np.percentile(self.gain, [95, 5])))


def model_region(
    scene: Scene,
    rows: np.ndarray,
    terms: Terms,
    vertices: np.ndarray | None = None,
    boundary_error: float = 0.0,
) -> RegionModel:
    """For these `rows` of the layers. The region is made of `vertices`, by default their owners.

    `boundary_error` is how far its boundaries are expected to be off, in mm RMS along the normal.
    Unless it is zero, the mean image is searched for veins, and for a better figure.
    """
    layers = scene.layers
    plain = Design(layers.grid, layers.voxels[rows], layers.fractions.take(rows, 0).astype(float))
    veins, removed = np.zeros(len(rows), bool), np.zeros(layers.count + 2)
    left_out = plain.voxels[veins] if terms.veins or scene.vein_mask is not None else None
    if plain.defect(must_invert=False):
        return RegionModel(rows, plain, plain, plain, left_out, removed)
    if terms.neighbours and vertices is None:
        assert layers.owner is not None
        vertices = np.unique(layers.owner[rows])
    if terms.need_summary:
        assert scene.summary is not None
        _check_positive(plain.values_in(scene.summary.mean))
    if scene.vein_mask is not None:
        veins |= plain.values_in(scene.vein_mask)
    if terms.veins:
        assert scene.summary is not None
        veins |= find_veins(plain, scene.summary, terms.veins)
    tissues = scene.voxels.scanned or scene.voxels.boxed
    tissues = tissues.at(plain.voxels) if tissues else None
    shown, left_in = None, np.nan
    if boundary_error and scene.summary and _are_intensities(plain.values_in(scene.summary.mean)):
        dark = veins if "dark" in terms.veins else find_veins(plain, scene.summary, ("dark",))
        left_in = _share_in(dark & ~veins, plain)[1:-1].max()
        if tissues and boundary_error <= _BEYOND_MEASURE:
            mean, places = plain.values_in(scene.summary.mean), scene.column_places(rows)
            trusted = ~dark & ~veins
            shown = misplacement(tissues, layers.grid, mean, places, trusted, boundary_error)
    off = shown or Misplacement.at_random(boundary_error)
    if terms.voxel_model == "auto" and not (shown and shown.error > USUAL_BOUNDARY_ERROR):
        terms = replace(terms, voxel_model="scanner")
    full, truth, voxel_model = _designs(scene, rows, plain, tissues, terms, vertices, off)
    if veins.any():
        left_out = plain.voxels[veins]
        removed = _share_in(veins, plain)
        rows, plain = rows[~veins], plain.of_rows(~veins)
        full, truth = full.of_rows(~veins), truth.of_rows(~veins)
    gain = None
    if terms.bias_degree and not full.defect():
        assert scene.summary is not None
        mean = full.values_in(scene.summary.mean).astype(float)
        gain = bias_field(full, mean, layers.depth[rows].astype(float), terms.bias_degree)
        full, truth = full.times(gain), truth.times(gain)
    return RegionModel(
        rows, plain, full, truth, left_out, removed, gain, voxel_model, off.error, left_in
    )


def _share_in(chosen: np.ndarray, design: Design) -> np.ndarray:
    """(L + 2,) of each tissue, in the voxels that the (n,) bools choose."""
    return chosen @ design.fractions / np.maximum(design.totals, 1e-12)


def _designs(
    scene: Scene,
    rows: np.ndarray,
    plain: Design,
    tissues: ImagedTissues | None,
    terms: Terms,
    vertices: np.ndarray | None,
    off: Misplacement,
) -> tuple[Design, Design, str]:
    """The design, the truth, and the design's voxel model."""

    def as_boxes() -> Design:
        has_terms = any(terms.psf_fwhm) or terms.neighbours
        return _as_boxes(scene, rows, terms, vertices) if has_terms else plain

    scanned = scene.voxels.scanned and tissues
    design = truth = _as_scanned(scene, plain, scanned, terms, vertices) if scanned else as_boxes()
    if tissues and off.error > 0:
        truth = design.plus(tissues.expected_change(off.shifts, off.variances, off.patch))
    if not scanned:
        return design, truth, "box"
    if terms.voxel_model == "box":
        return as_boxes(), truth, "box"
    if terms.voxel_model == "auto":
        # A design of boxes sharpens what a scanner gives, which makes up for some of the error.
        boxes = as_boxes()
        if boxes.resolution(truth)[0] < design.resolution(truth)[0] - _CLEARLY_LESS:
            return boxes, truth, "box"
    return design, truth, "scanner"


def _as_scanned(
    scene: Scene, plain: Design, scanned: ImagedTissues, terms: Terms, vertices: np.ndarray | None
) -> Design:
    acquisition, shares, nuisance = scene.voxels.acquisition, scanned.shares, None
    assert acquisition is not None
    if terms.neighbours:
        assert vertices is not None
        reach = 2 * np.linalg.norm(acquisition.acquired_sizes) + max(terms.psf_fwhm, default=0)
        draw = scene.neighbours.others(vertices, plain.grid, float(reach))
        nuisance = imaged(draw, acquisition, plain.grid, plain.voxels).astype(float)
        adjoining, facing, surface = np.hsplit(nuisance, scene.layers.count * np.array([1, 2]))
        shares[:, 1:-1] -= adjoining + facing
        shares[:, -2:-1] -= surface
    return Design(plain.grid, plain.voxels, shares, nuisance, plain.present)


def _are_intensities(mean: np.ndarray) -> bool:
    return bool(np.mean(mean <= 0) <= 0.1)


def _check_positive(mean: np.ndarray) -> None:
    if not _are_intensities(mean):
        share = np.mean(mean <= 0)
        raise DataError(
            f"--robust, --bias-degree and --exclude-veins need an image of intensities, but the "
            f"mean is zero or less in {share:.0%} of a region's voxels. Leave them out for a map "
            "of statistics."
        )


def _as_boxes(scene: Scene, rows: np.ndarray, terms: Terms, vertices: np.ndarray | None) -> Design:
    """The design of the rows once grey matter is split by whose it is, and then blurred."""
    layers = scene.layers
    spread, voxels = PointSpread.of(layers.grid, terms.psf_fwhm), layers.voxels[rows]
    box = Box.around(layers.grid, voxels, spread.reach)
    around = box.rows_of(layers) if spread.reach.any() else rows
    sources, targets = box.local(layers.voxels[around]), box.local(voxels)
    columns = layers.fractions[around]
    if terms.neighbours:
        assert vertices is not None
        reach = np.linalg.norm(layers.grid.voxel_sizes) + max(terms.psf_fwhm, default=0)
        region, *others, surface = columns[:, 1:-1] * scene.neighbours.shares(
            vertices, box.grid, sources, float(reach)
        )
        columns = np.hstack([columns[:, :1], region, columns[:, -1:], *others, surface[:, -1:]])
    if spread.reach.any():
        white = layers.white_side[box.slices].ravel(order="F")
        outside = {0: white, layers.count + 1: ~white}

        def blurred(column: int) -> np.ndarray:
            flat = outside.get(column, np.zeros_like(white)).astype(np.float32)
            flat[sources] = columns[:, column]
            return spread.blur(flat.reshape(box.grid.shape, order="F")).ravel(order="F")[targets]

        columns = np.column_stack([blurred(column) for column in range(columns.shape[1])])
    tissues, nuisance = np.hsplit(columns.astype(float), [layers.count + 2])
    return Design(layers.grid, voxels, tissues, nuisance if terms.neighbours else None)
