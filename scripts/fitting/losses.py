"""What the constants are fitted for. Each function prepares its cases, and returns the loss."""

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
    """The mean PSNR that the automatic weight loses against the best one."""
    each = lost_by_case(cases)
    return lambda: float(np.mean(each()))


def lost_by_case(cases: Sequence[Case]) -> Callable[[], list[float]]:
    curves = in_parallel(_psnr_curve, cases)

    def lost(case: Case, curve: PchipInterpolator) -> float:
        at = math.log2(_automatic(case))
        inside = np.clip(at, curve.x[0], curve.x[-1])
        flat = at < inside and curve(curve.x).argmax() < 2  # Less weight would do no harm.
        return float(curve(curve.x).max() - curve(inside) + abs(at - inside) * (not flat))

    return lambda: [lost(*pair) for pair in zip(cases, curves, strict=True)]


def pairs_needed(cases: Sequence[Case], **options: Any) -> Loss:
    """The geometric mean of the projection pairs that bring a method within 1e-3 of its limit."""
    prior = options.get("prior", "tv")
    limits = [
        Reconstructor(c.projector, prior=prior, tol=5e-5)(c.sinogram.astype(float)) for c in cases
    ]

    def needed(case: Case, limit: np.ndarray) -> float:
        track = [(0, 1.0)]

        def stop(progress: Progress) -> bool:
            if progress.iteration % 5 == 0:
                away = np.linalg.norm(progress.image - limit) / np.linalg.norm(limit)
                track.append((progress.projections, float(away)))
            return track[-1][1] < _NEAR or progress.projections > _MOST_PAIRS

        Reconstructor(case.projector, **options, tol=0).solve(case.sinogram, callback=stop)
        (early, far), (late, near) = track[-2:]
        return float(np.interp(math.log(_NEAR), np.log([near, max(far, near)]), [late, early]))

    return lambda: math.exp(
        np.log([needed(*pair) for pair in zip(cases, limits, strict=True)]).mean()
    )


def _model(case: Case, **options: Any) -> Reconstructor:
    return Reconstructor(case.projector, volume=case.truth.ndim == 3, **options)


def _automatic(case: Case) -> float:
    problem = _model(case)._problem(case.sinogram, None)[0]
    return float(problem.tv * problem.data.scale)


def _psnr_curve(case: Case) -> PchipInterpolator:
    """PSNR against log2 of the weight, in half octaves, to an octave past the best on each side."""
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
