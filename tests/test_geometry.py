import pickle

import numpy as np
import pytest
import torch

from ctpddr import FanBeam, InputError, ParallelBeam

FAN = {"source_to_axis": 100.0, "source_to_detector": 200.0}


def test_a_count_spans_half_a_turn_or_a_whole_one():
    assert np.allclose(ParallelBeam(8, 4).angles, np.radians([0, 45, 90, 135]))
    assert np.allclose(FanBeam(8, 4, **FAN).angles, np.radians([0, 90, 180, 270]))


def test_the_default_detector_covers_the_image():
    assert ParallelBeam((30, 40), 3).bins == 40
    assert ParallelBeam(40, 3, bin_width=0.5, pixel_size=0.1).bins == 8
    assert ParallelBeam(40, 3).center == 19.5
    assert FanBeam(40, 3, **FAN).bins == 82  # 400 tan(asin(0.2)) = 81.6


def test_geometries_are_values():
    geometry = ParallelBeam(8, torch.tensor([0.0, 0.5]))
    assert geometry == ParallelBeam((8, 8), [0.0, 0.5]) == pickle.loads(pickle.dumps(geometry))
    assert len({geometry, geometry.replace(), geometry.replace(center=1)}) == 2
    with pytest.raises(AttributeError, match="replace"):
        geometry.center = 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"size": 0}, "size"),
        ({"size": 2.5}, "whole number"),
        ({"size": (1, 2, 3)}, "height, width"),
        ({"angles": 0}, "angles"),
        ({"angles": []}, "one angle for each view"),
        ({"angles": [0, np.nan]}, "NaN"),
        ({"angles": ["a"]}, "radians"),
        ({"bins": -1}, "bins"),
        ({"bin_width": 0}, "positive"),
        ({"center": np.inf}, "finite"),
        ({"source_to_detector": 50}, "from the source"),
        ({"size": 200}, "passes through the image"),
    ],
)
def test_nonsense_is_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        FanBeam(**{"size": 8, "angles": 4, **FAN, **arguments})
