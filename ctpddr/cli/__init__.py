"""The command line: it parses the flags, and calls `reconstruct` with a console that prints.

Nothing heavy is imported until the arguments have been accepted.
"""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the program. Returns 0 if done, 1 if an input failed, 2 on wrong usage, 130 on Ctrl-C."""
    try:
        from ctpddr.cli.parser import parse

        try:
            inputs, output, flags = parse(argv)
        except SystemExit as stop:
            return int(stop.code or 0)
        if argv is None:
            _collect_no_imports()
            if flags["phantom"]:
                _import_without_collecting(compile_ahead=not flags["memory"])
        status = _run(inputs, output, flags)
        if argv is None:
            gc.freeze()  # the process is about to end, and need not look for garbage first
        return status
    except KeyboardInterrupt:
        print("ctpddr: interrupted; run the same command again to resume", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as in `ctpddr ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _run(inputs: list[str], output: str | None, flags: dict[str, Any]) -> int:
    """Reconstruct the inputs, print about it, and return the exit status."""
    import ctpddr
    from ctpddr.cli.console import Console
    from ctpddr.errors import UsageError
    from ctpddr.pipeline.outcome import explain

    console = Console(flags["quiet"], flags["diagnose"])
    try:
        with warnings.catch_warnings():
            # Ours are findings, which the console prints. A library's say nothing about the image.
            if not sys.warnoptions:
                warnings.simplefilter("ignore")
            ctpddr.reconstruct(
                inputs, True if output is None else output, _listener=console, **flags
            )
    except BrokenPipeError:
        raise
    except Exception as error:
        if not console.has_explained_failure(flags["strict"]):
            console.error(explain(error))
        return 2 if isinstance(error, UsageError) else 1
    return 0


def _collect_no_imports() -> None:
    """Make the garbage collector pass over the objects of each newly imported module only once.

    Those of torch, Numba and SciPy all stay, and going over them again takes most of a second.
    """
    modules = 0

    def freeze_after_import(phase: str, _: object) -> None:
        """Exempt what survives a collection from later ones, if modules have been added."""
        nonlocal modules
        if phase == "stop" and len(sys.modules) > modules:
            modules = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(freeze_after_import)


def _import_without_collecting(compile_ahead: bool) -> None:
    """Import torch and Numba with the garbage collector off, since all their objects stay.

    With `compile_ahead`, a first run starts to compile kernels in a second process meanwhile.
    """
    gc.disable()
    try:
        if compile_ahead:
            from ctpddr.kernels.runtime import ahead

            ahead.start_if_cold()
        import ctpddr.reconstruction.reconstructor  # noqa: F401
    finally:
        gc.freeze()
        gc.enable()
