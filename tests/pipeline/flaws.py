"""One counted scan with a known image, and ways to spoil it."""

import h5py
import numpy as np

from ctpddr import FanBeam, ParallelBeam, phantoms

BINS, SIDE, CENTER, PHOTONS = 96, 80, 49.3, 2e4
HALF_TURN = np.arange(90) * 2.0
FAN = {"bin_width": 2, "source_to_axis": 150, "source_to_detector": 300}
_DENSITY = 0.06
BODY = phantoms.random_ellipses(7).ellipses


def lines(degrees=HALF_TURN, center=CENTER, *, fan=False, bins=BINS, parts=BODY, side=SIDE):
    beam, lengths = (FanBeam, FAN) if fan else (ParallelBeam, {})
    geometry = beam(side, np.radians(degrees), bins, center=center, **lengths)
    return _DENSITY * phantoms.Phantom(parts).sinogram(geometry).astype(float)


def counted(exact, seed=0):
    return np.random.default_rng(seed).poisson(PHOTONS * np.exp(-exact)).astype(float)


def noisy(exact, seed=0):
    return -np.log(counted(exact, seed) / PHOTONS)


def error(image, parts=BODY):
    """Relative to the true image, which has `SIDE` pixels in the middle of this one."""
    truth = _DENSITY * phantoms.Phantom(parts).image(ParallelBeam(SIDE, 1))
    truth = np.pad(truth, (image.shape[-1] - SIDE) // 2)
    return float(np.max(np.linalg.norm(image - truth, axis=(-2, -1))) / np.linalg.norm(truth))


def exchange(counts, degrees=HALF_TURN, path="scan.h5"):
    """Save (views, bins) or (views, rows, bins), with the noise of a dark field."""
    counts = counts.reshape(len(counts), -1, counts.shape[-1])
    with h5py.File(path, "w") as file:
        file["exchange/data"] = counts + np.random.default_rng(1).poisson(100, counts.shape)
        file["exchange/data_white"] = np.full((1, *counts.shape[1:]), PHOTONS + 100)
        file["exchange/data_dark"] = np.full((1, *counts.shape[1:]), 100.0)
        file["exchange/theta"] = degrees
    return path


def listed(sinogram, degrees, path="scan.npz", **more):
    np.savez(path, sinogram=sinogram, angles_deg=degrees, **more)
    return path


def bare(values, path="scan.npy"):
    np.save(path, values)
    return path
