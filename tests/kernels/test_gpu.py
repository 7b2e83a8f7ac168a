import json
import os
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest
import torch

from ctpddr import FanBeam, ParallelBeam
from ctpddr.choices import MODELS
from ctpddr.operators.tracing import trace
from tests.kernels.gpu_cases import CASES, NEARLY_FLAT, distance, distances, noise

triton = pytest.importorskip("triton", reason="Triton is not installed")

from ctpddr.kernels import gpu_triton  # noqa: E402
from ctpddr.kernels.gpu import TritonKernel  # noqa: E402

TYPES = {torch.float32: "*fp32", torch.float64: "*fp64", int: "i32", float: "fp32"}


def test_interpreted_kernels_match_the_cpu_kernels():
    run = subprocess.run(
        [sys.executable, "-m", "tests.kernels.gpu_cases"],
        env=os.environ | {"TRITON_INTERPRET": "1"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)
    assert len(found) > len(CASES) * len(MODELS)
    for name, both in found.items():
        assert all(error < (1e-7 if "float64" in name else 1e-4) for error in both), (name, both)


def launched_source(monkeypatch, name, geometry, model, dtype, slices):
    """The program that a call would launch, typed by its arguments, and the compiler options."""
    program, calls = getattr(gpu_triton, name), []
    recorder = defaultdict(lambda: lambda *values, **constants: calls.append((values, constants)))
    shape = geometry.size if name == "forward" else geometry.sinogram_shape
    with monkeypatch.context() as patch:
        patch.setattr(gpu_triton, name, recorder)
        kernel = TritonKernel(trace(geometry, model), torch.device("cpu"))
        getattr(kernel, name)(torch.zeros(slices, *shape, dtype=dtype))
    ((values, constants),) = calls
    options = {key: constants.pop(key) for key in set(constants) - set(program.arg_names)}
    types = [TYPES[getattr(value, "dtype", type(value))] for value in values]
    signature = dict(zip(program.arg_names, types, strict=False))
    pointers = [n for n, kind in enumerate(types) if kind.startswith("*")]
    if hasattr(triton.compiler, "AttrsDescriptor"):  # Triton 3.1
        aligned = triton.compiler.AttrsDescriptor(divisible_by_16=pointers, equal_to_1=())
    else:
        signature |= dict.fromkeys(constants, "constexpr")
        aligned = {(n,): [["tt.divisibility", 16]] for n in pointers}
    return triton.compiler.ASTSource(program, signature, constants, aligned), options


def assemble(source, options, capability):
    target = triton.backends.compiler.GPUTarget("cuda", capability, 32)
    return triton.compile(source, target=target, options=options).asm


@pytest.fixture(autouse=True)
def _private_cache(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "triton"))


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize("name", ["forward", "transpose"])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("case", ["rays on pixel edges", "fan"])
def test_compiles_ahead_of_time(monkeypatch, case, model, name, capability):
    source = launched_source(monkeypatch, name, CASES[case], model, torch.float32, 4)
    code = assemble(*source, capability)
    assert code["cubin"].startswith(b"\x7fELF")
    assert f".target sm_{capability}" in code["ptx"]
    assert "ld.global.v4" in code["ptx"]  # four slices in one load
    assert ".f64" not in code["ptx"]  # which most GPUs run many times more slowly
    assert "atom." not in code["ptx"]


@pytest.mark.parametrize("name", ["forward", "transpose"])
@pytest.mark.parametrize(("dtype", "slices"), [(torch.float32, 1), (torch.float64, 3)])
def test_other_layouts_compile(monkeypatch, dtype, slices, name):
    source = launched_source(monkeypatch, name, CASES["fan"], "strip", dtype, slices)
    assert assemble(*source, 80)["cubin"].startswith(b"\x7fELF")


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
class TestOnHardware:
    @pytest.mark.parametrize(("dtype", "slices"), [(torch.float32, 5), (torch.float64, 1)])
    @pytest.mark.parametrize("model", MODELS)
    @pytest.mark.parametrize(
        "geometry",
        [
            *CASES.values(),
            NEARLY_FLAT,
            ParallelBeam(2048, 5),
            FanBeam((300, 400), 40, source_to_axis=700, source_to_detector=1000),
        ],
    )
    def test_matches_the_cpu_kernels(self, geometry, model, dtype, slices):
        assert all(
            e < 1e-4 for e in distances(TritonKernel, geometry, model, dtype, slices, "cuda")
        )

    def test_repeats_exactly_on_every_device_and_on_another_stream(self):
        for index in range(torch.cuda.device_count()):
            device = torch.device("cuda", index)
            kernel = TritonKernel(trace(ParallelBeam(256, 60), "strip"), device)
            images = noise(6, 256, 256).to(device)
            expected = kernel.transpose(kernel.forward(images)).cpu()
            with torch.cuda.stream(torch.cuda.Stream(device)):
                assert torch.equal(kernel.transpose(kernel.forward(images)).cpu(), expected)

    def test_more_elements_than_32_bits_count_and_more_groups_than_a_grid_row(self):
        if torch.cuda.mem_get_info()[0] < 28 * 2**30:
            pytest.skip("needs 28 GiB of free GPU memory")
        kernel = TritonKernel(trace(ParallelBeam(64, 2), "line"), torch.device("cuda"))
        images = torch.zeros(2**19 + 4, 64, 64, device="cuda")
        images[-4:] = last = noise(4, 64, 64).cuda()
        found = kernel.transpose(kernel.forward(images))[-4:]
        assert distance(found, kernel.transpose(kernel.forward(last)).cpu()) < 1e-6
