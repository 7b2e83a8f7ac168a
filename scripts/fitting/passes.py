"""Fit the constants of stochastic PDDR, by stochastic gradient descent on generated scans.

Each step solves a few scans twice, with all constants changed at random in opposite ways. That is
Spall's simultaneous perturbation, which needs far fewer solves than a search of one at a time.
"""

import math
import warnings
from collections.abc import Iterable
from functools import cache

import numpy as np

from ctpddr import Reconstructor
from ctpddr.reconstruction import subset_steps
from ctpddr.reconstruction.focus import focus_of
from ctpddr.solvers.reports import Progress
from scripts.fitting import objects
from scripts.fitting.search import workers

_FAR, _NEAR, _MOST_PASSES = 2e-2, 6e-4, 79  # A run stalls no sooner, so none hands over.
_BATCH, _SPREAD, _RATE = 8, 0.12, 0.03
# These change by sums, and the others by factors.
_ADDITIVE = np.array(
    [name.endswith(("power", "decay", "persistence")) for name in subset_steps.FITTED._fields]
)
# Beyond 4/3 and below 1/2, these two make long runs unstable.
_HIGHEST, _LOWEST = {"prior_share": 1.25}, {"extrapolation": 0.5}


@cache
def _solved(seed: int, largest: int) -> tuple[objects.Case, np.ndarray]:
    """Return the seed's scan and its limit, which PDDR on all views finds."""
    case = objects.scanner_case(seed, largest)
    tol = 5e-5 if case.truth.ndim == 2 else 1e-4
    with warnings.catch_warnings(action="ignore"):
        model = Reconstructor(case.projector, subsets=1, tol=tol, max_iter=600)
        return case, model(case.sinogram, case.weights)


def _cost(job: tuple[int, int, np.ndarray]) -> float:
    """Return the logarithm of the passes that one scan needs, for (seed, largest side, constants).

    The passes are averaged over goals from a rough to a close distance from the limit.
    """
    case, limit = _solved(*job[:2])
    focus, left = focus_of(case.projector.geometry), []

    def note(progress: Progress) -> bool:
        """Record which share of the goals is not yet met, and stop when all are."""
        away = np.linalg.norm(focus(progress.image - limit)) / np.linalg.norm(focus(limit))
        left.append(max(0.0, math.log(away / _NEAR) / math.log(_FAR / _NEAR)))
        return left[-1] == 0

    shipped, subset_steps.FITTED = subset_steps.FITTED, subset_steps.PassConstants(*job[2].tolist())
    try:
        with warnings.catch_warnings(action="ignore"):
            model = Reconstructor(case.projector, tol=0, max_iter=_MOST_PASSES)
            model.solve(case.sinogram, weights=case.weights, callback=note)
    finally:
        subset_steps.FITTED = shipped
    return math.log(1 + np.minimum(left, 1).sum() + 2 * _MOST_PASSES * left[-1])


def _moved(constants: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return the constants after a `change`, which is relative except for the additive ones."""
    moved = np.where(_ADDITIVE, constants + change / 2, constants * np.exp(change))
    names = subset_steps.FITTED._fields
    lowest = [_LOWEST.get(name, -np.inf) for name in names]
    return moved.clip(lowest, [_HIGHEST.get(name, np.inf) for name in names])


def fit(first: int, count: int, largest: int, steps: int) -> Iterable[str]:
    """Refit the package's constants in `steps` steps, and yield the lines of a report.

    It trains on the `count` seeds from `first` on, with images of at most `largest` pixels a side,
    and is judged on the seeds that follow.
    """
    random, constants = np.random.default_rng(first), np.array(subset_steps.FITTED)
    unseen = range(first + count, first + count + max(1, count // 4))
    with workers() as pool:

        def judged() -> float:
            """Return the geometric mean of the passes with `constants`, on the unseen scans."""
            return math.exp(np.mean([*pool.map(_cost, [(n, largest, constants) for n in unseen])]))

        before, mean = judged(), np.zeros_like(constants)
        for step in range(steps):
            seeds = first + random.choice(count, min(count, _BATCH), replace=False)
            signs = random.choice([-1, 1], (len(seeds), len(constants)))
            jobs = [
                (int(seed), largest, _moved(constants, side * _SPREAD * sign))
                for seed, sign in zip(seeds, signs, strict=True)
                for side in (1, -1)
            ]
            more, less = np.reshape([*pool.map(_cost, jobs)], (-1, 2)).T
            slope = np.clip(more - less, -0.4, 0.4) @ signs / (2 * _SPREAD * len(seeds))
            mean = 0.7 * mean + 0.3 * slope
            constants = _moved(constants, -_RATE * min(1, 2.1 - 2 * step / steps) * mean / 0.25)
        after = judged()
    yield f"passes, on {len(unseen)} unseen scans: {before:.2f} -> {after:.2f}"
    yield f"  {subset_steps.PassConstants(*(float(f'{value:.3g}') for value in constants))}"
