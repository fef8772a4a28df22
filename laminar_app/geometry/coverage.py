"""The exact share of each voxel that lies inside a mesh.

By the divergence theorem, each piece of surface shades the voxels behind it along the first axis,
and one running sum adds the shades up. No polygon is ever cut out. A triangle is given whole to the
slice of its middle corner, and at each plane that it crosses, the tip beyond is handed on to the
next slice. A tip is a triangle again, and is dealt out among the rows in the same way.
"""

import numpy as np
from numpy.typing import DTypeLike

from laminar_app.compute import inline_kernel, lean_kernel, unsigned
from laminar_app.geometry.grid import Grid
from laminar_app.geometry.mesh import Mesh

Corner = tuple[float, float, float]
Triangle = tuple[Corner, Corner, Corner]
_NOWHERE = -1
_AT_ONCE = 8  # running sums, so that none waits for its own last step


def coverage(mesh: Mesh, grid: Grid, dtype: DTypeLike = np.float64) -> np.ndarray:
    """3D share of each voxel inside a closed mesh, which may reach beyond the grid.

    The result is linear in the faces: overlapping parts count twice, and inverted ones negatively.
    """
    corners = np.ascontiguousarray(grid.to_voxel(mesh.vertices) + 0.5)
    shares = np.zeros(grid.shape[::-1], dtype)
    _shade(corners, mesh.faces, np.sign(np.linalg.det(grid.affine)), np.empty((2, 3, 3)), shares)
    return shares.T


def shell(inner: np.ndarray, outer: np.ndarray, faces: np.ndarray) -> Mesh:
    """The closed mesh around the space between two (N, 3) surfaces, walled along any border."""
    count = len(inner)
    start, end = Mesh(inner, faces).border.T
    parts = [
        faces[:, ::-1],
        faces + count,
        np.column_stack([end + count, start + count, start]),
        np.column_stack([end + count, start, end]),
    ]
    return Mesh(np.concatenate([inner, outer]), np.concatenate(parts).astype(np.int32))


@lean_kernel
def _shade(
    corners: np.ndarray, faces: np.ndarray, sign: float, spare: np.ndarray, shares: np.ndarray
) -> None:
    (depth, height, width), by_slice, by_row = shares.shape, spare[0], spare[1]
    for face in range(len(faces)):
        a, b = _corner(corners, faces[face, 0]), _corner(corners, faces[face, 1])
        c = _corner(corners, faces[face, 2])
        if (max(a[1], b[1], c[1]) < 0) | (min(a[1], b[1], c[1]) >= height):
            continue
        area = sign * ((b[1] - a[1]) * (c[2] - a[2]) - (b[2] - a[2]) * (c[1] - a[1])) / 2
        first, home, last = _sort((a, b, c), 2, depth, by_slice)
        _among_rows((a, b, c), area, (home, _NOWHERE), by_row, shares)
        for k in range(first + 1, last + 1):
            tip, passed = _tip(by_slice, 2, k, area)
            _among_rows(tip, passed, (k, k - 1), by_row, shares)
    for k in range(depth):
        for top in range(0, height, _AT_ONCE):
            for i in range(width - 1, 0, -1):
                for j in range(top, min(top + _AT_ONCE, height)):
                    shares[k, unsigned(j), unsigned(i - 1)] += shares[k, unsigned(j), unsigned(i)]


@inline_kernel
def _among_rows(
    triangle: Triangle, area: float, k: tuple[int, int], rising: np.ndarray, shares: np.ndarray
) -> None:
    """The first of the slices `k` gains the triangle's shade, and the second loses it."""
    depth, height, _ = shares.shape
    if (unsigned(k[0]) < depth) | (k[1] >= 0):
        first, home, last = _sort(triangle, 1, height, rising)
        _along_row(triangle, area, k, (home, _NOWHERE), shares)
        for j in range(first + 1, last + 1):
            tip, passed = _tip(rising, 1, j, area)
            _along_row(tip, passed, k, (j, j - 1), shares)


