"""Fine volumes as an acquisition would image them, at some voxels of a series.

Fractions on the image's own grid are already aliased, so no filter can turn them into what a
scanner measures. They are drawn on finer cells, and a matrix per axis takes those to voxels.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import ndimage

from laminar_app.compute import parallel_map, stop_if_interrupted
from laminar_app.extraction.acquisition import Acquisition, Axis, spline_transfer
from laminar_app.geometry import Grid
from laminar_app.geometry.separable import filtered

# Gives 3D shares of each cell of any grid in the series' world, one volume at a time.
Draw = Callable[[Grid], Iterable[np.ndarray]]

FINER = 2.0  # cells along an acquired voxel
# In acquired voxels. A point spread that ended abruptly would ripple the transfer by 0.03.
REACH, _FADE = 8, 5
_TILE_CELLS = 150  # along the second and third axis, without the margins
_FREQUENCIES = (np.arange(128) + 0.5) / 256


def imaged(draw: Draw, acquisition: Acquisition, series: Grid, voxels: np.ndarray) -> np.ndarray:
    """(n, c) float32: each of the c volumes of `draw`, as seen in (n,) flat `voxels` of `series`.

    A voxel's values do not depend on which others are asked for.
    """
    grid, places = acquisition.grid, series.indices(voxels)
    resampled = not grid.matches(series)
    if resampled:
        places = grid.to_voxel(series.to_world(places))
    cells = np.array([_cells_per_voxel(axis, resampled) for axis in acquisition.axes])

    def image_tile(members: np.ndarray) -> np.ndarray:
        own = np.ascontiguousarray(places.take(members, 0).T)
        low = np.floor(own.min(axis=1)).astype(int) - resampled
        high = np.ceil(own.max(axis=1)).astype(int) + resampled
        firsts, matrices = zip(
            *map(_axis_matrix, acquisition.axes, low, high, [resampled] * 3), strict=True
        )
        to_voxel = np.diag([*1 / cells, 1])
        to_voxel[:3, 3] = (np.array(firsts) + 0.5) / cells - 0.5
        x, y, z = (matrix.shape[1] for matrix in matrices)
        steps = [None if _is_identity(matrix) else matrix for matrix in matrices[::-1]]
        at, columns = (own - low[:, None])[::-1], []
        flat = None if resampled else np.ravel_multi_index(tuple(at), (high - low + 1)[::-1])
        for volume in draw(Grid((x, y, z), grid.affine @ to_voxel)):
            stop_if_interrupted()
            image = filtered(volume.T.astype(np.float32, order="C", copy=False), steps)
            if flat is None:
                columns.append(ndimage.map_coordinates(image, at, mode="nearest", prefilter=False))
            else:
                columns.append(image.take(flat))
        return np.array(columns).T

    tiles = _tiles(places, cells)
    parts = parallel_map(image_tile, tiles, most=4)
    values = np.empty((len(voxels), parts[0].shape[1]), np.float32)
    for members in tiles:
        values[members] = parts.pop(0)
    return values


def _tiles(places: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
    """The members of each tile. Tiles span the first axis, along which meshes are filled."""
    numbers, tiles_so_far = np.zeros(len(places), int), 1
    for axis in (1, 2):
        offsets = places[:, axis] * cells[axis]
        offsets = offsets - offsets.min()
        extent = offsets.max() + 1
        count = int(np.ceil(extent / _TILE_CELLS))
        numbers += tiles_so_far * (offsets * count / extent).astype(int)
        tiles_so_far *= count
    return [np.flatnonzero(numbers == number) for number in np.flatnonzero(np.bincount(numbers))]


def _is_identity(matrix: np.ndarray) -> bool:
    return len(matrix) == matrix.shape[1] and np.allclose(matrix, np.eye(len(matrix)), atol=1e-6)


def _is_box(axis: Axis) -> bool:
    """Upsampled slices have lost their borders, and keep their transfer within the band."""
    return axis.slice_width is not None and axis.band == 1


def _cells_per_voxel(axis: Axis, resampled: bool) -> float:
    if not _is_box(axis):
        return FINER * axis.band
    if axis.slice_width != 1:
        return 4
    return 2 if axis.resampling and not resampled else 1


def _axis_matrix(axis: Axis, low: int, high: int, resampled: bool) -> tuple[int, np.ndarray]:
    """The number of the first cell, and the (voxels, cells) weights of voxels `low` to `high`.

    For a `resampled` series they give coefficients of cubic B-splines, whose blur is allowed for.
    """
    k, cells = _FREQUENCIES, _cells_per_voxel(axis, resampled)
    smoothing, interpolation = axis.smoothing(k), axis.interpolation(k)
    if resampled:
        interpolation = interpolation / np.sinc(k * axis.band) ** 4
    plain = _is_box(axis) and np.allclose(smoothing * interpolation, 1)
    reach = 0 if plain else REACH / axis.band
    first = int(np.floor((low - reach) * cells))
    centres = (np.arange(first, np.ceil((high + 1 + reach) * cells)) + 0.5) / cells - 0.5
    voxels = np.arange(low, high + 1)[:, None]
    if not _is_box(axis):
        # The cells are boxes, and have blurred the object a little already.
        transfer = axis.encoding(k) * interpolation * smoothing / np.sinc(k / FINER)
        matrix = _spread(k, transfer, (voxels - centres) * axis.band)
    else:
        slices = np.arange(low - reach, high + reach + 1)
        inside = (axis.slice_width or 1) / 2 - np.abs(slices[:, None] - centres)
        between = _spread(k, smoothing * (interpolation if resampled else 1), voxels - slices)
        matrix = _unit_sums(between @ (inside * cells + 0.5).clip(0, 1))
        if axis.resampling and not resampled:
            # A slice folds finer detail into the band, and motion averages that away.
            k = 2 * k
            transfer = axis.encoding(k) * spline_transfer(k) * axis.smoothing(k)
            moved = _unit_sums(_spread(k, transfer / np.sinc(k / cells), voxels - centres))
            matrix += axis.resampling * (moved - matrix)
    return first, _unit_sums(matrix).astype(np.float32)


def _unit_sums(matrix: np.ndarray) -> np.ndarray:
    return matrix / matrix.sum(axis=1, keepdims=True)


def _spread(k: np.ndarray, transfer: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The point spread at `distances` in acquired voxels. It fades out towards `REACH`."""
    table = np.linspace(0, REACH, 48 * REACH + 1)
    spread = np.cos(2 * np.pi * np.outer(table, k)) @ transfer
    fade = np.sin(np.pi / 2 * ((REACH - table) / _FADE).clip(max=1)) ** 2
    return np.interp(np.abs(distances), table, spread * fade)
