"""Runs on one `Subject`. They are short, so they are always computed afresh."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from ctpddr.batch import record, solving
from ctpddr.batch.record import Record
from ctpddr.batch.settings import Settings
from ctpddr.batch.subjects import Subject
from ctpddr.choices import METHODS
from ctpddr.errors import InputError
from ctpddr.phantoms import psnr
from ctpddr.plots.previews import save_phantom_figure

_PAUSE = 0.2


def reconstruct_phantom(subject: Subject, settings: Settings, watch: solving.Watcher) -> Record:
    """Solve, and write the image, the six-panel figure and the record."""
    assert subject.truth is not None
    solver, geometry, sinogram = settings.solver, subject.geometry, subject.sinogram
    with _claimed(subject, settings):
        result = solving.solve(geometry, solver, sinogram, watch=watch)
        plain = solving.solve(geometry, replace(solver, method="fbp", steps="auto"), sinogram)
        image, fbp = solving.to_numpy(result.image), solving.to_numpy(plain.image)
        whole = subject.head | record.merge_results([record.describe_result(result, 1)], False)
        whole |= {"psnr": psnr(image, subject.truth), "fbp_psnr": psnr(fbp, subject.truth)}
        draw = partial(
            save_phantom_figure,
            heading=subject.title,
            truth=subject.truth,
            sinogram=sinogram,
            fbp=(f"FBP: {whole['fbp_psnr']:.1f} dB", fbp),
            result=(f"{result.method}: {whole['psnr']:.1f} dB", image),
            pairs=result.history.projections,
            distance=result.history.distance,
            tol=solver.tol,
        )
        return _write(subject, settings, whole, image, draw)


def compare_methods(subject: Subject, settings: Settings, watch: solving.Watcher) -> Record:
    """Solve with every method, and write their images as a stack, the figure and the record."""
    from ctpddr.batch import compare

    solver = settings.solver

    def advance(method: str, progress: Any) -> None:
        watch((METHODS.index(method) + solving.share_done(progress, solver)) / len(METHODS))

    with _claimed(subject, settings):
        trials = compare.compare(
            {
                method: partial(
                    solving.reconstructor, subject.geometry, replace(solver, method=method)
                )
                for method in METHODS
            },
            solving.on_device(subject.sinogram, solver.device),
            weights=solving.on_device(subject.weights, solver.device),
            truth=subject.truth,
            watch=advance,
        )
        solved = [trial for trial in trials if trial.result is not None]
        if not solved:
            raise InputError(trials[0].failure)
        blocks = [record.describe_result(trial.result, 1) for trial in solved]
        whole = record.merge_results(blocks, True) | {
            "method": "all",
            "projector": [trial.result.projector for trial in solved],
            "seconds": math.fsum(trial.seconds for trial in solved),
            "methods": [trial.name for trial in solved],
            "comparison": [trial.row() for trial in trials],
        }
        whole["masked_rays"] = subject.head.get("masked_rays", 0)
        images = np.stack([subject.crop(solving.to_numpy(t.result.image)) for t in solved])
        draw = partial(
            compare.save_figure,
            heading=subject.title,
            trials=trials,
            truth=subject.truth,
            crop=subject.crop,
        )
        mismatched = replace(settings, solver=replace(solver, method="pddr-mismatched"))
        return _write(subject, mismatched, subject.head | whole, images, draw)


@contextmanager
def _claimed(subject: Subject, settings: Settings) -> Iterator[None]:
    output = subject.output
    while not (lock := output.lock()):
        time.sleep(_PAUSE)
    try:
        output.check(subject.head["input"], subject.inputs, settings.overwrite)
        yield
    finally:
        output.unlock(lock)


def _write(
    subject: Subject,
    settings: Settings,
    whole: Record,
    images: np.ndarray,
    draw: Callable[[BinaryIO], None],
) -> Record:
    output = subject.output
    if settings.diagnose:
        whole["diagnosis"] = solving.diagnose(
            subject.geometry, settings.solver, subject.sinogram, subject.weights
        )
    staged = output.stage_image(images.shape, images.reshape(-1, *images.shape[-2:]))
    staged |= output.stage_preview(draw)
    return output.publish(whole | {"shape": images.shape}, staged)
