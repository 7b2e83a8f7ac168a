"""A solve of a volume holds few tensors of its size. Kernels' own scratch is not counted."""

import math
import weakref

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from ctpddr import ConeBeam, ParallelBeam, Projector, Reconstructor
from ctpddr.geometry import SliceStack
from ctpddr.priors import TotalVariation
from ctpddr.reconstruction.preconditioner import CosinePreconditioner, preconditioner_for
from ctpddr.reconstruction.spectrum import spectrum_of
from tests.support import distance, noisy_sinogram

CONE = ConeBeam(80, 4, rows=80, bins=80, bin_width=2.0, source_to_axis=240, source_to_detector=480)
STACK = SliceStack(ParallelBeam(79, 4), 80)  # The cosine transform pads its slices.


class LiveBytes(TorchDispatchMode):
    """Records the `peak` of the bytes that torch's operations have allocated and not freed."""

    def __init__(self):
        super().__init__()
        self.sizes, self.peak = {}, 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        if torch.is_tensor(result) and id(storage := result.untyped_storage()) not in self.sizes:
            self.sizes[id(storage)] = storage.nbytes()
            weakref.finalize(storage, self.sizes.pop, id(storage))
            self.peak = max(self.peak, sum(self.sizes.values()))
        return result


@pytest.mark.parametrize(
    ("geometry", "options", "weighted"),
    [(CONE, {"method": "pddr-mismatched"}, False), (STACK, {"volume": True}, True)],
    ids=["mismatched cone", "weighted stack"],
)
def test_a_solve_takes_at_most_64_bytes_a_voxel(geometry, options, weighted, threads):
    """The run is long enough to balance its steps, and its inner solves take several steps."""
    threads(1)
    z = noisy_sinogram(geometry).astype("f4")
    model = Reconstructor(geometry.plane if weighted else geometry, inner_tol=0.3, **options)
    weights = np.exp(-3 * z / z.max()) if weighted else None
    with LiveBytes() as live:
        result = model.solve(z, weights=weights, callback=lambda now: now.iteration == 36)
    assert result.projections > result.iterations + 10
    assert 40 < live.peak / math.prod(geometry.size) <= 64


@pytest.mark.parametrize("weighted", [False, True])
def test_a_solve_on_subsets_takes_at_most_48_bytes_a_voxel(weighted, threads):
    threads(1)
    z = noisy_sinogram(CONE).astype("f4")
    weights = np.exp(-3 * z / z.max()) if weighted else None
    with LiveBytes() as live:
        Reconstructor(CONE, subsets=2).solve(
            z, weights=weights, callback=lambda now: now.iteration == 4
        )
    assert 30 < live.peak / math.prod(CONE.size) <= 48


@pytest.mark.parametrize("size", [(1, 1, 1), (5, 9, 2), (67, 12, 71)])
@pytest.mark.parametrize("by_pixel", [False, True])
def test_the_preconditioner_without_tables_equals_that_with_them(size, by_pixel, threads):
    threads(3)
    geometry, random = SliceStack(ParallelBeam(size[1:], 5), size[0]), np.random.default_rng(0)
    projector = Projector(geometry.plane)
    spectrum = spectrum_of(projector, torch.device("cpu"))
    density, tau, data, step = torch.tensor(random.uniform(0.2, 1, (4, 2)))
    field = torch.tensor(random.lognormal(0, 2, (2, 1, *size)))
    residual, changes = torch.tensor(random.normal(size=(2, *size))), []
    for make in preconditioner_for, CosinePreconditioner:
        preconditioner = make(geometry, spectrum, TotalVariation(), density)
        preconditioner.prepare(1.5, tau, [data, field if by_pixel else step], 1)
        changes.append(preconditioner(residual))
    assert distance(*changes) < 1e-12
