"""Solves start from FBP, and stop when the part that matters has settled."""

import numpy as np
import pytest

from ctpddr import ConeBeam, FanBeam, ParallelBeam, Projector, Reconstructor
from ctpddr.adapters import CallableProjector
from ctpddr.geometry import SliceStack, reach
from ctpddr.phantoms import Phantom, add_noise, shepp_logan
from ctpddr.reconstruction import solving, start, sub_batch
from ctpddr.reconstruction.focus import Focus, focus_of
from ctpddr.reconstruction.settings import SolverSettings
from tests.support import distance, noisy_sinogram

SOURCE = {"bin_width": 0.6, "pixel_size": 0.3, "source_to_axis": 50, "source_to_detector": 100}
SLAB = ConeBeam((24, 40, 40), 90, rows=16, **SOURCE)
COLUMN = Phantom(((1, 0.7, 0.6, 0.1, 0, 0),), ((50, 0),))


def start_of(geometry, z, monkeypatch, **options):
    """The image that the solver is given, in the unit of the data."""
    seen, run_of = [], sub_batch.run_of

    def spy(options, method):
        seen.append(method.x[0].numpy().copy())
        return run_of(options, method)

    monkeypatch.setattr(sub_batch, "run_of", spy)
    Reconstructor(geometry, tol=0, **options).solve(z, callback=lambda now: True)
    return seen[0] * 2 ** np.floor(np.log2(np.nanmax(z)))


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        (ParallelBeam(48, 60, bin_width=0.5, pixel_size=0.4), {}),
        (ParallelBeam(48, 60), {"method": "cp"}),
        (ParallelBeam(48, 60), {"subsets": 1}),
        (ParallelBeam(48, 60), {"prior": "directional"}),
        (FanBeam(48, 90, **SOURCE), {}),
        (FanBeam(48, np.linspace(0, 3.7, 70), **SOURCE), {}),
        (SliceStack(ParallelBeam(48, 60), 3), {"volume": True}),
        (ConeBeam((12, 40, 40), 90, row_height=0.4, **SOURCE), {}),
    ],
)
@pytest.mark.parametrize("in_parts", [False, True])
def test_the_start_is_near_the_object(geometry, options, in_parts, monkeypatch):
    monkeypatch.setattr(start, "_RAYS_AT_ONCE", 1000 if in_parts else 10**9)
    truth, model = COLUMN.image(geometry), geometry.plane if geometry.separable else geometry
    found = start_of(model, Projector(model)(truth), monkeypatch, **options)
    assert distance(found, truth) < 0.2
    assert found.sum() == pytest.approx(truth.sum(), rel=0.08)


def test_slices_that_only_some_views_see_start_at_the_right_level(monkeypatch):
    truth = COLUMN.image(SLAB)
    found, last = start_of(SLAB, Projector(SLAB)(truth), monkeypatch), 19
    assert last not in reach.well_seen(SLAB)
    assert found[last].sum() == pytest.approx(truth[last].sum(), rel=0.1)


def test_a_projector_in_a_unit_of_its_own_starts_near_the_object(monkeypatch):
    native = Projector(ParallelBeam(48, 60))
    functions = (lambda x: 50 * native(x)), (lambda z: 50 * native.adjoint(z))
    truth, pair = (
        COLUMN.image(native.geometry),
        CallableProjector(native.geometry, *functions, check=False),
    )
    assert distance(start_of(pair, 50 * native(truth), monkeypatch), truth) < 0.2


def test_given_steps_start_from_zero(monkeypatch):
    geometry = ParallelBeam(32, 20)
    assert not start_of(geometry, noisy_sinogram(geometry), monkeypatch, steps=0.01).any()


def test_the_well_seen_slices_are_those_whose_inner_half_every_view_sees():
    seen = Projector(SLAB).adjoint(np.ones(SLAB.sinogram_shape))
    y, x = np.ogrid[-19.5:20, -19.5:20]
    inner = (seen / seen[12])[:, np.hypot(x, y) < 9]
    assert list(reach.well_seen(SLAB)) == list(np.flatnonzero(inner.min(1) > 0.999))


def test_the_focus_is_what_is_kept_and_well_seen():
    assert focus_of(ParallelBeam(8, 4)) == focus_of(SliceStack(ParallelBeam(8, 4), 3)) == Focus()
    padded = focus_of(ParallelBeam(3, 4), (range(1, 2), range(2)))
    assert padded(np.full((3, 3), 3.0)).tolist() == [[1, 1, 1], [3, 3, 1], [1, 1, 1]]
    plane = range(40), range(40)
    assert focus_of(SLAB) == Focus(slice(5, 19))
    assert focus_of(SLAB, (range(3, 10), *plane)) == Focus(slice(5, 10))
    assert focus_of(SLAB, (range(2, 6), *plane)) == Focus(slice(2, 6))  # It is asked for.


def test_a_solve_waits_for_padding_only_as_long_as_the_kept_part_needs():
    geometry = ParallelBeam(96, 90, bins=56)
    z, field = noisy_sinogram(geometry, noise=0.01), np.s_[20:76, 20:76]
    limit = Reconstructor(geometry, tol=2e-5)(z.astype(float))
    whole, part = (
        solving.solve(geometry, SolverSettings(), z, kept=kept)
        for kept in (None, (range(20, 76),) * 2)
    )
    assert part.projections < whole.projections
    assert distance(part.image[field], limit[field]) < 3e-3


def test_a_solve_does_not_wait_for_slices_that_few_rays_see(monkeypatch):
    tall = SLAB.replace(size=(60, 40, 40))
    z = add_noise(shepp_logan().sinogram(tall), 0.03)
    limit, result = (Reconstructor(SLAB, tol=tol).solve(z) for tol in (5e-5, 1e-3))
    assert distance(result.image[5:19], limit.image[5:19]) < 3e-3
    monkeypatch.setattr(reach, "well_seen", lambda geometry: range(24))
    assert result.projections < 0.7 * Reconstructor(SLAB).solve(z).projections
