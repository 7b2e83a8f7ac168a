"""A stack whose detector pixels are averaged as it is read."""

import numpy as np

from ctpddr.errors import InputError
from ctpddr.io.stack import Stack
from ctpddr.io.stored import ALL

_VALUES_IN_ONE_READ = 2**22


class BinnedStack(Stack):
    """Means of `factor` x `factor` pixels, without those that are NaN. Leftovers are dropped."""

    def __init__(self, stored: Stack, factor: int) -> None:
        self.stored, self.array, self.axes = stored, stored.array, stored.axes
        self.factors = min(factor, stored.slices), factor
        self.slices, self.bins = stored.slices // self.factors[0], stored.bins // factor
        self.views = stored.views
        if self.bins < 2:
            raise InputError(f"--binning {factor} is too much for {stored.bins} bins; give less")

    @np.errstate(all="ignore")
    def read(self, slices: slice, views: slice = ALL) -> np.ndarray:
        wanted, (down, across) = range(self.slices)[slices], self.factors
        result = np.empty((len(wanted), len(range(self.views)[views]), self.bins), np.float32)
        run = _VALUES_IN_ONE_READ // (result.shape[1] * self.bins * down * across)
        run = max(run, 1) if wanted.step == 1 else 1
        for at in range(0, len(wanted), run):
            some = wanted[at : at + run]
            rows = slice(some[0] * down, (some[-1] + 1) * down)
            values = self.stored.read(rows, views).astype(np.float32, copy=False)
            pixels = [
                values[row::down, :, column : self.bins * across : across]
                for row, column in np.ndindex(self.factors)
            ]
            total = sum(np.where(np.isfinite(part), part, np.float32(0)) for part in pixels)
            result[at : at + run] = total / sum(
                np.isfinite(part) * np.float32(1) for part in pixels
            )
        return result

    def stored_bin(self, position: float) -> float:
        return self.stored.stored_bin(to_stored(position, self.factors[1]))

    def own_bin(self, position: float) -> float:
        return to_binned(self.stored.own_bin(position), self.factors[1])


def to_binned(position: float, factor: int) -> float:
    """A fractional bin or row of the stored detector, on the binned one."""
    return (position - (factor - 1) / 2) / factor


def to_stored(position: float, factor: int) -> float:
    """The inverse of `to_binned`."""
    return position * factor + (factor - 1) / 2
