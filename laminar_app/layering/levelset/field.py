"""Cortical depth at every grey voxel: the function whose level sets are the layer boundaries."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from laminar_app.compute import parallel_map, side_by_side
from laminar_app.errors import DataError
from laminar_app.geometry import Grid
from laminar_app.geometry.distance import distance_to_surface
from laminar_app.layering.levelset.gaps import close_gaps
from laminar_app.layering.levelset.laplace import (
    column_flare,
    field_normals,
    smooth,
    smooth_at,
    solve_laplace,
)
from laminar_app.layering.levelset.lattice import NOTHING, Crossings, Lattice, NodeIndex
from laminar_app.layering.levelset.segmentation import (
    CSF,
    GREY,
    UNKNOWN,
    WHITE,
    Segmentation,
    fill_behind_borders,
    touching_faces,
)
from laminar_app.layering.levelset.staircase import find_crossings
from laminar_app.layering.levelset.sulci import buried_pial_surface

Depth = Literal["equivolume", "equidistant"]

# The standard deviation that smooths normals and curvature, as a share of the usual thickness.
# A share, since the header of a post-mortem or animal scan often does not hold true millimetres.
SMOOTHING = 0.1
# Likewise for distances to a surface beyond the slab, which jump between guessed planes.
_GUESS_SMOOTHING = 0.2


@dataclass(frozen=True)
class Repairs:
    """What a segmentation lacked, in voxels or voxel faces of its own grid.

    stranded: grey voxels that are not joined to both white matter and CSF. They are left out.
    touching: faces where white matter meets CSF. The cortex has no thickness there.
    parted:   faces between facing banks without CSF, where a pial surface was put in.
    closed:   unlabelled voxels that filled gaps in a border.
    """

    stranded: int = 0
    touching: int = 0
    parted: int = 0
    closed: int = 0


@dataclass(frozen=True, eq=False)
class DepthField:
    """The column through each of the N grey voxels of `grid`. Values are float32.

    tissue:    3D uint8 codes, with white matter and CSF filled in as far as they are known.
    cells:     (N, 3) int16 voxel indices; `index` finds their rows.
    position:  (N,) distance to the white surface, as a share of the thickness.
    thickness: (N,) mm, the sum of the distances to both surfaces; NaN in stranded voxels.
    normals:   (3, N) unit vectors towards the pial surface, along the grid's axes.
    flare:     (N,) depth is position - flare position (1 - position); zero if equidistant.
    """

    grid: Grid
    tissue: np.ndarray
    cells: np.ndarray
    index: NodeIndex
    position: np.ndarray
    thickness: np.ndarray
    normals: np.ndarray
    flare: np.ndarray
    usual_thickness: float
    repairs: Repairs

    def transformed(self, affine: np.ndarray) -> "DepthField":
        """The same voxels, moved in the world by a rigid (4, 4) matrix."""
        return replace(self, grid=Grid(self.grid.shape, affine @ self.grid.affine))


def field_from_segmentation(segmentation: Segmentation, depth: Depth = "equivolume") -> DepthField:
    """The depth field on the segmentation's own grid."""
    is_grey = segmentation.tissue == GREY
    if not is_grey.any():
        raise DataError("The segmentation has no grey matter. Check its labels.")
    lattice, touching = side_by_side(
        partial(Lattice.of, segmentation.grid, is_grey),
        partial(touching_faces, segmentation.tissue, WHITE, CSF),
    )
    del is_grey
    outer = lattice.open_faces()
    tissue, closed = close_gaps(segmentation.tissue, lattice, outer)
    open_voxels = outer.beyond[tissue.ravel(order="F")[outer.beyond] == UNKNOWN]
    crossings, tissue = side_by_side(
        partial(find_crossings, replace(segmentation, tissue=tissue), lattice, outer),
        partial(fill_behind_borders, tissue, open_voxels),
    )
    del outer
    field = solve_field(lattice, crossings, tissue, depth, from_labels=True)
    return replace(field, repairs=replace(field.repairs, touching=touching, closed=closed))


