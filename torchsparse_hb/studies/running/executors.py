"""Where batches run: in this process, or on Dask workers."""

import concurrent.futures
import contextlib
import logging
import os
import socket
import time
import uuid
from collections import deque
from collections.abc import Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch

from ...core.devices import resolve_device
from ...core.memory import total_memory
from ...core.tensors import HOST, whole_number
from ...linalg.policy import accelerator_path, is_accelerator
from ...native.loader import chosen, kernel
from ..design.problems import Design
from .batches import Batch, BatchReport
from .draws import DrawnBatch
from .worker import Worker

_SECONDS_BETWEEN_ROLL_CALLS = 10  # each asks every worker
_SECONDS_BETWEEN_POLLS = 0.002  # short beside the quickest batch
_workers: dict[str, Worker] = {}  # in a worker's process, by run


class InProcess:
    """Solves in the caller's thread. For an accelerator, a second one draws the next batch."""

    remote_workers = 0  # how many batches can run at once in other processes

    def __init__(self, worker: Worker, helper: ThreadPoolExecutor) -> None:
        self._worker, self._helper = worker, helper
        self.check = worker.check
        self._queue: deque[Batch] = deque()
        self._ahead: Future[DrawnBatch] | None = None  # of the first batch in the queue

    def submit(self, batch: Batch) -> None:
        self._queue.append(batch)

    def next_finished(self) -> tuple[Batch, BatchReport]:
        batch, draw = self._queue.popleft(), self._worker.sampler.draw
        drawn, self._ahead = draw(batch) if self._ahead is None else self._ahead.result(), None
        if self._worker.accelerator and self._queue and not batch.timed:
            self._ahead = self._helper.submit(draw, self._queue[0])
        return batch, self._worker.run(drawn)


class Seat(NamedTuple):
    """A worker's place among those that see the same cores and GPUs."""

    rank: int = 0
    among: int = 1


@dataclass(frozen=True)
class Placement:
    run: str
    device: str
    budget: int | None
    threads: int | None  # for all workers together; by default the cores that they may use
    accelerator_path: bool  # whether the caller is inside `accelerator_path()`
    seats: dict[Hashable, Seat] = field(default_factory=dict)  # by the workers' names
    on_same_host: dict[Hashable, int] = field(default_factory=dict)  # likewise: how many workers
    kernel: str = field(default_factory=chosen)  # the caller's; with "auto", each worker's own


class OnDask:
    def __init__(self, client: Any, placement: Placement) -> None:
        from distributed import as_completed

        self._client, self._placement = client, placement
        self._finished = as_completed(loop=client.loop)
        self._batches: dict[str, Batch] = {}
        self._called_roll = -float("inf")

    @property
    def remote_workers(self) -> int:
        return max(1, len(self._placement.seats))

    def check(self, design: Design, m: int) -> bool:
        with self._explained():
            self._client.wait_for_workers(1)
            return bool(self._send(_check_on_worker, design, m).result())

    def submit(self, batch: Batch) -> None:
        with self._explained():
            # Going by m keeps the matrices that a worker has prepared in use for longer.
            future = self._send(_run_on_worker, batch, priority=-batch.m)
        self._batches[future.key] = batch
        self._finished.add(future)

    def next_finished(self) -> tuple[Batch, BatchReport]:
        with self._explained():
            while not self._finished.has_ready():
                if self._client.status != "running":
                    raise ConnectionError("the connection is closed")
                time.sleep(_SECONDS_BETWEEN_POLLS)
            future = next(self._finished)
            return self._batches.pop(future.key), future.result()

    def release(self) -> None:
        """Free what this run holds on the workers, which may outlive it."""
        if self._client.status == "running":
            with contextlib.suppress(OSError, concurrent.futures.CancelledError):
                self._client.run(_release, self._placement.run, on_error="ignore")

    def _send(self, function: Any, *arguments: Any, **options: Any) -> Any:
        if time.monotonic() - self._called_roll > _SECONDS_BETWEEN_ROLL_CALLS:  # workers may join
            answers = self._client.run(_surroundings, on_error="ignore")
            surroundings = dict(answers.values())
            hosts = seats_for({name: host for name, (host, *_) in surroundings.items()})
            self._placement = replace(
                self._placement,
                seats=seats_for(surroundings),
                on_same_host={name: seat.among for name, seat in hosts.items()},
            )
            self._called_roll = time.monotonic()
        return self._client.submit(function, self._placement, *arguments, pure=False, **options)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker:
            raise OSError(
                "the same batch of work killed several workers, most likely for lack of memory; "
                "give them more, and the same command resumes"
            ) from None
        except Exception as error:
            cut_off = isinstance(error, concurrent.futures.CancelledError | ConnectionError)
            if self._client.status == "running" and not (cut_off or "Comm" in type(error).__name__):
                raise
            raise OSError(
                "the connection to the Dask scheduler was lost; finished work is safe, so start "
                "the cluster again, and the same command resumes"
            ) from None


