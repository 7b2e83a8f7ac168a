import numpy as np
import pytest

from ctpddr import FanBeam, ParallelBeam, Reconstructor
from ctpddr.phantoms import Phantom

PHANTOM = Phantom(((1.0, 0.7, 0.5, 0.1, -0.1, 20.0), (0.5, 0.2, 0.2, 0.3, 0.0, 0.0)))
FAN = {"bin_width": 0.4, "pixel_size": 0.2, "source_to_axis": 20, "source_to_detector": 40}
UNEVEN = np.concatenate([np.linspace(0, 1, 120, endpoint=False), np.linspace(1, np.pi, 60)])


@pytest.mark.parametrize(
    "geometry",
    [
        ParallelBeam(64, 90),
        ParallelBeam(64, 90, bin_width=0.3, pixel_size=0.5, center=50.2),
        ParallelBeam(64, np.linspace(0, 2 * np.pi, 181)),
        ParallelBeam(64, np.linspace(0, 1.5 * np.pi, 150)),
        ParallelBeam(64, UNEVEN[::-1] + 20 * np.pi),
        FanBeam(64, 180, **FAN),
        FanBeam(64, 180, center=36.3, **FAN),
        FanBeam(64, np.linspace(1, 1 + np.pi + 0.7, 150), **FAN),
        FanBeam(64, -np.linspace(0, 5, 150), **FAN),
        ParallelBeam(64, np.linspace(0, 2 * np.pi, 180), bins=44, center=9.7),
        FanBeam(64, 180, bins=48, center=37.2, **FAN),
    ],
    ids=repr,
)
def test_flat_regions_get_their_value(geometry):
    image = Reconstructor(geometry, method="fbp")(PHANTOM.sinogram(geometry))
    truth = PHANTOM.image(geometry)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(truth, 2), (5, 5))
    flat = (np.ptp(windows, axis=(2, 3)) == 0) & (truth > 0)
    assert np.sqrt(np.mean((image - truth)[flat] ** 2)) < 0.02


@pytest.mark.parametrize(
    ("window", "gain"),
    [("shepp-logan", 0.9003), ("cosine", 0.7071), ("hamming", 0.54), ("hann", 0.5)],
)
def test_a_window_has_its_gain_at_half_the_highest_frequency(window, gain):
    geometry, bins = ParallelBeam(128, [0.0]), np.arange(128)
    wave = (np.cos(np.pi / 2 * bins) * np.hanning(128))[None]
    plain, windowed = (
        Reconstructor(geometry, method="fbp", filter=f)(wave) for f in ("ramp", window)
    )
    assert np.linalg.norm(windowed) / np.linalg.norm(plain) == pytest.approx(gain, abs=2e-3)
