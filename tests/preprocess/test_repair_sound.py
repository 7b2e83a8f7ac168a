"""No repair touches a sound scan, even where the object casts something like its flaw."""

import numpy as np
import pytest

from ctpddr.preprocess.repair.beam import level_beam, level_flicker
from ctpddr.preprocess.repair.bins import mask_dead_bins, mask_failing_bins
from ctpddr.preprocess.repair.outliers import mask_outliers
from ctpddr.preprocess.repair.stripes import level_stripes
from ctpddr.preprocess.repair.views import mask_dark_views, mask_stray_views
from tests.preprocess.scenes import LOOK_ALIKES, as_sinogram, exact, noise, noisy

REPAIRS = (
    *(mask_dark_views, mask_stray_views, mask_dead_bins, mask_failing_bins, mask_outliers),
    *(level_beam, level_flicker, level_stripes),
)


@pytest.mark.parametrize("scene", LOOK_ALIKES)
@pytest.mark.parametrize("repair", REPAIRS)
def test_a_sound_scan_is_untouched(repair, scene):
    for values in exact(**LOOK_ALIKES[scene]), noisy(**LOOK_ALIKES[scene]):
        sinogram = as_sinogram(values)
        assert repair(sinogram) == 0
        assert sinogram.usable.all()
        np.testing.assert_array_equal(sinogram.values, values.astype(np.float32))


def test_the_depth_and_the_noise_that_the_repairs_go_by():
    level = 0.1 * np.exp(exact() / 2)  # as for counted photons
    sinogram = as_sinogram(exact() + level * noise(level.shape, 1))
    assert sinogram.peak == pytest.approx(np.median(exact().max(axis=1)), rel=0.1)
    assert np.median(sinogram.noise_at(sinogram.background) / level) == pytest.approx(1, abs=0.15)
