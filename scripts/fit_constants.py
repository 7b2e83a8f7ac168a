#!/usr/bin/env python3
"""Refit the constants of the automatic weight, steps and settings on generated objects.

Each fit starts from the constants in the package, and is judged on cases that it has not seen.
Copy a result into the package only if it does clearly better there.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from ctpddr.operators import sinogram_stats
from ctpddr.priors import guided_tv, tv
from ctpddr.reconstruction import steps
from scripts.fitting import directional, losses, objects, passes
from scripts.fitting.search import search

_CP = {name for name in steps.FITTED._fields if name.startswith("cp_")}
_WARM = {name for name in steps.FITTED._fields + guided_tv.FITTED._fields if "warm_" in name}
_PDDR = set(steps.FITTED._fields) - _CP - _WARM
_VOLUME = {name for name in tv.FITTED._fields if name.startswith("volume_")}
_SLICE = {*tv.FITTED._fields, *sinogram_stats.FITTED._fields} - _VOLUME
# The modules, their constants, the loss and its unit; then cases, their largest size, and sweeps.
FITS: dict[str, tuple[Sequence[Any], Any, Callable[..., losses.Loss], str, int, int, int]] = {
    "weight": ([tv, sinogram_stats], _SLICE, losses.lost_decibels, "dB lost", 84, 384, 8),
    "volume": ([tv], _VOLUME, losses.lost_decibels, "dB lost", 18, 112, 10),
    "steps": ([steps], _PDDR, partial(losses.pairs_needed, method="pddr"), "pairs", 36, 192, 3),
    "cp": ([steps], _CP, partial(losses.pairs_needed, method="cp"), "pairs", 12, 192, 4),
    "warm": (
        [steps, guided_tv],
        _WARM,
        partial(losses.pairs_needed, prior="directional"),
        "pairs",
        10,
        160,
        2,
    ),
}
# Fits by stochastic gradients: the function; then cases, their largest size, and steps.
DESCENTS = {"directional": (directional.fit, 200, 192, 70), "passes": (passes.fit, 110, 168, 150)}


def main() -> None:
    """Run the chosen fits. Print each loss before and after, and the constants that were found."""
    every = [*FITS, *DESCENTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=every, default=every)
    parser.add_argument("--seed", type=int, default=0, choices=range(objects.UNSEEN // 10**4))
    parser.add_argument("--cases", type=int, help="to fit on (default: by fit)")
    parser.add_argument("--largest", type=int, help="image side (default: by fit)")
    parser.add_argument(
        "--sweeps", type=int, help="over all constants, or steps of the ascent (default: by fit)"
    )
    args = parser.parse_args()
    for name in args.only:
        if name in DESCENTS:
            fit, count, largest, sweeps = DESCENTS[name]
            sizes = args.cases or count, args.largest or largest, args.sweeps or sweeps
            print(*fit(args.seed * 10**4, *sizes), sep="\n")
            continue
        modules, names, prepare, unit, count, largest, sweeps = FITS[name]
        count, shipped = args.cases or count, [module.FITTED for module in modules]
        seeds = range(args.seed * 10**4, args.seed * 10**4 + 2 * count)
        make = {"volume": objects.volume_case, "steps": objects.slow_case}.get(name, objects.case)
        cases = [make(seed, args.largest or largest) for seed in seeds]
        training, unseen = prepare(cases[:count]), prepare(cases[count:])
        before = training(), unseen()
        search(modules, training, args.sweeps or sweeps, names)
        print(f"{name}, in {unit} on {count} cases each:")
        print(f"  training {before[0]:.3f} -> {training():.3f}")
        print(f"  unseen   {before[1]:.3f} -> {unseen():.3f}")
        for module, constants in zip(modules, shipped, strict=True):
            print(f"  {module.__name__}: {module.FITTED}", flush=True)
            module.FITTED = constants


if __name__ == "__main__":
    main()