def seats_for(surroundings: dict[Hashable, Hashable]) -> dict[Hashable, Seat]:
    """Number the workers that have the same surroundings, in the order of their names."""
    neighbours: dict[Hashable, list[Hashable]] = {}
    for name in sorted(surroundings, key=lambda name: (len(str(name)), str(name))):
        neighbours.setdefault(surroundings[name], []).append(name)
    return {n: Seat(i, len(names)) for names in neighbours.values() for i, n in enumerate(names)}


def device_for(device: str, seat: Seat, gpus: int) -> tuple[str, int]:
    """Neighbours take one GPU each in turn. Also gives how many of them share that device."""
    if device not in ("auto", "cuda") or gpus == 0:
        return device, seat.among
    return f"cuda:{seat.rank % gpus}", len(range(seat.rank % gpus, seat.among, gpus))


def _surroundings(dask_worker: Any) -> tuple[Hashable, Hashable]:
    cores = tuple(sorted(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else ()
    return dask_worker.name, (socket.gethostname(), cores, os.environ.get("CUDA_VISIBLE_DEVICES"))


@contextlib.contextmanager
def _settled_in(placement: Placement) -> Iterator[Worker]:
    from dask.system import CPU_COUNT
    from distributed import get_worker

    host = get_worker()
    if host.state.nthreads > 1:
        raise ValueError("each Dask worker needs one thread (--nthreads 1); torch brings its own")
    seat = placement.seats.get(host.name, Seat())
    torch.set_num_threads(max(1, (placement.threads or CPU_COUNT) // seat.among))
    with (
        accelerator_path() if placement.accelerator_path else contextlib.nullcontext(),
        kernel(chosen() if placement.kernel == "auto" else placement.kernel),
    ):
        if (key := f"{placement.run} {host.name}") not in _workers:
            for stale in [name for name in _workers if not name.startswith(placement.run)]:
                del _workers[stale]  # left by a run that lost its connection
            name, sharers = device_for(placement.device, seat, torch.cuda.device_count())
            share = total_memory() // placement.on_same_host.get(host.name, 1)
            share = min(share, host.memory_manager.memory_limit or share)
            _workers[key] = Worker(resolve_device(name), placement.budget, sharers, share)
        yield _workers[key]


def _check_on_worker(placement: Placement, design: Design, m: int) -> bool:
    with _settled_in(placement) as worker:
        return worker.check(design, m)


def _run_on_worker(placement: Placement, batch: Batch) -> BatchReport:
    with _settled_in(placement) as worker:
        return worker.run(worker.sampler.draw(batch))


def _release(run: str) -> None:
    for name in [name for name in _workers if name.startswith(run)]:
        del _workers[name]
    torch.cuda.empty_cache()


@contextlib.contextmanager
def open_cluster(
    device: str, workers: int | None, scheduler: str | None, budget: int | None
) -> Iterator[OnDask]:
    if workers is not None and scheduler is not None:
        raise ValueError(
            "give workers for a local cluster or scheduler for a running one, not both"
        )
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise ValueError("workers need Dask: pip install 'dask[distributed]'") from None
    with contextlib.ExitStack() as stack:
        address, threads = scheduler, None
        if workers is not None:
            resolve_device(device)
            threads = torch.get_num_threads()
            address = stack.enter_context(
                LocalCluster(
                    n_workers=whole_number(workers, "workers", 1),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                )
            )
        client = stack.enter_context(Client(address, set_as_default=False))
        cluster = OnDask(
            client, Placement(uuid.uuid4().hex, device, budget, threads, is_accelerator(HOST))
        )
        stack.callback(cluster.release)
        yield cluster


Executor = InProcess | OnDask


@contextlib.contextmanager
def open_executor(
    device: str, workers: int | None, scheduler: str | None, budget: int | None
) -> Iterator[Executor]:
    if workers is None and scheduler is None:
        with ThreadPoolExecutor(1, "draws") as helper:
            yield InProcess(Worker(resolve_device(device), budget), helper)
    else:
        with open_cluster(device, workers, scheduler, budget) as cluster:
            yield cluster
