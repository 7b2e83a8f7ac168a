"""Run several methods on one sinogram, and measure and draw what each cost and reached."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ctpddr import findings
from ctpddr.errors import DivergenceError, InputError
from ctpddr.phantoms import psnr
from ctpddr.reconstruction.solving import to_numpy
from ctpddr.reports.plots.comparison import Curve, save_comparison

_SAMPLING = 1.08  # The error is measured at iterations that grow by this factor.
_WARM_UP = 2


@dataclass(frozen=True)
class Trial:
    """One method's run.

    Attributes:
        result: The `Result`, or None if the method diverged or was refused.
        failure: Why there is no result.
        psnr: Against the truth, or NaN without one.
        objective: The value of the judge's problem.
        seconds: The solve alone, without compilation, set-up and the measuring of `error`.
        distance: The solver's estimate of the relative distance to its limit, along the run.
        error: ||x - truth|| / ||truth|| along the run.
    """

    name: str
    result: Any = None
    failure: str | None = None
    psnr: float = math.nan
    objective: float = math.nan
    seconds: float = math.nan
    distance: Curve | None = None
    error: Curve | None = None

    def row(self) -> dict[str, Any]:
        """Return this method's row of the comparison's table, by column."""
        counts = ("iterations", "projections", "converged", "projector")
        row = {"method": self.name, "psnr": self.psnr, "objective": self.objective}
        row |= {name: getattr(self.result, name, None) for name in counts}
        return row | {"seconds": self.seconds, "failure": self.failure}


def compare(
    builders: Mapping[str, Callable[[], Any]],
    sinogram: Any,
    *,
    weights: Any = None,
    init: Any = None,
    truth: np.ndarray | None = None,
    watch: Callable[[str, Any], None] | None = None,
) -> list[Trial]:
    """Solve one (views, bins) sinogram with each Reconstructor. A failure stops only its own.

    Args:
        builders: For each name, a function that makes the Reconstructor. The first that gives an
            image is the judge: every objective is the value of its problem.
        init: The image from which all start, in place of their own start.
        truth: The (H, W) object, where it is known.
        watch: Called with the name and the solver's progress after every iteration.
    """
    trials, judge = [], None
    for name, build in builders.items():
        try:
            with findings.collecting():  # The table says which methods did not converge.
                model = build()
                model.solve(sinogram, weights=weights, callback=lambda p: p.iteration >= _WARM_UP)
                sampler = _Sampler(name, truth, watch)
                result = model.solve(sinogram, weights=weights, init=init, callback=sampler)
                seconds = sampler.elapsed()
        except (DivergenceError, InputError) as error:
            trials.append(Trial(name, failure=str(error)))
            continue
        judge = judge or model
        objective = float(judge.objective(result.image, sinogram, weights=weights))
        quality = math.nan if truth is None else psnr(to_numpy(result.image), truth)
        trials.append(Trial(name, result, None, quality, objective, seconds, *sampler.curves()))
    return trials


def save_figure(
    file: Path | BinaryIO,
    heading: str,
    trials: Sequence[Trial],
    truth: np.ndarray | None = None,
    crop: Callable[[np.ndarray], np.ndarray] = np.asarray,
    fbp: tuple[str, np.ndarray] | None = None,
) -> None:
    """Draw the images, their errors and the convergence. Without a truth the first stands in.

    `fbp` is a title and an image to show in place of the trial of that name.
    """
    images = {}
    for trial in (trial for trial in trials if trial.result is not None):
        own = trial.name, crop(to_numpy(trial.result.image))
        title, image = fbp if fbp and trial.name == "fbp" else own
        images[title + ("" if truth is None else f"\n{psnr(image, truth):.2f} dB")] = image
    quantities = {
        "estimated distance to the limit": {t.name: t.distance for t in trials if t.distance}
    }
    if truth is None:
        name = next(iter(images))
        save_comparison(file, heading, images, images.pop(name), name, quantities)
    else:
        quantities["relative distance to the truth"] = {t.name: t.error for t in trials if t.error}
        save_comparison(file, heading, images, truth, "truth", quantities)


class _Sampler:
    """A callback that samples a run, on a clock that stands still while it does."""

    def __init__(
        self, name: str, truth: np.ndarray | None, watch: Callable[[str, Any], None] | None
    ) -> None:
        from ctpddr.kernels.runtime.jit import clock

        self._name, self._truth, self._watch, self._clock = name, truth, watch, clock
        self._distances: list[tuple[float, float, float]] = []
        self._errors: list[tuple[float, float, float]] = []
        self._due = 0.0
        self._start = self._clock()

    def elapsed(self) -> float:
        """Return the seconds of the run so far, without those spent in this callback."""
        return self._clock() - self._start

    def __call__(self, progress: Any) -> None:
        """Note a new distance, and at growing intervals the error, after one iteration."""
        now = self.elapsed()
        if not self._distances or progress.distance != self._distances[-1][2]:
            self._distances.append((progress.projections, now, progress.distance))
        if self._truth is not None and progress.iteration >= self._due:
            self._due = progress.iteration * _SAMPLING
            squares = np.square(to_numpy(progress.image) - self._truth, dtype=float).sum()
            error = math.sqrt(squares / np.square(self._truth).sum())
            self._errors.append((progress.projections, now, error))
        if self._watch:
            self._watch(self._name, progress)
        self._start = self._clock() - now

    def curves(self) -> tuple[Curve | None, Curve | None]:
        """Return the sampled distances to the limit and errors; None where there are none."""
        distance, error = (
            Curve(*np.array(samples).T) if samples else None
            for samples in (self._distances, self._errors)
        )
        return distance, error
