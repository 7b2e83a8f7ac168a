"""Steps that follow from convergence conditions, as pure functions."""

from collections.abc import Sequence

from ctpddr import theory
from ctpddr.errors import InputError
from ctpddr.solvers.baselines import LorisVerhoeven
from ctpddr.solvers.batching import Scalar
from ctpddr.solvers.problem import Steps

_SAFETY = 0.98


def explicit(steps: Sequence[float], theta: float | None, terms: int) -> Steps:
    """Read (tau,), (tau, sigma) or (tau, sigma_1, ..., sigma_blocks)."""
    if len(steps) not in (1, 2, 1 + terms):
        raise InputError(
            f"steps has {len(steps)} values; give tau, (tau, sigma), or tau and one sigma "
            f"for each of the {terms} dual terms"
        )
    tau, *sigma = steps
    sigma = sigma if len(sigma) == terms else [steps[-1]] * terms
    return Steps(tau, tuple(sigma), theta or 1.0)


def chambolle_pock_steps(
    tau: Scalar, square_norms: Sequence[float], shares: Sequence[float], theta: float
) -> Steps:
    """Fill  tau sum_i sigma_i |A_i|^2 < 1,  giving each term its share."""
    pairs = zip(shares, square_norms, strict=True)
    return Steps(tau, tuple(_SAFETY * share / (tau * norm) for share, norm in pairs), theta)


def condat_vu_steps(tau: Scalar, lipschitz: Scalar, square_norm: float, theta: float) -> Steps:
    """Fill  1/tau - sigma |A|^2 > L/2,  for the terms A that are not least squares."""
    return Steps(tau, (_SAFETY * (1 / tau - lipschitz / 2) / square_norm,), theta)


def loris_verhoeven_steps(tau: Scalar, square_norm: float, theta: float) -> Steps:
    """Fill  tau (sigma |A|^2 + rho) < 1,  for the terms A that are not least squares."""
    return Steps(tau, (_SAFETY * (1 - LorisVerhoeven.PRIMAL_SHARE) / (tau * square_norm),), theta)


def certified(
    gamma_g: float,
    gamma_f: float,
    norm: float,
    mismatch: float | None,
    theta: float | None,
    terms: int,
) -> Steps:
    """The paper's step-size theorem: one step for all variables."""
    if mismatch is None:
        raise InputError(
            "steps='certified' needs |A - V|, which cannot be bounded from above without the exact "
            "transposes; supply them, or use steps='auto'"
        )
    found = theory.certified_steps(gamma_g, gamma_f, norm, mismatch, theta or 0.5)
    return Steps(found.tau, (found.tau,) * terms, found.theta)


def adapted_mu(gamma_g: float, gamma_f: float, mismatch: float | None) -> tuple[list[float], bool]:
    """mu_G and mu_F for the adapted method, and whether they make its linear part monotone.

    Where no admissible pair exists, it takes half of each modulus.
    """
    if mismatch is None or not theory.existence_condition(gamma_g, gamma_f, mismatch):
        return [gamma_g / 2, gamma_f / 2], False
    mu = theory.choose_mu(gamma_g, gamma_f, mismatch)
    return [mu.mu_tilde_g, mu.mu_tilde_f], True
