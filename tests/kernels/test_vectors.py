"""Copies of blocks, and the projection kernels on a processor with narrow vectors."""

import itertools
import subprocess
import sys

import numpy as np
import pytest

from ctpddr.kernels.runtime.frames import copy_rows
from tests.internals.test_of_numba import ENVIRONMENT

ON_ANY_PROCESSOR = """
import torch
from ctpddr import ConeBeam, Projector
from ctpddr.kernels.gpu.choice import device_kernel
from ctpddr.kernels.runtime.simd import WIDEST_LANES
from tests.kernels.gpu_cases import distance, noise, traced

assert len(WIDEST_LANES) == 8
cone = ConeBeam((21, 37, 41), 9, bin_width=2.0, source_to_axis=60, source_to_detector=100)
for geometry in cone, cone.plane:
    plain = device_kernel(traced(geometry, "strip"), torch.device("cpu"))
    x, y = noise(1, *geometry.size), noise(1, *geometry.sinogram_shape)
    assert distance(Projector(geometry)(x), plain.forward(x)) < 1e-5
    assert distance(Projector(geometry).adjoint(y), plain.transpose(y)) < 1e-5
"""


@pytest.mark.parametrize("turn", [False, True])
@pytest.mark.parametrize("add", [False, True])
def test_a_matrix_of_any_shape_is_copied_and_nothing_beside_it(turn, add):
    source, before = np.random.default_rng(0).random((2, 40, 41), np.float32)
    for rows, columns in itertools.product([1, 7, 8, 16, 17, 35], repeat=2):
        found, expected = before.copy(), before.copy()
        matrix = source[:rows, :columns].T if turn else source[:rows, :columns]
        part = expected[: matrix.shape[0], : matrix.shape[1]]
        part[:] = part + matrix if add else matrix
        copy_rows(source.ravel(), 41, found.ravel(), 41, rows, columns, turn, add)
        assert np.array_equal(found, expected)


def test_fans_and_cones_are_projected_without_wide_vectors():
    environment = ENVIRONMENT | {"NUMBA_CPU_NAME": "generic"}
    command = [sys.executable, "-c", ON_ANY_PROCESSOR]
    subprocess.run(command, env=environment, check=True, timeout=300)
