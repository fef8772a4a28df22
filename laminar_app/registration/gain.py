"""Removing the coil's gain, whose slope across a boundary would pass for a shift of it."""

from itertools import product

import numpy as np

from laminar_app.compute import parallel_map, spans
from laminar_app.registration.image import Image
from laminar_app.registration.probes import Probes
from laminar_app.registration.warp import Warp

_DEGREE = 3
_PROBES = 6000
_INSIDE = 1.5  # mm; there, and in mid-cortex, a small misregistration changes little


def flattened(image: Image, probes: Probes, warp: Warp) -> Image:
    """`image` divided by a polynomial fit to the logarithm of its intensity along the cortex."""
    probes = probes.thinned(_PROBES)
    at = warp.carry(probes.points, probes.normals)
    white = image.lines(at.points, at.rays, np.array([-_INSIDE]))[:, 0]
    grey = image.lines(at.points, at.rays * probes.thickness[:, None], np.array([0.5]))[:, 0]
    seen = white + grey > 0.2
    if seen.sum() < 500:
        return image
    levels = np.log(white[seen] + grey[seen])
    indices = image.grid.to_voxel(at.points[seen])
    centre = indices.mean(axis=0)
    # One scale for all axes, so that the ridge keeps the fit simple across a thin slab.
    units = image.grid.voxel_sizes / np.linalg.norm(at.points[seen].std(axis=0))
    powers = np.array([p for p in product(range(_DEGREE + 1), repeat=3) if sum(p) <= _DEGREE])
    x, y, z = (np.vander(v, _DEGREE + 1, increasing=True) for v in ((indices - centre) * units).T)
    design = x[:, powers[:, 0]] * y[:, powers[:, 1]] * z[:, powers[:, 2]]

    weights = np.ones(len(levels))
    for _ in range(5):
        weighted = design.T * weights
        ridge = np.diag(1e-3 * weights.sum() * powers.sum(axis=1) ** 2)
        coefficients = np.linalg.solve(weighted @ design + ridge, weighted @ levels)
        misses = np.abs(levels - design @ coefficients)
        weights = 1 / (1 + (misses / (3 * np.median(misses) + 1e-6)) ** 2)

    gain = np.zeros((_DEGREE + 1,) * 3, np.float32)
    gain[tuple(powers.T[::-1])] = coefficients
    for axis in (2, 1, 0):
        positions = (np.arange(image.grid.shape[axis]) - centre[axis]) * units[axis]
        terms = np.vander(positions, _DEGREE + 1, increasing=True).astype(np.float32)
        gain = np.tensordot(gain, terms, axes=(0, 1))
    fitted = design @ coefficients
    low, high = float(fitted.min()) - 0.3, float(fitted.max()) + 0.3

    def divide(slab: slice) -> None:
        part = gain[slab]
        np.exp(np.clip(part, low, high, out=part), out=part)
        np.divide(2 * image.values.T[slab], part, out=part)

    parallel_map(divide, spans(len(gain), 4))
    return Image(gain.T, image.grid)
