"""Grouping points by the cubes that hold them."""

import numpy as np


def number_cubes(points: np.ndarray, size: float) -> np.ndarray:
    """(N,) consecutive numbers for the cubes of `size` mm that hold (N, 3) points."""
    if not len(points):
        return np.zeros(0, int)
    return number_rows(np.floor(points / size).astype(np.int64))


def number_rows(cubes: np.ndarray) -> np.ndarray:
    """Consecutive numbers for the distinct rows of (N, 3) integers."""
    x, y, z = (column - column.min() for column in cubes.T)
    keys = (x * (y.max() + 1) + y) * (z.max() + 1) + z
    return (np.cumsum(np.bincount(keys) > 0) - 1)[keys]
