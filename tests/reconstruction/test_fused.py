import numpy as np
import pytest

from ctpddr import ParallelBeam, Reconstructor
from ctpddr.reconstruction.fused import FusedPddr
from tests.support import distance


@pytest.mark.parametrize("method", ["pddr", "pddr-adapted"])
@pytest.mark.parametrize("size", [(1, 1), (1, 7), (6, 1), (190, 331)])
def test_the_fused_iteration_equals_the_plain_one(method, size, monkeypatch, threads):
    threads(3)
    geometry = ParallelBeam(size, 5)
    z = np.random.default_rng(0).normal(1, 1, (3, *geometry.sinogram_shape))
    model = Reconstructor(
        geometry, method=method, tv=0.3, l2=0.5, epsilon=0.01, nonnegative=method == "pddr"
    )
    fused = model.solve(z, callback=lambda progress: progress.iteration == 12).image
    monkeypatch.setattr(FusedPddr, "suits", lambda problem: False)
    assert (
        distance(model.solve(z, callback=lambda progress: progress.iteration == 12).image, fused)
        < 1e-10
    )
