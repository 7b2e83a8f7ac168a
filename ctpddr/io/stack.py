"""A stored array seen as sinograms, and the flat and dark fields that go with it."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from ctpddr.errors import InputError
from ctpddr.io.options import ScanOptions
from ctpddr.io.readers import load_field
from ctpddr.io.readers.imagej import report_calibration
from ctpddr.io.stored import ALL, RawScan, Stored
from ctpddr.limits import MAX_BINS, MAX_RAYS, MAX_SLICES, MAX_VIEWS, within

_NAMES = ("slices", "views", "bins")


class Stack:
    """A stored array seen as (slices, views, bins), whatever the order of its axes in the file.

    Args:
        array: The values.
        axes: The names of its axes in their stored order, such as "views,slices,bins".
        mirrored: The names of the axes that are reversed on reading.
    """

    def __init__(self, array: Stored, axes: str, mirrored: Collection[str] = ()) -> None:
        self.array, self.axes, self.mirrored = array, axes.split(","), mirrored
        sizes = dict(zip(self.axes, array.shape, strict=True))
        self.slices, self.views, self.bins = (sizes.get(name, 1) for name in _NAMES)
        within("slices", self.slices, MAX_SLICES)
        within("views", self.views, MAX_VIEWS)
        within("bins", self.bins, MAX_BINS)
        within("rays in one slice", self.views * self.bins, MAX_RAYS)

    def read(self, slices: slice, views: slice = ALL) -> np.ndarray:
        """Return these slices and views as (slices, views, bins), in their stored type."""
        parts = {"slices": slices, "views": views, "bins": ALL}
        if "slices" in self.mirrored and (rows := range(self.slices)[::-1][slices][::-1]):
            parts["slices"] = slice(rows[0], rows[-1] + 1, rows.step)
        values = self.array.read(tuple(parts[name] for name in self.axes))
        values = np.flip(values, tuple(k for k, n in enumerate(self.axes) if n in self.mirrored))
        values = values.transpose([self.axes.index(name) for name in _NAMES if name in self.axes])
        return values[tuple(ALL if name in self.axes else None for name in _NAMES)]

    @property
    def piece(self) -> tuple[int, int]:
        """The slices and the views that are decompressed together. (1, 1) if nothing is."""
        sizes = dict(zip(self.axes, self.array.piece or (), strict=False))
        return sizes.get("slices", 1), sizes.get("views", 1)

    def stored_bin(self, position: float) -> float:
        """Convert a fractional bin of this stack to that of the file, or back."""
        return self.bins - 1 - position if "bins" in self.mirrored else position

    def sample(self) -> np.ndarray:
        """Return up to 9 slices, spread evenly about the middle one, with at most 256 views."""
        middle, step = self.slices // 2, max(1, self.slices // 9)
        reach = min(4, (self.slices - 1) // 2) * step
        slices = slice(middle - reach, middle + reach + 1, step)
        return self.read(slices, slice(0, None, -(-self.views // 256)))

    @np.errstate(all="ignore")
    def mean_frame(self, slices: slice) -> np.ndarray:
        """Average a flat's or a dark's frames: (slices, bins), or (1, bins) if it has one row."""
        return self.read(slices if self.slices > 1 else slice(1)).mean(axis=1, dtype=float)


def check_shape(shape: tuple[int, ...]) -> None:
    """Raise InputError unless an array of this shape can be a sinogram, or a stack of them."""
    if len(shape) not in (2, 3) or 0 in shape or sorted(shape)[-2] < 2:
        raise InputError(
            f"the array has shape {shape}; give a sinogram (views, bins) or a stack of them"
        )
    within("values along one axis", max(shape), max(MAX_SLICES, MAX_VIEWS))


def field_in(path: Path, data: Stack | None = None, options: ScanOptions | None = None) -> Stored:
    """Return the frames of a flat or dark field in a file, or in a folder of images.

    Headerless files need the scan's `data` for the shape of a frame, and `options` for the type.
    """
    sides = zip(data.axes, data.array.shape, strict=True) if data else ()
    frame = tuple(side for name, side in sides if name != "views")
    return load_field(path, options or ScanOptions(), frame)


def find_field(raw: RawScan, role: str, data: Stack, options: ScanOptions) -> Stack | None:
    """Return the "flat" or the "dark" of a flag or of the file, with its frames in place of views.

    Its files are added to `raw.files`. It is None if there is no such field.
    """
    array: Stored | None = getattr(raw, role)
    given = getattr(options, role)
    if isinstance(given, Stored):
        array = given
    elif given and (array is None or Path(given).exists()):
        try:
            path = Path(given)
            array = field_in(path, data, options)
        except InputError as error:
            raise InputError(f"--{role} {given}: {error}") from None
        raw.files.extend([path] if path.is_file() else [])
    if array is None:
        return None
    raw.files.extend(array.files)
    report_calibration(raw, array, role)
    across = ",".join(name for name in data.axes if name != "views")
    orders = [",".join(data.axes), f"views,{across}", across, "views,bins", "bins"]
    for order in orders:
        if len(names := order.split(",")) == len(array.shape) and array.size:
            sizes = dict(zip(names, array.shape, strict=True))
            shared = array.size == data.bins
            if sizes["bins"] == data.bins and (shared or sizes.get("slices", 1) == data.slices):
                return Stack(array, order, data.mirrored)
    raise InputError(
        f"the {role} field has shape {array.shape}, but the detector has {data.slices} rows of "
        f"{data.bins} bins; give a matching one with --{role}"
    )
