"""What a record says: what was done, to what, and how to do it again."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import ctpddr
from ctpddr.geometry import Geometry
from ctpddr.io.record import FORMAT_VERSION, Record, plain
from ctpddr.io.storage import digest, relative
from ctpddr.pipeline.settings import Settings, as_flags, without_defaults


def content_digest(sources: Sequence[Path]) -> str:
    """One file's SHA-256, or for several that of their digests in the order of their names."""
    digests = [digest(path) for path in sorted(set(sources), key=lambda path: (path.name, path))]
    return digests[0] if len(digests) == 1 else _text_digest("".join(digests))


def fingerprint(content: str, settings: Settings, slices: range) -> str:
    """What decides whether earlier work is still valid. Its definition is part of the format.

    It leaves out paths, times, the version and the device, and options at their default, so that
    adding an option to the program changes no fingerprint.
    """
    options = without_defaults(settings.options()) | {"slices": [slices.start, slices.stop]}
    options.pop("device", None)
    for name, text in settings.files().items():
        options[name] = digest(Path(text)) if Path(text).is_file() else Path(text).name
    return _text_digest(json.dumps([content, options], sort_keys=True))


def describe_run(source: Record, settings: Settings, geometry: Geometry, image: Path) -> Record:
    """The part of a record that is known before solving. `source` is its "input"."""
    folder = image.parent
    options = settings.options() | {k: relative(v, folder) for k, v in settings.files().items()}
    words = [source["path"]] if "path" in source else [f"--{k}={v}" for k, v in source.items()]
    return {
        "format_version": FORMAT_VERSION,
        "program": "ctpddr",
        "version": ctpddr.__version__,
        "command": ["ctpddr", *words, *as_flags(options), f"--output={image.name}"],
        "input": source,
        "settings": options,
        "geometry": geometry.record(),
        "prior": settings.solver.prior,
        "center": geometry.center,
        "files": {},
    }


def describe_result(result: Any, slices: int) -> Record:
    """What a `Result` for so many slices says, with one entry a slice under "per_slice"."""
    values = {
        "tv": [float(str(tv)) for tv in np.ravel(result.tv).astype(np.float32)],  # no false digits
        "converged": result.converged,
        "distance": result.distance,
        "iterations": result.slice_iterations,
        "misfit": result.misfit,
    }
    names = ("method", "projector", "l2", "epsilon", "certified", "projections", "seconds")
    facts = {name: getattr(result, name) for name in names}
    return plain(facts | {"per_slice": {k: np.resize(v, slices) for k, v in values.items()}})


def merge_results(chunks: Sequence[Record], is_stack: bool) -> Record:
    """Join the `describe_result` of consecutive chunks."""
    first = chunks[0]
    each = {k: [x for b in chunks for x in b["per_slice"][k]] for k in first["per_slice"]}
    squares = [chunk["squares"] for chunk in chunks if "squares" in chunk]  # of a volume's slabs
    return {k: v for k, v in first.items() if k not in ("squares", "errors")} | {
        "tv": each["tv"] if is_stack else each["tv"][0],
        "misfit": float(misfit(*np.sum(squares, axis=0))) if squares else max(each["misfit"]),
        "converged": all(each["converged"]),
        "certified": all(chunk["certified"] for chunk in chunks),
        "iterations": max(each["iterations"]),
        "projections": max(chunk["projections"] for chunk in chunks),
        "seconds": sum(chunk["seconds"] for chunk in chunks),
        "masked_rays": sum(chunk.get("masked_rays", 0) for chunk in chunks),
        "per_slice": each,
    }


def misfit(residual: Any, data: Any) -> Any:
    """From weighted sums of squares. It is 0 where the data is."""
    return np.sqrt(residual / np.where(data > 0, data, np.inf))


def _text_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
