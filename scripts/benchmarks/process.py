"""What only a process of its own can show: start-up time and peak memory. Needs Linux."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from scripts.benchmarks.timing import race

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"

# The peak in /proc starts afresh in a new program, unlike getrusage's.
_METER = """
import ctypes, re, warnings
warnings.simplefilter("ignore")
before = 0

def peak():
    return int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024

def restart():
    global before
    ctypes.CDLL(None).malloc_trim(0)
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")
    before = peak()
"""

_MEMORY = """
import numba, scipy.fft, torch
from ctpddr import ParallelBeam, Reconstructor, phantoms

size, views, iterations, backward = {}
restart()
geometry = ParallelBeam(size, views)
z = torch.from_numpy(phantoms.add_noise(phantoms.shepp_logan().sinogram(geometry), 0.05))
model = Reconstructor(geometry, method="pddr-mismatched", tol=0, max_iter=iterations)
image = model(z.requires_grad_(bool(backward)))
if backward:
    image.square().sum().backward()
"""


def peak_of(program: str) -> int:
    """Run Python source in a new process, and return its peak resident memory in bytes.

    If the program calls `restart()`, only what it takes beyond that point counts.
    """
    printed = _python(["-c", f"{_METER}{program}\nprint(peak() - before)"], str(ROOT))
    return int(printed.split()[-1])


def growth(
    name: str, base: tuple[float, float], larger: tuple[float, float], start_up: float
) -> str:
    """Put into words how a run's (seconds, peak memory) grow at ten times the views or slices.

    `start_up` is the seconds of a tiny run, which would flatter the ratio of the times.
    """
    slower, fuller = larger[0] / base[0], larger[1] / base[1]
    bare = (larger[0] - start_up) / (base[0] - start_up)
    return (
        f"ten times the {name}: {fuller:.2f} times the memory, {slower:.1f} times the time "
        f"({bare:.1f} without the start-up)"
    )


def start_up_and_memory() -> Iterator[str]:
    """Time warm commands against importing torch, and measure peak memory beyond the imports."""
    with tempfile.TemporaryDirectory() as folder:
        program = str(ROOT / "scripts" / "reconstruct.py")
        commands = {
            "import torch": ["-c", "import torch"],
            "--help": [program, "--help"],
            "--phantom shepp --angles 40": [program, "--phantom", "shepp", "--angles", "40"],
        }
        seconds = race(
            {name: partial(_python, words, folder) for name, words in commands.items()}, 5
        )
    for name, time in seconds.items():
        yield f"{name:<28}{time:5.2f} s ({time / seconds['import torch']:.2f}x)"
    _peak(64, 8, 5, 1)  # The compiler's memory is not the solver's.
    yield f"2048 x 2048 from 180 views: {_peak(2048, 180, 30, 0):.0f} MB"
    few, many = (_peak(400, 40, iterations, 1) for iterations in (50, 500))
    yield f"with a gradient, 50 and 500 iterations: {few:.0f} and {many:.0f} MB ({many / few:.2f}x)"


def _peak(*arguments: int) -> float:
    """Return the peak MB of a solve, for (size, views, iterations, whether to take a gradient)."""
    return peak_of(_MEMORY.format(arguments)) / 2**20


def _python(words: list[str], folder: str) -> str:
    """Run Python with the arguments `words` in `folder`, and return what it printed."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    return subprocess.check_output([sys.executable, *words], cwd=folder, env=environment, text=True)
