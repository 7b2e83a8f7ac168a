"""What the user sees during a run. Results go to stdout; progress and errors go to stderr."""

import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

from ctpddr.cli import summary
from ctpddr.io.record import Record
from ctpddr.pipeline.plan import Job
from ctpddr.pipeline.runner import Outcome
from ctpddr.pipeline.verdict import warnings_of

_LINE_SECONDS = 30.0


class ProgressMeter:
    """The share of a run that is done, and the time left at the pace of the work done so far."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.done = 0.0
        self._clock = clock
        self._worked = 0.0
        self._since: float | None = None

    def advance(self, share: float, *, earlier: bool = False) -> None:
        """Count a share of the whole. Work from `earlier` says nothing about the pace."""
        self.done = min(1.0, self.done + share)
        if self._since is None:  # start-up is over
            self._since = self._clock()
        elif not earlier:
            self._worked += share

    def time_left(self) -> str:
        """H:MM:SS left, or nothing before there is a pace."""
        if self._since is None or self._worked <= 0:
            return ""
        left = round((self._clock() - self._since) * (1 - self.done) / self._worked)
        return f"{left // 3600}:{left // 60 % 60:02}:{left % 60:02} left"


class Console:
    """A bar on a terminal, and elsewhere a plain line now and then. It is a `runner.Listener`."""

    def __init__(self, quiet: bool) -> None:
        self._quiet, self._diagnose = quiet, False
        self._meter = ProgressMeter()
        self._weights: dict[Job, float] = {}
        self._shares: dict[Job, float] = {}
        self.warned: set[str] = set()
        self._bar: Any = None
        self._last_line = time.monotonic()

    def expect(self, jobs: Sequence[Job], diagnose: bool) -> None:
        """Show the progress of these jobs, each weighted by the size of its input."""
        sizes = Counter(
            {job: _size(job.source) if isinstance(job.source, Path) else 1 for job in jobs}
        )
        total = sizes.total()
        self._weights = {job: size / total for job, size in sizes.items()}
        self._shares = dict.fromkeys(jobs, 0.0)
        self._diagnose = diagnose
        self._start(jobs[0].source.name)

    def advance(self, job: Job, share: float, *, earlier: bool = False) -> None:
        """A further `share` of `job` is done."""
        self._shares[job] += share
        self._meter.advance(share * self._weights[job], earlier=earlier)
        count = len(self._weights)
        ended = f"[{count - len(self._shares)}/{count}] " if count > 1 else ""
        self._show(ended + job.source.name)

    def end(self, outcome: Outcome) -> None:
        """Say how a job ended."""
        job, record = outcome.job, outcome.record
        self.advance(job, 1 - self._shares[job], earlier=True)
        del self._shares[job]
        if record is None:
            self.error(f"{job.label}: {outcome.error}")
            return
        if not outcome.skipped:
            self.say(summary.describe(job.label, record, job.output, outcome.resumed))
        elif len(self._weights) == 1:
            image = summary.shown(job.output.image)
            self.say(f"{job.label}: skipped, {image} is up to date (--overwrite redoes it)")
        self._report(record, job.label)

    def _report(self, record: Record, label: str) -> None:
        """Print what even a quiet run must: the diagnosis, and any doubt about the image."""
        if self._diagnose and (diagnosis := record.get("diagnosis")):
            subject = f" of {label}, slice {diagnosis['slice']}" if "slice" in diagnosis else ""
            if "slices" in diagnosis:
                subject = " of {}, slices {}:{}".format(label, *diagnosis["slices"])
            self._write(f"Diagnosis{subject}\n{diagnosis['report']}", sys.stdout)
        for text in warnings_of(record):
            self.warn(f"{label}: {text}")

    def say(self, text: str) -> None:
        """Print a result."""
        if not self._quiet:
            self._write(text, sys.stdout)

    def note(self, text: str) -> None:
        """Print a remark that even a quiet run makes."""
        self._write(f"ctpddr: {text}", sys.stderr)

    def warn(self, text: str) -> None:
        """Print a warning, once."""
        if text not in self.warned:
            self.warned.add(text)
            self.note(f"warning: {' '.join(text.split())}")

    def error(self, text: str) -> None:
        """Print an error."""
        self.note(f"error: {text}")

    def close(self) -> None:
        """Take the bar away."""
        if self._bar:
            self._bar.stop()
            self._bar = None

    def _start(self, title: str) -> None:
        if self._quiet or not sys.stderr.isatty() or os.environ.get("TERM") == "dumb":
            return
        from rich import console, progress

        self._bar = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[left]}"),
            console=console.Console(stderr=True, soft_wrap=True),
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
            refresh_per_second=5,
        )
        self._bar.add_task(_printable(title, sys.stderr), total=1.0, left="")
        self._bar.start()

    def _show(self, title: str) -> None:
        done, left = self._meter.done, self._meter.time_left()
        if self._bar:
            title = _printable(title, sys.stderr)
            self._bar.update(self._bar.task_ids[0], description=title, completed=done, left=left)
        elif not self._quiet and left and time.monotonic() - self._last_line >= _LINE_SECONDS:
            self._last_line = time.monotonic()
            self._write(f"{title}: {done:.0%}, {left}", sys.stderr)

    def _write(self, text: str, stream: TextIO) -> None:
        stream.write(_printable(text, stream) + "\n")
        stream.flush()


def _printable(text: str, stream: TextIO) -> str:
    """`text` without control codes, and with nothing that the stream cannot encode."""
    encoding = stream.encoding or "utf-8"
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _size(path: Path) -> int:
    with suppress(OSError):
        files = [p for p in path.rglob("*") if p.is_file()] if path.is_dir() else [path]
        return max(1, sum(file.stat().st_size for file in files))
    return 1
