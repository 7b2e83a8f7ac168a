import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ctpddr import ParallelBeam
from ctpddr.adapters.layout import CentredDetector
from tests.kernels.gpu_cases import noise


@given(bins=st.integers(1, 12), center=st.floats(-5, 20) | st.integers(-9, 40).map(lambda n: n / 2))
def test_a_centred_detector_is_cropped_at_the_real_bins(bins, center):
    detector = CentredDetector(ParallelBeam(8, 1, bins, center=center))
    wide = detector.geometry
    assert wide.center == (wide.bins - 1) / 2
    positions = torch.arange(wide.bins).double() - wide.center
    assert torch.allclose(detector.crop(positions), torch.arange(bins).double() - center)
    a, b = noise(wide.bins).double(), noise(bins).double()
    assert float(detector.crop(a) @ b) == pytest.approx(float(a @ detector.spread(b)))
