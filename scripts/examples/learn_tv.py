"""Learn the TV weight from examples, by gradient descent through the reconstruction."""

import numpy as np
import torch

import ctpddr
from ctpddr.phantoms import add_noise, random_ellipses

geometry = ctpddr.ParallelBeam(size=48, angles=16)
objects = [random_ellipses(seed) for seed in range(4)]
truth = torch.from_numpy(np.stack([thing.image(geometry) for thing in objects]))
sinograms = torch.from_numpy(add_noise([thing.sinogram(geometry) for thing in objects], 0.1))

projector = ctpddr.Projector(geometry)  # Keeping it keeps its set-up.
log_tv = torch.tensor(-1.0, requires_grad=True)  # The logarithm keeps the weight positive.
optimiser = torch.optim.Adam([log_tv], lr=0.3, betas=(0.5, 0.9))
for _ in range(15):
    images = ctpddr.Reconstructor(projector, tv=log_tv.exp())(sinograms)
    loss = (images - truth).square().mean()
    print(f"tv {log_tv.exp().item():.3f}  loss {loss.item():.6f}")
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
