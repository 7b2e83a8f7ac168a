"""Full-size runs against the independent solutions in the shared cases."""

import pytest

from ctpddr import Reconstructor
from ctpddr.phantoms import psnr
from tests.support import distance, reference_case


@pytest.mark.parametrize("name", ["noisy", "clean"])
@pytest.mark.parametrize("method", ["pddr", "pddr-mismatched", "pddr-adapted"])
def test_pddr_reaches_the_references(shared, name, method):
    case, geometry, weights = reference_case(shared, name)
    result = Reconstructor(geometry, method=method, **weights).solve(case["sinogram"])
    assert result.converged
    assert result.projections <= (110 if method == "pddr-adapted" else 40)
    assert distance(result.image, case["exact" if method == "pddr" else "mismatched"]) < 1e-3


@pytest.mark.parametrize("method", ["cp", "cv", "lv"])
@pytest.mark.slow
def test_the_baselines_reach_the_reference(shared, method):
    case, geometry, weights = reference_case(shared, "noisy")
    result = Reconstructor(geometry, method=method, max_iter=6000, **weights).solve(
        case["sinogram"]
    )
    assert result.converged
    assert distance(result.image, case["mismatched"]) < 3e-3


def test_sgd_reaches_the_reference(shared):
    case, geometry, weights = reference_case(shared, "noisy")
    image = Reconstructor(geometry, method="pddr-mismatched", inner="sgd", subsets=1, **weights)(
        case["sinogram"]
    )
    assert distance(image, case["mismatched"]) < 1e-3


@pytest.mark.parametrize(("name", "least"), [("noisy", 24.3), ("clean", 38.0)])
def test_the_defaults_give_a_good_image(shared, name, least):
    case, geometry, _ = reference_case(shared, name)
    assert psnr(Reconstructor(geometry)(case["sinogram"]), case["truth"]) >= least


@pytest.mark.slow
def test_the_diagnosis(shared):
    case, geometry, weights = reference_case(shared, "noisy")
    report = Reconstructor(geometry, method="pddr-mismatched", **weights).diagnose(case["sinogram"])
    assert report.operator_norm == pytest.approx(123.73, rel=0.01)
    assert report.mismatch_norm == pytest.approx(14.087, rel=0.01)
    assert report.bias == pytest.approx(distance(case["mismatched"], case["exact"]), rel=0.02)
    assert "converged, not certified" in str(report)
