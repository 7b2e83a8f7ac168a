"""Hand freed memory back to the system.

Torch aligns its tensors, and glibc does not reuse a freed aligned block for the next one of that
size. A loop over volumes would therefore come to hold half as much again as it uses.
"""

import ctypes
from contextlib import suppress
from typing import Any

from torch import Tensor

_WORTH_IT = 2**16  # values; below this, the call costs more than the room is worth
_trim: Any = None
with suppress(OSError, AttributeError, TypeError):
    _trim = ctypes.CDLL(None).malloc_trim


def release_freed(images: Tensor) -> None:
    """Return freed heap memory to the system, if `images` is a large batch of volumes on the CPU.

    Work on slices is too quick to pay for the call.
    """
    if images.ndim > 3 and images.is_cpu and images.numel() >= _WORTH_IT:
        release_all_freed()


def release_all_freed() -> None:
    """Return freed heap memory to the system, where its C library can do so."""
    if _trim:
        _trim(ctypes.c_size_t(0))
