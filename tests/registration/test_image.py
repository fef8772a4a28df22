import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from laminar_app.geometry import Grid
from laminar_app.registration.image import Image


@pytest.mark.parametrize("directions", [(3,), (700, 3)])
def test_lines_are_scipy_s_trilinear_values_and_nan_without_data(directions):
    random = np.random.default_rng(0)
    values = np.asfortranarray(random.random((9, 12, 7), np.float32))
    values[4, 5, 3] = np.nan
    affine = np.eye(4)
    affine[:3] = np.column_stack([Rotation.random(None, 1).as_matrix() * [1, -2, 1.5], [3, 4, 5]])
    grid, steps = Grid(values.shape, affine), np.array([-1.5, 0, 0.4])
    points = grid.to_world(random.uniform(-2, np.add(grid.shape, 1), (700, 3)))
    points[0], along = np.nan, random.normal(size=directions)

    found = Image(values, grid).lines(points, along, steps)

    places = grid.to_voxel(points[:, None] + steps[:, None] * np.atleast_2d(along)[:, None])
    depth = np.minimum(places, np.subtract(grid.shape, 1) - places).min(axis=-1)
    expected = ndimage.map_coordinates(values, places[depth >= 0].T, order=1)
    assert 0 < np.isnan(expected).sum() < len(expected) / 10
    np.testing.assert_allclose(found[depth >= 0], expected, atol=1e-5)
    assert np.isnan(found[~(depth >= -0.25)]).all()
    assert np.isfinite(found[(depth >= -0.25) & (depth < 0)]).all()
