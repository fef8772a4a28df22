"""The layer boundaries on any fine grid, where they are thought to be and a little to each side."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import ndimage

from laminar_app.compute import in_batches
from laminar_app.geometry import Cortex, Grid, Mesh
from laminar_app.geometry.coverage import coverage
from laminar_app.layering.depth import DepthModel
from laminar_app.layering.layers import Layers


class Boundaries(Protocol):
    def enclosed(self, grid: Grid, shifts: Sequence[float]) -> Iterator[np.ndarray]:
        """3D shares of each cell beneath a boundary, once that has moved outwards by some mm.

        They come for each of the `shifts` of the white surface, then of the next boundary.
        """

    def following(self, vertices: np.ndarray | None) -> np.ndarray | None:
        """(n, L + 1): the share of a change in thickness by which each boundary moves there.

        None if that is just its depth, as far as is known.
        """


@dataclass(frozen=True, eq=False)
class MeshBoundaries:
    """The exact boundaries of the mesh route, for closed surfaces."""

    cortex: Cortex
    bounds: np.ndarray
    depth: str = "equivolume"

    @cached_property
    def _surfaces(self) -> np.ndarray:
        model = DepthModel.of(self.cortex, self.depth)
        return np.array([model.surface(depth) for depth in self.bounds])

    @cached_property
    def _normals(self) -> np.ndarray:
        cortex = self.cortex
        return Mesh(cortex.middle, cortex.faces).vertex_normals * cortex.is_cortex[:, None]

    def enclosed(self, grid: Grid, shifts: Sequence[float]) -> Iterator[np.ndarray]:
        faces = self._faces_shading(grid, max(map(abs, shifts)))
        used = np.zeros(len(self.cortex), bool)
        used[faces] = True
        faces, normals = (np.cumsum(used, dtype=np.int32) - 1)[faces], self._normals[used]

        def beneath(points: np.ndarray) -> np.ndarray:
            shares = coverage(Mesh(points, faces), grid, np.float32)
            return np.clip(shares, 0, 1, out=shares)  # banks that overlap would count twice

        surfaces = self._surfaces.compress(used, axis=1)
        return in_batches(beneath, (s + shift * normals for s in surfaces for shift in shifts), 2)

    def following(self, vertices: np.ndarray | None) -> np.ndarray | None:
        """A boundary's distance from its equidistant place grows as the thickness squared."""
        if vertices is None:
            return None
        rises = self._surfaces - self.cortex.white
        distances = np.sqrt(np.einsum("bvx,bvx->vb", rises, rises))
        heights = np.where(
            distances[:, -1:] > 0, distances / (distances[:, -1:] + 1e-9), self.bounds
        )
        return (2 * heights - self.bounds).clip(0, 1).astype(np.float32).take(vertices, 0)

    def _faces_shading(self, grid: Grid, margin: float) -> np.ndarray:
        """A face shades the cells before it along the first axis, and no others."""
        white, pial = (grid.to_voxel(points).T for points in (self.cortex.white, self.cortex.pial))
        sides = np.zeros(len(self.cortex), np.uint8)  # a bit for each side that a column is beyond
        for axis, room in enumerate(1 + margin / grid.voxel_sizes):
            sides = sides << 1 | (np.maximum(white[axis], pial[axis]) < -room)
            if axis:
                sides = sides << 1 | (np.minimum(white[axis], pial[axis]) > grid.shape[axis] + room)
        a, b, c = sides.take(self.cortex.faces).T
        return self.cortex.faces.compress(a & b & c == 0, axis=0)


@dataclass(frozen=True, eq=False)
class LayeredBoundaries:
    """The boundaries of any route that can `layer` a grid. They are shifted on that grid."""

    layer: Callable[[Grid], Layers]

    def following(self, vertices: np.ndarray | None) -> None:
        return None

    def enclosed(self, grid: Grid, shifts: Sequence[float]) -> Iterator[np.ndarray]:
        layers = self.layer(grid)
        white_side, cut_off, sources = _continued(layers)
        for beneath in layers.beneath().T:
            shares = white_side.astype(np.float32)
            shares[layers.voxels], shares[cut_off] = beneath, beneath[sources]
            shares = shares.reshape(grid.shape, order="F")
            for shift in shifts:
                if shift < 0:
                    yield 1 - _grown(1 - shares, -shift / grid.voxel_sizes)
                else:
                    yield _grown(shares, shift / grid.voxel_sizes)


def _continued(layers: Layers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A segmentation may end where the cortex does not, so that is carried straight on.

    Gives each flat cell's side, the cells beyond such an end, and the rows that they copy.
    """
    grid, none = layers.grid, np.empty(0, int)
    is_grey = layers.grey >= 0.5
    outside = grid.volume(layers.voxels, np.zeros(len(is_grey), bool), True)
    # The band holds every neighbour of a grey cell that is known at all.
    if not (ndimage.binary_dilation(grid.volume(layers.voxels, is_grey)) & outside).any():
        return layers.white_side.ravel(order="F"), none, none
    nearest = ndimage.distance_transform_edt(outside.T, grid.voxel_sizes[::-1], False, True)
    rows = grid.volume(layers.voxels, np.arange(len(is_grey), dtype=np.int32)).T[tuple(nearest)]
    rows = rows.ravel()
    cut_off = np.flatnonzero(is_grey[rows] & outside.ravel(order="F"))
    return (layers.fractions[:, 0] > layers.fractions[:, -1])[rows], cut_off, rows[cut_off]


def _grown(shares: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The 3D shares of a body that grows by a distance of (3,) `cells`, by upwind differences."""
    steps = int(np.ceil(cells.max()))
    for _ in range(steps):
        squares = np.zeros_like(shares)
        for axis in range(3):
            rise = np.zeros_like(shares)
            along, values = np.moveaxis(rise, axis, 0), np.moveaxis(shares, axis, 0)
            along[:-1] = (values[1:] - values[:-1]).clip(0)
            np.maximum(along[1:], values[:-1] - values[1:], out=along[1:])
            squares += (rise * np.float32(cells[axis] / steps)) ** 2
        shares = np.minimum(shares + np.sqrt(squares), 1)
    return shares
