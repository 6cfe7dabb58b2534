"""Leaving the gains on a Dask cluster's workers, and sending functions to them.

A solve runs in the caller, as it does without a cluster. Only its ``map`` and ``sum``
over subjects differ: each subject's call runs on the worker that holds its gains.

Calls run in a thread of that worker, which the caller polls. Dask's tasks would move
the gains to any idle worker, and a scheduler counts its actors' calls as idle time.
"""

import asyncio
import io
import math
import os
import pickle
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import mne
import numpy as np
from joblib.parallel import get_active_backend

from ._backends.cpu import NumbaBackend
from ._backends.interface import Gain, Resident, add_up
from ._utils.parallel import limit_process, wait_for_workers

T = TypeVar("T")


class ClusterBackend(NumbaBackend):
    """The CPU's backend, for subjects whose gains are in other processes.

    Parameters
    ----------
    n_threads : int
        For the work in this process.
    parts : list of list
        For each part of the operator, the objects that its worker has too.
    send : callable
        Has ``serve`` answer a request for each of some parts, by their index.
    """

    runs_jobs = False

    def __init__(
        self,
        n_threads: int,
        parts: Sequence[Sequence[Any]],
        send: Callable[[dict[int, tuple]], dict[int, bytes]],
    ) -> None:
        super().__init__(n_threads)
        self._parts, self._send, self._lock = parts, send, threading.Lock()
        self._known = [WeakValueDictionary(enumerate(part)) for part in parts]

    def map(self, function: Callable[..., T], *iterables: Iterable[Any]) -> Iterator[T]:
        jobs = list(zip(*iterables, strict=True))
        if not jobs or _find_resident(jobs[0]) is None:
            return super().map(function, *zip(*jobs, strict=True))
        results: dict[int, T] = {}
        for numbers, found in self._run(partial(_map_part, function), jobs):
            results.update(zip(numbers, found, strict=True))
        return (results.pop(number) for number in range(len(jobs)))

    def sum(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Any:
        parts = self._run(partial(_sum_part, function), items)
        return add_up(total for _, total in parts)

    def check_memory(self, sizes: Iterable[tuple[Any, float]], *texts: str) -> None:
        self._run(partial(_check_part, texts), list(sizes))

    def upload_gains(self, gains: Sequence[Gain]) -> Any:
        return list(gains)

    def gather_gains(
        self, gains: Any, sources: np.ndarray, shape: tuple[int, int]
    ) -> np.ndarray:
        return np.stack(list(self.map(partial(_gather, shape), gains, sources)))

    def correlate(self, gains: Any, fields: np.ndarray, n_rows: int) -> np.ndarray:
        return np.stack(list(self.map(partial(_correlate, n_rows), gains, fields)))

    def predict(
        self, gains: Any, currents: np.ndarray, scales: np.ndarray, n_channels: int
    ) -> np.ndarray:
        active = list(map(np.flatnonzero, scales))
        values = (
            of_subject[sources] * factors[sources, None, None]
            for of_subject, factors, sources in zip(
                currents, scales, active, strict=True
            )
        )
        fields = self.map(partial(_predict, n_channels), gains, active, values)
        return np.stack(list(fields))

    def _run(
        self, work: Callable[[list, NumbaBackend], T], jobs: Sequence[Any]
    ) -> list[tuple[list[int], T]]:
        """Have each part work on its own jobs; also tell which those were."""
        with self._lock:
            known = [dict(part.items()) for part in self._known]  # keeps them alive
            homes = {id(x): k for k, part in enumerate(known) for x in part.values()}
            numbers: dict[int, list[int]] = {}
            for number, job in enumerate(jobs):
                numbers.setdefault(homes[id(_find_resident(job))], []).append(number)
            requests = {}
            for index, picks in numbers.items():
                request = work, [jobs[number] for number in picks]
                pickled = _Pickler(known[index]).dumps(request)
                requests[index] = list(known[index]), pickled
            replies, found = self._send(requests), []
            for index in sorted(numbers):
                reply = _Unpickler(replies.pop(index), known[index]).load()
                self._known[index].update(known[index])
                found.append((numbers[index], reply))
            return found


def serve(
    objects: dict[int, Any], backend: NumbaBackend, alive: list[int], request: bytes
) -> bytes:
    """Answer a ``ClusterBackend``, and forget the objects that it has let go."""
    for key in objects.keys() - alive:
        del objects[key]
    work, jobs = _Unpickler(request, objects).load()
    return _Pickler(objects, keeps_new=True).dumps(work(jobs, backend))


def _map_part(function: Callable[..., T], jobs: list, cpu: NumbaBackend) -> list[T]:
    return list(cpu.map(function, *zip(*jobs, strict=True)))


def _sum_part(function: Callable[[Any], Any], items: list, cpu: NumbaBackend) -> Any:
    return cpu.sum(function, items)


def _check_part(texts: tuple[str, ...], sizes: list, cpu: NumbaBackend) -> None:
    cpu.check_memory(sizes, *texts)


def _gather(shape: tuple[int, int], gain: Gain, sources: np.ndarray) -> np.ndarray:
    return NumbaBackend(1).gather_gains([gain.values], sources[None], shape)[0]


def _correlate(n_rows: int, gain: Gain, fields: np.ndarray) -> np.ndarray:
    return NumbaBackend(1).correlate([gain.values], fields[None], n_rows)[0]


def _predict(
    n_channels: int, gain: Gain, sources: np.ndarray, currents: np.ndarray
) -> np.ndarray:
    rows, ones = gain.keep(sources, currents.shape[1]).values, np.ones(len(sources))
    return NumbaBackend(1).predict([rows], currents[None], ones[None], n_channels)[0]


# Pickling, with keys in place of the objects that both processes have.


class _Pickler(pickle.Pickler):
    """A worker ``keeps_new``: a ``Resident`` becomes known when it is first sent."""

    def __init__(self, known: dict[int, Any], keeps_new: bool = False) -> None:
        self._file, self._known, self._keeps_new = io.BytesIO(), known, keeps_new
        self._keys = {id(item): key for key, item in known.items()}
        super().__init__(self._file, pickle.HIGHEST_PROTOCOL)

    def dumps(self, value: Any) -> bytes:
        self.dump(value)
        return self._file.getvalue()

    def persistent_id(self, item: Any) -> Any:
        if id(item) in self._keys or not isinstance(item, Resident):
            return self._keys.get(id(item))
        if not self._keeps_new:
            raise RuntimeError("A subject's call refers to another worker's gains.")
        self._keys[id(item)] = key = max(self._known) + 1
        self._known[key] = item
        return key, type(item), item.summary()


class _Unpickler(pickle.Unpickler):
    """A new ``Resident`` gets only its summary, and becomes known."""

    def __init__(self, pickled: bytes, known: dict[int, Any]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._known = known

    def persistent_load(self, key: Any) -> Any:
        if isinstance(key, tuple):
            key, kind, summary = key
            self._known[key] = object.__new__(kind)
            vars(self._known[key]).update(summary)
        return self._known[key]


class _Finder(pickle.Pickler):
    """Walks through an object as pickling does, up to the first ``Resident``."""

    found: Resident | None = None

    def persistent_id(self, item: Any) -> Any:
        if self.found is None and isinstance(item, Resident):
            self.found = item
        return 0 if self.found or isinstance(item, np.ndarray) else None


def _find_resident(job: Any) -> Resident | None:
    finder = _Finder(io.BytesIO(), pickle.HIGHEST_PROTOCOL)
    finder.dump(job)
    return finder.found


# Running a function beside each part of what the workers hold.

_HEARTBEAT = 1.0  # a busy worker answers after so many seconds
_PATIENCE = 300.0  # and one that has not answered after so many is lost
_RESTARTED = "A worker of the cluster was lost (it has restarted)"
LOSS_ADVICE = (
    "Look in the workers' logs; if they ran out of memory, give each more, or make the "
    "operator on more of them. An adaptive cluster retires workers that hold no "
    "task, although they hold the operator: give it a fixed size, with cluster.scale."
)

# On a worker: each owner's parts, and the functions that run on them in some call.
_parts: dict[str, dict[int, Any]] = {}
_running: dict[str, dict[tuple[str, int], asyncio.Future]] = {}
_last_task = [-math.inf]  # in the caller: when the scheduler last saw one


class LostWorkerError(RuntimeError):
    """A worker died, or no longer answers."""


@dataclass
class Place:
    """What a function gets to know of where it runs."""

    index: int  # of its part
    held: dict[int, Any]  # the owner's parts on this worker
    backend: NumbaBackend

    def part_of(self, owner: str) -> Any:
        """Get what the worker holds of some owner's, at this index."""
        if self.index not in _parts.get(owner, ()):
            raise LostWorkerError(_RESTARTED)
        return _parts[owner][self.index]


def active_client() -> Any:
    """Get the client of ``joblib.parallel_config``, unless it runs in this process."""
    client = getattr(get_active_backend()[0], "client", None)
    if client is None:
        return None
    wait_for_workers(client)
    processes = _ask(client, _identify_process, [(None, ())])[0].values()
    return None if _identify_process() in processes else client


def find_parts(client: Any, owner: str) -> dict[str, list[int]]:
    """List the parts that each worker holds."""
    wait_for_workers(client)
    return _ask(client, _list_parts, [(None, (owner,))])[0]


def drop_parts(client: Any, owner: str) -> None:
    """Free the workers' memory. This does not wait, as a finaliser may run anywhere."""

    async def drop() -> None:
        with suppress(Exception):  # the cluster may be closing
            await client.run(_drop, owner, on_error="ignore")

    if client.status == "running":
        client.loop.add_callback(drop)


def run_on_parts(
    client: Any,
    owner: str,
    function: Callable[..., T],
    jobs: dict[int, tuple[str, tuple]],
) -> dict[int, T]:
    """Give ``function(place, *arguments)`` of each part, by its index.

    ``jobs`` has the worker and the arguments of each part.
    """
    from distributed import fire_and_forget

    call = uuid.uuid4().hex
    results: dict[int, T] = {}
    tasks = {index: (function, arguments) for index, (_, arguments) in jobs.items()}
    while due := sorted(jobs.keys() - results.keys()):
        # A scheduler that sees no tasks is idle, and may shut down for that.
        if time.monotonic() > _last_task[0] + _HEARTBEAT / 2:
            _last_task[0] = time.monotonic()
            fire_and_forget(client.submit(int, pure=False))
        calls = [([jobs[k][0]], (owner, call, k, tasks.pop(k, None))) for k in due]
        for index, answer in zip(due, _ask(client, _advance, calls), strict=True):
            kind, content = answer[jobs[index][0]]
            if kind == "error":
                raise content
            if kind == "result":
                results[index] = content
    return results


def _ask(
    client: Any, function: Callable, calls: Sequence[tuple[list[str] | None, tuple]]
) -> list[dict]:
    """Call a function in the event loops of some workers, or of all, all at once."""

    async def ask() -> list[dict]:
        return await asyncio.gather(
            *(client.run(function, *given, workers=who) for who, given in calls)
        )

    try:
        return client.sync(ask, callback_timeout=_PATIENCE)
    except OSError as error:  # closed connections and timeouts
        raise LostWorkerError(
            f"A worker of the cluster was lost ({error!r})"
        ) from error


async def _advance(
    owner: str, call: str, index: int, task: tuple | None, dask_worker: Any
) -> tuple[str, Any]:
    """Start any task, and wait a moment for the end of the part's."""
    if task is not None:
        limit_process(dask_worker.memory_manager.memory_limit)
        backend = NumbaBackend(dask_worker.state.nthreads)
        place = Place(index, _parts.setdefault(owner, {}), backend)
        started = asyncio.ensure_future(asyncio.to_thread(_work, place, *task))
        _running.setdefault(owner, {})[call, index] = started
    if (call, index) not in (running := _running.get(owner, {})):
        raise LostWorkerError(_RESTARTED)
    done, _ = await asyncio.wait([running[call, index]], timeout=_HEARTBEAT)
    return running.pop((call, index)).result() if done else ("busy", None)


def _work(place: Place, function: Callable, arguments: tuple) -> tuple[str, Any]:
    try:
        with place.backend, mne.use_log_level("warning"):
            return "result", function(place, *arguments)
    except Exception as error:  # if it were raised, an OSError would pass for a loss
        return "error", error


def _list_parts(owner: str) -> list[int]:
    return list(_parts.get(owner, ()))


def _drop(owner: str) -> None:
    _parts.pop(owner, None)
    _running.pop(owner, None)


def _identify_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
