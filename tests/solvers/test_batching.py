import numpy as np
import pytest
import torch

from ctpddr.solvers.batching import dot


@pytest.mark.parametrize("side", [31, 96, 200])
def test_an_inner_product_is_the_same_wherever_its_arrays_lie(side):
    """A solve amplifies such rounding, so that two runs would stop at different images."""
    values = np.random.default_rng(0).normal(size=(2, 1, side, side)).astype("f4")
    found = set()
    for offset in range(16):
        moved = torch.empty(offset + values.size)[offset:].view(values.shape)
        found.add(float(dot(*moved.copy_(torch.from_numpy(values)))))
    assert len(found) == 1
    assert found.pop() == pytest.approx(values.astype(float).prod(0).sum(), abs=1e-3)
