import numpy as np
import pytest

from ctpddr.errors import InputError
from ctpddr.theory import certified_steps, choose_mu, convergence_rate, step_region
from tests.theory.problems import Quadratic, random_quadratic


def cases(count, share=None):
    rng = np.random.default_rng(0)
    for _ in range(count):
        yield random_quadratic(rng), rng.uniform(0.02, 0.98), share or 10 ** rng.uniform(-3, -0.05)


def printed_eta(problem, mu, tau, theta, sigma, b_norm):
    """The theorem's eta in the paper's own symbols."""
    delta, m = 1 / theta, max(mu.mu_tilde_g, mu.mu_tilde_f)
    upsilon = min(problem.gamma_g - mu.mu_g, problem.gamma_f - mu.mu_f) / 2
    second = sigma / (4 * tau**2 * delta**2 * b_norm**2 + (delta - 1 + tau * delta * m) ** 2)
    return 4 * tau * delta / 27 * np.minimum(upsilon / (2 * delta - 1) ** 2, second)


def printed_limit(problem, mu, theta):
    g = (mu.mu_g - mu.mu_tilde_g) / (mu.mu_g * mu.mu_tilde_g)
    f = (mu.mu_f - mu.mu_tilde_f) / (mu.mu_f * mu.mu_tilde_f)
    return min((1 - theta) * min(g, f), 0.99 / max(problem.mismatch, 1e-300))


def test_the_moduli_meet_the_hypotheses():
    for problem, _, share in cases(200):
        mu = choose_mu(problem.gamma_g, problem.gamma_f, problem.mismatch, share=share)
        assert 0 < mu.mu_tilde_g < mu.mu_g < problem.gamma_g
        assert 0 < mu.mu_tilde_f < mu.mu_f < problem.gamma_f
        assert mu.mu_tilde_g * mu.mu_tilde_f > problem.mismatch**2 / 4


@pytest.mark.parametrize(
    ("share", "branches"), [(None, {"crossing", "peak", "limit"}), (0.5, {"crossing", "limit"})]
)
def test_the_iteration_contracts_at_the_certified_rate_on_every_branch(share, branches):
    reached = set()
    for problem, theta, drawn in cases(600, share):
        steps = certified_steps(*problem.constants, theta, share=drawn)
        rate = convergence_rate(*problem.constants, steps.tau, theta, share=drawn)
        assert problem.contraction(steps.tau, theta) <= rate <= steps.rate + 1e-15
        assert steps.eta > 0
        reached.add(steps.branch)
    assert reached == branches


def test_the_rule_finds_the_brute_force_maximum_on_every_branch():
    reached = set()
    for problem, theta, share in cases(400):
        mu = choose_mu(problem.gamma_g, problem.gamma_f, problem.mismatch, share=share)
        singular = np.linalg.svd(problem.block(mu.mu_tilde_g, mu.mu_tilde_f), compute_uv=False)
        exact = {"sigma": singular[-1], "b_norm": singular[0]}
        steps = certified_steps(*problem.constants, theta, share=share, **exact)
        limit = printed_limit(problem, mu, theta)
        best = printed_eta(problem, mu, limit * np.logspace(-8, 0, 20001), theta, **exact).max()
        assert steps.tau <= limit * (1 + 1e-12)
        assert steps.eta / printed_eta(problem, mu, steps.tau, theta, **exact) == pytest.approx(1)
        assert best * (1 - 1e-9) <= steps.eta <= best * 1.002
        reached.add(steps.branch)
    assert reached == {"crossing", "peak", "limit"}


def test_the_default_constants_are_on_the_safe_side_of_the_exact_ones():
    for problem, theta, share in cases(300):
        safe = certified_steps(*problem.constants, theta, share=share)
        b = problem.block(safe.mu.mu_tilde_g, safe.mu.mu_tilde_f)
        sigma, b_norm = np.linalg.eigvalsh((b + b.T) / 2)[0], np.linalg.norm(b, 2)
        exact = printed_eta(problem, safe.mu, safe.tau, theta, sigma, b_norm)
        assert exact / 10 < safe.eta <= exact * (1 + 1e-8)


def test_the_rate_holds_throughout_the_region():
    rng = np.random.default_rng(1)
    for problem, _, share in cases(600):
        region = step_region(problem.gamma_g, problem.gamma_f, problem.mismatch, share=share)
        tau = region.tau_max * rng.choice([rng.uniform(0.01, 1), 0.999])
        theta = region.theta_max(tau) * rng.choice([rng.uniform(0.01, 1), 1 - 1e-7])
        rate = convergence_rate(*problem.constants, tau, theta, share=share)
        assert problem.contraction(tau, theta) <= rate <= 1
        assert not region.admits(region.tau_max, theta)
        assert not region.admits(tau, region.theta_max(tau))


def test_the_matched_case_by_hand():
    assert choose_mu(1, 2, 0) == (0.75, 1.5, 0.5, 1)
    assert step_region(1, 2, 0) == pytest.approx((1 / 3, 1 / 3))
    assert step_region(1, 2, 0).theta_max(1 / 6) == pytest.approx(1)
    steps = certified_steps(1, 2, 0, 0)
    assert (steps.tau, steps.eta) == pytest.approx((1 / 6, 4 / 81 / 72))


def test_the_scalar_example():
    steps = certified_steps(1, 1, 1, 1.5)
    problem = Quadratic(np.eye(1), -np.eye(1) / 2, 1, 1)
    assert problem.contraction(steps.tau, steps.theta) <= steps.rate < 1
    with pytest.raises(InputError, match=r"= 1 is not above .* = 1; raise gamma_g above 1 or"):
        certified_steps(1, 1, 1, 2)


def test_the_rescaled_ct_problem_of_the_paper():
    norm = np.hypot(123.73 * 0.2945 / 14.087, np.sqrt(8))
    steps = certified_steps(2, 0.1, norm, 0.2945)
    assert (steps.tau, steps.branch) == (pytest.approx(0.0758, abs=5e-5), "limit")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: certified_steps(1, 0, 1, 0), "strongly convex"),
        (lambda: certified_steps(0, 2, 1, 4), "raise gamma_g above 2$"),
        (lambda: certified_steps(1, 1, 1, 2 - 2e-16), "rounding"),
        (lambda: certified_steps(1, 1, -1, 0), "norm"),
        (lambda: certified_steps(1, 1, 1, 0, theta=1), "theta"),
        (lambda: certified_steps(1, 1, 1, 0, share=0), "share"),
        (lambda: certified_steps(1, 1, 1, 0, sigma=0), "sigma"),
        (lambda: convergence_rate(1, 1, 1, 0, 0.7, 0.1), "keep tau under 0.666667"),
        (lambda: convergence_rate(1, 1, 1, 0, 0.5, 0.6), "not certified"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
