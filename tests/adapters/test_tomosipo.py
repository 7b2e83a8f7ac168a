import copy
import pickle

import pytest

from ctpddr import BackendError, FanBeam, InputError
from ctpddr.adapters import TomosipoProjector
from tests.adapters import stand_ins
from tests.adapters.cases import FAN, PARALLEL, GpuPair, assert_same, library_fixture

ts = library_fixture("tomosipo", ["tomosipo"])

CENTRED, CENTRED_FAN = PARALLEL.replace(center=None), FAN.replace(center=None)


def tolerance(ts):
    """A GPU interpolates its textures with 8-bit fractions."""
    return 1e-4 if hasattr(ts, "cuda") else 3e-2


def users_operator(ts, geometry, depth=1, unit=1.0, sign=1, **options):
    """An operator as tomosipo's manual builds it."""
    p, d = unit * geometry.pixel_size, unit * geometry.bin_width
    shape = depth, *geometry.size
    volume = ts.volume(shape=shape, size=tuple(p * side for side in shape))
    scan = {"angles": sign * geometry.angles, "shape": (depth, geometry.bins)}
    scan["size"] = depth * p, geometry.bins * d
    if isinstance(geometry, FanBeam):
        near, far = unit * geometry.source_to_axis, unit * geometry.source_to_detector
        return ts.operator(volume, ts.cone(**scan, src_orig_dist=near, src_det_dist=far), **options)
    return ts.operator(volume, ts.parallel(**scan), **options)


def test_a_parallel_beam_is_joseph_with_pixel(ts):
    assert_same(TomosipoProjector(PARALLEL), GpuPair(PARALLEL), tolerance(ts))


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        (CENTRED, {}),
        (CENTRED, {"depth": 2, "unit": 10.0}),
        (CENTRED, {"sign": -1}),
        (CENTRED, {"additive": True}),
        (CENTRED_FAN, {"unit": 2.0}),
    ],
)
def test_a_users_operator_gets_our_orientation_and_scale(ts, geometry, options):
    pair = TomosipoProjector(geometry, users_operator(ts, geometry, **options))
    assert pair.with_geometry(geometry) is None
    for other in (pair, copy.deepcopy(pair), pickle.loads(pickle.dumps(pair))):
        assert_same(other, TomosipoProjector(geometry), tolerance(ts))


def test_an_operator_for_another_scan_is_refused(ts):
    with pytest.raises(InputError, match="maps shape"):
        TomosipoProjector(CENTRED, users_operator(ts, CENTRED.replace(bins=20)))
    with pytest.raises(InputError, match="maps shape"):
        TomosipoProjector(CENTRED_FAN, users_operator(ts, CENTRED.replace(size=FAN.size), depth=2))
    with pytest.raises(InputError, match="the angles"):
        TomosipoProjector(CENTRED, users_operator(ts, CENTRED.replace(angles=CENTRED.angles + 2)))
    with pytest.raises(InputError, match=r"tomosipo.operator"):
        TomosipoProjector(CENTRED, print)


def test_deletes_its_own_projectors_and_not_the_users(monkeypatch):
    ts = stand_ins.install(monkeypatch, "tomosipo")
    operator = users_operator(ts, CENTRED)
    pairs = [TomosipoProjector(CENTRED), TomosipoProjector(CENTRED, operator)]
    assert len(ts.cuda.live) == 2
    pairs.clear()
    assert list(ts.cuda.live) == [operator.astra_projector]


def test_a_silent_failure_is_reported(monkeypatch):
    stand_ins.install(monkeypatch, "tomosipo").cuda.silent = True
    with pytest.raises(BackendError, match="gave NaN"):
        TomosipoProjector(PARALLEL)
