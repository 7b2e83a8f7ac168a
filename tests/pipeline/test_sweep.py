import numpy as np
import pytest

from ctpddr import ParallelBeam, Reconstructor
from tests.pipeline.support import READING, STACK, names, read_record, run, write_scan
from tests.support import distance


@pytest.mark.parametrize("prior", ["tv", "directional"])
def test_it_solves_the_middle_slice_at_five_weights(prior, capsys):
    write_scan("scan.npy", 5)
    flags = *READING, *STACK, "--no-repair", "--center", 11.5, "--prior", prior
    assert run("scan.npy", *flags, "--sweep") == 0
    assert names(".") == ["scan.npy", "scan_sweep.json", "scan_sweep.npy", "scan_sweep.png"]
    record, z = read_record("scan_sweep.json"), np.load("scan.npy")[2]
    model = Reconstructor(ParallelBeam(24, 16), prior=prior)
    np.testing.assert_allclose(record["tv"], model.solve(z).tv * 2.0 ** np.arange(-2, 3), rtol=1e-5)
    for image, tv in zip(np.load("scan_sweep.npy"), record["tv"], strict=True):
        assert distance(image, model.solve(z, tv=tv).image) < 2e-3
    assert "--sweep" in record["command"]
    assert f"{prior} {record['tv'][2]:.3g}: automatic" in capsys.readouterr().out


@pytest.mark.parametrize("kind", ["--cone", "--volume"])
@pytest.mark.slow
def test_in_a_volume_it_shows_what_the_whole_would_give(kind):
    command = "--phantom", "shepp", kind, "--size", 28, "--angles", 16, "--noise", 0.03
    command += "--tol", 3e-3
    assert run(*command, "--sweep", "-o", "sweep.npy") == 0
    weights = read_record("sweep.json")["tv"]
    assert run(*command, "-o", "auto.npy") == run(*command, "--tv", weights[4], "-o", "4.npy") == 0
    assert weights[2] == read_record("auto.json")["tv"][0]
    for n, name in (2, "auto.npy"), (4, "4.npy"):
        assert distance(np.load("sweep.npy")[n], np.load(name)[14]) < 2e-2
