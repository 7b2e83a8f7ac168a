"""Carry out a request."""

import os
import warnings
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from ctpddr.batch import naming
from ctpddr.batch.output import Output
from ctpddr.batch.runner import Pool, explain, run_jobs
from ctpddr.batch.solving import mute_max_iter, reconstructor
from ctpddr.batch.tasks import Job
from ctpddr.cli import summary
from ctpddr.cli.console import Console
from ctpddr.cli.request import Request
from ctpddr.errors import InputError


class UsageError(InputError):
    """Wrong usage that shows only once the inputs have been looked at."""


def run(request: Request) -> int:
    """Do the work, print about it, and return the exit status."""
    console = Console(request.quiet)
    try:
        with console, warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
            mute_max_iter()
            if request.phantom or request.settings.solver.method == "all":
                return _study(request, console)
            return _scans(request, console)
    except BrokenPipeError:
        raise
    except Exception as error:
        console.error(explain(error))
        return 2 if isinstance(error, UsageError) else 1


def _study(request: Request, console: Console) -> int:
    from ctpddr.batch import studies, subjects

    settings = request.settings
    every_method = settings.solver.method == "all"
    tag = "_all" if every_method else ""
    if request.phantom:
        output = _lone_output(request, request.phantom + tag)
        try:
            subject = subjects.simulate(request.phantom, request.noise, settings, output)
            if not every_method:
                reconstructor(subject.geometry, settings.solver)  # checks the solver's options
        except InputError as error:
            raise UsageError(error) from None
    else:
        sources, _, failures = _find(request)
        if failures:
            raise InputError(": ".join(failures[0]))
        if len(sources) > 1:
            raise UsageError("--method all compares the methods on one scan; name one file")
        output = _lone_output(request, naming.stem_of(sources[0]) + tag)
        job = Job(naming.absolute(sources[0]), output, str(sources[0]))
        try:
            subject = subjects.middle_slice(job, settings)
        except InputError as error:
            raise InputError(f"{job.label}: {error}") from None
    study = studies.compare_methods if every_method else studies.reconstruct_phantom
    record = study(subject, settings, console.track(subject.title))
    console.stop()
    console.say(summary.describe(subject.title, record, output))
    console.report(record)
    return 0


def _scans(request: Request, console: Console) -> int:
    first = request.inputs[0]
    lone = len(request.inputs) == 1
    sources, passed, failures = _find(request)
    if request.file and len(sources) > 1:
        raise UsageError(f"there are {len(sources)} scans; give -o a folder, and --format")
    if sources and (request.file or (sources == request.inputs and lone and not request.folder)):
        output = _lone_output(request, naming.default_name(first))
        jobs = [Job(naming.absolute(sources[0]), output, str(sources[0]))]
    else:
        folder = request.folder or Path(naming.default_name(first) if lone else "images")
        jobs = naming.assign(sources, folder, request.suffix)
    for label, why in failures:
        console.error(f"{label}: {why}")
    outcomes = []
    if jobs:
        console.expect(jobs, request.settings.diagnose)
        with _pool(request, console) as pool:
            outcomes = run_jobs(jobs, request.settings, pool, console)
    console.stop()
    if not lone or (sources and sources != request.inputs):
        console.say(summary.tally(outcomes, failures, passed))
    return 1 if failures or any(outcome.error for outcome in outcomes) else 0


def _pool(request: Request, console: Console) -> AbstractContextManager[Pool]:
    if not (request.workers or request.scheduler):
        return nullcontext(Pool())
    from ctpddr.batch.cluster import connect

    return connect(request.workers, request.scheduler, console.note)


def _find(request: Request) -> tuple[list[Path], list[tuple[Path, str]], list[tuple[str, str]]]:
    """The scans among the inputs, what was passed over, and the inputs that cannot be used."""
    sources, passed, failures = [], [], []
    for path in request.inputs:
        try:
            if not os.path.exists(path):
                raise InputError("no such file or folder; check the path")
            found = [path]
            if path.is_dir():
                found, others = naming.list_inputs(path, request.settings.scan)
                passed += others
            sources += found
            if not found:
                raise InputError("it holds no scans; name a scan, or a folder that has some")
        except (InputError, OSError) as error:
            failures.append((str(path), explain(error)))
    return sources, passed, failures


def _lone_output(request: Request, stem: str) -> Output:
    return Output(
        naming.absolute(request.file or (request.folder or Path()) / (stem + request.suffix))
    )
