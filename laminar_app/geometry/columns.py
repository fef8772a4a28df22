"""Where voxels lie among the columns of the cortex."""

from dataclasses import dataclass

import numpy as np

from laminar_app.compute import inline_kernel, kernel, parallel_map, spans, unsigned
from laminar_app.geometry.cortex import Cortex
from laminar_app.geometry.grid import Grid

Vector = tuple[float, float, float]
_SLABS, _PIECE = 4, 32768
_REACH = 1.75  # voxels


@dataclass(frozen=True, eq=False)
class Placement:
    """The place of each of V voxel centres.

    corners: (V, 3) vertices of the prism around the centre, and `weights` (V, 3) their shares.
    height:  (V,) way from white (0) to pial (1). A centre outside the cortex has -inf or +inf,
             by its side, and all its weight on the vertex with the nearest end.
    """

    corners: np.ndarray
    weights: np.ndarray
    height: np.ndarray

    @property
    def owner(self) -> np.ndarray:
        """(V,) the vertex whose column each voxel belongs to."""
        return self.corners[np.arange(len(self.corners)), self.weights.argmax(axis=1)]


def place_voxels(cortex: Cortex, grid: Grid, voxels: np.ndarray) -> Placement:
    """Locate the centres of (V,) flat `voxels`, which lie in the cortex or close beside it."""
    inside = place_in_prisms(cortex, grid, voxels)
    corners, weights, height = inside.corners, inside.weights, inside.height
    outside = np.flatnonzero(np.isnan(height))
    nearest = _nearest(np.concatenate([cortex.white, cortex.pial]), grid, voxels[outside])
    corners[outside] = (nearest % len(cortex))[:, None]
    weights[outside, 0] = 1
    height[outside] = np.where(nearest < len(cortex), -np.inf, np.inf)
    return Placement(corners, weights, height)


def _nearest(points: np.ndarray, grid: Grid, voxels: np.ndarray) -> np.ndarray:
    """(V,) which of (N, 3) world `points` is nearest to each flat voxel's centre."""
    near = np.flatnonzero(grid.contains(points, margin=10.0))
    near = near if len(near) else np.arange(len(points))
    rows = grid.volume(voxels, np.arange(len(voxels), dtype=np.int32), -1).T
    # Most voxels have a point within this many mm, and need no tree.
    reach = _REACH * float(grid.voxel_sizes.min())
    nearest, squares = np.full(len(voxels), -1), np.full(len(voxels), reach**2)
    axes, cells = grid.affine[:3, :3], reach * np.linalg.norm(grid.world_to_voxel[:3, :3], axis=1)
    places, metric = grid.to_voxel(points.take(near, 0)), axes.T @ axes
    parallel_map(
        lambda slab: _mark_nearest(places, metric, cells, *slab, rows, nearest, squares),
        _slabs(grid),
    )
    if len(left := np.flatnonzero(nearest < 0)):
        from scipy.spatial import KDTree  # slow to import, and a segmentation needs none of it

        tree = KDTree(points[near], 64, balanced_tree=False, compact_nodes=False)
        centres = grid.to_world(grid.indices(voxels[left]))
        found = parallel_map(lambda piece: tree.query(centres[piece])[1], spans(len(left), _PIECE))
        nearest[left] = np.concatenate(found)
    return near[nearest]


def place_in_prisms(cortex: Cortex, grid: Grid, voxels: np.ndarray) -> Placement:
    """As `place_voxels`, but a centre outside the cortex has no weights, and NaN for its height."""
    rows = grid.volume(voxels, np.arange(len(voxels), dtype=np.int32), -1).T
    corners = np.zeros((len(voxels), 3), np.int32)
    weights = np.zeros((len(voxels), 3), np.float32)
    height = np.full(len(voxels), np.nan)
    white, pial = grid.to_voxel(cortex.white), grid.to_voxel(cortex.pial)
    found = corners, weights, height
    parallel_map(
        lambda slab: _search_prisms(white, pial, cortex.faces, *slab, rows, *found), _slabs(grid)
    )
    return Placement(*found)


