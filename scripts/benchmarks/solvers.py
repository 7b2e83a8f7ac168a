"""What the solvers spend to reach their tolerance."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ctpddr import ParallelBeam, Projector, Reconstructor, Result
from ctpddr.phantoms import add_noise, random_ellipses, shepp_logan
from ctpddr.solvers.reports import Progress
from scripts.benchmarks.timing import race


def distance(image: np.ndarray, limit: np.ndarray) -> float:
    """Return the norm of `image - limit`, relative to that of `limit`."""
    return float(np.linalg.norm(image - limit) / np.linalg.norm(limit))


def to_tolerance() -> Iterator[str]:
    """Measure the work of pddr-mismatched to tol=1e-3, and its distance to a run at tol=3e-5."""
    pair = Projector(ParallelBeam(400, 40), "strip", "line")
    for noise, tv in (0.15, 60.0), (0.01, 3.0):
        z = add_noise(shepp_logan().sinogram(pair.geometry), noise)
        model = partial(Reconstructor, pair, tv=tv, l2=0.01, epsilon=1e-3 / tv)
        limit = model(tol=3e-5)(z.astype(float))
        best = _best_chambolle_pock(model, z, limit)
        runs = {
            "subsets": partial(model().solve, z),
            "all views": partial(model(subsets=1).solve, z),
            "cp, automatic": partial(model(method="cp").solve, z),
            "cp, best of a grid": best,
        }
        seconds = race(runs, rounds=3)
        yield f"Shepp-Logan, 400 pixels, 40 views, {noise:.0%} noise, tv={tv:g}"
        for name, run in runs.items():
            result = run()
            yield (
                f"  {name:<20}{_outcome(result, limit)}"
                f"  {seconds[name]:.2f} s ({seconds[name] / seconds['subsets']:.2f}x)"
            )
    yield "Random ellipses, with all defaults"
    cases = [(128, 20, 0.15), (150, 90, 0.01), (256, 30, 0.05), (256, 180, 0.15), (300, 360, 0.005)]
    for seed, (size, views, noise) in enumerate([*cases, (384, 48, 0.1), (512, 64, 0.03)], 900):
        geometry = ParallelBeam(size, views)
        z = add_noise(random_ellipses(seed).sinogram(geometry), noise, seed)
        model = partial(Reconstructor, geometry, method="pddr-mismatched")
        outcome = _outcome(model().solve(z), model(tol=3e-5)(z.astype(float)))
        yield f"  {size} pixels {views:>3} views {noise:>5.1%}{outcome}"


def _outcome(result: Result, limit: np.ndarray) -> str:
    """Format a result's projection pairs and its relative distance from `limit`."""
    return f"{result.projections:>5} pairs  {distance(result.image, limit):.1e} away"


def _best_chambolle_pock(model: Any, z: np.ndarray, limit: np.ndarray) -> Any:
    """Return a function that solves `z` with the quickest Chambolle-Pock steps of a small grid.

    `model` builds a `Reconstructor`. The run stops once it is within 1e-3 of the known `limit`.
    """
    fewest, best = 1000, None
    square_norm = 1.01 * 123.73**2

    def stop(progress: Progress) -> bool:
        """Whether the run is near the limit, or has taken as long as the best so far."""
        near = progress.iteration % 5 == 0 and distance(progress.image, limit) < 1e-3
        return near or progress.iteration >= fewest

    for tau in 1.2e-3, 6e-4, 2.4e-3, 3e-4, 4.8e-3:
        for share, theta in (0.5, 1.9), (0.2, 1.9), (0.8, 1.9), (0.5, 1.0):
            steps = tau, share / (tau * square_norm), (1 - share) / (8 * tau)
            solve = model(method="cp", steps=steps, theta=theta, tol=0).solve
            if (iterations := solve(z, callback=stop).iterations) < fewest:
                fewest, best = iterations, solve
    assert best is not None
    return partial(best, z, callback=lambda progress: progress.iteration >= fewest)
