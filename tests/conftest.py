import runpy
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile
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


def _as_nxtomo(series, path):
    """Savu's folder of TIFFs, in one file."""
    files = [*series.glob("dark*"), *series.glob("flat*"), *sorted(series.glob("tiffs/*"))]
    with h5py.File(path, "w") as file:
        file["entry/definition"] = "NXtomo"
        file["entry/instrument/detector/data"] = [tifffile.imread(each) for each in files]
        file["entry/instrument/detector/image_key"] = [2, 1, *[0] * 91]
        file["entry/sample/rotation_angle"] = np.loadtxt(series / "angles.txt")[8:101]
        file["entry/sample/rotation_angle"].attrs["units"] = "degree"
    return path


class _Folder:
    """Joins like a path, and skips the test that asks for a file which is not there."""

    def __init__(self, path, scratch):
        self.path, self.scratch = path, scratch

    def __truediv__(self, name):
        path = self.path / name
        if path.name == "savu_nxtomo_repacked.nxs" and not path.exists():
            return _as_nxtomo(
                self / name.replace(path.name, "savu_image_test"), self.scratch / path.name
            )
        if not path.exists():
            pytest.skip("a file of ../shared is missing; CONTRIBUTING.md says where to get it")
        return (
            _Folder(path, self.scratch) if name in ("cases", "checks", "scans", "vendor") else path
        )


@pytest.fixture(scope="session")
def shared(tmp_path_factory):
    """The folder of reference cases and measured scans beside the checkout."""
    return _Folder(
        Path(__file__).resolve().parents[2] / "shared", tmp_path_factory.mktemp("shared")
    )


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
