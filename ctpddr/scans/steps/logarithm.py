"""Turn transmission into line integrals, by the Beer-Lambert law."""

import numpy as np

from ctpddr.scans.reading import Row
from ctpddr.scans.steps.base import LOGARITHM, Step


class Logarithm(Step):
    """Replace each transmission t by -log(t)."""

    position = LOGARITHM

    @property
    def wanted(self) -> bool:
        return self.reading.intensity.needs_logarithm

    def apply(self, row: Row) -> None:
        row.values = np.log(row.values)
        row.values *= -1
