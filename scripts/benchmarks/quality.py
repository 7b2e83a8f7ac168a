"""How close the automatic TV weight comes to the best one."""

from collections.abc import Iterator

import numpy as np

from ctpddr import ParallelBeam, Projector, Reconstructor
from ctpddr.phantoms import Phantom, add_noise, psnr, random_ellipses, shepp_logan

_FACTOR = 1.25


def loss(phantom: Phantom, size: int, views: int, noise: float, seed: int) -> tuple[float, float]:
    """The dB lost against the best weight, and that weight over the automatic one."""
    projector = Projector(ParallelBeam(size, views))
    z = add_noise(phantom.sinogram(projector.geometry), noise, seed)
    truth, automatic = phantom.image(projector.geometry), Reconstructor(projector).solve(z)
    found = {0: psnr(automatic.image, truth)}
    best = 0
    while untried := {best - 1, best + 1} - found.keys():
        for n in untried:
            found[n] = psnr(Reconstructor(projector, tv=automatic.tv * _FACTOR**n)(z), truth)
        best = max(found, key=found.__getitem__)
    return found[best] - found[0], _FACTOR**best


def automatic_weight() -> Iterator[str]:
    """PSNR lost against the best weight, on seeded cases that the rule was not fitted to"""
    random, losses = np.random.default_rng(2000), []
    for seed in range(2000, 2040):
        size, views = (
            random.choice([128, 192, 256, 384, 512]),
            random.choice([20, 40, 90, 180, 360]),
        )
        noise = random.choice([0.005, 0.01, 0.03, 0.07, 0.15])
        name, phantom = (
            ("ellipses", random_ellipses(seed)) if seed % 4 else ("shepp", shepp_logan())
        )
        lost, factor = loss(phantom, size, views, noise, seed)
        losses.append(lost)
        case = f"{name:<9}{size} pixels {views:>3} views {noise:>5.1%}"
        yield f"{case}  {lost:.2f} dB  best at {factor:.2f}x"
    yield f"mean {np.mean(losses):.2f} dB, worst {max(losses):.2f} dB"
