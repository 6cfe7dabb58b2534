"""Running one function on all parts of something that a Dask cluster's workers hold.

The function runs in a thread of the worker, beside its part. The caller collects what
the threads give to ``Peers.exchange``, and sends each the combined value. So no worker
waits on another, or on a free slot, and one that is lost shows at once. Dask's actors
would need the same: a scheduler counts their calls as idle time, and shuts down.
"""

import asyncio
import copy
import math
import os
import queue
import socket
import threading
import time
import uuid
from collections import ChainMap
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import mne
from joblib.parallel import get_active_backend

from ._backends.cpu import NumbaBackend
from ._backends.interface import NO_PEERS, Peers, Reduction
from ._utils.parallel import limit_process, wait_for_workers

T = TypeVar("T")

_HEARTBEAT = 1.0  # a busy worker answers after so many seconds
_PATIENCE = 300.0  # and one that has not answered after so many is lost
_RESTARTED = "A worker of the cluster was lost (it has restarted)"
LOSS_ADVICE = (
    "Look in the workers' logs; if they ran out of memory, give each more, or make the "
    "operator on more of them. An adaptive cluster retires workers that hold no "
    "task, although they hold the operator: give it a fixed size, with cluster.scale."
)

# On a worker: each owner's parts, and each call's threads, by their index.
_parts: dict[str, dict[int, Any]] = {}
_threads: dict[str, dict[int, "_Thread"]] = {}


class LostWorkerError(RuntimeError):
    """A worker died, or no longer answers."""


@dataclass
class Place:
    """What a function gets to know of where it runs."""

    index: int  # of its part
    held: dict[int, Any]  # the owner's parts on this worker
    backend: NumbaBackend

    @property
    def part(self) -> Any:
        """What the worker holds for this function."""
        if self.index not in self.held:
            raise LostWorkerError(_RESTARTED)
        return self.held[self.index]


def active_client() -> Any:
    """Get the client of ``joblib.parallel_config``, unless it runs in this process."""
    client = getattr(get_active_backend()[0], "client", None)
    if client is None:
        return None
    wait_for_workers(client)
    processes = _ask(client, _identify_process).values()
    return None if _identify_process() in processes else client


def find_parts(client: Any, owner: str) -> dict[str, list[int]]:
    """List the parts that each worker holds."""
    wait_for_workers(client)
    return _ask(client, _list_parts, owner)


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
) -> list[T]:
    """Give ``function(place, *arguments)`` of each part, in the order of their indices.

    ``jobs`` has the worker and the arguments of each part.
    """
    from distributed import fire_and_forget

    call = uuid.uuid4().hex
    results: dict[int, T] = {}
    try:
        for index, (worker, arguments) in jobs.items():
            start = call, owner, index, len(jobs), function, arguments
            _ask(client, _start, *start, workers=[worker])
        waiting: dict[int, tuple[Reduction, Any]] = {}
        reply: tuple = ()
        last_task = -math.inf
        while due := sorted(jobs.keys() - results.keys() - waiting.keys()):
            # A scheduler that sees no tasks is idle, and may shut down for that.
            if time.monotonic() > last_task + _HEARTBEAT / 2:
                last_task = time.monotonic()
                fire_and_forget(client.submit(int, pure=False))
            workers = list({jobs[index][0] for index in due})
            answers = _ask(client, _advance, call, due, reply, workers=workers)
            reply = ()
            for index, (kind, content) in sorted(ChainMap(*answers.values()).items()):
                if kind == "error":
                    raise content
                if kind == "result":
                    results[index] = content
                elif kind == "exchange":
                    waiting[index] = content
            reductions = {reduction for reduction, _ in waiting.values()}
            if len(waiting) == len(jobs) and len(reductions) == 1:
                reply = (reductions.pop()([waiting.pop(k)[1] for k in sorted(jobs)]),)
    finally:
        with suppress(LostWorkerError):
            _ask(client, _stop, call, on_error="ignore")
    if waiting:
        raise RuntimeError(
            "The cluster's workers have fallen out of step. Check that they have the "
            "same versions of all packages."
        )
    return [results[index] for index in sorted(jobs)]


def _ask(client: Any, function: Callable, *arguments: Any, **options: Any) -> dict:
    """Call a function in the event loop of some workers, or of all."""

    async def ask() -> dict:
        return await client.run(function, *arguments, **options)

    try:
        return client.sync(ask, callback_timeout=_PATIENCE)
    except OSError as error:  # closed connections and timeouts
        raise LostWorkerError(
            f"A worker of the cluster was lost ({error!r})"
        ) from error


class _Thread(Peers):
    """One part's share of a call."""

    def __init__(self, index: int, size: int) -> None:
        self.index, self.size = index, size
        self.inbox: queue.Queue = queue.Queue()
        self.outbox: queue.Queue = queue.Queue()

    def exchange(self, reduction: Reduction, value: Any) -> Any:
        """Hand a value to the caller, and wait for the combined one."""
        self.outbox.put(("exchange", (reduction, value)))
        if not (reply := self.inbox.get()):
            raise InterruptedError
        return reply[0]

    def run(self, function: Callable[..., Any], place: Place, arguments: tuple) -> None:
        """Send what a function returns, or its error."""
        try:
            with place.backend, mne.use_log_level("warning"):
                self.outbox.put(("result", function(place, *arguments)))
        except Exception as error:
            self.outbox.put(("error", error))

    def receive(self) -> tuple[str, Any]:
        """Get the next message, if it comes soon."""
        try:
            return self.outbox.get(timeout=_HEARTBEAT)
        except queue.Empty:
            return "busy", None


def _start(
    call: str,
    owner: str,
    index: int,
    size: int,
    function: Callable[..., Any],
    arguments: tuple,
    dask_worker: Any,
) -> None:
    thread = _threads.setdefault(call, {})[index] = _Thread(index, size)
    held, peers = _parts.setdefault(owner, {}), thread if size > 1 else NO_PEERS
    limit_process(dask_worker.memory_manager.memory_limit)
    place = Place(index, held, NumbaBackend(dask_worker.state.nthreads, peers))
    task = function, place, arguments
    threading.Thread(target=thread.run, args=task, daemon=True).start()


async def _advance(call: str, due: list[int], reply: tuple) -> dict[int, tuple]:
    if call not in _threads:
        raise LostWorkerError(_RESTARTED)
    threads = {k: thread for k, thread in _threads[call].items() if k in due}
    for thread in threads.values() if reply else ():
        thread.inbox.put(copy.deepcopy(reply))
    return {k: await asyncio.to_thread(threads[k].receive) for k in threads}


def _stop(call: str) -> None:
    for thread in _threads.pop(call, {}).values():
        thread.inbox.put(())


def _list_parts(owner: str) -> list[int]:
    return list(_parts.get(owner, ()))


def _drop(owner: str) -> None:
    _parts.pop(owner, None)


def _identify_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
