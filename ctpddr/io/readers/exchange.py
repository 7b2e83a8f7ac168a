"""Data Exchange: /exchange/data, data_white, data_dark and theta."""

from ctpddr.io.options import ScanOptions
from ctpddr.io.readers.named import Arrays, from_names
from ctpddr.io.stored import RawScan

DATA = "exchange/data"
FIELDS = ("exchange/data_white", "exchange/data_dark")
_ORDERS = {"theta:y:x": "views,slices,bins", "y:theta:x": "slices,views,bins"}


def from_arrays(arrays: Arrays, options: ScanOptions) -> RawScan:
    """Read the standard layout. The `axes` attribute may put the slices first."""
    raw = from_names(arrays, options, DATA)
    raw.notes = [note for note in raw.notes if note.startswith("Took the angles")]
    if len(raw.data.shape) == 3:
        raw.axes = _ORDERS.get(getattr(raw.data, "axes", None) or "theta:y:x")
    return raw