@inline_kernel
def _along_row(
    triangle: Triangle, area: float, k: tuple[int, int], j: tuple[int, int], shares: np.ndarray
) -> None:
    """Add to each voxel how much more it is shaded than the next one."""
    a, b, c, width = triangle[0][0], triangle[1][0], triangle[2][0], shares.shape[2]
    low, middle, high = min(a, b, c), max(min(a, b), min(max(a, b), c)), max(a, b, c)
    lower = 1 / max(3 * (middle - low) * (high - low), 1e-200)
    upper = 1 / max(3 * (high - middle) * (high - low), 1e-200)
    shape = low, middle, high, lower, upper
    i = min(_cell(high, width), width - 1)
    beyond, shade = _mean_excess(shape, i + 1), 0.0
    while i >= 0:
        excess = _mean_excess(shape, i)
        change = area * (excess - beyond - shade)
        _add(shares, k[0], j[0], i, change)
        _add(shares, k[0], j[1], i, -change)
        _add(shares, k[1], j[0], i, -change)
        _add(shares, k[1], j[1], i, change)
        if i + 1 <= low:
            break
        i, beyond, shade = i - 1, excess, excess - beyond


@inline_kernel
def _add(shares: np.ndarray, k: int, j: int, i: int, value: float) -> None:
    if (unsigned(k) < shares.shape[0]) & (unsigned(j) < shares.shape[1]):
        shares[unsigned(k), unsigned(j), unsigned(i)] += value


@inline_kernel
def _corner(corners: np.ndarray, number: int) -> Corner:
    row = unsigned(number)
    return corners[row, 0], corners[row, 1], corners[row, 2]


@inline_kernel
def _sort(triangle: Triangle, axis: int, size: int, rising: np.ndarray) -> tuple[int, int, int]:
    """Fill the (3, 3) `rising` with its corners in order along an axis, and give their cells."""
    a, b, c = triangle[0][axis], triangle[1][axis], triangle[2][axis]
    ranks = (a > b) + (a > c), (b >= a) + (b > c), (c >= a) + (c >= b)
    for corner in range(3):
        for x in range(3):
            rising[unsigned(ranks[corner]), x] = triangle[corner][x]
    middle = max(min(a, b), min(max(a, b), c))
    return _cell(min(a, b, c), size), _cell(middle, size), _cell(max(a, b, c), size)


@inline_kernel
def _cell(place: float, size: int) -> int:
    """Cells -1 and `size` stand for all beyond."""
    return int(min(max(np.floor(place), -1.0), size))


@inline_kernel
def _tip(rising: np.ndarray, axis: int, plane: int, area: float) -> tuple[Triangle, float]:
    """What a plane cuts off a triangle, and the part of its `area` that passes upwards."""
    above = int(plane > rising[1, axis])
    end, middle = _corner(rising, 2 * above), _corner(rising, 1)
    far = _corner(rising, 2 - 2 * above)
    near_way = (plane - end[axis]) / (middle[axis] - end[axis])
    far_way = (plane - end[axis]) / (far[axis] - end[axis])
    tip = end, _towards(end, middle, near_way), _towards(end, far, far_way)
    return tip, area * near_way * far_way * (2 * above - 1)


@inline_kernel
def _towards(start: Corner, end: Corner, way: float) -> Corner:
    x, y, z = start
    return x + way * (end[0] - x), y + way * (end[1] - y), z + way * (end[2] - z)


@inline_kernel
def _mean_excess(shape: tuple[float, ...], level: float) -> float:
    """How far a triangle stands above `level`, on average."""
    low, middle, high, lower, upper = shape
    under, over = max(level - low, 0.0), max(high - level, 0.0)
    below = 1.0 * (level <= middle)
    from_below = (low + middle + high) * (1 / 3) - level + under * under * under * lower
    return below * from_below + (1 - below) * over * over * over * upper
