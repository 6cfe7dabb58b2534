"""Running the steps of a solve where the gains are: here, or on a cluster's workers."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

from mne.utils import ProgressBar, logger

from ..._backends._interface import Backend
from ..._backends._numba import NumbaBackend
from ..._cluster import LOSS_ADVICE, LostWorkerError, Place
from ..._methods.base.windowed import NotShardableError
from ..._operator.group_inverse import GroupInverse, group_of, shards_of
from ..._operator.shards import Shards
from ..._parallel import count_cores
from ..._solvers.peers import NO_PEERS, Peers
from ..._utils import warn
from ..convert.outputs import SubjectOutput
from ..read.data import GroupData
from ..request import Request

#: Yields a ``SubjectOutput`` for each subject at hand. All else that it yields is about
#: the whole group, and so the same for all peers.
Steps = Callable[[GroupData, Request, Backend, Peers], Iterator[Any]]


def run_beside_gains(
    steps: Steps, data: GroupData, inv: GroupInverse, request: Request
) -> Generator[Any, None, None]:
    """Yield each item once, even if the steps have to start again."""
    seen: set[Any] = set()
    with closing(_run_anywhere(steps, data, inv, request)) as items:
        for item in items:
            key = item.number if isinstance(item, SubjectOutput) else type(item)
            if key not in seen:
                seen.add(key)
                yield item


def _run_anywhere(
    steps: Steps, data: GroupData, inv: GroupInverse, request: Request
) -> Generator[Any, None, None]:
    shards = shards_of(inv)
    is_shardable = request.method.is_shardable and request.device != "cuda"
    if shards and is_shardable and shards.find_client() is not None:
        logger.info("    Using %d workers of the cluster", len(shards.members))
        try:
            yield from _run_twice_if_lost(steps, data, shards, request)
            return
        except NotShardableError as error:
            logger.info("    Solving in this process: %s", error)
    with NumbaBackend(count_cores(request.n_jobs)) as cpu:
        yield from steps(replace(data, group=group_of(inv)), request, cpu, NO_PEERS)


def _run_twice_if_lost(*arguments: Any) -> Iterator[Any]:
    try:
        yield from _run_on_shards(*arguments)
        return
    except LostWorkerError as error:
        warn(f"{error}, so the solve starts again.")
    try:
        yield from _run_on_shards(*arguments)
    except LostWorkerError as error:
        raise LostWorkerError(f"{error}, for the second time. {LOSS_ADVICE}") from error


def _run_on_shards(
    steps: Steps, data: GroupData, shards: Shards, request: Request
) -> Iterator[Any]:
    request, jobs = replace(request, device="cpu"), []
    for part in map(data.pick, shards.members):  # the workers have the models
        part = replace(part, group=replace(part.group, subjects=[]))
        jobs.append((steps, part, request))
    # Not as a context: that is for MNE's own parallel jobs, and resets the count.
    bar = ProgressBar(len(data.group), mesg="Subjects")
    with closing(shards.run(_run_shard, jobs)) as items:
        for _, item in items:
            bar.update_with_increment_value(isinstance(item, SubjectOutput))
            yield item


def _run_shard(
    place: Place, steps: Steps, data: GroupData, request: Request
) -> Iterator[Any]:
    data = replace(data, group=replace(data.group, subjects=place.part))
    with NumbaBackend(place.n_threads) as cpu:
        for item in steps(data, request, cpu, place.peers):
            if place.index == 0 or isinstance(item, SubjectOutput):
                yield item
