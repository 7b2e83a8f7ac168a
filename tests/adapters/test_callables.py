import os
import signal
import threading

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ctpddr import FanBeam, InputError, ParallelBeam, Projector
from ctpddr.adapters import CallableProjector, base
from ctpddr.choices import MODELS
from tests.adapters.cases import assert_same
from tests.kernels.gpu_cases import distance, noise

GEOMETRY = ParallelBeam(20, 9, bins=26, pixel_size=0.5, bin_width=0.5)
NATIVE = Projector(GEOMETRY, "strip", "line")


def test_a_float64_matrix_is_a_matched_pair_with_true_gradients():
    matrix = NATIVE(np.eye(400).reshape(400, 20, 20)).reshape(400, -1)

    def back(z):
        return (matrix @ z.ravel()).reshape(20, 20)

    def forward(x):
        return (x.ravel() @ matrix).reshape(9, 26)

    pair = CallableProjector(GEOMETRY, forward, back, back, numpy=True, dtype=torch.float64)
    assert pair.matched
    z = noise(9, 26, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(pair.backproject, z, fast_mode=True)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_a_transpose_may_come_from_autograd(mode):
    def transpose(z):
        x = torch.zeros(GEOMETRY.size, requires_grad=True)
        return torch.autograd.grad(NATIVE(x), x, z)[0]

    pair = CallableProjector(GEOMETRY, NATIVE, transpose, transpose)
    with mode():
        assert_same(pair, Projector(GEOMETRY), 1e-5)


def test_a_function_may_overwrite_its_input_and_reuse_its_output():
    buffer = np.empty((9, 26), np.float32)

    def forward(x):
        buffer[:], x[:] = NATIVE(x), 0
        return buffer

    x = noise(3, 20, 20)
    found = CallableProjector(GEOMETRY, forward, NATIVE.backproject, numpy=True)(x)
    assert distance(found, NATIVE(noise(3, 20, 20))) < 1e-5
    assert torch.equal(x, noise(3, 20, 20))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"forward": lambda x: NATIVE(x).T}, r"forward gave shape \(26, 9\)"),
        ({"forward": lambda x: NATIVE(x.flip(0))}, "orientation"),
        ({"forward": lambda x: NATIVE(x.T)}, "orientation"),
        ({"forward": lambda x: NATIVE(x).flip(1)}, "orientation"),
        ({"forward": lambda x: NATIVE(x).roll(2, 1)}, "centre"),
        ({"forward": lambda x: 2 * NATIVE(x)}, "forward projection has 2 times"),
        ({"forward": lambda x: NATIVE(x) * np.nan}, "NaN"),
        ({"forward": lambda x: NATIVE(x.astype("f4"))}, "AttributeError.*numpy"),
        ({"forward": lambda x: None}, "the result of forward"),
        ({"forward": 3}, "give a function"),
        ({"backproject": lambda z: NATIVE.adjoint(z).flip(1)}, "mirrored or turned"),
        ({"backproject": lambda z: NATIVE.adjoint(z).T}, "mirrored or turned"),
        ({"backproject": lambda z: NATIVE.adjoint(z) * np.pi / 9}, "back projection has 0.3"),
        ({"backproject": lambda z: NATIVE.adjoint(0 * z)}, "nothing but zeros"),
        ({"adjoint": NATIVE.backproject}, "dot test"),
        ({"dtype": torch.int32}, "dtype"),
        ({"device": "gpu"}, "device"),
    ],
)
def test_faults_are_named_in_one_line(fault, message):
    with pytest.raises(InputError, match=message) as caught:
        CallableProjector(GEOMETRY, **{"forward": NATIVE, "backproject": NATIVE.adjoint} | fault)
    assert "\n" not in str(caught.value)


def test_another_scale_can_be_meant():
    pair = CallableProjector(GEOMETRY, lambda x: 2 * NATIVE(x), NATIVE.adjoint, check=False)
    assert distance(pair(noise(20, 20)), 2 * NATIVE(noise(20, 20))) < 1e-6


@pytest.mark.parametrize("model", MODELS)
@given(
    size=st.tuples(st.integers(1, 60), st.integers(1, 60)),
    angles=st.lists(st.floats(-7, 7), min_size=1, max_size=6),
    bins=st.integers(1, 90),
    pitch=st.floats(0.3, 4),
    shift=st.floats(-8, 8),
    source=st.none() | st.floats(0.6, 5),
)
def test_a_sound_pair_is_never_refused(model, size, angles, bins, pitch, shift, source):
    scan = size, angles, bins, pitch, 1.0, (bins - 1) / 2 + shift
    geometry = ParallelBeam(*scan)
    if source:
        source *= np.hypot(*size) + 2
        geometry = FanBeam(*scan, source_to_axis=source, source_to_detector=1.5 * source)
    native = Projector(geometry, model)
    assert CallableProjector(geometry, native, native.adjoint, native.adjoint, batched=True).matched


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_while_another_thread_projects_does_not_hang():
    pair = CallableProjector(GEOMETRY, NATIVE, NATIVE.adjoint)
    inside, done = threading.Event(), threading.Event()

    def hold():
        with base.exclusive(torch.device("cpu")):
            inside.set()
            done.wait()

    threading.Thread(target=hold).start()
    inside.wait()
    if not (child := os.fork()):
        try:
            signal.alarm(30)
            os._exit(0 if pair(torch.ones(20, 20)).any() else 1)
        finally:
            os._exit(1)
    done.set()
    assert os.waitpid(child, 0)[1] == 0
