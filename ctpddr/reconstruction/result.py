"""What `Reconstructor.solve` returns."""

from dataclasses import dataclass, field
from typing import Any

from ctpddr.solvers.reports import History


@dataclass(frozen=True)
class Result:
    """An image, and how it was reached.

    `converged`, `distance`, `tv` and `slice_iterations` hold a value for each slice: a Python
    scalar for a lone slice, and otherwise a NumPy array shaped like the batch.

    Attributes:
        image: (..., H, W), as the kind of array that the sinogram was.
        converged: Whether `distance` fell below `tol`.
        distance: The estimated distance to the limit, relative to the image's norm.
        tv: The TV weight used.
        slice_iterations: The iterations that each slice took.
        iterations: The most that any slice took.
        projections: Pairs of a forward and a back projection spent on one slice, at most.
        certified: Whether a theorem guarantees that the method converges with these settings.
        method: The method used.
        projector: The pair that it used, as "forward model/back model" for a native one.
        l2: The weight of |x|^2 / 2 used.
        epsilon: The Huber smoothing used.
        seconds: The time of the call.
        history: The run at each stopping test.
    """

    image: Any = field(repr=False)
    converged: Any
    distance: Any
    tv: Any
    slice_iterations: Any = field(repr=False)
    iterations: int
    projections: int
    certified: bool
    method: str
    projector: str
    l2: float
    epsilon: float
    seconds: float
    history: History = field(repr=False)
