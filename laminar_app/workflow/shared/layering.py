"""Making and writing layers by either route, for the stages and the tools alike."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from laminar_app.compute import side_by_side, spans, wake_kernels
from laminar_app.errors import DataError
from laminar_app.geometry import Cortex, Grid, Mesh
from laminar_app.io.derivatives import Writer
from laminar_app.io.images import Image
from laminar_app.io.segmentation import read_segmentation
from laminar_app.layering.depth import DepthModel
from laminar_app.layering.layers import Layers
from laminar_app.layering.levelset import (
    DepthField,
    field_from_segmentation,
    layers_from_surfaces,
    layers_on_grid,
)
from laminar_app.layering.levelset.fractions import Warp
from laminar_app.layering.levelset.samples import GreySamples, SegmentedLayers
from laminar_app.layering.mesh_route import layers_from_mesh
from laminar_app.limits import MAX_LAYERS
from laminar_app.settings.layering import DivisionSettings

Warn = Callable[[str], None]

# Real surfaces cross themselves in about 0.2% of cortical voxels.
MANY_MENDED = 0.02
_SLAB_VOXELS = 2**20


def layer_surfaces(cortex: Cortex, grid: Grid, options: DivisionSettings, warn: Warn) -> Layers:
    """`cortex` is in the world of `grid`."""
    bounds = np.array(options.bounds)
    if options.layering == "mesh":
        layers = layers_from_mesh(cortex, grid, bounds, options.depth)
    else:
        layers = layers_from_surfaces(cortex, grid, bounds, options.depth, options.partial_volume)
    if layers.mended > MANY_MENDED * len(layers.voxels):
        warn(
            f"The surfaces cross in {layers.mended / len(layers.voxels):.0%} of cortical "
            "voxels, whose fractions were clipped. Check the reconstruction."
        )
    return layers


@dataclass(frozen=True, eq=False)
class SegmentedCortex:
    """The depth field of the segmentation in `path`, which was read as `kind`."""

    path: Path
    kind: str
    field: DepthField
    is_right: np.ndarray | None

    @classmethod
    def read(cls, sources: Sequence[Path | Image], options: DivisionSettings) -> "SegmentedCortex":
        read, _ = side_by_side(
            lambda: read_segmentation(sources, options.tissue_labels), wake_kernels
        )
        segmentation, kind = read
        path = sources[0].path if isinstance(sources[0], Image) else sources[0]
        try:
            field = field_from_segmentation(segmentation, options.depth)
        except DataError as error:
            raise DataError(f"{path} was read as {kind}. {error}") from None
        return cls(path, kind, field, segmentation.is_right)

    def layers(
        self,
        grid: Grid,
        options: DivisionSettings,
        warn: Warn,
        to_grid_world: np.ndarray | None = None,
        warp: Warp | None = None,
    ) -> SegmentedLayers:
        """`to_grid_world` (4, 4) moves the segmentation's points, if `grid` is in another world.

        The `warp` moves them on from there.
        """
        field = self.field if to_grid_world is None else self.field.transformed(to_grid_world)
        bounds = np.array(options.bounds)
        try:
            layers = layers_on_grid(field, grid, bounds, options.partial_volume, warp)
        except DataError as error:
            raise DataError(f"{self.path}: {error}") from None
        for text in self.warnings():
            warn(text)
        about = {
            "SegmentationKind": self.kind,
            "MedianThickness": round(field.usual_thickness, 3),
            "StrandedVoxels": field.repairs.stranded,
            "WhiteCSFFaces": field.repairs.touching,
            "PartedFaces": field.repairs.parted,
            "ClosedVoxels": field.repairs.closed,
        }
        samples = GreySamples.of(field, self.is_right)
        if warp:
            samples = replace(samples, points=warp.move(samples.points).astype(np.float32))
        return SegmentedLayers(**vars(layers), samples=samples, about=about, warp=warp)

    def warnings(self) -> Iterator[str]:
        repairs, name = self.field.repairs, self.path.name
        if repairs.stranded:
            share = repairs.stranded / len(self.field.cells)
            yield (
                f"{repairs.stranded:,} grey voxels of {name} ({share:.1%}) are not joined to both "
                "white matter and CSF. They have no depth, and are left out."
            )
        if repairs.touching:
            yield (
                f"White matter touches CSF at {repairs.touching:,} voxel faces of {name}. The "
                "cortex is taken to have no thickness there."
            )
        if repairs.parted:
            yield (
                f"Facing banks have no CSF between them at {repairs.parted:,} voxel faces of "
                f"{name}. They were parted halfway between their white surfaces."
            )


def write_layers(layers: Layers, out: Writer) -> None:
    about = {"LayerBounds": layers.bounds, "MendedVoxels": layers.mended}
    if isinstance(layers, SegmentedLayers):
        about |= layers.about
    names, grid = layers.names, layers.grid

    def fractions() -> None:
        out.image("probseg", _fraction_slabs(layers), grid, about | {"LabelMap": names}, len(names))

    def the_rest() -> None:
        out.image("dseg", layers.label_volume(), grid, about)
        out.image("depth", layers.depth_volume(), grid, about)
        # Without pandas, which takes as long to load as a slab takes to write.
        rows = [("index", "name"), *enumerate(names[1:-1], start=1)]
        out.file("dseg_lookup", "".join(f"{a}\t{b}\n" for a, b in rows).encode(), sidecar=False)

    earlier = len(out.written)
    side_by_side(fractions, the_rest)
    out.written[earlier:] = sorted(out.written[earlier:])


def _fraction_slabs(layers: Layers) -> Iterator[np.ndarray]:
    """The fraction volumes, a few slices at a time: at 0.25 mm a whole one takes a gigabyte."""
    width, height, slices = layers.grid.shape
    plane = width * height
    for tissue in range(layers.count + 2):
        for slab in spans(slices, max(_SLAB_VOXELS // plane, 1)):
            values = np.zeros((width, height, slab.stop - slab.start), np.float32, order="F")
            if tissue in (0, layers.count + 1):
                values[:] = layers.white_side[:, :, slab] == (tissue == 0)
            rows = slice(*np.searchsorted(layers.voxels, [plane * slab.start, plane * slab.stop]))
            flat = values.ravel(order="F")
            flat[layers.voxels[rows] - plane * slab.start] = layers.fractions[rows, tissue]
            yield values


def write_boundaries(cortex: Cortex, options: DivisionSettings, out: Writer, **fields: str) -> None:
    """The surface at each layer boundary of one hemisphere, from white to pial."""
    model = DepthModel.of(cortex, options.depth)
    for number, depth in enumerate(options.bounds):
        mesh = Mesh(model.surface(depth), cortex.faces)
        out.surface("boundary", mesh, {"Depth": depth}, number=str(number), **fields)
    if out.loose:  # no manifest tells of those from a call with more layers
        for number in range(len(options.bounds), MAX_LAYERS + 1):
            out.remove("boundary", number=str(number), **fields)
