import gc
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest

from ctpddr import ParallelBeam, Reconstructor
from ctpddr.kernels.runtime import ahead, jit
from tests.support import noisy_sinogram

KERNEL = """
from ctpddr.kernels.runtime.jit import kernel

def double(x):
    return 2 * x

double.__module__ = "ctpddr.example"
sys.modules["ctpddr.example"] = sys.modules[__name__]
print(kernel(double)(21))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it blocks the cache folders of Linux")
@pytest.mark.parametrize("home", [True, False])
def test_a_read_only_install_compiles_once_and_says_so(home, tmp_path):
    """Files stand in the way of the folders, since permissions do not stop root."""
    (tmp_path / "example.py").write_text("import sys" + KERNEL)
    for blocked in ["__pycache__"] + ([] if home else ["home"]):
        (tmp_path / blocked).touch()
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
    environment |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    environment["PYTHONPATH"] = str(Path(__file__).parents[2])
    command = [sys.executable, str(tmp_path / "example.py")]
    first, second = (
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert first.stdout == second.stdout == "42\n"
    assert "compiling" in first.stderr
    assert second.stderr == ""


def test_cached_code_for_other_types_is_passed_over(tmp_path, monkeypatch):
    def first(values, *rest):
        return values[0]

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    single, double = np.float32([0.5]), np.float64([0.1])
    saving = jit.kernel(first)
    saving(single, 1), saving(double, 1)
    one, two = sorted(tmp_path.rglob("*.nbc"))
    two.write_bytes(one.read_bytes())
    loading = jit.kernel(first)
    assert (loading(single, 1), loading(double, 1)) == (0.5, 0.1)
    assert sum(loading.stats.cache_hits.values()) == 1


class Retired(NamedTuple):
    value: int


def test_a_cache_that_names_a_class_that_is_gone_is_replaced(tmp_path, monkeypatch):
    def first(values):
        return values[0]

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert jit.kernel(first)(Retired(3)) == 3
    monkeypatch.delitem(globals(), "Retired")
    assert jit.kernel(first)((4,)) == 4
    again = jit.kernel(first)
    assert again((5,)) == 5
    assert sum(again.stats.cache_hits.values()) == 1


def test_the_clock_and_the_collector_stand_still_during_a_compilation():
    seen = []

    @numba.extending.intrinsic
    def look(typing):
        seen.append((jit.clock(), gc.isenabled(), jit.clock()))
        return numba.types.none(), lambda context, *rest: context.get_dummy_value()

    def example():
        look()

    example.__module__, before = "ctpddr.example", jit.clock()
    numba.njit(example)()
    first, collecting, second = seen[0]
    assert before < first == second < jit.clock()
    assert gc.isenabled()
    assert not collecting


def test_the_second_process_compiles_what_a_solve_calls(monkeypatch):
    used = set()
    for kernel, *_ in ahead.calls():

        def spy(*operands, kernel=kernel):
            used.add((kernel, *map(numba.typeof, operands[2:])))
            kernel(*operands)

        monkeypatch.setattr(sys.modules[kernel.__module__], kernel.__name__, spy)
    geometry = ParallelBeam(96, 60)
    Reconstructor(geometry).solve(noisy_sinogram(geometry))
    monkeypatch.undo()
    assert used == {(kernel, *map(numba.typeof, rest)) for kernel, *rest in ahead.calls()}


def test_the_second_process_needs_no_torch():
    code = "import sys, ctpddr.kernels.runtime.ahead; sys.exit('torch' in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode == 0
    )


@pytest.mark.slow
def test_a_cold_solve_has_the_iteration_compiled_elsewhere(tmp_path):
    code = """
import threading, torch, ctpddr
model = ctpddr.Reconstructor(ctpddr.ParallelBeam(256, 60))
try:
    model(torch.ones(3))  # It fails before it could compile anything itself.
except ctpddr.InputError:
    pass
for thread in threading.enumerate()[1:]:
    thread.join() if thread.name.endswith("(_run_second_process)") else None
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    environment |= {"OMP_NUM_THREADS": "2", "NUMBA_NUM_THREADS": "2"}
    subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[2], env=environment, check=True
    )
    cached = {path.name.split("-")[0].split(".")[1] for path in tmp_path.rglob("*.nbi")}
    assert cached >= {kernel.__name__ for kernel, *_ in ahead.calls()}
