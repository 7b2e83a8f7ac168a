import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import ctpddr
from ctpddr import ConeBeam, FanBeam, InputError, ParallelBeam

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


NUMBERS = {"angles": [0.0, 1.0], "bin_width": 1.5, "pixel_size": 0.5, "center": 3.2}
HEIGHTS = {"row_height": 1.2, "center_row": 2.5, "z_offset": 0.3}
BEAMS = {ParallelBeam: NUMBERS, FanBeam: NUMBERS | FAN, ConeBeam: NUMBERS | FAN | HEIGHTS}


@pytest.mark.parametrize(("beam", "name"), [(b, name) for b in BEAMS for name in BEAMS[b]])
def test_a_number_that_autograd_follows_is_refused(beam, name):
    def build(value):
        return beam(8, **BEAMS[beam] | {name: value})

    value = torch.tensor(BEAMS[beam][name], dtype=torch.float64)
    assert build(value) == beam(8, **BEAMS[beam])
    tracked = value.clone().requires_grad_()
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(value, torch.ones_like(value))
        for followed in tracked, dual, list(tracked) if value.ndim else tracked:
            with pytest.raises(InputError, match=f"no gradient with respect to {name}"):
                build(followed)


RANDOM, GOLDEN = np.random.default_rng(0), np.pi * (5**0.5 - 1) / 2
DEGREES = {
    "whole": np.arange(180),
    "both ends": np.linspace(0, 360, 1501),
    "few": [0, 45, 90, 135],
    "steps near the golden angle in radians": np.arange(150) * 2.4,
    "short scan": np.arange(0, 210, 0.5),
    "tilt series": np.arange(-60, 61, 2) + RANDOM.normal(0, 0.02, 61),
    "measured": np.linspace(0, 180, 900) + RANDOM.normal(0, 0.01, 900),
    "random": RANDOM.uniform(0, 180, 40),
    "golden": np.arange(100) * np.degrees(GOLDEN),
    "golden and wrapped": np.arange(100) * np.degrees(GOLDEN) % 180,
}
RADIANS = {
    "one view": [90.0],
    "four turns": RANDOM.uniform(0, 8 * np.pi, 10),
    "ten turns": np.linspace(0, 20 * np.pi, 100, endpoint=False),
    "29 turns": np.linspace(0, 58 * np.pi, 1000),
    "measured turns": np.arange(3000) * 0.017 + RANDOM.normal(0, 1e-3, 3000),
    "coarse turns": np.radians(np.arange(100) * 47),
    "golden over 180": np.arange(94) * GOLDEN,
    "golden in float32": np.arange(3000, dtype=np.float32) * np.float32(GOLDEN),
    "golden, rounded": np.radians(np.arange(500) * 111.25),
    "golden of a turn": np.arange(150) * np.pi * (3 - 5**0.5),
    "tiny golden": np.arange(436) * np.radians(23.6281),
    "some golden": RANDOM.permutation(300)[:40] * GOLDEN,
}


@pytest.mark.parametrize("name", DEGREES)
def test_degrees_get_one_warning_at_the_callers_line(name):
    with pytest.warns(UserWarning, match="look like degrees") as caught:
        fan = FanBeam(8, DEGREES[name], **FAN)
    with pytest.warns(UserWarning, match="look like degrees") as again:
        ParallelBeam(8, 4).replace(angles=DEGREES[name])
    assert [warning.filename for warning in (*caught, *again)] == [__file__] * 2
    with warnings.catch_warnings(action="error"):
        ctpddr.Projector(pickle.loads(pickle.dumps(fan)))(np.ones((8, 8)))
        fan.replace(angles=np.radians(DEGREES[name]))


@pytest.mark.parametrize("name", RADIANS)
def test_radians_over_many_turns_get_none(name):
    with warnings.catch_warnings(action="error"):
        assert ParallelBeam(8, RADIANS[name]).views == len(RADIANS[name])


def test_a_scan_whose_unit_is_known_gets_none():
    degrees = np.degrees(np.arange(20) * 9.0)  # As radians, they would draw the warning.
    np.savez("scan.npz", sinogram=ctpddr.Projector(ParallelBeam(16, 20))(np.ones((16, 16))))
    np.savetxt("degrees.txt", degrees)
    with warnings.catch_warnings(record=True, action="always") as caught:
        scan = ctpddr.read_scan("scan.npz", angles="degrees.txt", angle_unit="degrees", center=7.5)
    assert np.ptp(scan.geometry.angles) == pytest.approx(171)
    assert not [warning for warning in caught if "like degrees" in str(warning.message)]


def test_geometries_load_with_weights_only(monkeypatch):
    geometries = [beam(8, **numbers) for beam, numbers in BEAMS.items()]
    torch.save(geometries, "geometries.pt")
    loaded = torch.load("geometries.pt", weights_only=True)
    assert loaded == geometries
    assert not loaded[0].angles.flags.writeable
    monkeypatch.setenv("PYTHONPATH", str(Path(ctpddr.__file__).parents[1]))
    for modules in "ctpddr, torch", "torch, ctpddr":
        code = f"import {modules}; print(torch.load('geometries.pt', weights_only=True))"
        printed = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=300)
        assert printed.strip() == repr(geometries)


def test_a_subclass_is_pickled_with_all_its_state():
    assert pickle.loads(pickle.dumps(Bench("left"))).label == "left"


class Bench(FanBeam):
    def __init__(self, label):
        super().__init__(8, 4, **FAN)
        vars(self)["label"] = label
