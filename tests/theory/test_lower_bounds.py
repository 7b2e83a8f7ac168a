import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ctpddr.theory import mismatch_lower_bound, norm_lower_bound
from tests.theory.problems import as_callable, random_pair

sizes = st.integers(1, 30)


@given(sizes, sizes, sizes, st.sampled_from([1e-3, 0.3, 10]), st.integers(0, 99))
def test_bounds_never_exceed_the_norms(m, n, steps, size, seed):
    a, v = random_pair(m, n, size, seed)
    assert 0 < norm_lower_bound(a, v.T, steps=steps) <= np.linalg.norm(a, 2)
    assert 0 < mismatch_lower_bound(a, v.T, steps=steps) <= np.linalg.norm(a - v, 2)


@pytest.mark.parametrize(
    ("a", "v"),
    [
        random_pair(1, 1),
        random_pair(4, 11),
        random_pair(11, 4),
        (np.zeros((3, 5)), np.ones((3, 5))),
        (np.ones((6, 5)), np.zeros((6, 5))),
        (np.eye(5), np.diag([1, 1, 1, 1, -1])),
        (np.zeros((2, 2)), np.zeros((2, 2))),
    ],
)
def test_bounds_are_exact_once_the_bases_fill_the_spaces(a, v):
    assert norm_lower_bound(a, v.T) == pytest.approx(np.linalg.norm(a, 2))
    assert mismatch_lower_bound(a, v.T) == pytest.approx(np.linalg.norm(a - v, 2))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_callables_give_useful_bounds_and_rounding_is_no_mismatch(dtype):
    a, v = random_pair(150, 200, 0.05)
    forward, like = as_callable(a, (10, 15), dtype), torch.empty(10, 20, dtype=dtype)
    adjoint, backward = (as_callable(matrix.T, (10, 20), dtype) for matrix in (a, v))
    assert 0.99 < norm_lower_bound(forward, backward, like=like) / np.linalg.norm(a, 2) <= 1
    assert 0.5 < mismatch_lower_bound(forward, backward, like=like) / np.linalg.norm(a - v, 2) <= 1
    assert mismatch_lower_bound(forward, adjoint, like=like) == 0
