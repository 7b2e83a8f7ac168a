"""Decorators that compile CPU kernels with Numba: on first use, without the GIL, cached on disk.

Python calls a `kernel`, `bare_kernel` or `summing_kernel`. Those call functions that are marked
`inline` or `leaf`. The module also announces a first compilation, and has a `clock`
that leaves compilations out.
"""

import contextlib
import gc
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from typing import Any

import numba

from ctpddr.internals import of_numba

# NaN and infinity must survive, or a diverging run could pass for a finished one.
_FAST_MATH = {"contract", "nsz", "arcp"}
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": _FAST_MATH,
    **of_numba.NO_C_WRAPPER,
}
_LEAF_OPTIONS = _OPTIONS | of_numba.NO_REFERENCE_COUNTS | of_numba.ONLY_INLINED


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Return `function` as a Numba kernel, which is compiled on first use and cached on disk.

    Numba caches beside the source or, if that is read-only, in the user's cache folder. Where
    there is no home either, the cache goes to a private temporary folder.
    """
    options = _OPTIONS | options
    if not numba.config.BOUNDSCHECK:  # The cache does not tell checked code from unchecked code.
        cached = _jit_with_cache(function, options)
        if cached is not None and of_numba.guard_cache(cached):
            return cached
    return numba.njit(**options)(function)


def bare_kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Return `function` as a `kernel` without reference counts. It must allocate no array."""
    return kernel(function, **of_numba.NO_REFERENCE_COUNTS, **options)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` as a `bare_kernel` whose sums may be reordered, and so vectorised."""
    return bare_kernel(function, fastmath={*_FAST_MATH, "reassoc"})


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` as a helper whose body Numba copies into the kernels that call it."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def leaf(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` as a helper that LLVM inlines into kernels. It must allocate no array."""
    return numba.njit(**_LEAF_OPTIONS)(function)


def _jit_with_cache(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return `function` jitted with a disk cache, or None if no folder can be written."""
    with contextlib.suppress(RuntimeError):
        return numba.njit(cache=True, **options)(function)
    configured = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = _private_cache_folder()
        return numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError, AttributeError):
        return None
    finally:
        numba.config.CACHE_DIR = configured


def _private_cache_folder() -> str:
    """Create and return a temporary folder for this user alone, or raise PermissionError."""
    folder = os.path.join(tempfile.gettempdir(), f"ctpddr-kernels-{os.getuid()}")
    os.makedirs(folder, mode=0o700, exist_ok=True)
    status = os.lstat(folder)
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(folder)  # Cached code runs, so nobody else may write it.
    return folder


class _Announcer:
    """Explains the pause of a first compilation, once, and shortens it.

    The compiler makes so many objects that the garbage collector would keep going over torch's.
    """

    announced = False
    was_collecting = False
    depth = 0

    def on_start(self, module: str) -> None:
        """Pause the garbage collector if `module` is ours, and print a notice the first time."""
        if self.depth:
            self.depth += 1
        elif module.startswith("ctpddr."):
            if not self.announced:
                print(
                    "ctpddr: compiling CPU kernels; later runs load them from disk", file=sys.stderr
                )
            self.announced = True
            self.was_collecting = gc.isenabled()
            self.depth = 1
            gc.disable()

    def on_end(self) -> None:
        """Resume the garbage collector once the outermost compilation has ended."""
        if self.depth == 1 and self.was_collecting:
            gc.enable()
        self.depth = max(0, self.depth - 1)


class _Stopwatch:
    """Adds up the `seconds` in which any thread compiles or loads a kernel."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.depth = 0
        self.since = self.seconds = 0.0

    def start(self) -> None:
        """Start timing, or count one more level of nesting if the watch is running."""
        with self.lock:
            self.since = self.since if self.depth else time.perf_counter()
            self.depth += 1

    def stop(self) -> None:
        """End one level of nesting, and add the elapsed time to `seconds` after the last."""
        with self.lock:
            if self.depth == 1:
                self.seconds += time.perf_counter() - self.since
            self.depth = max(0, self.depth - 1)


_announcer = _Announcer()
_stopwatch = _Stopwatch()
of_numba.watch_compilations(_announcer.on_start, _announcer.on_end)
of_numba.watch_compiler_lock(_stopwatch.start, _stopwatch.stop)


def clock() -> float:
    """Return the seconds on a clock that stands still while kernels are compiled or loaded."""
    return (_stopwatch.since if _stopwatch.depth else time.perf_counter()) - _stopwatch.seconds
