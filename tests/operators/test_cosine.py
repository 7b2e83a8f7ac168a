import numpy as np
import pytest
import torch

from ctpddr import Divergence, Gradient
from ctpddr.operators.cosine import by_matrices, cosine_filter, frequencies


@pytest.mark.parametrize("function", [cosine_filter, by_matrices])
@pytest.mark.parametrize("size", [(1, 1), (1, 6), (7, 12), (45, 14), (300, 251), (256, 400)])
def test_the_laplacian_is_diagonal(function, size):
    images = torch.from_numpy(np.random.default_rng(0).standard_normal((2, *size)))
    down, right = frequencies(size)
    gains = torch.from_numpy(4 - 2 * np.cos(down) - 2 * np.cos(right))[None]
    assert torch.allclose(function(images, gains), -Divergence()(Gradient()(images)))
