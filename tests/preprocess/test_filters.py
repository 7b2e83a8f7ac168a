import numpy as np
import pytest
from scipy import ndimage

from ctpddr.preprocess.filters import median, percentile, running_max, running_median


@pytest.mark.parametrize("shape", [(1, 9), (4, 30), (60, 70)])
@pytest.mark.parametrize("axis", [0, 1])
def test_running_filters_equal_scipys(shape, axis):
    values = np.random.default_rng(0).random(shape)
    expected = ndimage.median_filter(values, (7, 1) if axis == 0 else (1, 7), mode="mirror")
    np.testing.assert_array_equal(running_median(values, 7, axis), expected)
    np.testing.assert_array_equal(running_max(values, 2), ndimage.maximum_filter1d(values, 5))


@pytest.mark.parametrize("window", [1, 3, 5, 11, 15])
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_a_running_median_of_many_values_equals_scipys(window, axis):
    values = np.random.default_rng(window).integers(0, 30, (9, 70, 130)).astype(np.float32)
    sizes = np.where(np.arange(3) == axis % 3, window, 1)
    expected = ndimage.median_filter(values, sizes, mode="mirror")
    np.testing.assert_array_equal(running_median(values, window, axis), expected)


@pytest.mark.parametrize("shape", [(3, 5), (4, 6), (101, 51), (100, 52)])
@pytest.mark.parametrize("axis", [None, 0, 1])
def test_the_median_equals_numpys(shape, axis):
    values = np.random.default_rng(0).random(shape)
    np.testing.assert_array_equal(median(values, axis), np.median(values, axis))


@pytest.mark.parametrize("count", [1, 2, 101, 5000])
@pytest.mark.parametrize("percent", [0, 37.5, 97, 100])
def test_a_percentile_equals_numpys(count, percent):
    values = np.random.default_rng(0).random(count)
    assert percentile(values, percent) == pytest.approx(np.percentile(values, percent))
