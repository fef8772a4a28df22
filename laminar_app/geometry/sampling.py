"""Reading an image at world points."""

import numpy as np

from laminar_app.geometry.grid import Grid


def sample(volume: np.ndarray, grid: Grid, points: np.ndarray) -> np.ndarray:
    """Trilinear values of a 3D array at (N, 3) world points; NaN outside the grid's box."""
    from scipy import ndimage  # slow to import, and a segmentation needs none of it

    values = ndimage.map_coordinates(
        volume, grid.to_voxel(points).T, output=np.float64, order=1, mode="nearest"
    )
    values[~grid.contains(points)] = np.nan
    return values


def nearest_voxels(grid: Grid, points: np.ndarray) -> np.ndarray:
    """(N,) flat index of the voxel that holds each world point; -1 outside the grid."""
    indices = np.floor(grid.to_voxel(points) + 0.5).astype(np.int64)
    inside = np.all((indices >= 0) & (indices < grid.shape), axis=1)
    flat = np.ravel_multi_index(tuple(indices.T), grid.shape, mode="clip", order="F")
    return np.where(inside, flat, -1)
