"""The losses that the constants are fitted to minimise.

Each public function does the costly preparation of its cases once. It returns a function without
arguments, which evaluates the loss with the constants that are in place when it is called.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from ctpddr import Reconstructor
from ctpddr.phantoms import psnr
from ctpddr.solvers.reports import Progress
from scripts.fitting.objects import Case
from scripts.fitting.search import in_parallel

Loss = Callable[[], float]
_NEAR, _MOST_PAIRS = 1e-3, 1500


def lost_decibels(cases: Sequence[Case]) -> Loss:
    """Return a loss: the mean PSNR in dB that the automatic weight loses against the best one."""
    each = lost_by_case(cases)
    return lambda: float(np.mean(each()))


def lost_by_case(cases: Sequence[Case]) -> Callable[[], list[float]]:
    """Return a function that lists the dB which the automatic weight loses in each case."""
    curves = in_parallel(_psnr_curve, cases)

    def lost(case: Case, curve: PchipInterpolator) -> float:
        """Read the dB lost off the case's `curve`, plus 1 for each octave beyond its range."""
        at = math.log2(_automatic(case))
        inside = np.clip(at, curve.x[0], curve.x[-1])
        flat = at < inside and curve(curve.x).argmax() < 2  # Less weight would do no harm.
        beyond = 0.0 if flat else abs(at - inside)
        return float(curve(curve.x).max() - curve(inside) + beyond)

    return lambda: [lost(*pair) for pair in zip(cases, curves, strict=True)]


def pairs_needed(cases: Sequence[Case], **options: Any) -> Loss:
    """Return a loss: the geometric mean of the projection pairs to come within 1e-3 of the limit.

    `options` go to the `Reconstructor`, which uses all views in each iteration.
    """
    prior = options.get("prior", "tv")
    limits = [
        Reconstructor(c.projector, prior=prior, tol=5e-5)(c.sinogram.astype(float)) for c in cases
    ]

    def needed(case: Case, limit: np.ndarray) -> float:
        """Solve the case, and return the pairs at which it came within 1e-3 of `limit`."""
        track = [(0, 1.0)]

        def stop(progress: Progress) -> bool:
            """Note the distance in every fifth iteration, and stop when near or out of pairs."""
            if progress.iteration % 5 == 0:
                away = np.linalg.norm(progress.image - limit) / np.linalg.norm(limit)
                track.append((progress.projections, float(away)))
            return track[-1][1] < _NEAR or progress.projections > _MOST_PAIRS

        Reconstructor(case.projector, **options, subsets=1, tol=0).solve(
            case.sinogram, callback=stop
        )
        (early, far), (late, near) = track[-2:]
        return float(np.interp(math.log(_NEAR), np.log([near, max(far, near)]), [late, early]))

    return lambda: math.exp(
        np.log([needed(*pair) for pair in zip(cases, limits, strict=True)]).mean()
    )


def _model(case: Case, **options: Any) -> Reconstructor:
    """Return a `Reconstructor` for the case, which solves a stack as one volume."""
    return Reconstructor(case.projector, volume=case.truth.ndim == 3, **options)


def _automatic(case: Case) -> float:
    """Return the automatic TV weight for the case, in the unit of its data."""
    problem = _model(case)._problem(case.sinogram, None)[0]
    return float(problem.tv * problem.data.scale)


def _psnr_curve(case: Case) -> PchipInterpolator:
    """Return the case's PSNR as a function of log2 of the TV weight.

    It is sampled in half octaves, to an octave past the best weight on each side.
    """
    solve, first = partial(_model, case, tol=3e-3), math.log2(_automatic(case))
    found: dict[int, float] = {}
    best = 0
    while untried := {n for n in range(best - 2, best + 3) if abs(n) < 12} - found.keys():
        found |= {
            n: psnr(solve(tv=2 ** (first + n / 2))(case.sinogram), case.truth) for n in untried
        }
        best = max(found, key=found.__getitem__)
    return PchipInterpolator(
        [first + n / 2 for n in sorted(found)], [found[n] for n in sorted(found)]
    )
