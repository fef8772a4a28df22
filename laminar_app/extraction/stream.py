"""Applying many unmixing operators in one pass over a series."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from laminar_app.compute import kernel, parallel_map, spans, unsigned

_PIECE = 8192


def extract_by_patch(
    blocks: Iterable[np.ndarray], operators: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]]
) -> list[np.ndarray]:
    """Each operator's (patches, volumes, k) float64 terms, which add up to its signals.

    An operator is (n,) flat voxels, their (k, n) weights and their (n,) patch numbers. `blocks` are
    consecutive (volumes, voxels) parts of the series, and are not read if there is no operator.
    Float32 weights have one patch, and are applied in float32, which is several times quicker.
    """
    if not operators:
        return []
    by_voxel = [
        (voxels, np.ascontiguousarray(weights.T), patches, int(patches.max(initial=0)) + 1)
        for voxels, weights, patches in operators
    ]

    def apply(block: np.ndarray, operator: tuple) -> np.ndarray:
        return (_apply if operator[1].dtype == np.float64 else _apply_roughly)(block, *operator)

    parts: list[list[np.ndarray]] = [[] for _ in operators]
    for block in blocks:
        for part, terms in zip(parts, parallel_map(partial(apply, block), by_voxel), strict=True):
            part.append(terms)
    return [np.concatenate(parts.pop(0)).swapaxes(0, 1) for _ in operators]


def _apply_roughly(
    block: np.ndarray, voxels: np.ndarray, weights: np.ndarray, *_: object
) -> np.ndarray:
    signals = np.zeros((len(block), 1, weights.shape[1]))
    for piece in spans(len(voxels), _PIECE):  # long sums in float32 would lose too much
        signals[:, 0] += np.take(block, voxels[piece], axis=1) @ weights[piece]
    return signals


@kernel
def _apply(
    block: np.ndarray, voxels: np.ndarray, weights: np.ndarray, patches: np.ndarray, count: int
) -> np.ndarray:
    signals = np.zeros((len(block), count, weights.shape[1]))
    for volume in range(len(block)):
        for row in range(len(voxels)):
            value, patch = np.float64(block[volume, np.uint64(voxels[row])]), unsigned(patches[row])
            for tissue in range(weights.shape[1]):
                signals[volume, patch, tissue] += value * weights[row, tissue]
    return signals


def weighted_images(
    blocks: Iterable[np.ndarray], voxels: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(n, c): sums over time of the (volumes, voxels) `blocks` at `voxels`, by (T, c) weights."""
    images, start = np.zeros((len(voxels), weights.shape[1])), 0
    for block in blocks:
        _add(images, block, voxels, np.ascontiguousarray(weights[start : start + len(block)]))
        start += len(block)
    return images


@kernel
def _add(images: np.ndarray, block: np.ndarray, voxels: np.ndarray, weights: np.ndarray) -> None:
    for row in range(len(voxels)):
        for volume in range(len(block)):
            value = np.float64(block[volume, voxels[row]])
            for image in range(weights.shape[1]):
                if weights[volume, image] != 0:  # a volume that is not data may be NaN
                    images[row, image] += value * weights[volume, image]
