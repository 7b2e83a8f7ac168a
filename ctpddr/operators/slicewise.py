"""A projector of slices, applied to volumes, so that a prior can couple neighbouring slices."""

from torch import Tensor

from ctpddr.geometry import Geometry, SliceStack
from ctpddr.operators.pair import Direction, ProjectorPair


class Slicewise(ProjectorPair):
    """Applies the 2D pair `slices` to each of the `depth` slices of a volume."""

    def __init__(self, slices: ProjectorPair, depth: int) -> None:
        geometry = SliceStack(slices.geometry, depth)
        super().__init__(geometry, matched=slices.matched, directions=slices.directions)
        self.slices = slices

    @property
    def description(self) -> str:
        """The description of the pair that projects each slice."""
        return self.slices.description

    def compute(self, batch: Tensor, direction: Direction) -> Tensor:
        """Return one `direction` applied to each slice of `batch`, which is (B, depth, ., .)."""
        return self.slices.compute(batch.flatten(0, 1), direction).unflatten(0, batch.shape[:2])

    def with_geometry(self, geometry: Geometry) -> "Slicewise | None":
        slices = self.slices.with_geometry(geometry.plane)
        return None if slices is None else Slicewise(slices, geometry.size[0])
