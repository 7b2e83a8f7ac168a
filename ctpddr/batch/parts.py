"""The finished blocks of an unfinished stack, one file each."""

import json
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctpddr.batch.record import Record, encode, load
from ctpddr.batch.storage import atomically

_DAMAGE = (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Parts:
    """A folder with plan.json, the record so far, and START-STOP.npz for each finished block."""

    folder: Path

    def plan(self) -> Record | None:
        """What the run that began this folder had decided."""
        return load(self.folder / "plan.json")

    def begin(self, plan: Record) -> None:
        """Start afresh."""
        self.folder.mkdir(exist_ok=True)
        for path in self.folder.glob("*.npz"):
            path.unlink()
        with atomically(self.folder / "plan.json") as file:
            file.write(encode(plan))

    def save(self, block: range, images: np.ndarray, facts: Record) -> None:
        """Keep the (slices, H, W) images of a block, with what its result said."""
        with atomically(self._path(block)) as file:
            np.savez(file, images=images, facts=np.frombuffer(encode(facts), np.uint8))

    def images(self, block: range) -> np.ndarray:
        """The images that `save` kept. Reading them verifies their checksum."""
        with open(self._path(block), "rb") as file, np.load(file) as part:
            return part["images"]

    def facts(self, block: range) -> Record:
        """The facts that `save` kept."""
        with open(self._path(block), "rb") as file, np.load(file) as part:
            return json.loads(part["facts"].tobytes())

    def divide(
        self, slices: range, size: tuple[int, int], step: int
    ) -> tuple[list[range], list[range]]:
        """Cover `slices` with the sound blocks that are here and new ones of up to `step` slices.

        New blocks lie on a fixed grid, so a resumed run solves the same batches as an
        undisturbed one.
        """
        names = (re.fullmatch(r"(\d+)-(\d+)\.npz", path.name) for path in self.folder.iterdir())
        stops = {int(match[1]): int(match[2]) for match in names if match}
        done: list[range] = []
        missing: list[range] = []
        start = slices.start
        while start < slices.stop:
            block = range(start, min(stops.get(start, start), slices.stop))
            if block and self._is_sound(block, size):
                done.append(block)
            else:
                on_grid = min(start + step - (start - slices.start) % step, slices.stop)
                stop = next((k for k in range(start + 1, on_grid) if k in stops), on_grid)
                missing.append(block := range(start, stop))
            start = block.stop
        return done, missing

    def _is_sound(self, block: range, size: tuple[int, int]) -> bool:
        try:
            return self.images(block).shape == (len(block), *size) and bool(self.facts(block))
        except _DAMAGE:
            return False

    def _path(self, block: range) -> Path:
        return self.folder / f"{block.start}-{block.stop}.npz"
