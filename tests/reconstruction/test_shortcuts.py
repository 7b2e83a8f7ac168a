"""Subsets and recycled moves change the work of a hard solve, and not its limit."""

from collections import Counter

import numpy as np
import pytest

from ctpddr import ParallelBeam, Projector, Reconstructor, read_scan
from ctpddr.phantoms import Phantom, add_noise, random_ellipses
from ctpddr.solvers.inner import Gmres
from ctpddr.solvers.monitor import CHECK_EVERY
from tests.support import distance, noisy_sinogram

TRUNCATED = ParallelBeam(96, 60, bins=60)
LIMITED = ParallelBeam(96, np.linspace(0, np.pi / 2, 45))


def limit_of(geometry, z):
    """Chambolle-Pock in float64 takes none of the shortcuts."""
    return Reconstructor(Projector(geometry), method="cp", tol=1e-4)(z.astype(float))


@pytest.mark.parametrize("geometry", [TRUNCATED, LIMITED], ids=["truncated", "limited"])
@pytest.mark.parametrize(("subsets", "most"), [(None, 160), (1, 250)])
def test_scans_that_leave_much_open_take_few_pairs(geometry, subsets, most):
    model, z = Reconstructor(geometry, subsets=subsets), noisy_sinogram(geometry, noise=0.01)
    result = model.solve(z)
    assert result.converged
    assert result.projections <= most
    assert distance(result.image, limit_of(geometry, z)) < 3e-3


def test_recycling_starts_where_the_inner_solver_may_not_wait_for_the_device(monkeypatch):
    model = Reconstructor(TRUNCATED, subsets=1)
    data = [add_noise(random_ellipses(n).sinogram(TRUNCATED), 0.01).astype("f4") for n in (1, 2, 3)]
    on_cpu, solve, calls = sum(model.solve(z).projections for z in data), Gmres.solve, Counter()

    def as_on_a_device(self, system, residual, may_wait, before):
        calls[self] += 1
        solve(self, system, residual, calls[self] % CHECK_EVERY == 0, before)

    monkeypatch.setattr(Gmres, "solve", as_on_a_device)
    assert sum(model.solve(z).projections for z in data) < 1.15 * on_cpu


@pytest.mark.parametrize("subsets", [None, 1])
def test_a_slice_adapts_its_steps_and_recycles_for_itself_alone(subsets):
    """The small disc lies within the field, so only its neighbours are hard."""
    objects = random_ellipses(1), Phantom(((1, 0.3, 0.3, 0, 0, 0),)), random_ellipses(2)
    z = np.stack([add_noise(each.sinogram(TRUNCATED), 0.02) for each in objects]).astype(float)
    model = Reconstructor(TRUNCATED, subsets=subsets)
    together = model.solve(z)
    for n, alone in enumerate(map(model.solve, z)):
        assert distance(together.image[n], alone.image) < 1e-6


@pytest.mark.parametrize(
    ("name", "options", "most"),
    [
        ("tooth.h5", {"slices": 0, "every": 6}, 60),
        ("sinogram_360_neutron_image.tif", {"every": 6}, 60),
        ("savu_nxtomo_repacked.nxs", {"slices": 95}, 160),
        ("htc2022_ta_full.mat", {}, 35),
    ],
)
def test_pairs_on_measured_scans(shared, name, options, most):
    scan = read_scan(shared / "scans" / name, **options)
    result = Reconstructor(scan.geometry).solve(scan.sinogram, weights=scan.weights)
    assert result.converged
    assert result.projections <= most
