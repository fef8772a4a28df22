"""A voxel grid placed in the world."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from laminar_app.compute import kernel

# From so many points on, a kernel is several times quicker than numpy's loops over three numbers.
_MANY = 5000


def transform_points(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Move (..., 3) points by a (4, 4) matrix."""
    if np.size(points) < 3 * _MANY:
        return points @ affine[:3, :3].T + affine[:3, 3]
    rows = np.require(points, np.float64, ["C", "W"]).reshape(-1, 3)
    moved = np.empty(rows.shape)
    _transform(np.array(affine, np.float64, order="C"), rows, moved)
    return moved.reshape(points.shape)


@kernel
def _transform(affine: np.ndarray, points: np.ndarray, moved: np.ndarray) -> None:
    for point in range(len(points)):
        x, y, z = points[point, 0], points[point, 1], points[point, 2]
        for to in range(3):
            turned = affine[to, 0] * x + affine[to, 1] * y + affine[to, 2] * z
            moved[point, to] = turned + affine[to, 3]


@dataclass(frozen=True, eq=False)
class Grid:
    """`affine` takes voxel indices to RAS mm; a voxel's centre has whole indices.

    A *flat index* counts voxels with the first axis fastest, as NIfTI stores them.
    """

    shape: tuple[int, int, int]
    affine: np.ndarray

    @property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def world_to_voxel(self) -> np.ndarray:
        return np.linalg.inv(self.affine)

    @property
    def voxel_sizes(self) -> np.ndarray:
        """(3,) edge lengths in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_volume(self) -> float:
        """In mm³."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def axis_direction(self, axis: int) -> np.ndarray:
        """(3,) unit world vector along which that voxel index grows."""
        return self.affine[:3, axis] / self.voxel_sizes[axis]

    def to_voxel(self, points: np.ndarray) -> np.ndarray:
        """(..., 3) world points as continuous voxel indices."""
        return transform_points(self.world_to_voxel, points)

    def to_world(self, indices: np.ndarray) -> np.ndarray:
        return transform_points(self.affine, indices)

    def contains(self, points: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Which world points lie in the grid's box, grown by `margin` mm on every side."""
        half = np.array(self.shape) / 2
        centred = self.world_to_voxel.copy()
        centred[:3, 3] -= half - 0.5
        offsets = np.abs(transform_points(centred, points))
        limits = half + margin / self.voxel_sizes
        x, y, z = (offsets[..., axis] <= limits[axis] for axis in range(3))
        return x & y & z

    def indices(self, flat: np.ndarray) -> np.ndarray:
        """(V, 3) voxel indices of (V,) flat indices."""
        width, height, _ = self.shape
        rows, indices = flat // width, np.empty((len(flat), 3), int)
        slices = rows // height  # numpy divides by one number far faster than it unravels
        indices[:, 0], indices[:, 1] = flat - rows * width, rows - slices * height
        indices[:, 2] = slices
        return indices

    def volume(self, flat: np.ndarray, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """A 3D array with (V,) `values` at the flat indices and `fill` elsewhere."""
        dense = np.full(self.size, fill, dtype=values.dtype)
        dense[flat] = values
        return dense.reshape(self.shape, order="F")

    def flat(self, indices: np.ndarray) -> np.ndarray:
        """(V,) flat indices of (V, 3) voxel indices."""
        return np.ravel_multi_index(tuple(indices.T), self.shape, order="F")

    def around(self, points: np.ndarray, margin: float) -> tuple["Grid", np.ndarray]:
        """The part up to `margin` mm beyond (N, 3) world points, and its (3,) first voxel."""
        indices, spare = self.to_voxel(points), margin / self.voxel_sizes
        last = np.array(self.shape) - 1
        start = np.floor(indices.min(axis=0) - spare).clip(0, last).astype(int)
        stop = np.ceil(indices.max(axis=0) + spare).clip(0, last).astype(int) + 1
        affine = self.affine.copy()
        affine[:3, 3] = self.to_world(start)
        return Grid(tuple((stop - start).tolist()), affine), start

    def matches(self, other: "Grid") -> bool:
        """Whether both put the same voxels in the same places, to a header's precision."""
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=1e-3)
