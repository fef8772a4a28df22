import numpy as np
import pytest
from scipy import ndimage

from laminar_app.geometry.masks import grow


@pytest.mark.parametrize("reach", [(1, 1, 1), (0, 2, 9)])
def test_growing_is_scipy_s_dilation_by_a_box(reach):
    mask = np.random.default_rng(0).random((14, 12, 5)) < 0.01
    expected = ndimage.binary_dilation(mask, np.ones([2 * n + 1 for n in reach], bool))
    assert mask.sum() < expected.sum() < mask.size
    grow(mask, reach)
    assert np.array_equal(mask, expected)
