"""The voxels whose interpolation reached outside the acquired slab.

Motion correction reads each voxel from the raw volume by a cubic spline. Near a face of the slab
some of the spline's weight falls on samples that were never acquired.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from laminar_app.compute import parallel_map, spans
from laminar_app.geometry import Grid

MOST_OUTSIDE = 0.01  # of a voxel's weight
_REACH = 3.0  # voxels; deeper than this, less than that weight is ever outside
# Where the slab is mirrored or extended rather than padded with zeros, what is outside hardly
# differs from what is inside, and only the spline's own four samples count.
_REACH_WITHOUT_FADING = 1.0
_DEPTHS = np.arange(-100, 401) / 100
_OUTSIDE = np.abs(1 - ndimage.map_coordinates(np.ones(30), [_DEPTHS], mode="grid-constant"))
# The least that an outermost slice must flicker by, over the slice two further in.
_LEAST_FLICKER, _LEAST_VARIANCE_RATIO = 0.015, 1.2
# The largest shift in voxels, per relative standard deviation of the outermost slice.
_SHIFT_PER_FLICKER = 3.0


def slab_edge(
    grid: Grid, to_slab: np.ndarray, slab_shape: tuple[int, int, int], fades: bool = True
) -> np.ndarray:
    """3D bool on `grid`: the voxels that reach outside the slab in some volume.

    The (T, 4, 4) `to_slab` take voxel indices of `grid` to those of each acquired volume. `fades`
    says that the interpolation took the outside as zero.
    """
    edge = np.zeros(grid.size, bool)
    corners = np.array(np.meshgrid(*[(0, n - 1) for n in grid.shape], [1])).reshape(4, -1)
    for depth_rows in _faces(to_slab, slab_shape):
        middle = depth_rows.mean(axis=0)
        sway = np.abs((depth_rows - middle) @ corners).max()
        depths = _depths(grid, middle)
        edge |= depths < -1
        near = np.flatnonzero((depths < _REACH + sway) & ~edge)
        for part in spans(len(near), max(2**20 // len(depth_rows), 1)):
            moved = depth_rows[:, :3] @ grid.indices(near[part]).T + depth_rows[:, 3:]
            edge[near[part]] = _reaches_outside(moved.min(axis=0), moved.max(axis=0), fades)
    return edge.reshape(grid.shape, order="F")


def slab_edge_in_data(
    grid: Grid,
    to_slab: np.ndarray,
    slab_shape: tuple[int, int, int],
    mean: np.ndarray,
    deviation: np.ndarray,
    fades: bool = True,
) -> np.ndarray:
    """As `slab_edge`, where only the (4, 4) mean place of the slab is known.

    How far the head moved through each face is judged from how much more the outermost voxels
    vary over time than those two further in, by the 3D `mean` and `deviation`.
    """
    mean, deviation = mean.ravel(order="F"), deviation.ravel(order="F")
    least = 0.5 * mean.mean(where=mean > 0, dtype=float) if (mean > 0).any() else 0

    def beyond(row: np.ndarray) -> np.ndarray:
        depths = _depths(grid, row)
        outer = np.flatnonzero(depths < 0.5)
        outer = outer[(depths[outer] > -0.5) & (mean[outer] > least)]
        inner = np.rint(grid.indices(outer) + 2 * row[:3] / (row[:3] @ row[:3])).astype(int)
        within = ((inner >= 0) & (inner < grid.shape)).all(axis=1)
        outer, inner = outer[within], np.ravel_multi_index(inner[within].T, grid.shape, order="F")
        outer, inner = outer[mean[inner] > least], inner[mean[inner] > least]
        shift = 0.0
        if len(outer) >= 30:
            at_edge, deeper = (deviation[voxels].astype(float) ** 2 for voxels in (outer, inner))
            excess = np.median((at_edge - deeper) / mean[outer] ** 2)
            is_clear = np.mean(at_edge > _LEAST_VARIANCE_RATIO * deeper) > 0.5
            if is_clear and excess > _LEAST_FLICKER**2:
                shift = _SHIFT_PER_FLICKER * float(np.sqrt(excess))
        near = np.flatnonzero(depths < _REACH + shift)
        reach = depths[near] - shift, depths[near] + shift
        return near[_reaches_outside(*reach, fades or shift > 0)]

    edge = np.zeros(grid.size, bool)
    for voxels in parallel_map(beyond, (row for (row,) in _faces(to_slab[None], slab_shape)), 2):
        edge[voxels] = True
    return edge.reshape(grid.shape, order="F")


def _faces(to_slab: np.ndarray, shape: tuple[int, int, int]) -> Iterator[np.ndarray]:
    """Per face, (T, 4) rows that give a voxel's depth below the outermost acquired samples."""
    for axis, size in enumerate(shape):
        yield to_slab[:, axis]
        yield [0, 0, 0, size - 1] - to_slab[:, axis]


def _depths(grid: Grid, row: np.ndarray) -> np.ndarray:
    """For all voxels, in flat order."""
    i, j, k = (row[axis] * np.arange(size) for axis, size in enumerate(grid.shape))
    i, rest = i.astype(np.float32), (j + k[:, None] + row[3]).astype(np.float32)
    return (rest[..., None] + i).ravel()


def _reaches_outside(least: np.ndarray, most: np.ndarray, fades: bool) -> np.ndarray:
    """For voxels whose depth ranges between these."""
    # The weight outside is zero at whole depths, with ever lower peaks 0.4 beyond each.
    peak = np.clip(np.ceil(least - 0.4) + 0.4, least, most)
    outside = np.max([np.interp(at, _DEPTHS, _OUTSIDE) for at in (least, peak, most)], axis=0)
    return (outside > MOST_OUTSIDE) & (least < (_REACH if fades else _REACH_WITHOUT_FADING))
