"""The record NAME.json: what was done, to what, and how to do it again."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import ctpddr
from ctpddr.batch.settings import Settings, as_flags, without_defaults
from ctpddr.batch.storage import digest, relative
from ctpddr.errors import InputError
from ctpddr.geometry import FanBeam, Geometry

FORMAT_VERSION = 1
Record = dict[str, Any]


def load(path: Path) -> Record | None:
    """The record in `path`, or None if there is no such file or it holds something else.

    Raises:
        InputError: The record is of a newer format.
    """
    try:
        record = json.loads(path.read_bytes()) if path.is_file() else None
    except (OSError, ValueError, RecursionError):
        return None
    if not isinstance(record, dict) or record.get("program") != "ctpddr":
        return None
    version = record.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path.name} has format_version {version}, and this ctpddr reads up to "
            f"{FORMAT_VERSION}; upgrade ctpddr, choose another -o, or pass --overwrite"
        )
    whole = all(isinstance(record.get(key), dict) for key in ("input", "files"))
    return record if whole and version == FORMAT_VERSION else None


def encode(record: Mapping[str, Any]) -> bytes:
    """Strict JSON with one line for each key. NaN and infinity become null."""
    lines = (f" {json.dumps(key)}: {json.dumps(plain(value))}" for key, value in record.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def plain(value: Any) -> Any:
    """`value` in the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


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


def describe_run(
    source: Record, words: list[str], settings: Settings, geometry: Geometry, image: Path
) -> Record:
    """The part of a record that is known before solving. `words` name the input as arguments."""
    folder = image.parent
    options = settings.options() | {k: relative(v, folder) for k, v in settings.files().items()}
    names = ["size", "bins", "bin_width", "pixel_size", "center"]
    names += ["source_to_axis", "source_to_detector"] if isinstance(geometry, FanBeam) else []
    return {
        "format_version": FORMAT_VERSION,
        "program": "ctpddr",
        "version": ctpddr.__version__,
        "command": ["ctpddr", *words, *as_flags(options), f"--output={image.name}"],
        "input": source,
        "settings": options,
        "geometry": {"type": type(geometry).__name__}
        | {name: getattr(geometry, name) for name in (*names, "angles")},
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
    }
    names = ("method", "projector", "l2", "epsilon", "certified", "projections", "seconds")
    facts = {name: getattr(result, name) for name in names}
    return plain(facts | {"per_slice": {k: np.resize(v, slices) for k, v in values.items()}})


def merge_results(blocks: Sequence[Record], is_stack: bool) -> Record:
    """Join the `describe_result` of consecutive blocks."""
    first = blocks[0]
    each = {k: [x for b in blocks for x in b["per_slice"][k]] for k in first["per_slice"]}
    return {
        "tv": each["tv"] if is_stack else each["tv"][0],
        "converged": all(each["converged"]),
        "certified": all(block["certified"] for block in blocks),
        **{name: first[name] for name in ("method", "projector", "l2", "epsilon")},
        "iterations": max(each["iterations"]),
        "projections": max(block["projections"] for block in blocks),
        "seconds": sum(block["seconds"] for block in blocks),
        "masked_rays": sum(block.get("masked_rays", 0) for block in blocks),
        "per_slice": each,
    }


def _text_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
