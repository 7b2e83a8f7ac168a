import runpy
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "reproduce_paper.py"


@pytest.mark.slow
def test_the_quick_mode_runs_every_experiment(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), "--quick", "-o", str(tmp_path)])
    runpy.run_path(str(SCRIPT), run_name="__main__")
    report = (tmp_path / "report.txt").read_text()
    assert "Reported: the iteration diverges" in report
    assert "V* = -0.5: certified, (x, y) = (-3.0000, -6.0000)" in report
    assert "V* = -1: refused" in report
    assert "condition fails" in report
    assert "condition holds" in report
    assert len(list(tmp_path.glob("*.png"))) == 7
