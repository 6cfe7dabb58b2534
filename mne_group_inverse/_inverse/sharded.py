"""One joint solve, on the workers that hold an operator's shards."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from mne.utils import ProgressBar, logger

from .._backends import NumbaBackend
from .._cluster import LOSS_ADVICE, LostWorkerError, Place
from .._methods import Fit, Problem, run_method
from .._operator import Group, Shards
from .._utils import warn
from .evokeds import Findings, GroupData, calibrate
from .outputs import Outputs
from .request import Request
from .subject_output import SubjectOutput, convert_fits


def solve_on_shards(data: GroupData, shards: Shards, request: Request) -> Outputs:
    """Solve the data of an outline, and once more if a worker is lost."""
    logger.info("    Using %d workers of the cluster", len(shards.members))
    try:
        return Outputs(data.nested, data.group, request, _run(data, shards, request))
    except LostWorkerError as error:
        warn(f"{error}, so the solve starts again.")
    try:
        return Outputs(data.nested, data.group, request, _run(data, shards, request))
    except LostWorkerError as error:
        raise LostWorkerError(f"{error}, for the second time. {LOSS_ADVICE}") from error


def _run(
    data: GroupData, shards: Shards, request: Request
) -> Iterator[SubjectOutput | Fit]:
    arguments = [
        (
            replace(data.group.pick(members), subjects=[]),
            [data.nested.items[s] for s in members],
            request,
        )
        for members in shards.members
    ]
    findings: dict[int, list[Findings]] = {}
    fits: dict[int, Fit] = {}
    with (
        closing(shards.run(_solve_shard, arguments)) as items,
        ProgressBar(len(data.group), mesg="Subjects") as bar,
    ):
        for index, item in items:
            if isinstance(item, SubjectOutput):
                bar.update_with_increment_value(1)
                yield item
            elif isinstance(item, Fit):
                fits[index] = item
            else:
                findings[index] = item
                if len(findings) == len(arguments):
                    data.report([own for k in sorted(findings) for own in findings[k]])
    # All shards agree on what belongs to the group.
    ordered = [fits[index] for index in sorted(fits)]
    energies = [fit.free_energy for fit in ordered if fit.free_energy is not None]
    yield replace(
        ordered[0],
        noise_scale=np.concatenate([fit.noise_scale for fit in ordered]),
        free_energy=sum(energies) if energies else None,
    )


def _solve_shard(
    place: Place, group: Group, evokeds: list, request: Request
) -> Iterator[Any]:
    group = replace(group, subjects=place.held[place.index])
    pairs = zip(group.subjects, evokeds, strict=True)
    arrays = [list(map(model.read_evoked, conditions)) for model, conditions in pairs]
    with NumbaBackend(place.n_threads) as backend:
        inputs, findings = calibrate(backend, group, evokeds, arrays, place.peers)
        yield findings
        problem = Problem(
            inputs.group, inputs.recordings, backend, request.is_detailed, place.peers
        )
        fits = run_method(request.method, problem, request.window, request.params)
        yield from convert_fits(inputs, evokeds, request, problem, fits)
