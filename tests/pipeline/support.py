"""Tiny scans, and ways to run the command on them."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from ctpddr import ParallelBeam, phantoms
from ctpddr.cli import main

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "reconstruct.py"
READING = ["--arc", "180", "--no-endpoint", "--data-kind", "minus-log"]
FBP = [*READING, "--method", "fbp"]
STACK = ["--axes", "slices,views,bins"]


def write_scan(path, slices=None, *, seed=0, size=24, views=16):
    """Save one sinogram, or a stack in which every slice differs."""
    geometry = ParallelBeam(size, views)
    objects = [phantoms.random_ellipses(seed + k) for k in range(slices or 1)]
    data = np.stack([phantoms.add_noise(o.sinogram(geometry), 0.01, seed) for o in objects])
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as file:
        (np.savez if Path(path).suffix == ".npz" else np.save)(file, data if slices else data[0])


def run(*arguments):
    return main([str(argument) for argument in arguments])


def launch(*arguments):
    """Start the command in a process group of its own, as a shell would."""
    command = [sys.executable, SCRIPT, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, start_new_session=True, **pipes)


def wait_for_a_chunk(process, folder):
    deadline = time.monotonic() + 300
    while not list(Path(folder).glob(".*/*/*.npz")):
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def read_record(path):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(Path(path).read_text(), parse_constant=refuse)


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())
