"""Carry out a request."""

import os
import warnings
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path

from ctpddr.cli import summary
from ctpddr.cli.console import Console
from ctpddr.cli.request import Request
from ctpddr.errors import InputError
from ctpddr.io.folders import SUBFOLDER
from ctpddr.io.output import Output
from ctpddr.pipeline import naming
from ctpddr.pipeline.plan import Job
from ctpddr.pipeline.runner import Pool, explain, run_jobs
from ctpddr.pipeline.simulation import simulate
from ctpddr.pipeline.solving import mute_max_iter, reconstructor


class UsageError(InputError):
    """Wrong usage that shows only once the inputs have been looked at."""


def run(request: Request) -> int:
    """Do the work, print about it, and return the exit status."""
    console = Console(request.quiet)
    try:
        with closing(console), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
            mute_max_iter()
            return _run(request, console)
    except BrokenPipeError:
        raise
    except Exception as error:
        console.error(explain(error))
        return 2 if isinstance(error, UsageError) else 1


def _run(request: Request, console: Console) -> int:
    places, passed, failures = _find(request)
    sources = list(places)
    jobs = [_phantom_job(request)] if request.phantom else _scan_jobs(request, places)
    for label, why in failures:
        console.error(f"{label}: {why}")
    outcomes = []
    if jobs:
        console.expect(jobs, request.settings.diagnose)
        with _pool(request, console) as pool:
            outcomes = run_jobs(jobs, request.settings, pool, console)
    console.close()
    if len(request.inputs) > 1 or (sources and sources != request.inputs):
        console.say(summary.tally(outcomes, failures, passed))
    failed = failures or any(outcome.error for outcome in outcomes)
    return 1 if failed or (request.strict and console.warned) else 0


def _phantom_job(request: Request) -> Job:
    settings = request.settings
    try:
        simulation = simulate(str(request.phantom), request.noise, settings)
        if not settings.compare:
            reconstructor(simulation.geometry, settings.solver)  # checks the solver's options
    except InputError as error:
        raise UsageError(error) from None
    output = _lone_output(request, simulation.name + _ending(request))
    return Job(simulation, output, simulation.title)


def _scan_jobs(request: Request, places: dict[Path, Path]) -> list[Job]:
    sources = list(places)
    compare, lone = request.settings.one_slice, len(request.inputs) == 1
    if compare and len(sources) > 1:
        raise UsageError("--method all and --sweep work on one scan; name one file")
    if request.file and len(sources) > 1:
        raise UsageError(f"there are {len(sources)} scans; give -o a folder, and --format")
    stem = naming.default_name(request.inputs[0])
    named = lone and sources == request.inputs and not request.folder
    if sources and (compare or request.file or named):
        output = _lone_output(
            request, naming.stem_of(sources[0]) + _ending(request) if compare else stem
        )
        return [Job(naming.absolute(sources[0]), output, str(sources[0]), not request.file)]
    return naming.mirror(places, request.folder or Path(stem if lone else "images"), request.suffix)


def _ending(request: Request) -> str:
    return "_all" * request.settings.compare + "_sweep" * request.settings.sweep


def _pool(request: Request, console: Console) -> AbstractContextManager[Pool]:
    if not (request.workers or request.scheduler):
        return nullcontext(Pool())
    from ctpddr.pipeline.cluster import connect

    return connect(request.workers, request.scheduler, console.note)


def _find(
    request: Request,
) -> tuple[dict[Path, Path], list[tuple[Path, str]], list[tuple[str, str]]]:
    """The scans, what was passed over, and the inputs that cannot be used.

    Each scan maps to the folder in which it lies within its input, if that is to be mirrored.
    """
    places: dict[Path, Path] = {}
    passed, failures = [], []
    for path in request.inputs:
        try:
            if not os.path.exists(path):
                raise InputError("no such file or folder; check the path")
            found, others, failed = [path], list[tuple[Path, str]](), list[tuple[Path, Exception]]()
            if path.is_dir() and request.recursive:
                found, others, failed = naming.list_tree(path, request.settings.scan)
            elif path.is_dir():
                found, others = naming.list_inputs(path, request.settings.scan)
            passed += others
            failures += [(str(folder), explain(error)) for folder, error in failed]
            for scan in found:
                places.setdefault(
                    scan, scan.relative_to(path).parent if request.recursive else Path()
                )
            if not found and not failed:
                hint = "say --recursive, " * (SUBFOLDER in dict(others).values())
                raise InputError(f"it holds no scans; {hint}name a scan, or a folder that has some")
        except (InputError, OSError) as error:
            failures.append((str(path), explain(error)))
    return places, passed, failures


def _lone_output(request: Request, stem: str) -> Output:
    return Output(
        naming.absolute(request.file or (request.folder or Path()) / (stem + request.suffix))
    )
