import itertools

import numpy as np
import pytest
import torch

from ctpddr import ParallelBeam, Reconstructor
from ctpddr.kernels.tv import tv_iteration, tv_volume
from ctpddr.priors.tv import HuberConjugate, TotalVariation
from ctpddr.priors.tv_fused import FusedPddr
from ctpddr.solvers.pddr import Pddr
from ctpddr.solvers.problem import DualTerm, Problem
from ctpddr.solvers.proximal import Nonnegative, Quadratic
from tests.support import distance


@pytest.fixture
def passes(monkeypatch):
    """The names of the fused kernels that have run."""
    ran = set()
    for module, name in itertools.product(
        (tv_iteration, tv_volume), ("residual", "matvec", "relax")
    ):

        def spy(*arguments, name=name, real=getattr(module, name)):  # noqa: B008
            ran.add(name)
            real(*arguments)

        monkeypatch.setattr(module, name, spy)
    return ran


@pytest.mark.parametrize("method", ["pddr", "pddr-adapted"])
@pytest.mark.parametrize(
    "size", [(1, 1), (1, 7), (6, 1), (190, 331), (1, 1, 1), (4, 1, 3), (11, 50, 61)]
)
def test_the_fused_iteration_runs_and_equals_the_plain_one(
    method, size, passes, monkeypatch, threads
):
    threads(3)
    geometry = ParallelBeam(size[-2:], 5)
    z = np.random.default_rng(0).normal(1, 1, (3, *size[:-2], *geometry.sinogram_shape))
    options = {"nonnegative": method == "pddr", "volume": len(size) == 3, "subsets": 1}
    model = Reconstructor(geometry, method=method, tv=0.3, l2=0.5, epsilon=0.01, **options)
    fused = model.solve(z, callback=lambda progress: progress.iteration == 12).image
    assert passes == {"residual", "matvec", "relax"}
    passes.clear()
    monkeypatch.setattr(FusedPddr, "suits", lambda problem: False)
    plain = model.solve(z, callback=lambda progress: progress.iteration == 12).image
    assert not passes
    assert distance(plain, fused) < 1e-10


@pytest.mark.parametrize("size", [(41, 41), (2, 30, 30)])
def test_one_matrix_serves_a_batch_of_random_directions(size, monkeypatch):
    geometry = ParallelBeam(size[-2:], 5)
    z = np.random.default_rng(0).normal(1, 1, (*size[:-2], *geometry.sinogram_shape))
    options = {"inner": "random-descent", "inner_max_iter": 64, "volume": len(size) == 3}
    model = Reconstructor(geometry, tv=0.3, **options)
    fused = model.solve(z, callback=lambda progress: progress.iteration == 2).image
    monkeypatch.setattr(FusedPddr, "suits", lambda problem: False)
    plain = model.solve(z, callback=lambda progress: progress.iteration == 2).image
    assert distance(plain, fused) < 1e-10


def test_it_serves_only_the_problem_that_it_spells_out():
    class Box(Nonnegative):
        pass

    tv, one = TotalVariation(), torch.ones(1)
    terms = [DualTerm(tv, Quadratic(one, one)), DualTerm(tv, HuberConjugate(one, 0.1))]

    def chosen(primal, terms, shape=(1, 4, 4)):
        return tv.pddr(Problem(primal, terms, torch.zeros(shape), True, ""))

    assert chosen(Nonnegative(0.1), terms) is FusedPddr
    assert chosen(Box(0.1), terms) is Pddr
    assert chosen(Nonnegative(0.1), [*terms, terms[1]]) is Pddr
    assert chosen(Nonnegative(0.1), [terms[0], terms[0]]) is Pddr
    assert chosen(Nonnegative(0.1), terms, (1, 4, 4, 4, 4)) is Pddr
