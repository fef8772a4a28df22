import numpy as np
import pytest
from scipy import ndimage

from laminar_app.geometry.separable import blurred, filtered


@pytest.mark.parametrize("shape", [(40, 17, 33), (1, 50, 2), (19, 20, 21, 3)])
@pytest.mark.parametrize("sigmas", [(1.0, 2.6, 0.7), (0, 9.0, 0.1)])
def test_a_blur_is_that_of_scipy(shape, sigmas):
    values = np.random.default_rng(0).standard_normal(shape)
    truth = ndimage.gaussian_filter(values, sigmas, mode="constant", truncate=2.5, axes=(0, 1, 2))
    np.testing.assert_allclose(blurred(values, sigmas), truth, atol=1e-12)


def test_each_axis_is_multiplied_by_its_matrix_wherever_that_has_zeros():
    random = np.random.default_rng(1)
    values = random.standard_normal((37, 5, 22)).astype(np.float32)
    first, last = np.triu(random.standard_normal((60, 37)), 4), random.standard_normal((9, 22))
    found = filtered(np.asfortranarray(values), [first, None, last])
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, np.einsum("ai,ck,ijk->ajc", first, last, values), atol=1e-4)
