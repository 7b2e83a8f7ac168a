"""Stochastic PDDR with a TV prior, with its work on the image fused into two kernels.

The iterates are those of `StochasticPddr`. `ctpddr.kernels.tv.stochastic` has the CPU's kernels,
and the columns of their `table` of scalars.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctpddr.kernels.runtime import threads
from ctpddr.kernels.tv import stochastic
from ctpddr.priors.tv_fused import table_of
from ctpddr.solvers.proximal import Nonnegative
from ctpddr.solvers.stochastic import PassSteps, StochasticPddr

_MOST_ALONE = 2**19  # values; fewer stay in one core's cache, and gain nothing from a second


class _Fused(StochasticPddr):
    """`StochasticPddr` for the problems that suit `FusedPddr`, with a table for the kernels."""

    per_problem = ("table",)
    relative_work = 1.0

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        primal, conjugate = self.problem.primal, self.problem.terms[1].conjugate
        floor = 0.0 if isinstance(primal, Nonnegative) else -math.inf
        columns = [self.rule.extrapolation, primal.strong_convexity, floor]
        columns += [conjugate.strong_convexity, vars(conjugate)["radius"]]
        self.table = table_of(columns, self.x)


class CpuStochasticPddr(_Fused):
    """The fused method on a CPU, for TV and for the directional prior."""

    def solve_subset(
        self, subset: int, steps: PassSteps, residuals: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Do `StochasticPddr.solve_subset` in NumPy, whose calls are several times as quick."""
        subsets, rule = self.subsets, self.rule
        proposal = subsets.propose(subset, self.x, self.rays, steps.usual)
        direction, _, along, square = (each.numpy() for each in proposal)
        change, tau = self._layered(proposal.change), self._layered(steps.tau)
        sums = np.empty(change.shape[:2], change.dtype)
        _by_layers(stochastic.weighted_squares, sums, change, tau)
        residuals.numpy()[:] += along
        energy = rule.kappa * sums.sum(1) + square / subsets.weight.numpy()
        length = np.minimum(np.where(energy > 0, along / energy, 0), rule.longest)
        direction *= length.reshape(-1, *[1] * (direction.ndim - 1))
        subsets.part(subset, self.rays.numpy())[...] += direction
        return proposal.change, torch.from_numpy(length)

    def descend(self, change: Tensor, length: Tensor, steps: PassSteps) -> None:
        prior: Any = self.problem.terms[1].operator
        if not prior._is_plain:
            state = change, self.gradient, steps.tau, prior.backward(self.q)
            prior.run("descend", self.x, self.table, length, *state)
            prior.run("ascend", change, self.table, self.q, steps.sigma)
            return
        images = self.x, change, self.gradient, steps.tau, self.q, steps.sigma
        x, ahead, gradient, tau, q, sigma = map(self._layered, images)
        table = self.table.numpy()
        _by_layers(stochastic.descend, x, table, length.numpy(), ahead, gradient, tau, q)
        _by_layers(stochastic.ascend, ahead, table, q, sigma)

    def _layered(self, tensor: Tensor) -> np.ndarray:
        """Return a NumPy view of images or fields, in which each row of a slice is a layer."""
        array = tensor.numpy()
        return array.reshape(*array.shape[:-1], 1, -1) if self.x.ndim == 3 else array


class TritonStochasticPddr(_Fused):
    """The fused method on a CUDA device, for plain TV."""

    def descend(self, change: Tensor, length: Tensor, steps: PassSteps) -> None:
        prior: Any = self.problem.terms[1].operator
        state = change, self.gradient, steps.tau, self.q
        prior._launch("primal_step", self.x, self.table, length, *state)
        prior._launch("dual_step", change, self.table, self.q, steps.sigma)


def _by_layers(kernel: Any, *arrays: np.ndarray) -> None:
    """Run `kernel(first, last, *arrays)` on threads, which share out the first array's layers."""
    layers = arrays[0].shape[0] * arrays[0].shape[1]
    work = arrays[-1].size / 2 if arrays[-1].size > _MOST_ALONE else 0
    threads.in_parts(lambda part: kernel(part.start, part.stop, *arrays), layers, work)