def _slabs(grid: Grid) -> list[tuple[int, int]]:
    """The first slice of each, and the one after its last."""
    return [(slab.start, slab.stop) for slab in spans(grid.shape[2], grid.shape[2] // _SLABS + 1)]


@kernel
def _mark_nearest(
    places: np.ndarray,
    metric: np.ndarray,
    cells: np.ndarray,
    start: int,
    stop: int,
    rows: np.ndarray,
    nearest: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Each of (N, 3) `places` claims the voxels within (3,) `cells` that have none nearer."""
    _, height, width = rows.shape
    for point in range(len(places)):
        x, y, z = _point(places, point)
        first, last = _span(x, cells[0], width)
        lowest, beyond = _span(z, cells[2], stop)
        for k in range(max(lowest, start), beyond):
            for j in range(*_span(y, cells[1], height)):
                dy, dz = j - y, k - z
                slope = 2 * (metric[0, 1] * dy + metric[0, 2] * dz)
                rest = dy * (metric[1, 1] * dy + 2 * metric[1, 2] * dz) + metric[2, 2] * dz * dz
                for i in range(first, last):
                    row = rows[unsigned(k), unsigned(j), unsigned(i)]
                    if row >= 0:
                        square = (i - x) * (metric[0, 0] * (i - x) + slope) + rest
                        if square < squares[row]:
                            nearest[row], squares[row] = point, square


@inline_kernel
def _span(centre: float, reach: float, size: int) -> tuple[int, int]:
    return max(int(np.ceil(centre - reach)), 0), min(int(np.floor(centre + reach)) + 1, size)


@inline_kernel
def _point(points: np.ndarray, row: int) -> Vector:
    return points[row, 0], points[row, 1], points[row, 2]


@kernel
def _step(start: Vector, direction: Vector, length: float) -> Vector:
    return (
        start[0] + length * direction[0],
        start[1] + length * direction[1],
        start[2] + length * direction[2],
    )


@kernel
def _dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@kernel
def _cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@inline_kernel
def _shadow(axis: Vector, u: Vector, v: Vector, du: Vector, dv: Vector) -> tuple[float, float]:
    """The range of a prism along an `axis` that is square to its first column."""
    along_u, along_v = _dot(axis, u), _dot(axis, v)
    ends = 0.0, along_u, along_v, along_u + _dot(axis, du), along_v + _dot(axis, dv)
    slack = 1e-5 * (max(ends) - min(ends))
    return min(ends) - slack, max(ends) + slack


@kernel
def _cubic_root(c0: float, c1: float, c2: float, c3: float) -> float:
    """The root in [0, 1] of a cubic whose sign differs at the ends: Newton, kept in a bracket."""
    low, high = 0.0, 1.0
    t = -c0 / (c1 + c2 + c3)
    for _ in range(30):
        value = c0 + t * (c1 + t * (c2 + t * c3))
        if value * c0 > 0:
            low = t
        else:
            high = t
        step = value / (c1 + t * (2 * c2 + 3 * t * c3))
        if abs(step) < 1e-7:
            break
        t = t - step if low < t - step < high else (low + high) / 2
    return t


@kernel
def _search_prisms(
    white: np.ndarray,
    pial: np.ndarray,
    faces: np.ndarray,
    start: int,
    stop: int,
    rows: np.ndarray,
    corners: np.ndarray,
    weights: np.ndarray,
    height: np.ndarray,
) -> None:
    """As a face sweeps from white to pial, find when and where it passes each voxel centre.

    Only the slices from `start` to `stop` are searched.
    """
    first, last = np.empty(3, np.int64), np.empty(3, np.int64)
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        misses = False
        for x in range(2, -1, -1):
            ends = white[a, x], white[b, x], white[c, x], pial[a, x], pial[b, x], pial[c, x]
            first[x] = max(np.ceil(min(ends)), start if x == 2 else 0)
            last[x] = min(np.floor(max(ends)), (stop if x == 2 else rows.shape[2 - x]) - 1)
            misses = first[x] > last[x]
            if misses:
                break
        if misses:
            continue
        origin, top = _point(white, a), _point(pial, a)
        rise = _step(top, origin, -1.0)
        u, v = _step(_point(white, b), origin, -1.0), _step(_point(white, c), origin, -1.0)
        du = _step(_step(_point(pial, b), top, -1.0), u, -1.0)
        dv = _step(_step(_point(pial, c), top, -1.0), v, -1.0)
        # The face's normal at height t is n0 + n1 t + n2 t².
        n0, n1, n2 = _cross(u, v), _step(_cross(u, dv), _cross(du, v), 1.0), _cross(du, dv)
        r0, r1, r2 = _dot(rise, n0), _dot(rise, n1), _dot(rise, n2)
        # An oblique prism fills little of its box. Seen along its length, it is small.
        one, other = _cross(rise, u), _cross(rise, v)
        low, high = _shadow(one, u, v, du, dv)
        other_low, other_high = _shadow(other, u, v, du, dv)
        for k in range(first[2], last[2] + 1):
            for j in range(first[1], last[1] + 1):
                for i in range(first[0], last[0] + 1):
                    p = (i - origin[0], j - origin[1], k - origin[2])
                    x1, x2 = _dot(p, one), _dot(p, other)
                    if (x1 < low) | (x1 > high) | (x2 < other_low) | (x2 > other_high):
                        continue
                    row = rows[k, j, i]
                    if row < 0 or not np.isnan(height[row]):
                        continue
                    c0, c1, c2 = _dot(p, n0), _dot(p, n1) - r0, _dot(p, n2) - r1
                    if c0 * (c0 + c1 + c2 - r2) > 0:
                        continue
                    t = _cubic_root(c0, c1, c2, -r2)
                    ut, vt, pt = _step(u, du, t), _step(v, dv, t), _step(p, rise, -t)
                    normal = _cross(ut, vt)
                    wb = _dot(_cross(pt, vt), normal) / _dot(normal, normal)
                    wc = _dot(_cross(ut, pt), normal) / _dot(normal, normal)
                    if wb > -1e-6 and wc > -1e-6 and wb + wc < 1 + 1e-6:
                        height[row] = t
                        corners[row, 0], corners[row, 1], corners[row, 2] = a, b, c
                        weights[row, 0], weights[row, 1], weights[row, 2] = 1 - wb - wc, wb, wc
