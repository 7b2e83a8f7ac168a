"""Which stored axis holds the slices, the views and the bins."""

import numpy as np

from ctpddr.errors import InputError
from ctpddr.scans.limits import MAX_BINS, MAX_RAYS, MAX_SLICES, MAX_VIEWS, within
from ctpddr.scans.stored import ALL, Stored

_NAMES = ("slices", "views", "bins")
_CLEARLY = 3.0
_NO_EVIDENCE = 0.3


class Stack:
    """A stored array seen as (slices, views, bins)."""

    def __init__(self, array: Stored, axes: str) -> None:
        self.array, self.axes = array, axes.split(",")
        sizes = dict(zip(self.axes, array.shape, strict=True))
        self.slices, self.views, self.bins = (sizes.get(name, 1) for name in _NAMES)
        within("slices", self.slices, MAX_SLICES)
        within("views", self.views, MAX_VIEWS)
        within("bins", self.bins, MAX_BINS)
        within("rays in one slice", self.views * self.bins, MAX_RAYS)

    def read(self, slices: slice, views: slice = ALL) -> np.ndarray:
        """The values in their stored type. An array with no axis of slices gives its only one."""
        parts = {"slices": slices, "views": views, "bins": ALL}
        values = self.array.read(tuple(parts[name] for name in self.axes))
        values = values.transpose([self.axes.index(name) for name in _NAMES if name in self.axes])
        return values[tuple(ALL if name in self.axes else None for name in _NAMES)]


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse what can be no sinogram, and no stack of them."""
    if len(shape) not in (2, 3) or 0 in shape or sorted(shape)[-2] < 2:
        raise InputError(
            f"the array has shape {shape}; give a sinogram (views, bins) or a stack of them"
        )
    within("values along one axis", max(shape), max(MAX_SLICES, MAX_VIEWS))


def decide_axes(array: Stored, views: int | None, may_assume: bool) -> tuple[str, str]:
    """Return the order of the axes, and the reason.

    Args:
        array: The data.
        views: The number of angles, if known.
        may_assume: Whether a stack is (slices, views, bins) unless the data says otherwise.
    """
    if len(array.shape) == 2:
        orders = ["views,bins", "bins,views"]
    else:
        orders = ["slices,views,bins", "views,slices,bins", "slices,bins,views"]

    def count(order: str) -> int:
        return array.shape[order.split(",").index("views")]

    fitting = [order for order in orders if count(order) == views]
    if len(fitting) == 1:
        return fitting[0], f"only that fits the {views} angles"
    usual, other = (fitting or orders)[:2]
    if min(count(usual), count(other)) < 4:
        if len(array.shape) == 3 and count(other) > count(usual):
            return other, "the other order would leave fewer than 4 views"
        return usual, "that is the usual order"
    drifts = {order: mass_drift(_middle(Stack(array, order))) for order in (usual, other)}
    for order, rival in ((usual, other), (other, usual)):
        if _CLEARLY * drifts[order] < drifts[rival]:
            return order, "then every view has about the same sum"
    if len(array.shape) == 3 and not may_assume:
        raise InputError(
            f"the {array.shape[0]} pages may be sinograms or projections; "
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


def _middle(stack: Stack) -> np.ndarray:
    middle = stack.slices // 2
    return stack.read(slice(middle, middle + 1), slice(0, None, -(-stack.views // 256)))[0]
