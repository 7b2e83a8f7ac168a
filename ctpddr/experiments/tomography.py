"""The two CT experiments: the introduction's, and the comparison of all methods."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator, cg

from ctpddr import phantoms, theory
from ctpddr.choices import METHODS
from ctpddr.errors import DivergenceError
from ctpddr.experiments.charts import save_lines
from ctpddr.geometry import ParallelBeam
from ctpddr.operators.projector import Projector
from ctpddr.reconstruction.reconstructor import Reconstructor
from ctpddr.reconstruction.spectrum import spectrum_of
from ctpddr.reports.comparison import compare, save_figure
from ctpddr.reports.summary import table
from ctpddr.solvers.reports import Progress
from ctpddr.solvers.saddle import solve_saddle

_PRINTED_MISMATCH = 0.2945  # |A - V| in Section 5.2 of the paper.
_EVERY = 25  # Iterations between two points of a plot.
_WEIGHTS: dict[str, Any] = {
    "data_weight": 10,
    "tv": 6,
    "l2": 2,
    "epsilon": 0.1,
    "nonnegative": False,
}


def introduction(folder: Path, quick: bool) -> Iterator[str]:
    """Run the paper's first CT example, plot its convergence, and yield the report's lines.

    It minimises  |R x - b|^2/2 + 0.01/2 |x|^2,  with the models `joseph` and `pixel` in place of
    MATLAB's unmatched pair.
    """
    geometry = ParallelBeam(24, 30, bins=35) if quick else ParallelBeam(128, 180, bins=185)
    pair = Projector(geometry, "joseph", "pixel")
    truth = phantoms.shepp_logan().image(geometry).astype(float)
    b = pair(truth)
    exact = Reconstructor(pair, method="pddr", tv=0, l2=0.01, nonnegative=False)
    minimiser = _least_squares(pair, b)
    lines: dict[str, list[float]] = {"to the phantom": [], "to the minimiser": [], "objective": []}

    def watch(progress: Progress) -> None:
        """Record the distances to the phantom and the minimiser, and the objective."""
        if progress.iteration % _EVERY:
            return
        x = progress.image
        values = *(norm(x - to) / norm(to) for to in (truth, minimiser)), exact.objective(x, b)
        for line, value in zip(lines.values(), values, strict=True):
            line.append(float(value))

    try:
        image = solve_saddle(
            pair,
            pair.backproject,
            lambda point, step: point / (1 + 0.01 * step),
            lambda point, step: (point - step * b) / (1 + step),
            init=np.zeros(geometry.size),
            steps=0.0008,
            theta=0.9,
            inner_tol=0.02,
            max_iter=50 if quick else 10000,
            callback=watch,
        ).x
    except DivergenceError as error:
        image = None
        yield f"Reported: {error}"
    yield f"After {_EVERY * len(lines['objective'])} iterations: " + ", ".join(
        f"{name} {line[-1]:.4g}" for name, line in lines.items()
    )
    yield f"The minimiser's objective: {exact.objective(minimiser, b):.4g}"
    panels = {"objective": {"mismatched PDDR": lines.pop("objective")}, "relative distance": lines}
    save_lines(folder / "introduction.png", panels, image, _EVERY)


def _least_squares(pair: Projector, b: np.ndarray) -> np.ndarray:
    """Return the minimiser of  |R x - b|^2/2 + 0.01/2 |x|^2,  by conjugate gradients."""
    size = pair.geometry.size

    def normal(x: np.ndarray) -> np.ndarray:
        """Return (R* R + 0.01 I) x for a flattened image x."""
        return pair.adjoint(pair(x.reshape(size))).ravel() + 0.01 * x

    matrix = LinearOperator((size[0] * size[1],) * 2, normal, dtype=float)
    rhs = pair.adjoint(b).ravel()
    return cg(matrix, rhs, rtol=1e-9)[0].reshape(size)


def comparison(folder: Path, quick: bool) -> Iterator[str]:
    """Compare all six methods as in Section 5.2, save the figures, and yield the report's lines.

    The paper gives no scale, so it is run twice: in unit pixels, and with R, V and z scaled to the
    paper's |R - V|.
    """
    unit = ParallelBeam(32, 10) if quick else ParallelBeam(400, 40)
    cpu = torch.device("cpu")
    pair = Projector(unit, "strip", "line")
    mismatch = spectrum_of(pair, cpu).mismatch_norm
    assert mismatch is not None
    for reading, scale in ("unit", 1.0), ("scaled", _PRINTED_MISMATCH / mismatch):
        pair = Projector(unit.replace(pixel_size=scale, bin_width=scale), "strip", "line")
        phantom, d = phantoms.shepp_logan(), mismatch * scale
        size = spectrum_of(pair, cpu).operator_norm
        z, truth = phantoms.add_noise(phantom.sinogram(pair.geometry), 0.15), phantom.image(unit)
        yield f"\nReading '{reading}': |R| = {size:.5g}, |R - V| = {d:.5g}"
        holds = theory.existence_condition(2, 0.1, d)
        yield f"The existence condition {'holds' if holds else 'fails'}."
        printed = _printed_steps(20 if quick else 1000)
        if holds:
            tau = theory.certified_steps(2, 0.1, float(np.hypot(size, 8**0.5)), d).tau
            yield f"The theorem gives tau = {tau:.4g}."
            printed["pddr-mismatched, certified"] = {"method": METHODS[1], "steps": "certified"}
        automatic = {method: {"method": method, "subsets": 1} for method in METHODS[:-1]}
        for steps, methods in ("printed", printed), ("automatic", automatic):
            builders = {
                name: partial(Reconstructor, pair, **_WEIGHTS, **options)
                for name, options in methods.items()
            }
            trials = compare(builders, z, init=np.zeros_like(truth), truth=truth)
            heading = f"Reading '{reading}', {steps} steps"
            yield f"\n{heading}\n{table([trial.row() for trial in trials])}"
            save_figure(folder / f"comparison_{reading}_{steps}.png", heading, trials, truth)


def _printed_steps(iterations: int) -> dict[str, dict[str, Any]]:
    """Return each method's `Reconstructor` options with the steps that the paper prints.

    PDDR and Chambolle-Pock get `iterations`, and the other two ten times as many. The paper prints
    no steps for Chambolle-Pock, which therefore keeps its automatic ones.
    """
    pddr = {"steps": 0.01965, "theta": 0.5, "max_iter": iterations}
    explicit = {"steps": (1e-4, 0.25), "max_iter": 10 * iterations}
    steps: list[dict[str, Any]] = [pddr, pddr, pddr, {"max_iter": iterations}, explicit, explicit]
    return {name: {"method": name, **given} for name, given in zip(METHODS, steps, strict=False)}
