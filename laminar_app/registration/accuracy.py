"""The error to expect of a fit, in millimetres.

Five signs of error are read in a window around each probe, and added in quadrature. Their weights
were fitted to simulated images with a known answer; `benchmarks/registration_hard.py` tests
them on others.
"""

import numpy as np
from scipy import ndimage

from laminar_app.compute import parallel_map, side_by_side
from laminar_app.geometry import Grid
from laminar_app.registration.boundary import scores
from laminar_app.registration.fitter import Fit
from laminar_app.registration.gain import flattened
from laminar_app.registration.profiles import Profiles
from laminar_app.registration.requests import Requests
from laminar_app.registration.scene import Scene
from laminar_app.registration.warp import Warp, lattice_around, windowed_sums

LOST = 1.5  # mm that stand for a fit about which the image says nothing
_PROBES = 120_000
_WINDOW = 2  # cells, as a Gaussian's standard deviation
_WINDOW_VOLUME = (2 * np.pi) ** 1.5  # in nodes; it gives the window a peak of one
_PRIOR, _RESIDUAL_PRIOR = 1.0, 0.5  # mm
_ABSENT, _CLEAR = 0.05, 0.3  # a boundary's contrast, as shares of that of the best quarter
# Cortex that is squeezed this much has piled up in the image, or been drawn to a false edge.
_PILED_UP = 0.25, 0.55
_DISAGREEMENT, _FAINTNESS = 0.65, 0.45
# The standard error's weight by the number of smooth fields. Sideways ones follow more noise.
_SPREAD = {1: 0.15, 3: 1.25}
# Without one, standard errors and what they stand for. Surfaces that are far off learn a profile
# that places nothing, so a large one means that they are lost.
_UNFITTED_SPREAD = (0, 0.4, 0.8, 2.0), (0, 0.48, LOST, 2.4)
# An uncertain residual has been drawn towards zero, so it counts by its standard error, per mm.
# Where no smooth field was fitted, the profiles are learnt at a blur, and show less of any shift.
_RESIDUAL_PER_SPREAD, _BLURRED_RESIDUAL = 8.7, 1.8


def expected_errors(scene: Scene, kept: Fit, refined: Fit | None) -> np.ndarray:
    """(N,) mm for the scene's probes under `kept`; NaN at those without data.

    A `refined` fit that was tried and not kept is the best guess of what `kept` lacks.
    """
    fit, points = refined or kept, scene.probes.points
    seen = np.isfinite(kept.held_out.contrast)
    requests, jacobians = side_by_side(
        lambda: _requests(scene, fit.warp), lambda: fit.warp.jacobian(points[seen])
    )
    every = np.concatenate([points[seen], requests.centres])
    lattice = lattice_around(every, np.eye(3)[0], _WINDOW * scene.cell_size, 0)
    indices = lattice.to_voxel(points[seen])
    contrast = np.nan_to_num(scores(fit.held_out.contrast[seen]))
    means, shifts = side_by_side(
        lambda: [
            _local_means(lattice, points[seen], values, width)
            for values, width in ((fit.held_out.disagreement[seen], 1.0), (contrast, 0.7))
        ],
        lambda: _local_shifts(requests, lattice),
    )
    disagreement, contrast, residual, spread = parallel_map(
        lambda nodes: ndimage.map_coordinates(nodes, indices.T, order=1, mode="nearest"),
        (*means, *shifts),
    )
    best = max(np.percentile(contrast, 75), 1e-3)
    faintness = np.interp(contrast / best, [_ABSENT, _CLEAR], [1, 0])
    terms = [
        _DISAGREEMENT * disagreement,
        (_RESIDUAL_PER_SPREAD * spread if refined else _BLURRED_RESIDUAL) * residual,
        _SPREAD[len(fit.warp.fields)] * spread if refined else np.interp(spread, *_UNFITTED_SPREAD),
        _FAINTNESS * faintness**2,
        np.interp(jacobians, _PILED_UP, [LOST, 0]),
    ]
    errors = np.full(len(points), np.nan)
    errors[seen] = np.linalg.norm(terms, axis=0)
    if fit is not kept:
        apart = fit.warp.move(points) - kept.warp.move(points)
        errors = np.maximum(errors, np.linalg.norm(apart, axis=1))
    return errors


def _local_means(lattice: Grid, points: np.ndarray, values: np.ndarray, width: float) -> np.ndarray:
    sums = windowed_sums(lattice, points, np.column_stack([values, np.ones(len(values))]), width)
    return sums[..., 0] / (sums[..., 1] + 1e-9)


def _requests(scene: Scene, warp: Warp) -> Requests:
    shapes, image = scene.shapes.thinned(_PROBES), flattened(scene.image, scene.probes, warp)
    at = warp.carry(shapes.probes.points, shapes.probes.normals)
    wishes = Profiles.learn(image, shapes, at).offsets(image, shapes, at)
    requests = Requests.pooled(shapes.probes, *wishes)
    return requests.scaled(1 / requests.dispersion()) if len(requests) else requests


def _local_shifts(requests: Requests, lattice: Grid) -> tuple[np.ndarray, np.ndarray]:
    """At each node, in mm: the 3D shift that the image still asks for, and its standard error.

    The shift is estimated from either half. Their product holds what both share, without noise.
    """
    table = np.column_stack([requests.precision.reshape(-1, 9), requests.pull])
    shifts, total = [], np.eye(3) / _PRIOR**2
    for half in (requests.half, ~requests.half):
        sums = _WINDOW_VOLUME * windowed_sums(lattice, requests.centres, table * half[:, None], 1.0)
        precision = sums[..., :9].reshape(*lattice.shape, 3, 3)
        damped = precision + np.eye(3) / _RESIDUAL_PRIOR**2
        shifts.append(np.linalg.solve(damped, sums[..., 9:, None])[..., 0])
        total = total + precision
    shared = np.maximum(np.sum(shifts[0] * shifts[1], axis=-1), 0)
    return np.sqrt(shared), np.sqrt(np.trace(np.linalg.inv(total), axis1=-2, axis2=-1))
