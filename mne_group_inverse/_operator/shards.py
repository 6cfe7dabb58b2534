"""An operator whose gains stay on a cluster's workers, split by subject.

The caller holds the same ``Group``, with empty gains.
"""

import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from mne.utils import logger

from .._dask import (
    LOSS_ADVICE,
    ClusterBackend,
    LostWorkerError,
    Place,
    active_client,
    drop_parts,
    find_parts,
    run_on_parts,
    serve,
)
from .._utils.findings import warn
from .._utils.parallel import check_memory
from .models import MAX_AXES, Group, LeadField, SubjectModel

T = TypeVar("T")

#: Makes some consecutive subjects' models, wherever it is called, as often as needed.
Recipe = Callable[[], list[SubjectModel]]


def split_subjects(n_subjects: int, client: Any) -> list[range]:
    """Give each worker an equal run of subjects."""
    count = min(len(client.nthreads()), n_subjects)
    edges = [n_subjects * k // count for k in range(count + 1)]
    return [range(*pair) for pair in pairwise(edges)]


class Shards:
    """Where the gains are, and how to make them again if they are lost."""

    def __init__(
        self, client: Any, members: list[range], recipes: list[Recipe]
    ) -> None:
        self.members, self._recipes = members, recipes
        self._client, self._owner = client, uuid.uuid4().hex
        self._sensitivities: dict[int, list[float]] = {}
        weakref.finalize(self, drop_parts, client, self._owner).atexit = False

    def find_client(self) -> Any:
        """Get the cluster that holds the gains; if that has closed, the present one."""
        if self._client.status != "running":
            if (client := active_client()) is None:
                return None
            self._client = client
            weakref.finalize(self, drop_parts, client, self._owner).atexit = False
        return self._client

    def build(self) -> list[SubjectModel]:
        """Have the workers make their models, and get them with empty gains."""
        try:
            built = self._place()[1]
        except LostWorkerError as error:
            raise LostWorkerError(
                f"{error} while it made its subjects' gains. {LOSS_ADVICE}"
            ) from error
        return [model for index in sorted(built) for model in built[index]]

    def run(
        self, work: Callable[[Group, ClusterBackend], T], group: Group, n_threads: int
    ) -> T:
        """Do some work with the gains where they are; once more if a worker is lost."""
        parts = []
        for members in self.members:  # a model that two shards share is held twice
            models = [group.subjects[subject] for subject in members]
            copies = {model: copy(model) for model in set(models)}
            parts.append([copies[model] for model in models])
        group = replace(group, subjects=[model for part in parts for model in part])
        known = list(map(list_shared, parts))

        def run() -> T:
            borrower = uuid.uuid4().hex  # owns what the work leaves on the workers
            send = partial(self._send, self._place()[0], borrower)
            try:
                with ClusterBackend(n_threads, known, send) as backend:
                    return work(group, backend)
            finally:
                drop_parts(self._client, borrower)

        try:
            return run()
        except LostWorkerError as error:
            warn(f"{error}, so the solve starts again.")
        try:
            return run()
        except LostWorkerError as error:
            message = f"{error}, for the second time. {LOSS_ADVICE}"
            raise LostWorkerError(message) from error

    def gains(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each subject, its gain, and its lead field's, one at a time."""
        if self.find_client() is None:
            logger.info("The cluster has closed, so the operator is made again here")
            for index, members in enumerate(self.members):
                models = _make_again(self._recipes[index], self._sensitivities[index])
                for subject, model in zip(members, models, strict=True):
                    yield subject, model.known_gain, model.lead_field.gain
            return
        for index, worker in sorted(self._place()[0].items()):
            for position, subject in enumerate(self.members[index]):
                job = {index: (worker, (self._owner, position))}
                found = run_on_parts(self._client, self._owner, _gains, job)
                yield subject, *found[index]

    def fill(self, group: Group) -> Group:
        """Fetch all gains, for work that needs them in one process."""
        distinct = set(group.subjects)
        check_memory(
            sum(4 * len(model.known_gain) * MAX_AXES for model in distinct),
            f"Holding the gains of {len(group)} subjects in this process",
            'Only "champagne", "mwe" and "mtw" leave them on the cluster.',
        )
        gains = ((group.subjects[s], *arrays) for s, *arrays in self.gains())
        return replace(group, subjects=fill_gains(group.subjects, gains))

    def _send(
        self, workers: dict[int, str], borrower: str, requests: dict[int, tuple]
    ) -> dict[int, bytes]:
        jobs = {k: (workers[k], (self._owner, *given)) for k, given in requests.items()}
        return run_on_parts(self._client, borrower, _serve, jobs)

    def _place(self) -> tuple[dict[int, str], dict[int, list[SubjectModel]]]:
        """Find each shard's worker, after making the shards that nobody holds."""
        held = find_parts(self._client, self._owner)
        workers = {index: worker for worker in held for index in held[worker]}
        jobs = {}
        for index, recipe in enumerate(self._recipes):
            if index not in workers:
                workers[index] = min(held, key=lambda worker: len(held[worker]))
                held[workers[index]].append(index)
                jobs[index] = workers[index], (recipe, self._sensitivities.get(index))
        if jobs and self._sensitivities:
            logger.info("Making %d shards of the operator again", len(jobs))
        built = run_on_parts(self._client, self._owner, _build, jobs)
        for index, models in built.items():
            self._sensitivities.setdefault(index, [m.sensitivity for m in models])
        return workers, built


def list_shared(models: list[SubjectModel]) -> list[Any]:
    """List what a shard's worker and the caller both have, so that it is never sent."""
    return [part for one in models for part in (one, one.sensors, one.sources)]


def fill_gains(empty: list[SubjectModel], gains: Iterable[tuple]) -> list[SubjectModel]:
    """Fill empty models, given each with its gain, and its lead field's."""
    leads: dict[LeadField, LeadField] = {}
    models: dict[SubjectModel, SubjectModel] = {}
    for model, gain, raw in gains:
        if model.lead_field not in leads:
            leads[model.lead_field] = replace(model.lead_field, gain=raw)
        models[model] = replace(
            model, known_gain=gain, lead_field=leads[model.lead_field]
        )
    return [models[model] for model in empty]


def _make_again(
    recipe: Recipe, sensitivities: list[float] | None
) -> list[SubjectModel]:
    models = recipe()
    found = [model.sensitivity for model in models]
    if sensitivities and not np.allclose(found, sensitivities, rtol=1e-5, atol=0):
        raise ValueError(
            "The forwards have changed since the operator was made, and the cluster no "
            "longer holds its gains. Call make_group_inverse again."
        )
    return models


def _build(
    place: Place, recipe: Recipe, sensitivities: list[float] | None
) -> list[SubjectModel]:
    place.held[place.index] = models = _make_again(recipe, sensitivities)
    return [SubjectModel(**model.summary()) for model in models]


def _serve(place: Place, owner: str, alive: list[int], request: bytes) -> bytes:
    shared = list_shared(place.part_of(owner))
    objects = place.held.setdefault(place.index, dict(enumerate(shared)))
    return serve(objects, place.backend, alive, request)


def _gains(place: Place, owner: str, position: int) -> tuple[np.ndarray, np.ndarray]:
    model = place.part_of(owner)[position]
    return model.known_gain, model.lead_field.gain
