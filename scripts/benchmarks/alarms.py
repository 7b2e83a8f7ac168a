"""How often the checks and repairs trouble a scan that has nothing wrong."""

import contextlib
import io
import json
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ctpddr.cli import main
from ctpddr.phantoms import psnr
from scripts.benchmarks.sound_scans import sound_scan


def run(scan: Path, *flags: str) -> tuple[np.ndarray | None, dict[str, Any]]:
    """The image and the record of the command. A refusal has no image, and is a warning."""
    image = scan.with_name("image.npy")
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        if main([str(scan), "-o", str(image), "--overwrite", "--quiet", *flags]):
            return None, {"warnings": [errors.getvalue().strip()], "repairs": []}
    return np.load(image), json.loads(image.with_suffix(".json").read_text())


def false_alarms(seeds: Sequence[int] = range(200)) -> Iterator[str]:
    """Warnings on sound scans, and the PSNR that repairs cost them"""
    warned, repaired, losses = 0, 0, [0.0]
    with tempfile.TemporaryDirectory() as folder:
        for seed in seeds:
            scan = sound_scan(seed)
            path = scan.save(Path(folder, "scan.npz"))
            image, record = run(path)
            said = record["warnings"] + record["repairs"]
            warned += bool(record["warnings"])
            # Without a repair, both runs solve the same problem.
            if record["repairs"] and image is not None:
                plain = run(path, "--no-repair")[0]
                assert plain is not None
                losses.append(psnr(plain, scan.truth) - psnr(image, scan.truth))
                repaired, said = repaired + 1, [*said, f"It lost {losses[-1]:.2f} dB."]
            if said:
                yield f"{seed}: {scan.label}: {' '.join(said)}"
    yield f"of {len(seeds)} scans, {warned} warned and {repaired} were repaired"
    yield f"the worst loss to a repair was {max(losses):.2f} dB"
