"""Voxels are placed in a sheared shell, and checked against brute force."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from laminar_app.geometry import Cortex
from laminar_app.geometry.columns import place_voxels
from tests.geometry.test_coverage import hull_mesh, random_grid


@pytest.mark.parametrize("seed", range(3))
def test_every_voxel_finds_its_prism_or_else_the_nearest_vertex(seed):
    random = np.random.default_rng(seed)
    ways = random.standard_normal((400, 3))
    mesh, _ = hull_mesh(ways / np.linalg.norm(ways, axis=1, keepdims=True))
    white, pial = 4 * mesh.vertices, 7 * mesh.vertices + [0.8, -0.5, 0]
    cortex, grid = Cortex(white, pial, mesh.faces, np.ones(400, bool)), random_grid(random, 9)
    voxels = np.arange(grid.size)
    centres, placed = grid.to_world(grid.indices(voxels)), place_voxels(cortex, grid, voxels)

    in_white, in_pial = (
        (centres @ planes[:, :3].T + planes[:, 3] < 0).all(axis=1)
        for planes in (ConvexHull(white).equations, ConvexHull(pial).equations)
    )
    inside = np.isfinite(placed.height)
    np.testing.assert_array_equal(inside, in_pial & ~in_white)
    corners, height = placed.corners[inside], placed.height[inside, None, None]
    rebuilt = placed.weights[inside, :, None] * (white[corners] + height * (pial - white)[corners])
    np.testing.assert_allclose(rebuilt.sum(axis=1), centres[inside], atol=1e-4)

    ends = np.where(placed.height[:, None] > 0, pial[placed.owner], white[placed.owner])
    least = cdist(centres[~inside], np.concatenate([white, pial])).min(axis=1)
    np.testing.assert_allclose(np.linalg.norm(ends - centres, axis=1)[~inside], least)
