"""An exhaustive search for shifts of several millimetres, which no local minimum can trap."""

import numpy as np
from scipy import ndimage

from laminar_app.compute import parallel_map, spans
from laminar_app.registration.boundary import percent_contrast, scores
from laminar_app.registration.image import Image
from laminar_app.registration.warp import Carried, lattice_around, windowed_sums

_PIECE = 2048  # probes whose table stays in the processor's cache
_STEP = 0.75  # mm between tabulated shifts
_COUPLINGS = (0.001, 0.004, 0.015, 0.04)  # score per mm² of disagreement with the neighbourhood


def search_shifts(
    image: Image,
    at: Carried,
    reach: float,
    expected: np.ndarray,
    direction: np.ndarray,
    farthest: float,
    window: float,
) -> tuple[np.ndarray, np.ndarray]:
    """(N,) offsets along the normals and (N,) weights, from the best shift near each probe.

    A probe scores by showing its (N,) `expected` percent contrast between `reach` mm to either
    side. With both surfaces scoring, one cannot be taken for the other.

    Every shift up to `farthest` mm is scored in Gaussian windows of `window` mm. The windows'
    choices are then drawn together step by step, so that a lone false peak gives way.
    """
    steps = np.arange(-round(farthest / _STEP), round(farthest / _STEP) + 1) * _STEP
    # More than the expected contrast earns little: it is probably the other surface's.
    enough = np.abs(expected)[:, None] + np.float32(0.2 * np.abs(expected).mean() + 0.1)
    worth, (table, seen) = scores(expected)[:, None], np.empty((2, len(enough), len(steps)), "f4")

    def score(piece: slice) -> None:
        points, rays = at.points[piece], reach * at.rays[piece]
        inner, outer = (image.lines(points + side * rays, direction, steps) for side in (-1, 1))
        found = np.tanh(percent_contrast(inner, outer, 1) / enough[piece]) * worth[piece]
        seen[piece] = has_data = np.isfinite(found)
        table[piece] = np.where(has_data, found, 0)

    parallel_map(score, spans(len(table), _PIECE))
    lattice = lattice_around(at.points, direction, window, 0)
    indices = lattice.to_voxel(at.points).T
    nodes = np.ravel_multi_index(tuple(np.rint(indices).astype(int)), lattice.shape)
    counts, totals = (windowed_sums(lattice, at.points, values, 0.8) for values in (seen, table))
    most = counts.max(axis=-1, keepdims=True)
    sparse_count = 0.1 * np.percentile(most.ravel()[nodes], 75) + 1e-6
    curves = totals / (np.maximum(counts, most / 2) + sparse_count)

    consensus = np.zeros(lattice.shape)
    for coupling in _COUPLINGS:
        best = np.argmax(curves - coupling * (steps - consensus[..., None]) ** 2, axis=-1)
        peaks = np.take_along_axis(curves, best[..., None], axis=-1)[..., 0]
        trust = most[..., 0] * np.maximum(peaks, 0) ** 2
        total, weight = (ndimage.gaussian_filter(v, 1.0) for v in (trust * steps[best], trust))
        consensus = total / (weight + 1e-9)

    shifts = ndimage.map_coordinates(steps[best], indices, order=1, mode="nearest")
    weights = np.maximum(peaks, 0).ravel()[nodes].astype(np.float64) ** 2 * seen.any(axis=1)
    return shifts * (at.normals @ direction), weights
