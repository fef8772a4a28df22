"""The exact share of each voxel that lies inside a mesh.

By the divergence theorem, each piece of surface shades the voxels behind it along the first axis.
Triangles are cut at the voxel faces. A piece adds its signed projected area to every voxel behind
its own, and that area times its mean height to its own. One running sum finishes the job.
"""

import numpy as np

from laminar_app.compute import inline_kernel, lean_kernel
from laminar_app.geometry.grid import Grid
from laminar_app.geometry.mesh import Mesh


def coverage(mesh: Mesh, grid: Grid) -> np.ndarray:
    """3D float64 share of each voxel inside a closed mesh, which may reach beyond the grid.

    The result is linear in the faces: overlapping parts count twice, and inverted ones negatively.
    """
    corners = np.ascontiguousarray(grid.to_voxel(mesh.vertices) + 0.5)
    shares = np.zeros(grid.shape[::-1])
    polygons = np.empty((5, 24, 3))  # a triangle, its strip, its rod, its piece, and a spare
    _shade(corners, mesh.faces, polygons, shares, np.sign(np.linalg.det(grid.affine[:3, :3])))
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


@inline_kernel
def _cut(
    polygons: np.ndarray, source: int, count: int, axis: int, cell: int, last: int
) -> tuple[int, int, int]:
    """Take from polygon `source` its part up to the end of a `cell`. The `last` cell takes all.

    Gives the polygon that holds that part, its corners' count, and the count of those that remain.
    """
    if cell == last:
        return source, count, 0
    spare, lower, level = len(polygons) - 1, 3 - axis, cell + 1.0
    below = above = 0
    for corner in range(count):
        following = corner + 1 if corner + 1 < count else 0
        here = polygons[source, corner, axis] - level
        there = polygons[source, following, axis] - level
        if here <= 0:
            for a in range(3):
                polygons[lower, below, a] = polygons[source, corner, a]
            below += 1
        if here >= 0:
            for a in range(3):
                polygons[spare, above, a] = polygons[source, corner, a]
            above += 1
        if (here < 0 < there) or (there < 0 < here):
            along = here / (here - there)
            for a in range(3):
                start = polygons[source, corner, a]
                value = start + along * (polygons[source, following, a] - start)
                polygons[lower, below, a] = polygons[spare, above, a] = value
            below += 1
            above += 1
    for corner in range(above):
        for a in range(3):
            polygons[source, corner, a] = polygons[spare, corner, a]
    return lower, below, above


@inline_kernel
def _cells(polygons: np.ndarray, source: int, count: int, axis: int, size: int) -> tuple[int, int]:
    """The first and last cell that a polygon reaches. Cells -1 and `size` stand for all beyond."""
    low = high = polygons[source, 0, axis]
    for corner in range(1, count):
        low = min(low, polygons[source, corner, axis])
        high = max(high, polygons[source, corner, axis])
    return int(min(max(low + 1, 0), size + 1)) - 1, int(min(max(high + 1, 0), size + 1)) - 1


@inline_kernel
def _area_and_moment(polygons: np.ndarray, of: int, count: int, base: int) -> tuple[float, float]:
    """A polygon's signed area across the first axis, and its integral of height above `base`."""
    area = moment = 0.0
    x, y, z = polygons[of, 0, 0], polygons[of, 0, 1], polygons[of, 0, 2]
    for b in range(1, count - 1):
        part = (polygons[of, b, 1] - y) * (polygons[of, b + 1, 2] - z)
        part -= (polygons[of, b, 2] - z) * (polygons[of, b + 1, 1] - y)
        area += part
        moment += part * ((x + polygons[of, b, 0] + polygons[of, b + 1, 0]) / 3 - base)
    return area / 2, moment / 2


@lean_kernel
def _shade(
    corners: np.ndarray, faces: np.ndarray, polygons: np.ndarray, shares: np.ndarray, sign: float
) -> None:
    depth, height, width = shares.shape
    for face in range(len(faces)):
        for corner in range(3):
            for a in range(3):
                polygons[0, corner, a] = corners[faces[face, corner], a]
        first_j, last_j = _cells(polygons, 0, 3, 1, height)
        if last_j < 0 or first_j >= height:
            continue
        first_k, last_k = _cells(polygons, 0, 3, 2, depth)
        of_triangle = 3
        for k in range(first_k, min(last_k, depth - 1) + 1):
            strip, of_strip, of_triangle = _cut(polygons, 0, of_triangle, 2, k, last_k)
            if k < 0 or of_strip < 3:
                continue
            first_j, last_j = _cells(polygons, strip, of_strip, 1, height)
            for j in range(first_j, min(last_j, height - 1) + 1):
                rod, of_rod, of_strip = _cut(polygons, strip, of_strip, 1, j, last_j)
                if j < 0 or of_rod < 3:
                    continue
                first_i, last_i = _cells(polygons, rod, of_rod, 0, width)
                for i in range(first_i, last_i + 1):
                    piece, of_piece, of_rod = _cut(polygons, rod, of_rod, 0, i, last_i)
                    area, moment = _area_and_moment(polygons, piece, of_piece, i)
                    if i == width:
                        shares[k, j, i - 1] += area
                    elif i >= 0:
                        shares[k, j, i] += moment
                        if i > 0:
                            shares[k, j, i - 1] += area - moment
    for k in range(depth):
        for j in range(height):
            total = 0.0
            for i in range(width - 1, -1, -1):
                total += shares[k, j, i]
                shares[k, j, i] = sign * total
