"""Reading the mean image along short lines."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from laminar_app.compute import inline_kernel, kernel, parallel_map, spans
from laminar_app.geometry import Grid

PIECE = 16384  # points handed to a thread at a time
_AT_ONCE = 128
_HIGHEST_RATIO = 2.0  # nulling only darkens; the rest is noise over noise
_EDGE = 0.25  # voxels beyond the outermost centres that still count as measured


@dataclass(frozen=True, eq=False)
class Image:
    """Float32 `values` on `grid`: about one in the cortex, and NaN where nothing was measured."""

    values: np.ndarray
    grid: Grid

    @classmethod
    def scaled_at(cls, values: np.ndarray, grid: Grid, points: np.ndarray) -> "Image":
        """Divide by the typical intensity at (N, 3) world points. Zeros hold no data."""
        values = np.array(values, dtype=np.float32, order="F")
        values[(values == 0) | np.isinf(values)] = np.nan
        image = cls(values, grid)
        seen = np.abs(image.lines(points, np.zeros(3), np.zeros(1)))
        seen = seen[seen > 0]
        if len(seen):
            values /= np.percentile(seen, 75)
        return image

    @property
    def resolution(self) -> float:
        """The edge of a cube with a voxel's volume, in mm."""
        return self.grid.voxel_volume ** (1 / 3)

    def lines(self, points: np.ndarray, directions: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(N, K) trilinear values at `points + step * directions`; NaN next to missing data.

        `points` is (N, 3) world mm, `directions` is (N, 3) or (3,), and `steps` is (K,).
        """
        points = np.ascontiguousarray(points, dtype=np.float64)
        directions = np.ascontiguousarray(np.atleast_2d(directions), dtype=np.float64)
        steps = np.ascontiguousarray(steps, dtype=np.float64)
        found = np.empty((len(points), len(steps)), np.float32)
        flat, shape = self.values.ravel(order="F"), np.array(self.grid.shape)
        to_voxel = np.ascontiguousarray(self.grid.world_to_voxel)

        def read(piece: slice) -> None:
            along = directions if len(directions) == 1 else directions[piece]
            _read_lines(flat, shape, to_voxel, points[piece], along, steps, found[piece])

        parallel_map(read, spans(len(points), PIECE))
        return found


def vaso_ratio(nulled: np.ndarray, not_nulled: np.ndarray) -> np.ndarray:
    """Nulled over not-nulled mean: T1-weighted, free of T2* and of the coil. Zero is no data."""
    ratio = np.zeros(nulled.shape, np.float32)
    np.divide(nulled, not_nulled, out=ratio, where=not_nulled > 0)
    return np.clip(ratio, 0, _HIGHEST_RATIO)


@kernel
def _read_lines(
    flat: np.ndarray,
    shape: np.ndarray,
    to_voxel: np.ndarray,
    points: np.ndarray,
    directions: np.ndarray,
    steps: np.ndarray,
    found: np.ndarray,
) -> None:
    nx, ny, nz = shape[0], shape[1], shape[2]
    # An axis of one voxel has no next voxel. Unsigned indices spare the test for negative ones.
    dx, dy, dz = np.uint64(nx > 1), np.uint64(nx * (ny > 1)), np.uint64(nx * ny * (nz > 1))
    # Places are found for many points before any is read. That takes vector instructions, and
    # lets the processor wait for many voxels at once.
    lines, shares = np.empty((6, _AT_ONCE)), np.empty((3, _AT_ONCE), np.float32)
    corners = np.empty(_AT_ONCE, np.uint32)
    for first in range(0, len(points), _AT_ONCE):
        rows = found[first : first + _AT_ONCE]
        for n in range(len(rows)):
            point, way = points[first + n], directions[min(first + n, len(directions) - 1)]
            for axis in range(3):
                r, a, s, offset = to_voxel[axis]
                lines[axis, n] = r * point[0] + a * point[1] + s * point[2] + offset
                lines[3 + axis, n] = r * way[0] + a * way[1] + s * way[2]
        for column, step in enumerate(steps):
            for n in range(len(rows)):
                x = lines[0, n] + step * lines[3, n]
                y = lines[1, n] + step * lines[4, n]
                z = lines[2, n] + step * lines[5, n]
                inside = _is_within(x, nx) & _is_within(y, ny) & _is_within(z, nz)
                i, j, k = _cell(x, nx), _cell(y, ny), _cell(z, nz)
                corners[n] = np.int32(i + nx * (j + ny * k) if inside else 0.0)
                shares[0, n], shares[1, n], shares[2, n] = x - i, y - j, z - k if inside else np.nan
            for n in range(len(rows)):
                at, u, v, w = np.uint64(corners[n]), shares[0, n], shares[1, n], shares[2, n]
                low = _in_plane(flat, at, dx, dy, u, v)
                rows[n, column] = low + w * (_in_plane(flat, at + dz, dx, dy, u, v) - low)


@inline_kernel
def _is_within(position: float, size: int) -> bool:
    return (position >= -_EDGE) & (position <= size - 1 + _EDGE)


@inline_kernel
def _cell(position: float, size: int) -> float:
    return min(np.trunc(position), max(size - 2, 0))


@inline_kernel
def _in_plane(flat: np.ndarray, at: Any, dx: Any, dy: Any, u: Any, v: Any) -> Any:
    near = flat[at] + u * (flat[at + dx] - flat[at])
    far = flat[at + dy] + u * (flat[at + dy + dx] - flat[at + dy])
    return near + v * (far - near)