def solve_field(
    lattice: Lattice,
    crossings: Crossings,
    tissue: np.ndarray,
    depth: Depth,
    from_labels: bool = False,
) -> DepthField:
    """The depth field of a lattice that has been cut at `crossings`. It takes over `tissue`.

    Boundaries that come `from_labels` are only known to a voxel, and may have missed a sulcus.
    """
    white, pial = crossings.where(~crossings.is_pial), crossings.where(crossings.is_pial)
    (to_white, nearest), (to_pial, nearest_pial) = parallel_map(
        lambda surface: _distances(lattice, surface), (white, pial)
    )
    reached = np.isfinite(to_white + to_pial)
    if not reached.any():
        raise DataError(_no_borders(len(white), len(pial)))
    guessed = side_by_side(
        partial(_guessed, lattice, white, nearest, to_white),
        partial(_guessed, lattice, pial, nearest_pial, to_pial),
    )
    del nearest_pial
    # Measured beside the CSF, since a sulcus without any looks very thick.
    beside_csf = pial.nodes[reached[pial.nodes]]
    usual = float(np.median(to_white[beside_csf] + to_pial[beside_csf]))
    usual = max(usual, float(lattice.grid.voxel_sizes.min()) / 2)

    buried = None
    if from_labels:
        buried = buried_pial_surface(lattice, white, nearest, to_white, to_pial, usual)
        if buried:
            crossings = Crossings.join([crossings, buried])
            lattice.cut(crossings)
    del nearest, white, pial

    def settle(distance: np.ndarray, nodes: np.ndarray, added: Crossings | None = None) -> None:
        if added:
            np.minimum(distance, _distances(lattice, added)[0], out=distance)
        distance[~reached] = usual / 2
        smooth_at(lattice, distance, nodes, _GUESS_SMOOTHING * usual)

    side_by_side(
        partial(settle, to_white, guessed[0]), partial(settle, to_pial, guessed[1], buried)
    )
    thickness = np.maximum(to_white + to_pial, np.float32(0.01 * usual))
    position = np.clip(to_white / thickness, 1e-6, 1 - 1e-6)
    del to_white, to_pial
    usual = float(np.median(thickness[reached], overwrite_input=True))

    sigma = SMOOTHING * usual
    if from_labels:
        sigma = float(np.clip(np.median(lattice.grid.voxel_sizes), sigma, 2 * sigma))
    # The Laplace field is free of the distances' creases, but it flattens tight folds by as much
    # as a quarter. Their mean keeps most of both virtues.
    potential = (solve_laplace(lattice, crossings, position, usual) + position) / 2
    normals = field_normals(lattice, crossings, potential, sigma)
    del potential
    if depth == "equivolume":
        flare = smooth(lattice, column_flare(lattice, normals, position, thickness), sigma)
    else:
        flare = np.zeros(len(lattice), np.float32)

    stranded = lattice.cells[~reached]
    thickness[~reached] = np.nan
    tissue[tuple(stranded.T)] = UNKNOWN
    lattice.index.mark(stranded, NOTHING)
    repairs = Repairs(stranded=len(stranded), parted=len(buried or ()) // 2)
    return DepthField(
        lattice.grid, tissue, lattice.cells, lattice.index,
        position, thickness, normals, flare, usual, repairs,
    )  # fmt: skip


def _distances(lattice: Lattice, surface: Crossings) -> tuple[np.ndarray, np.ndarray]:
    return distance_to_surface(
        lattice.cells,
        lattice.neighbours,
        lattice.grid.voxel_sizes,
        surface.nodes,
        lattice.points(surface),
        surface.normals,
        surface.is_last,
    )


def _guessed(
    lattice: Lattice, surface: Crossings, nearest: np.ndarray, distance: np.ndarray
) -> np.ndarray:
    """The nodes that measure to the surface more than a voxel beyond where it is cut off."""
    nodes = np.flatnonzero(surface.is_last[nearest] & (nearest >= 0))
    sizes = lattice.grid.voxel_sizes
    away = lattice.cells[nodes] * sizes - lattice.points(surface.where(nearest[nodes]))
    return nodes[np.einsum("ni,ni->n", away, away) - distance[nodes] ** 2 > sizes.max() ** 2]


def _no_borders(white_faces: int, pial_faces: int) -> str:
    return (
        "No grey matter lies between white matter and CSF: it shares "
        f"{white_faces} voxel faces with white matter and {pial_faces} with CSF. Depth needs both. "
        "In a rim, line the grey matter (3) with 2 on the white side and 1 on the CSF side."
    )
