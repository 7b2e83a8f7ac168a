import numpy as np
import pytest

from ctpddr import Projector, Reconstructor
from ctpddr.adapters import CallableProjector
from tests.support import distance, matrix_of, noisy_sinogram, small_geometry

GEOMETRY = small_geometry(size=14, views=7)
SINOGRAM = noisy_sinogram(GEOMETRY)
PAIR = Projector(GEOMETRY, "strip", "line")


def test_the_numbers_are_those_of_dense_matrices():
    r, v = (matrix_of(Projector(GEOMETRY, model), GEOMETRY.size) for model in ("strip", "line"))
    least = np.linalg.eigvalsh(v.T @ r + r.T @ v)[0] / 2
    report = Reconstructor(PAIR).diagnose(SINOGRAM)
    assert report.operator_norm == pytest.approx(np.linalg.norm(r, 2), rel=1e-3)
    assert report.mismatch_norm == pytest.approx(np.linalg.norm(r - v, 2), rel=1e-3)
    assert report.least_eigenvalue == pytest.approx(least, rel=0.02)
    assert -least <= report.certified_l2 <= -1.05 * least
    assert not report.certified

    model = Reconstructor(PAIR, l2=1.01 * report.certified_l2, tol=1e-5)
    report = model.diagnose(SINOGRAM)
    assert (report.existence_condition, report.spectral_condition, report.certified) == (
        False,
        True,
        True,
    )
    exact = Reconstructor(GEOMETRY, l2=report.l2, tv=model.solve(SINOGRAM).tv, tol=1e-5)(SINOGRAM)
    assert report.bias == pytest.approx(distance(model(SINOGRAM), exact), rel=0.01)
    assert report.bias < report.bias_bound


def test_a_matched_pair_costs_nothing():
    report = Reconstructor(GEOMETRY).diagnose(SINOGRAM)
    assert (report.certified, report.mismatch_norm, report.bias) == (True, 0, 0)
    assert "matched" in str(report)


def test_without_the_transposes_it_says_what_is_unknown():
    report = Reconstructor(CallableProjector(GEOMETRY, PAIR, PAIR.backproject), l2=100).diagnose(
        SINOGRAM
    )
    assert 0 < report.mismatch_norm <= Reconstructor(PAIR).diagnose(SINOGRAM).mismatch_norm * 1.001
    assert not report.certified
    assert report.bias is report.bias_bound is report.block_condition is None
    assert all(
        words in " ".join(str(report).split())
        for words in ("at least", "lower bounds", "bias is unknown")
    )
