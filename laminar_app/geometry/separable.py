"""Filters that act on each axis in turn, as matrix products: several times as fast as SciPy's."""

from collections.abc import Sequence
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from laminar_app.compute import spans

_ROWS = 16  # of a matrix at a time, so that the zeros away from its diagonal are skipped


def filtered(values: np.ndarray, matrices: Sequence[np.ndarray | None]) -> np.ndarray:
    """`values` with each of its first axes multiplied by an (out, in) matrix, or left by None."""
    for axis, matrix in enumerate(matrices):
        if matrix is not None:
            values = _along(values, axis, matrix.astype(values.dtype, copy=False))
    return values


def blurred(values: np.ndarray, sigmas: ArrayLike, reach: float = 2.5) -> np.ndarray:
    """Under a Gaussian of these `sigmas` along its first axes, cut off at `reach` of them.

    Beyond its faces, `values` counts as zero. It must be finite.
    """
    matrices = []
    for size, sigma in zip(values.shape, np.asarray(sigmas, float), strict=False):
        radius, distances = int(reach * sigma + 0.5), np.arange(size)[:, None] - np.arange(size)
        weights = np.exp(-((np.arange(-radius, radius + 1) / max(sigma, 1e-9)) ** 2) / 2)
        weights = np.append(weights[radius:] / weights.sum(), 0)
        matrices.append(weights.take(np.abs(distances), mode="clip") if radius else None)
    return filtered(values, matrices)


def _along(values: np.ndarray, axis: int, matrix: np.ndarray) -> np.ndarray:
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    source = values.reshape(prod(before), values.shape[axis], prod(after))
    result = np.empty((len(source), len(matrix), source.shape[2]), values.dtype)
    for rows in spans(len(matrix), _ROWS):
        used = np.flatnonzero(matrix[rows].any(axis=0))
        band = slice(used.min(initial=matrix.shape[1]), used.max(initial=0) + 1)
        if source.shape[2] == 1:
            np.matmul(source[:, band, 0], matrix[rows, band].T, out=result[:, rows, 0])
        else:
            np.matmul(matrix[rows, band], source[:, band], out=result[:, rows])
    return result.reshape(*before, len(matrix), *after)
