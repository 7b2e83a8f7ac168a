import numpy as np

from ctpddr.preprocess.masks import filled

NAN = np.nan


def test_masked_rays_are_interpolated_along_the_detector():
    views = np.array([[NAN, 1, NAN, NAN, 4, NAN]])
    assert filled(views, np.isfinite(views)).tolist() == [[1, 1, 2, 3, 4, 4]]


def test_a_masked_view_is_interpolated_between_its_neighbours_by_angle():
    views = np.array([[[NAN, NAN], [4, 8], [9, 9], [2, 2]], [[NAN, NAN]] * 4])
    result = filled(views, np.isfinite(views), angles=np.array([1, 2, 3, 0]))
    assert result.tolist() == [[[3, 5], [4, 8], [9, 9], [2, 2]], [[0, 0]] * 4]
