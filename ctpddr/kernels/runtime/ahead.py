"""Shorten a first run by compiling kernels in a second process.

That process compiles the passes of the iteration into Numba's disk cache, while this one compiles
the projections. Whatever it has not finished in time is compiled here. This file is also that
process's program, so it must not import torch.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np

from ctpddr.internals import of_numba
from ctpddr.kernels import ray_step
from ctpddr.kernels.tv import differences, stochastic, tv_volume


def calls() -> Iterator[tuple[Any, ...]]:
    """Yield (kernel, *operands) for each kernel to compile, with tiny operands of the real types.

    They are those of a default solve of float32 slices. The ones that it needs last come first,
    since the main process will reach the others by itself.
    """
    line, table, images, layers, field = (np.zeros((1,) * n, np.float32) for n in range(1, 6))
    yield stochastic.descend, layers, table, line, layers, layers, layers, field
    yield stochastic.ascend, layers, table, field, field
    yield stochastic.weighted_squares, table, layers, layers
    yield ray_step.direct, images, *[layers] * 5, (0, 1), table, line
    yield tv_volume.lengths, layers, layers
    yield differences.gradient, layers, images


@cache
def start_if_cold() -> None:
    """Start the second process at once if the disk cache holds no solve. Imports no torch."""
    folder = of_numba.cache_folder(stochastic.descend)
    if folder and not any(Path(folder).glob("stochastic.descend-*")):
        _start()


def _start() -> None:
    """Start the second process, but only if it has a core and a cache to fill."""
    one_core = numba.config.NUMBA_NUM_THREADS < 2 or os.environ.get("OMP_NUM_THREADS") == "1"
    if one_core or getattr(sys, "frozen", False):
        return
    if of_numba.cache_folder(stochastic.descend):
        threading.Thread(target=_run_second_process, daemon=True).start()


def _run_second_process() -> None:
    """Run this module in a silent, single-threaded Python process, and wait for it."""
    paths = [str(Path(__file__).parents[3]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OMP_NUM_THREADS": "1"}
    nothing = subprocess.DEVNULL
    with suppress(OSError, TypeError):  # An embedded Python may have no executable.
        command = [sys.executable, "-P", "-m", __name__]
        subprocess.run(command, env=environment, stdin=nothing, stdout=nothing, stderr=nothing)


if __name__ == "__main__":
    for kernel, *operands in calls():
        kernel(0, 0, *operands)
