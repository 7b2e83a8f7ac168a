"""When the mismatched iteration has exactly one fixed point, and how far off that point is."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ctpddr.choices import number, positive
from ctpddr.errors import InputError
from ctpddr.theory.maps import as_real


class Condition(NamedTuple):
    """The verdict on an inequality `value > threshold`. It is true exactly if that holds.

    Attributes:
        holds: Whether value > threshold.
        value: The left side, gamma_g times the dual modulus.
        threshold: The right side.
        least_gamma_g: Any larger gamma_g satisfies the condition. Infinite if none does.
    """

    holds: bool
    value: float
    threshold: float
    least_gamma_g: float

    def __bool__(self) -> bool:
        return self.holds


def existence_condition(gamma_g: float, gamma_f: float, mismatch: float) -> Condition:
    """The paper's condition for a unique fixed point: gamma_g gamma_f > d^2 / 4, d = mismatch."""
    return _compare(gamma_g, gamma_f, _square(mismatch) / 4)


def block_condition(gamma_g: float, data_weight: float, mismatch: float) -> Condition:
    """A sharper condition for a unique fixed point x: gamma_g / data_weight > d^2 / 4.

    It applies where only one block of A is mismatched, and its term of F has a gradient with
    Lipschitz constant `data_weight`, as data_weight/2 ||Ax - z||^2 has. Blocks with exact adjoints
    need no strong convexity. With a weight for each row, give the largest.
    """
    return existence_condition(gamma_g, 1 / positive("data_weight", data_weight), mismatch)


def spectral_condition(gamma_g: float, data_weight: float, eigenvalue: float) -> Condition:
    """The sharpest condition for a unique fixed point x: gamma_g / data_weight > -eigenvalue.

    It applies where the only mismatched term is data_weight/2 ||Ax - z||^2, and `eigenvalue` is
    the `least_eigenvalue` of that block. With a diagonal W of weights, give the least eigenvalue
    of the pair (WA, V*) and a data_weight of 1.
    """
    gamma_f = 1 / positive("data_weight", data_weight)
    return _compare(gamma_g, gamma_f, -number("eigenvalue", eigenvalue))


def chambolle_pock_condition(gamma_g: float, gamma_f: float, mismatch: float) -> Condition:
    """The condition that the paper quotes for Chambolle-Pock: gamma_g gamma_f > 2 d^2."""
    return _compare(gamma_g, gamma_f, 2 * _square(mismatch))


def error_bound(
    gamma_g: float, backward_y: Tensor | np.ndarray, adjoint_y: Tensor | np.ndarray
) -> float:
    """The bound ||x* - x|| <= ||V* y - A* y|| / gamma_g for a fixed point (x, y).

    x* is the true minimiser. The bound holds at any fixed point, whether or not a condition does.

    Args:
        gamma_g: The modulus of strong convexity of G. At 0 the bound is infinite.
        backward_y: V* y, for one problem.
        adjoint_y: A* y, of the same shape.
    """
    gamma_g = positive("gamma_g", gamma_g, or_zero=True)
    mismatched, exact = as_real("backward_y", backward_y), as_real("adjoint_y", adjoint_y)
    if mismatched.shape != exact.shape:
        raise InputError(
            f"backward_y has shape {tuple(mismatched.shape)} and adjoint_y {tuple(exact.shape)}; "
            "give V* y and A* y for the same y"
        )
    return float((mismatched - exact.to(mismatched)).norm()) / gamma_g if gamma_g else math.inf


def _square(mismatch: float) -> float:
    mismatch = positive("mismatch", mismatch, or_zero=True)
    return mismatch * mismatch


def _compare(gamma_g: float, gamma_f: float, threshold: float) -> Condition:
    gamma_f = positive("gamma_f", gamma_f, or_zero=True)
    value = positive("gamma_g", gamma_g, or_zero=True) * gamma_f
    least = max(0.0, threshold) / gamma_f if gamma_f else math.inf
    return Condition(value > threshold, value, threshold, least)
