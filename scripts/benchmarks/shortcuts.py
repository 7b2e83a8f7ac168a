"""What each optional piece of the CPU kernels earns: the same work with it and without it.

A piece is switched off by patching the threshold or the method that selects it.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch

from ctpddr import ConeBeam, FanBeam, ParallelBeam, Reconstructor
from ctpddr.geometry import Geometry
from ctpddr.operators import quarter_turns
from ctpddr.phantoms import add_noise, shepp_logan
from ctpddr.priors.tv_fused import FusedPddr
from scripts.benchmarks.process import ROOT
from scripts.benchmarks.timing import race

Patch = Callable[[], AbstractContextManager[Any]]

# It starts the second process before it imports torch, as the command does.
_FIRST_SOLVE = """
import sys
from unittest import mock
from ctpddr.kernels.runtime import ahead

if sys.argv[1] == "alone":
    mock.patch.object(ahead, "_start").start()
ahead.start_if_cold()
from ctpddr import ParallelBeam, Reconstructor, phantoms

geometry = ParallelBeam(int(sys.argv[2]), 40)
Reconstructor(geometry)(phantoms.add_noise(phantoms.shepp_logan().sinogram(geometry), 0.05))
"""


def with_and_without() -> Iterator[str]:
    """a default solve with each optional piece, and the ratio of the time without it"""
    yield fused_tv(ParallelBeam(400, 40), rounds=5)
    yield fused_tv(ConeBeam(64, 40, bin_width=2, source_to_axis=200, source_to_detector=400), 2)
    yield turned_fan(400, 40, rounds=5)
    yield second_process(400, rounds=1)


def fused_tv(geometry: Geometry, rounds: int) -> str:
    """Return a line that compares TV's own fused passes with plain torch."""
    variants: dict[str, Patch] = {
        "TV's own passes": nullcontext,
        "plain torch": partial(mock.patch.object, FusedPddr, "suits", lambda problem: False),
    }
    return _compare_solves(geometry, variants, rounds)


def turned_fan(size: int, views: int, rounds: int) -> str:
    """Return a line that compares a fan beam's solve with and without quarter turns."""
    fan = FanBeam(size, views, bin_width=2, source_to_axis=2 * size, source_to_detector=4 * size)
    variants: dict[str, Patch] = {
        "quarter turns": nullcontext,
        "without them": partial(mock.patch.object, quarter_turns, "_MOST_TURNED_SLICES", 0),
    }
    return _compare_solves(fan, variants, rounds)


def second_process(size: int, rounds: int) -> str:
    """Return a line that compares a first solve with and without a second compiling process."""

    def first_solve(mode: str) -> None:
        """Solve in a new process with an empty cache of kernels, "helped" or "alone"."""
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            command = [sys.executable, "-c", _FIRST_SOLVE, mode, str(size)]
            subprocess.run(command, cwd=ROOT, env=environment, check=True, capture_output=True)

    if torch.get_num_threads() < 2:
        return "a first run is skipped: on one thread, no second process starts"
    contenders = {
        "a second process": partial(first_solve, "helped"),
        "one process": partial(first_solve, "alone"),
    }
    return f"a first run, with no cached kernels: {_ratios(race(contenders, rounds))}"


def _compare_solves(geometry: Geometry, variants: Mapping[str, Patch], rounds: int) -> str:
    """Time a default solve under each patch, and return a line of ratios to the first.

    The line ends with the largest relative distance of an image from the first one.
    """
    sinogram = add_noise(shepp_logan().sinogram(geometry), 0.02)
    models = {name: Reconstructor(geometry) for name in variants}
    images = {}

    def solve(name: str) -> None:
        """Reconstruct under the variant of this `name`, and keep its image."""
        with variants[name]():
            images[name] = models[name](sinogram)

    seconds = race({name: partial(solve, name) for name in variants}, rounds)
    first, *others = images.values()
    distance = max(np.linalg.norm(image - first) for image in others) / np.linalg.norm(first)
    scan = f"{geometry.beam} of {' x '.join(map(str, geometry.size))}, {geometry.views} views"
    return f"{scan}: {_ratios(seconds)}; the images differ by {distance:.0e}"


def _ratios(seconds: Mapping[str, float]) -> str:
    """Return the first contender's seconds, and each other's time as a multiple, as text."""
    (name, time), *others = seconds.items()
    ratios = [f"{other} {took / time:.2f}x" for other, took in others]
    return ", ".join([f"{name} {time:.2f} s", *ratios])
