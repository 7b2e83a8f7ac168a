import numpy as np
import pytest
from scipy import ndimage

from ctpddr.preprocess.filters import running_max, running_median


@pytest.mark.parametrize("shape", [(1, 9), (4, 30), (60, 70)])
@pytest.mark.parametrize("axis", [0, 1])
def test_running_filters_equal_scipys(shape, axis):
    values = np.random.default_rng(0).random(shape)
    expected = ndimage.median_filter(values, (7, 1) if axis == 0 else (1, 7), mode="mirror")
    np.testing.assert_array_equal(running_median(values, 7, axis), expected)
    np.testing.assert_array_equal(running_max(values, 2), ndimage.maximum_filter1d(values, 5))
