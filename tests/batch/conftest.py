from pathlib import Path

import pytest

from ctpddr.batch import tasks


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def solved(monkeypatch):
    """The (file name, start, stop) of every block that is solved in this process."""
    blocks, solve_block = [], tasks.solve_block

    def spy(plan, block, watch=None):
        solve_block(plan, block, watch)
        blocks.append((Path(plan.job.label).name, block.start, block.stop))

    monkeypatch.setattr(tasks, "solve_block", spy)
    return blocks
