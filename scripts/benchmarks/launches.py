"""Count what a PDDR iteration would launch on CUDA. Meta tensors stand in, so no GPU is needed."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from ctpddr import ParallelBeam, Reconstructor
from ctpddr.kernels.gpu import choice
from ctpddr.operators import projector
from ctpddr.priors.guided_tv import GuidedTV
from ctpddr.reconstruction.sub_batch import Start, SubBatch
from ctpddr.solvers.monitor import CHECK_EVERY
from ctpddr.solvers.proximal import Nonnegative, Quadratic
from scripts.benchmarks.timing import installed


class _Launches(TorchDispatchMode):
    """Counts the calls of `program`, and torch's operations except views and allocations."""

    total = 0

    def program(self, *arguments: Any, **constants: Any) -> None:
        """Count one launch, in place of a Triton program."""
        self.total += 1

    def __torch_dispatch__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        """Run a torch operation, and count it unless it only makes a view or allocates."""
        self.total += not (function.is_view or any(w in str(function) for w in ("empty", "_view")))
        return function(*arguments, **(keywords or {}))


def on_a_simulated_device() -> Iterator[str]:
    """operations in a PDDR iteration with TV, its projections included, on a simulated GPU"""
    if not installed("triton"):
        return
    shapes = {"a slice": (1,), "8 slices": (8,), "a volume": (1, 6)}
    for guided, (name, shape) in itertools.product((False, True), shapes.items()):
        fused, plain = (count(shape, choice, guided) for choice in (True, False))
        changes = f"{fused[1]} where the steps change (plain torch: {plain[0]} and {plain[1]})"
        yield f"{name}{', directional' if guided else ''}: {fused[0]}, and {changes}"


def count(leading: tuple[int, ...], fused: bool, guided: bool = False) -> tuple[int, int]:
    """Return the launches in a usual PDDR iteration, and in one before which the steps change.

    Args:
        leading: The sinogram's leading dimensions: (slices,), or (volumes, slices).
        fused: Whether TV's passes are Triton programs rather than plain torch.
        guided: Whether the prior is a stage of the directional one, rather than TV.
    """
    from ctpddr.kernels.gpu import triton_slice, triton_stencils, triton_tv

    geometry, launches, found = ParallelBeam(32, 12), _Launches(), []
    model = Reconstructor(geometry, volume=len(leading) > 1)
    problem = model._problem(torch.rand(*leading, *geometry.sinogram_shape), None)[0]
    data, problem.tv = problem.data, problem.tv.to("meta")
    vars(data.stats)["disc"] = [tensor.to("meta") for tensor in data.stats.disc]
    vars(data).update({k: v.to("meta") for k, v in vars(data).items() if torch.is_tensor(v)})
    programs = {triton_slice: "forward transpose", triton_tv: "residual matvec descend relax"}
    programs[triton_stencils] = "forward reflect residual weigh matvec relax"
    if guided:
        ones = torch.ones(*leading, *geometry.size, device="meta")
        triangle = [ones] * (3 * len(leading))
        stage = GuidedTV(triangle, ones, ones, *[ones.new_ones(len(ones))] * 3)
        stage.checker = stage.bending = torch.ones(len(ones))  # The host reads these,
        vars(stage)["square_norm"] = lambda axes: 1.0  # and would read the weights for this.
        problem.prior = stage
    with ExitStack() as patches:
        for owner, name, value in (
            *(
                (module, name, defaultdict(lambda: launches.program))
                for module, names in programs.items()
                for name in names.split()
            ),
            (choice, "fuses_tv", lambda images, guided=False: fused),
            (projector, "device_kernel", choice._triton),
            (projector, "_kernel", projector._kernel.__wrapped__),
        ):
            patches.enter_context(mock.patch.object(owner, name, value))
        prior = problem.prior.conjugate(problem.tv, problem.epsilon)
        functions = Nonnegative(problem.l2), Quadratic(1 / data.data_weight, data.sinograms), prior
        batch = SubBatch(problem, slice(None), problem.directions)
        zeros = torch.zeros(len(data), *problem.projector.geometry.size, device="meta")
        solver: Any = batch.run(functions, Start(zeros)).method
        solver.inner.needed = 1  # As on the CPU, in all but hard problems.
        for iteration in range(8 * CHECK_EVERY + 1):
            launches.total = 0
            with launches:
                solver.step(iteration, check=False)
            found.append(launches.total)
    return found[-2], found[-1]
