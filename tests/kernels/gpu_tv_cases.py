"""Run with TRITON_INTERPRET=1, it prints how far Triton's iterates are from torch's."""

import json
from unittest import mock

import torch

from ctpddr import ParallelBeam, Reconstructor
from ctpddr.kernels.gpu.launch_tv import launch_guided
from ctpddr.priors.tv import TotalVariation
from ctpddr.priors.tv_fused import TritonPddr
from ctpddr.solvers.pddr import Pddr
from tests.kernels.gpu_cases import distance, noise
from tests.priors.test_guided_tv import SIZES, guided

CASES = {
    "one pixel": ((1, 1), {}),
    "a column": ((3, 1), {"nonnegative": False}),
    "two programs in a row": ((2, 131), {"method": "pddr-adapted"}),
    "several inner steps": ((3, 4), {"inner_tol": 0.05, "steps": (0.1, 0.2, 0.3)}),
    "one field for a batch": ((2, 2), {"inner": "direct"}),
    "no weight": ((2, 3), {"tv": 0.0}),
    "a volume": ((3, 2, 4), {"volume": True, "method": "pddr-adapted"}),
    "subsets, one pixel": ((1, 1), {"subsets": 2}),
    "subsets, two programs in a row": ((2, 131), {"subsets": 2, "nonnegative": False}),
    "subsets, a volume": ((3, 2, 4), {"subsets": 2, "volume": True}),
    "guided, one pixel": ((1, 1), {"prior": "guided"}),
    "guided, two programs in a row": ((2, 130), {"prior": "guided", "method": "pddr-adapted"}),
    "guided, one matrix for a batch": ((2, 2), {"prior": "guided", "inner": "direct"}),
    "guided, a volume": ((3, 3, 3), {"prior": "guided", "volume": True}),
}


def gap(size, options, dtype=torch.float64, device="cpu"):
    geometry = ParallelBeam(size[-2:], 5)
    z = 1 + noise(2, *size[:-2], *geometry.sinogram_shape, dtype=dtype).to(device)
    if "prior" in options:
        options = options | {"prior": guided(noise(2, *size, dtype=dtype).to(device) / 4)}
    model = Reconstructor(geometry, **{"tv": 0.3, "l2": 0.5, "epsilon": 0.01} | options)
    images = []
    for kind in TritonPddr, Pddr:  # The class for subsets of the views follows from it.
        with mock.patch.object(TotalVariation, "pddr", return_value=kind):
            images.append(model.solve(z, callback=lambda now: now.iteration == 6).image.cpu())
    return distance(*images)


def gap_of_forward(size):
    images = noise(2, *size, dtype=torch.float64)
    prior = guided(images.flip(0))
    expected = prior.sliced_forward(images)
    found = launch_guided(prior.mix, "forward", torch.full_like(expected, torch.nan), images)
    return float((found - expected).abs().max())


if __name__ == "__main__":
    found = {f"{name}, float64": [gap(*case)] for name, case in CASES.items()}
    found["guided forward, float64"] = [gap_of_forward(size) for size in SIZES]
    print(json.dumps(found | {"float32": [gap((3, 4), {}, torch.float32)]}))
