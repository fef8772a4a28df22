"""What a mean image from the simulated scanner shows of surfaces that are off by known amounts."""

from functools import cache

import numpy as np
import pytest

from laminar_app.extraction.acquisition import Acquisition, Axis
from laminar_app.extraction.boundaries import MeshBoundaries
from laminar_app.extraction.misplacement import misplacement
from laminar_app.extraction.terms import Voxels
from laminar_app.geometry import Cortex
from laminar_app.layering.mesh_route import layers_from_mesh
from tests.extraction.phantoms import GRID, SCAN
from tests.extraction.test_voxel_model import REST, STEP, scanned

BOUNDS = np.linspace(0, 1, 4)


@cache
def placed(error, seed=41):
    """The tissues as surfaces with that error give them, their columns, and the true shares."""
    cortex = Cortex.from_surfaces(*SCAN.surfaces(error, seed, count=6000))
    layers = layers_from_mesh(cortex, GRID, BOUNDS)
    rows, acquisition = np.arange(len(layers.voxels)), Acquisition(GRID, (Axis(),) * 3)
    tissues = Voxels.of(MeshBoundaries(cortex, BOUNDS), layers, [rows], acquisition).scanned
    images = scanned("plain").reshape(GRID.size, -1, order="F")[layers.voxels]
    return tissues, cortex.middle[layers.owner], (images[:, 1:6] - images[:, :1]) / STEP


def shown(error, signals=REST, noise=0.0, chosen=None, seed=41):
    tissues, places, shares = placed(error, seed)
    mean = shares @ signals + np.random.default_rng(0).normal(0, noise, len(shares))
    mean *= 1 + places[:, 0] / 100  # a coil's gain
    trusted = np.ones(len(mean), bool) if chosen is None else chosen(shares)
    return misplacement(tissues, GRID, mean, places, trusted, 0.15)


def unforeseen(error, found, seed=41):
    tissues, _, shares = placed(error, seed)
    foreseen = tissues.shares + tissues.expected_change(found.shifts, found.variances, found.patch)
    return np.abs(np.linalg.pinv(tissues.shares) @ (foreseen - shares))[1:-1].max()


@pytest.mark.parametrize("error", [0, 0.15, 0.3])
def test_the_leakage_of_wavy_surfaces_is_foreseen(error):
    found = shown(error, noise=5)
    assert found.error == pytest.approx(error, abs=0.05)
    assert unforeseen(error, found) < 0.05


def test_a_pial_surface_far_beyond_the_given_one_is_not_taken_for_dark_csf():
    grey = placed(0.3, 21)[0].shares[:, 1:-1].sum(axis=1) > 0.05
    found = shown(0.3, noise=5, chosen=lambda _: grey, seed=21)
    assert unforeseen(0.3, found, seed=21) < 0.025


def test_a_profile_is_not_taken_for_misplaced_surfaces():
    found = shown(0, np.array([900, 960, 1000, 1040, 1040.0]))
    assert found.error < 0.05 and unforeseen(0, found) < 0.02


def test_a_pial_surface_that_does_not_show_is_as_far_off_as_the_white_one():
    flat = shown(0.3, np.array([900, 1000, 1000, 1000, 1000.0]), noise=5)
    masked = shown(0.3, noise=5, chosen=lambda shares: shares[:, -2:].sum(axis=1) < 0.1)
    for found in (flat, masked):
        spreads = np.sqrt(np.mean((found.shifts**2 + found.variances)[found.patch], axis=0))
        assert spreads[[0, -1]] == pytest.approx([0.3, 0.3], abs=0.08)


def test_nothing_is_read_without_contrast_or_from_few_voxels():
    assert shown(0.3, np.full(5, 1000.0)) is None
    assert shown(0.3, chosen=lambda shares: np.arange(len(shares)) < 200) is None
    assert shown(0.3, -REST) is None


def test_noise_does_not_hide_the_error():
    errors = [shown(0.3, noise=noise).error for noise in (15, 30, 60)]
    assert errors == pytest.approx([0.3] * 3, abs=0.07)
    assert shown(0.3, noise=300) is None
