import re
import sys

import pytest

from ctpddr.priors import tv
from scripts import fit_constants


@pytest.mark.slow
def test_the_fit_recovers_from_a_spoiled_constant_and_repeats_itself(monkeypatch, capsys):
    monkeypatch.setattr(tv, "FITTED", tv.FITTED._replace(noise_factor=6.0, model_factor=0.1))

    def fitted(flags):
        words = f"fit_constants.py --only weight --largest 48 {flags}".split()
        monkeypatch.setattr(sys, "argv", words)
        fit_constants.main()
        return capsys.readouterr().out

    assert fitted("--cases 1 --sweeps 1") == fitted("--cases 1 --sweeps 1")
    found = re.search(r"unseen +(\S+) -> (\S+)", fitted("--cases 6 --sweeps 4"))
    before, after = map(float, found.groups())
    assert after < before / 3
