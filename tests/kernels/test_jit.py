import os
import subprocess
import sys
from pathlib import Path

import pytest

KERNEL = """
from ctpddr.kernels.jit import kernel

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
