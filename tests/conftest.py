import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def _absent_devices():
    """By their markers."""
    import torch

    devices = {"gpu": torch.cuda, "mps": torch.backends.mps}
    return [marker for marker, device in devices.items() if not device.is_available()]


def pytest_collection_modifyitems(items):
    absent = _absent_devices()
    items[:] = [item for item in items if not any(map(item.get_closest_marker, absent))]


def pytest_terminal_summary(terminalreporter):
    if markers := " or ".join(_absent_devices()):
        terminalreporter.write_line(f"Left out the tests marked {markers}: no such device is here.")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and measured scans beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared is not present")
    return folder


@pytest.fixture(scope="session")
def simulate(shared):
    """The reference's own exact projections, which fix the conventions in 3D."""
    return SimpleNamespace(**runpy.run_path(str(shared / "checks" / "simulate.py")))


@pytest.fixture
def threads():
    """Sets torch's thread count for one test."""
    import torch

    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
