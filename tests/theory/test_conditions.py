import math

import numpy as np
import pytest
import torch

from ctpddr import theory
from ctpddr.errors import InputError
from tests.theory.problems import Quadratic, random_pair, random_quadratic


def test_the_inequalities_are_strict():
    assert theory.existence_condition(1, 1, 1.5) == (True, 1, 0.5625, 0.5625)
    assert not theory.existence_condition(1, 1, 2)
    assert theory.chambolle_pock_condition(4, 0.5, 1) == (False, 2, 2, 4)
    assert theory.block_condition(2, 10, 2) == (False, 0.2, 1, 10)


def test_missing_strong_convexity():
    assert theory.existence_condition(1, 0, 0) == (False, 0, 0, math.inf)
    assert theory.spectral_condition(0, 1, 0.5) == (True, 0, -0.5, 0)
    assert theory.error_bound(0, np.ones(2), np.zeros(2)) == math.inf


@pytest.mark.parametrize("seed", range(10))
def test_each_form_is_sharper_and_the_last_marks_the_loss_of_monotonicity(seed):
    a, v = random_pair(5, 8, seed=seed)
    weight, epsilon, d = 3.0, 0.01, np.linalg.norm(a - v, 2)
    least = theory.least_eigenvalue(a, v.T, tol=1e-8)
    paper = theory.existence_condition(0, min(epsilon, 1 / weight), d).least_gamma_g
    block = theory.block_condition(0, weight, d).least_gamma_g
    spectral = theory.spectral_condition(0, weight, least).least_gamma_g
    assert paper > block >= spectral > 0
    for factor in (0.999, 1.001):
        system = factor * spectral * np.eye(8) + weight * v.T @ a
        monotone = np.linalg.eigvalsh(system + system.T)[0] > 0
        assert theory.spectral_condition(factor * spectral, weight, least).holds == monotone
        assert monotone == (factor > 1)


def test_the_error_bound_holds_on_random_problems():
    rng = np.random.default_rng(0)
    ratios = []
    for _ in range(300):
        problem = random_quadratic(rng)
        z = rng.standard_normal(len(problem.a))
        x, y = problem.fixed_point(z)
        minimiser, _ = problem._replace(v=problem.a).fixed_point(z)
        bound = theory.error_bound(problem.gamma_g, problem.v.T @ y, problem.a.T @ y)
        ratios.append(np.linalg.norm(x - minimiser) / (bound + 1e-12))
    assert 0.99 < max(ratios) <= 1


def test_the_error_bound_of_the_scalar_example():
    x, y = Quadratic(np.eye(1), -np.eye(1) / 2, 1, 1).fixed_point(np.array([3.0]))
    assert (x[0], y[0]) == pytest.approx((-3, -6))
    assert theory.error_bound(1, torch.tensor(-y / 2), y) == pytest.approx(9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.existence_condition(-1, 1, 1), "gamma_g"),
        (lambda: theory.existence_condition(1, 1, math.nan), "mismatch"),
        (lambda: theory.block_condition(1, 0, 1), "data_weight"),
        (lambda: theory.spectral_condition(1, 1, None), "eigenvalue"),
        (lambda: theory.error_bound(1, np.ones(2), np.ones((2, 1))), "the same y"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
