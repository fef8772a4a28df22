"""The kind of sideways field that is chosen, from noisy offsets along random normals."""

import numpy as np
import pytest

from laminar_app.registration.bases import Prior
from laminar_app.registration.linear import Motions
from laminar_app.registration.probes import Probes
from laminar_app.registration.requests import Requests
from laminar_app.registration.smoothness import NO_FIELD, choose_priors
from laminar_app.registration.solver import System
from laminar_app.registration.warp import Field, Warp, lattice_around

NOISE = 0.5
SHIFTS = {
    "none": lambda x, y, z: 0 * x,
    "cubic": lambda x, y, z: 2 * x * y * z + x**2 - y**3,
    "waves": lambda x, y, z: np.sin(4 * x) * np.cos(4 * z),
}


@pytest.mark.parametrize("kind", SHIFTS)
def test_a_sideways_field_is_as_simple_as_the_offsets_allow(kind):
    random = np.random.default_rng(0)
    points, normals = random.uniform(-30, 30, (20_000, 3)), random.normal(size=(20_000, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    moves = np.outer(SHIFTS[kind](*points.T / 30), [1, 0, 0])
    offsets = np.sum(moves * normals, axis=1) + random.normal(0, NOISE, len(points))
    probes = Probes.at(points, normals, np.full(len(points), 2.5), 3.0)
    requests = Requests.pooled(probes, offsets, np.full(len(points), NOISE**-2))
    fields = tuple(Field.zero(lattice_around(points, axis, 6.0, 24)) for axis in np.eye(3))
    system = System(requests, Warp(np.eye(4), fields), Motions.of(probes, 6))

    priors = choose_priors(system, (NO_FIELD, NO_FIELD, Prior(2.0, 20.0)))

    assert (priors[0].size > 0) == (kind != "none")
    assert np.isinf(priors[0].length) == (kind == "cubic")
    fitted = system.taken(system.solve(priors, 100)).move(points) - points
    assert np.linalg.norm(fitted - moves, axis=1).mean() < (0.15 if kind == "waves" else 0.06)
