"""Keep the state of finished runs in a `Result`, and go on from it."""

from typing import Any

import torch
from torch import Tensor

from ctpddr.reconstruction.ct_problem import CTProblem
from ctpddr.solvers.batching import broadcast_like
from ctpddr.solvers.loop import Run
from ctpddr.solvers.problem import State

_KIND = 2  # Raise it when a `State` changes its meaning, so that a stored one is passed over.


def keep(problem: CTProblem, runs: list[Run]) -> dict[str, Any] | None:
    """Only plain containers and tensors, since users pickle them."""
    if not runs or not runs[0].state:
        return None
    states = [run.state for run in runs]
    return {"signature": _signature(problem), "scale": problem.data.scale.detach(), "runs": states}


def restore(problem: CTProblem, kept: dict[str, Any] | None) -> State | None:
    """The state in the unit of this problem, or None if it is that of another iteration."""
    if kept is None or kept["signature"] != _signature(problem):
        return None
    scale = problem.data.scale.detach()
    factor = kept["scale"].to(scale) / scale

    def joined(name: str) -> Tensor:
        values = torch.cat([state[name] for state in kept["runs"]]).to(scale)
        return values.mul_(broadcast_like(factor, values)) if values.ndim > 1 else values

    return {name: joined(name) for name in kept["runs"][0]}


def _signature(problem: CTProblem) -> tuple[Any, ...]:
    """What the shapes of a state, and the speed of a run, depend on apart from the data."""
    options, size = problem.options, problem.projector.geometry.size
    iteration = options.method, options.steps, options.theta, options.inner
    return _KIND, *iteration, problem.prior.name, size, tuple(problem.data.sinograms.shape)
