from collections import defaultdict
from itertools import product

import pytest
import torch

from ctpddr.kernels.gpu import choice

pytest.importorskip("triton", reason="Triton is not installed")

from ctpddr.kernels.gpu import launch_tv, triton_stencils, triton_tv
from scripts.benchmarks.launches import count
from tests.kernels.gpu_tv_cases import CASES, gap
from tests.kernels.test_gpu import _private_cache, assemble, assert_fit_for_a_gpu, typed  # noqa: F401

PASSES = "residual", "matvec", "descend", "relax", "primal_step", "dual_step"
GUIDED = "forward", "reflect", "residual", "weigh", "matvec", "relax"


@pytest.fixture
def tried(monkeypatch):
    """Tries the passes on the CPU, as on a recent GPU, and records their launches."""
    calls = {}
    monkeypatch.setattr(choice, "_require_recent_gpu", lambda device: None)
    for module, name in [*product([triton_tv], PASSES), *product([triton_stencils], GUIDED)]:

        def record(*values, program=getattr(module, name), **constants):  # noqa: B008
            calls[program] = values, constants

        monkeypatch.setattr(module, name, defaultdict(lambda record=record: record))
    return lambda *images: (
        choice._tv_programs_run.__wrapped__(torch.device("cpu"), *images),
        calls,
    )


@pytest.mark.parametrize(
    ("dtype", "ndim", "capability"),
    [(torch.float32, 3, 80), (torch.float32, 4, 90), (torch.float64, 4, 80)],
)
@pytest.mark.parametrize("guided", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_passes_compile_ahead_of_time(tried, dtype, ndim, capability, guided):
    works, calls = tried(dtype, ndim, guided)
    assert works
    assert len(calls) == (len(GUIDED) + 1 if guided else len(PASSES))
    for program, (values, constants) in calls.items():
        code = assemble(*typed(program, values, constants), capability)
        if dtype == torch.float32:
            assert_fit_for_a_gpu(code, capability)
        assert code["cubin"].startswith(b"\x7fELF")


def test_where_triton_fails_the_iteration_stays_in_plain_torch(tried, monkeypatch):
    monkeypatch.setattr(launch_tv, "launch", lambda *operands: 1 / 0)
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError.*iterations use the slower"):
        assert not tried(torch.float32, 3, False)[0]


@pytest.mark.parametrize("shape", [(1,), (8,), (1, 6)])
def test_an_iteration_launches_at_most_30_operations(shape):
    assert 10 < count(shape, fused=True)[0] <= 30 < count(shape, fused=False)[0]


@pytest.mark.parametrize("shape", [(8,), (1, 6)])
def test_the_directional_prior_takes_two_launches_more(shape):
    assert count(shape, True, guided=True)[0] == count(shape, True)[0] + 2


@pytest.mark.gpu
@pytest.mark.parametrize("name", CASES)
def test_on_hardware_they_equal_the_plain_iteration(name):
    assert choice.fuses_tv(torch.zeros(1, 2, 2, device="cuda"))
    assert gap(*CASES[name], device="cuda") < 1e-9
