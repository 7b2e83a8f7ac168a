"""Automatic steps for CT, from the operator and the data.

Two numbers describe a slice. The *stiffness* is the data term's curvature, l0 times the symbol of
V* R at one radian a pixel. The *strength* is tv / (stiffness * contrast): about the size, in
pixels, of the detail that the weight removes. Steps are powers of these, so they do not depend on
any unit. The exponents were fitted over objects, sizes, view counts and noise levels.
"""

from torch import Tensor

from ctpddr.reconstruction.terms import GRADIENT_SQUARE_NORM
from ctpddr.solvers import step_rules
from ctpddr.solvers.monitor import CHECK_EVERY
from ctpddr.solvers.problem import StepRule, Steps

K = {'t': 0.0, 'ta': -0.6, 's1': -2.2, 's1a': 0.2, 's2': 1.5, 's2a': 0.63, 'tp': 1.55, 's1p': 0., 's2p': 0.9, 'theta': 1.98, 'last': 1.6, 'tv': 0.25, 's1v': 0.0, 's2v': 0.0, 'cap': 200, 'k0': 10.0, 'cc':-.5,'ccp':0.,'cca':0., 'cp': -3.0, 'cpa': -0.5, 'share': 0.5, 'cpth': 1.8, 'cv': 1.5, 'lv': 1.8, 'cvth': 1.0, 'lvth': 1.0}
import math
import torch
from ctpddr.operators.gradient import gradient
from ctpddr.solvers.batching import wide

class Schedule(StepRule):
    def __init__(self, l0, stiffness, strength, coverage, tv, guide, theta) -> None:
        self.tau = math.exp(K["t"]) * strength ** K["ta"] / stiffness * coverage ** K["tv"]
        self.data = math.exp(K["s1"]) * strength ** K["s1a"] * l0 * coverage ** K["s1v"]
        self.flat = math.exp(K["s2"]) * strength ** K["s2a"] * stiffness * coverage ** K["s2v"]
        self.theta, self.edge, self.guide = theta, math.exp(K['cc']) * tv * strength ** K['cca'], guide
        self._set(0, None)

    def advance(self, iteration: int, iterate: Tensor) -> bool:
        changed = iteration % CHECK_EVERY == 0 and 0 < iteration <= K["cap"]
        if changed:
            self._set(iteration, iterate if self.guide is None else self.guide)
        last = iteration % CHECK_EVERY == CHECK_EVERY - 1
        self.steps.theta = self.theta or (K["last"] if last else K["theta"])
        return changed

    def _set(self, iteration: int, image) -> None:
        age = (iteration + K["k0"]) / 50
        sigma = self.flat * age ** K["s2p"]
        if image is not None:
            field = gradient(image).square_()
            jump = field[:, :1].add_(field[:, 1:]).sqrt_()
            sigma = torch.addcmul(wide(1 / sigma, jump), jump, wide(1 / (self.edge * age**K['ccp']).clamp(min=1e-4*sigma), jump)).reciprocal_()
        self.steps = Steps(self.tau / age ** K["tp"], (self.data * age ** K["s1p"], sigma), 1.0)


def baseline_steps(
    method: str,
    largest: float,
    l0: Tensor,
    stiffness: Tensor,
    strength: Tensor,
    theta: float | None,
) -> Steps:
    lipschitz = 1.02 * largest * l0
    if method == "cp":
        tau = math.exp(K["cp"]) * strength ** K["cpa"] / stiffness
        return step_rules.chambolle_pock_steps(
            tau,
            (1.02 * largest, GRADIENT_SQUARE_NORM),
            (K["share"], 1 - K["share"]),
            theta or K["cpth"],
        )
    if method == "cv":
        steps = step_rules.condat_vu_steps(
            K["cv"] / lipschitz, lipschitz, GRADIENT_SQUARE_NORM, theta or K["cvth"]
        )
    else:
        steps = step_rules.loris_verhoeven_steps(
            K["lv"] / lipschitz, GRADIENT_SQUARE_NORM, theta or K["lvth"]
        )
    return Steps(steps.tau, steps.sigma * 2, steps.theta)
