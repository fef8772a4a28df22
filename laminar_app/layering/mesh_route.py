"""Layers from a pair of surfaces: exact voxel fractions between surfaces of equal depth."""

from itertools import pairwise
from typing import Any

import numpy as np

from laminar_app.compute import parallel_map, spans
from laminar_app.geometry import Cortex, Grid, Mesh
from laminar_app.geometry.columns import Placement, place_voxels
from laminar_app.geometry.coverage import coverage, shell
from laminar_app.layering.depth import DepthModel
from laminar_app.layering.layers import Layers, band

# A fraction further below zero than this comes from surfaces that cross, not from rounding.
CROSSING = 1e-4
_PIECE = 16384


def layers_from_mesh(
    cortex: Cortex, grid: Grid, bounds: np.ndarray, depth: str = "equivolume"
) -> Layers:
    """Layer `cortex` on `grid`. `bounds` are the (L + 1,) boundary depths, from 0 to 1."""
    model = DepthModel.of(cortex, depth)
    route = _open_route if len(cortex.white_mesh.border) else _closed_route
    voxels, fractions, white_side, placement = route(model, grid, bounds)

    owner, centres = np.empty(len(voxels), np.int32), np.empty(len(voxels), np.float32)

    def finish(piece: slice) -> int:
        """Returns how many voxels were mended."""
        own = Placement(placement.corners[piece], placement.weights[piece], placement.height[piece])
        height = np.where(np.isfinite(own.height), own.height, np.nan)
        owner[piece], centres[piece] = own.owner, model.depth_at(own.corners, own.weights, height)
        shares = fractions[piece]
        crossed = np.unique(np.flatnonzero(shares < -CROSSING) // shares.shape[1])
        np.maximum(shares, 0, out=shares)
        shares /= np.einsum("vl->v", shares)[:, None]
        return len(crossed)

    mended = sum(parallel_map(finish, spans(len(voxels), _PIECE)))
    return Layers(grid, bounds, voxels, fractions, centres, white_side, mended, owner)


Route = tuple[np.ndarray, np.ndarray, np.ndarray, Placement]


def _closed_route(model: DepthModel, grid: Grid, bounds: np.ndarray) -> Route:
    """Each surface encloses a volume, and each tissue is the difference of two."""

    def enclosed(depth: float) -> np.ndarray:
        return coverage(Mesh(model.surface(depth), model.cortex.faces), grid).astype(np.float32)

    white, pial = parallel_map(enclosed, (0, 1))
    voxels = band(pial - white)

    def in_band(volume: np.ndarray) -> np.ndarray:
        return volume.ravel(order="F")[voxels]

    def work(depth: float) -> Any:
        """The white surface is done, so its turn goes to placing the voxels."""
        return in_band(enclosed(depth)) if depth else place_voxels(model.cortex, grid, voxels)

    placement, *between = parallel_map(work, bounds[:-1])
    nested = [in_band(white), *between, in_band(pial)]
    layers = [outer - inner for inner, outer in pairwise(nested)]
    fractions = np.column_stack([nested[0], *layers, 1 - nested[-1]])
    return voxels, fractions, white > 0.5, placement


def _open_route(model: DepthModel, grid: Grid, bounds: np.ndarray) -> Route:
    """A patch has no inside. Its layers are walled in, and the rest goes by the nearer side."""
    from scipy import ndimage  # slow to import, and a segmentation needs none of it

    def between(depths: tuple[float, float]) -> np.ndarray:
        inner, outer = map(model.surface, depths)
        return coverage(shell(inner, outer, model.cortex.faces), grid).astype(np.float32)

    voxels = band(between((0, 1)))
    placement = place_voxels(model.cortex, grid, voxels)
    grey = parallel_map(lambda depths: between(depths).ravel(order="F")[voxels], pairwise(bounds))
    rest, deep = 1 - sum(grey), placement.height < 0.5
    nearest = ndimage.distance_transform_edt(
        ~grid.volume(voxels, np.ones(len(voxels), bool)),
        sampling=grid.voxel_sizes,
        return_distances=False,
        return_indices=True,
    )
    white_side = grid.volume(voxels, deep)[tuple(nearest)]
    return voxels, np.column_stack([rest * deep, *grey, rest * ~deep]), white_side, placement
