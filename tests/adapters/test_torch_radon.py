import copy
import pickle

import pytest
import torch

from ctpddr import BackendError, InputError, ParallelBeam
from ctpddr.adapters import TorchRadonProjector
from tests.adapters import stand_ins
from tests.adapters.cases import ANGLES, FAN, PARALLEL, GpuPair, assert_same, library_fixture

library = library_fixture("torch_radon", ["torch-radon 1", "torch-radon 2"])

SQUARE = ParallelBeam(16, ANGLES, 20, 0.4, 0.5)


def users_object(library, angles=ANGLES, bins=20, spacing=0.8):
    angles = torch.tensor(angles).float()
    if hasattr(library, "ParallelBeam"):
        return library.ParallelBeam(bins, angles, spacing)
    return library.Radon(16, angles, bins, spacing)


@pytest.mark.parametrize("variant", ["torch-radon 1", "torch-radon 2"])
@pytest.mark.parametrize("geometry", [SQUARE, PARALLEL.replace(center=16), FAN])
def test_is_joseph_with_pixel_where_no_bin_is_interpolated(monkeypatch, variant, geometry):
    stand_ins.install(monkeypatch, variant)
    assert_same(TorchRadonProjector(geometry), GpuPair(geometry), 1e-4)


def test_a_users_object_gets_our_scale(library):
    pair = TorchRadonProjector(SQUARE, users_object(library))
    assert pair.with_geometry(SQUARE) is None
    for other in (pair, copy.deepcopy(pair), pickle.loads(pickle.dumps(pair))):
        assert_same(other, TorchRadonProjector(SQUARE), 1e-2)


def test_an_object_for_another_scan_is_refused(library):
    with pytest.raises(InputError, match="gives shape"):
        TorchRadonProjector(SQUARE, users_object(library, bins=16))
    with pytest.raises(InputError, match="orientation"):
        TorchRadonProjector(SQUARE, users_object(library, -ANGLES))
    with pytest.raises(InputError, match="bin width"):
        TorchRadonProjector(SQUARE, users_object(library, spacing=0.4))


def test_the_limits_of_each_variant_are_named(monkeypatch):
    library = stand_ins.install(monkeypatch, "torch-radon 2")
    scaled = library.ParallelBeam(20, ANGLES, 0.4, library.Volume2D(voxel_size=(0.5, 0.5)))
    with pytest.raises(InputError, match="voxel_size"):
        TorchRadonProjector(SQUARE, scaled)
    with pytest.raises(InputError, match="4096"):
        TorchRadonProjector(ParallelBeam(16, 4097))
    stand_ins.install(monkeypatch, "torch-radon 1")
    with pytest.raises(InputError, match="even sides"):
        TorchRadonProjector(ParallelBeam(15, 4))


def test_version_1_without_its_cuda_extension_is_a_backend_error(monkeypatch):
    def unbuilt(*arguments):
        raise NameError("name 'RaysCfg' is not defined")

    stand_ins.install(monkeypatch, "torch-radon 1").Radon = unbuilt
    with pytest.raises(BackendError, match=r"RaysCfg.*conda install"):
        TorchRadonProjector(SQUARE)


def test_a_build_without_back_projection_names_the_versions_that_have_one(monkeypatch):
    del stand_ins.install(monkeypatch, "torch-radon 2").cuda_backend.backward
    with pytest.raises(BackendError, match=r"no back projection.*version 1.0 or the carterbox"):
        TorchRadonProjector(SQUARE)
