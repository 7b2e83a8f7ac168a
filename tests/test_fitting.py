import re
import sys

from ctpddr.priors import tv
from scripts import fit_constants


def test_the_fit_recovers_from_a_spoiled_constant_and_repeats_itself(monkeypatch, capsys):
    monkeypatch.setattr(tv, "FITTED", tv.FITTED._replace(noise_factor=6.0, model_factor=0.1))
    flags = "--only weight --cases 6 --largest 48 --sweeps 4"
    monkeypatch.setattr(sys, "argv", ["fit_constants.py", *flags.split()])
    fit_constants.main()
    fit_constants.main()
    first, second = capsys.readouterr().out.split("weight, ")[1:]
    assert first == second
    before, after = map(float, re.search(r"unseen +(\S+) -> (\S+)", first).groups())
    assert after < before / 3
