"""Which stored axis holds the slices, the views and the bins."""

from collections.abc import Callable

import numpy as np

from ctpddr.errors import InputError

_CLEARLY = 3.0
_NO_EVIDENCE = 0.3


def decide_axes(
    shape: tuple[int, ...], sample: Callable[[str], np.ndarray], views: int | None, may_assume: bool
) -> tuple[str, str]:
    """Return the order of the axes, and the reason.

    Args:
        shape: That of the stored array.
        sample: Returns a sinogram from the middle of the array, for an order of its axes.
        views: The number of angles, if known.
        may_assume: Whether a stack is (slices, views, bins) unless the data says otherwise.
    """
    if len(shape) == 2:
        orders = ["views,bins", "bins,views"]
    else:
        orders = ["slices,views,bins", "views,slices,bins", "slices,bins,views"]

    def count(order: str) -> int:
        return shape[order.split(",").index("views")]

    fitting = [order for order in orders if count(order) == views]
    if len(fitting) == 1:
        return fitting[0], f"only that fits the {views} angles"
    usual, other = (fitting or orders)[:2]
    if min(count(usual), count(other)) < 4:
        if len(shape) == 3 and count(other) > count(usual):
            return other, "the other order would leave fewer than 4 views"
        return usual, "that is the usual order"
    drifts = {order: mass_drift(sample(order)) for order in (usual, other)}
    for order, rival in ((usual, other), (other, usual)):
        if _CLEARLY * drifts[order] < drifts[rival]:
            return order, "then every view has about the same sum"
    if len(shape) == 3 and not may_assume:
        raise InputError(
            f"the {shape[0]} pages may be sinograms or projections; "
            f"say --axes {usual} or --axes {other}"
        )
    return usual, "that is the usual order"


def mass_drift(lines: np.ndarray) -> float:
    """The share, from 0 to 1, of the change from line to line that is a change of their sums.

    Every view of a sinogram sums to the object's mass, so for a sinogram this is small. Counts
    have that property once their logarithm is taken.
    """
    lines = lines.astype(float)
    finite = np.isfinite(lines)
    lines = np.where(finite, lines, np.median(lines[finite]) if finite.any() else 0.0)
    lines /= np.abs(lines).max() or 1.0
    forms = [lines]
    if np.mean(lines > 0) > 0.98:
        forms.append(np.log(np.where(lines > 0, lines, np.median(lines))))
    drifts = []
    for form in forms:
        change = form - form.mean(axis=0)
        power = np.mean(change**2)
        # Lines that are equal but for noise, whose neighbouring bins are unrelated, show nothing.
        if power > 1e-12 and np.sum(change[:, 1:] * change[:, :-1]) > 0.3 * power * change.size:
            drifts.append(float(np.std(form.mean(axis=1)) / np.sqrt(power)))
        else:
            drifts.append(_NO_EVIDENCE)
    return min(drifts)
