"""Whole runs on the stand-in for CUDA give the images of the CPU."""

import numpy as np
import pytest
import torch

import ctpddr
from tests.devices.stand_in import machine, on_stand_in
from tests.pipeline.support import READING, STACK, read_record, run, write_scan
from tests.priors.test_guided_tv import guided
from tests.support import distance, noisy_sinogram, small_geometry

CONE = ["--phantom", "shepp", "--cone", "--size", 12, "--angles", 10]
FAN = ["--phantom", "shepp", "--size", 24, "--angles", 12, "--source-to-axis", 60]
FAN += ["--source-to-detector", 90]
RUNS = {
    "a slice": ["one.npy", *READING],
    "a stack": ["many.npy", *READING, *STACK],
    "a stack as a volume": ["many.npy", *READING, *STACK, "--volume"],
    "a cone": CONE,
    "the directional prior": ["one.npy", *READING, "--prior", "directional"],
    "subsets of the views": ["many.npy", *READING, *STACK, "--subsets", 3],
    "subsets of a cone": [*CONE, "--subsets", 3, "--prior", "directional"],
    "FBP": ["many.npy", *READING, *STACK, "--method", "fbp"],
    "FBP of a fan": [*FAN, "--method", "fbp"],
    "FDK": [*CONE, "--method", "fbp"],
}


@on_stand_in
def test_the_stand_in_keeps_the_rules_of_cuda():
    first, second = torch.ones(2, device="cuda"), torch.ones(2).to("cuda:1")
    assert (first * torch.tensor(2.0)).sum().device == torch.device("cuda:0")
    assert second.cpu().numpy().sum() == 2
    for other in second, torch.ones(2):
        with pytest.raises(RuntimeError, match="same device"):
            first + other
    with pytest.raises(TypeError):
        first.numpy()
    machine.free[2] = 1000
    with pytest.raises(torch.cuda.OutOfMemoryError):
        torch.ones(200, device="cuda:2") + 1


@pytest.mark.parametrize("name", RUNS)
@on_stand_in
def test_the_command_gives_the_image_of_the_cpu(name):
    write_scan("one.npy")
    write_scan("many.npy", 3)
    for device, stem in ("cpu", "cpu"), ("cuda:1", "gpu"):
        assert run(*RUNS[name], "--device", device, "-o", f"{stem}.npy", "-q") == 0
        assert read_record(f"{stem}.json")["device"] == device
    assert list(machine.peak) == [1]
    assert distance(np.load("gpu.npy"), np.load("cpu.npy")) < (1e-4 if "F" in name else 1e-2)


@on_stand_in
def test_reconstruct_solves_a_tensor_where_it_is_and_an_array_on_the_gpu():
    geometry = small_geometry(size=24)
    array = noisy_sinogram(geometry)
    scans = {
        "cpu": torch.tensor(array),
        "cuda:2": torch.tensor(array).to("cuda:2"),
        "cuda:0": array,
    }
    images = []
    for device, scan in scans.items():
        out = ctpddr.reconstruct(scan, angles=geometry.angles, device="auto", quiet=True)
        assert (out.record["device"], type(out.image)) == (device, type(scan))
        assert out.image.device == scan.device if torch.is_tensor(scan) else True
        images.append(torch.as_tensor(out.image).cpu())
    assert max(distance(image, images[0]) for image in images) < 1e-2


@pytest.mark.parametrize(("directional", "program"), [(False, "relax"), (True, "reflect")])
@on_stand_in
def test_a_solve_on_a_card_goes_through_the_triton_programs(directional, program):
    pytest.importorskip("triton", reason="Triton is not installed")
    geometry = ctpddr.ParallelBeam(3, 2)
    sinogram, images = torch.tensor(noisy_sinogram(geometry)), []
    for machine.triton, device in (False, "cuda:0"), (True, "cuda:1"):
        prior = guided(torch.eye(3, device=device)[None]) if directional else "tv"
        model = ctpddr.Reconstructor(geometry, tv=0.3, prior=prior)
        result = model.solve(sinogram.to(device), callback=lambda now: now.iteration == 2)
        images.append(result.image.cpu())
    assert distance(*images) < 1e-4
    assert machine.launches.keys() >= {"forward", "transpose", "residual", "matvec", program}
