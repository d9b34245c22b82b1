"""The executors, which run batches in this process or on Dask workers."""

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
from ...core.tensors import HOST, checked_int
from ...linalg.policy import accelerator_path, is_accelerator
from ...native.loader import chosen, kernel
from ..design.grids import check_at_most
from ..design.problems import Design
from .batches import Batch, BatchReport
from .draws import DrawnBatch
from .worker import Worker

_SECONDS_BETWEEN_SURVEYS = 10  # A survey is slow, because it asks every worker.
_SECONDS_BETWEEN_POLLS = 0.002  # This is short compared with the quickest batch.
_MAX_LOCAL_WORKERS = 1024  # Each is a process that loads torch.
_workers: dict[str, Worker] = {}  # A Dask worker's process keeps these, by run and worker name.


class LocalExecutor:
    """Solves in the caller's thread. For an accelerator, a second thread draws the next batch."""

    remote_workers = 0

    def __init__(self, worker: Worker, draw_thread: ThreadPoolExecutor) -> None:
        self._worker = worker
        self._draw_thread = draw_thread
        self._queue: deque[Batch] = deque()
        self._prefetched: Future[DrawnBatch] | None = None  # the first batch in the queue
        self.check = worker.check

    def submit(self, batch: Batch) -> None:
        self._queue.append(batch)

    def next_finished(self) -> tuple[Batch, BatchReport]:
        batch = self._queue.popleft()
        draw = self._worker.sampler.draw
        drawn = draw(batch) if self._prefetched is None else self._prefetched.result()
        self._prefetched = None
        if self._worker.accelerator and self._queue and not batch.timed:
            self._prefetched = self._draw_thread.submit(draw, self._queue[0])
        return batch, self._worker.run(drawn)


class LocalRank(NamedTuple):
    """A worker's number among the `size` workers that see the same cores and GPUs."""

    rank: int = 0
    size: int = 1


@dataclass(frozen=True)
class ClusterConfig:
    """What each Dask worker needs to set itself up. The dicts are keyed by the workers' names."""

    run_id: str
    device: str
    budget: int | None
    threads: int | None  # Workers on the same cores share these. None means one for each core.
    accelerator_path: bool  # whether the caller is inside `accelerator_path()`
    ranks: dict[Hashable, LocalRank] = field(default_factory=dict)
    workers_on_host: dict[Hashable, int] = field(default_factory=dict)
    kernel: str = field(default_factory=chosen)  # With "auto", each worker keeps its own choice.


class DaskExecutor:
    def __init__(self, client: Any, config: ClusterConfig) -> None:
        from distributed import as_completed

        self._client = client
        self._config = config
        self._finished = as_completed(loop=client.loop)
        self._batches: dict[str, Batch] = {}  # by the key of each future
        self._last_survey = -float("inf")

    @property
    def remote_workers(self) -> int:
        return max(1, len(self._config.ranks))

    def check(self, design: Design, m: int) -> bool:
        """Run `Worker.check` on one of the workers."""
        with self._translate_errors():
            self._client.wait_for_workers(1)
            return bool(self._send(_check_on_worker, design, m).result())

    def submit(self, batch: Batch) -> None:
        with self._translate_errors():
            # Running in order of m lets a worker reuse its prepared matrices for longer.
            future = self._send(_run_on_worker, batch, priority=-batch.m)
        self._batches[future.key] = batch
        self._finished.add(future)

    def next_finished(self) -> tuple[Batch, BatchReport]:
        with self._translate_errors():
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
                self._client.run(_release, self._config.run_id, on_error="ignore")

    def _send(self, function: Any, *arguments: Any, **options: Any) -> Any:
        if time.monotonic() - self._last_survey > _SECONDS_BETWEEN_SURVEYS:
            self._survey_workers()
        return self._client.submit(function, self._config, *arguments, pure=False, **options)

    def _survey_workers(self) -> None:
        """Find out which workers share hardware. Workers may join at any time."""
        hardware = dict(self._client.run(_visible_hardware, on_error="ignore").values())
        ranks_on_host = local_ranks({name: host for name, (host, *_) in hardware.items()})
        self._config = replace(
            self._config,
            ranks=local_ranks(hardware),
            workers_on_host={name: rank.size for name, rank in ranks_on_host.items()},
        )
        self._last_survey = time.monotonic()

    @contextlib.contextmanager
    def _translate_errors(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker:
            raise OSError(
                "the same batch of trials killed several workers, most likely for lack of memory; "
                "give them more, and the same command resumes"
            ) from None
        except Exception as error:
            is_disconnected = (
                self._client.status != "running"
                or isinstance(error, concurrent.futures.CancelledError | ConnectionError)
                or "Comm" in type(error).__name__
            )
            if not is_disconnected:
                raise
            raise OSError(
                "the connection to the Dask scheduler was lost; finished work is safe, so start "
                "the cluster again, and the same command resumes"
            ) from None


def local_ranks(hardware: dict[Hashable, Hashable]) -> dict[Hashable, LocalRank]:
    """Number the workers that see the same hardware, in the order of their names."""
    groups: dict[Hashable, list[Hashable]] = {}
    # Sorting by length first puts worker 9 before worker 10.
    for name in sorted(hardware, key=lambda name: (len(str(name)), str(name))):
        groups.setdefault(hardware[name], []).append(name)
    return {
        name: LocalRank(rank, len(group))
        for group in groups.values()
        for rank, name in enumerate(group)
    }


def assign_device(device: str, local: LocalRank, gpus: int) -> tuple[str, int]:
    """Return a worker's device and how many workers share it. GPUs are assigned round-robin."""
    if device not in ("auto", "cuda") or gpus == 0:
        return device, local.size
    gpu = local.rank % gpus
    return f"cuda:{gpu}", len(range(gpu, local.size, gpus))


def _visible_hardware(dask_worker: Any) -> tuple[Hashable, Hashable]:
    """Return the worker's name, and its host, cores and GPUs."""
    cores = tuple(sorted(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else ()
    return dask_worker.name, (socket.gethostname(), cores, os.environ.get("CUDA_VISIBLE_DEVICES"))


@contextlib.contextmanager
def _configured_worker(config: ClusterConfig) -> Iterator[Worker]:
    """On a Dask worker, apply the caller's settings and yield this run's `Worker`."""
    from dask.system import CPU_COUNT
    from distributed import get_worker

    dask_worker = get_worker()
    if dask_worker.state.nthreads > 1:
        raise ValueError("each Dask worker needs one thread (--nthreads 1); torch brings its own")
    local = config.ranks.get(dask_worker.name, LocalRank())
    torch.set_num_threads(max(1, (config.threads or CPU_COUNT) // local.size))
    with (
        accelerator_path() if config.accelerator_path else contextlib.nullcontext(),
        kernel(chosen() if config.kernel == "auto" else config.kernel),
    ):
        key = f"{config.run_id} {dask_worker.name}"
        if key not in _workers:
            # A run that lost its connection could not release its workers.
            for stale in [name for name in _workers if not name.startswith(config.run_id)]:
                del _workers[stale]
            device, sharers = assign_device(config.device, local, torch.cuda.device_count())
            host_memory = total_memory() // config.workers_on_host.get(dask_worker.name, 1)
            host_memory = min(host_memory, dask_worker.memory_manager.memory_limit or host_memory)
            _workers[key] = Worker(resolve_device(device), config.budget, sharers, host_memory)
        yield _workers[key]


def _check_on_worker(config: ClusterConfig, design: Design, m: int) -> bool:
    with _configured_worker(config) as worker:
        return worker.check(design, m)


def _run_on_worker(config: ClusterConfig, batch: Batch) -> BatchReport:
    with _configured_worker(config) as worker:
        return worker.run(worker.sampler.draw(batch))


def _release(run_id: str) -> None:
    for name in [name for name in _workers if name.startswith(run_id)]:
        del _workers[name]
    torch.cuda.empty_cache()


Executor = LocalExecutor | DaskExecutor


@contextlib.contextmanager
def open_executor(
    device: str, workers: int | None, scheduler: str | None, budget: int | None
) -> Iterator[Executor]:
    """Use a new local cluster of `workers`, the cluster at `scheduler`, or else this process."""
    if workers is None and scheduler is None:
        with ThreadPoolExecutor(1, "draws") as draw_thread:
            yield LocalExecutor(Worker(resolve_device(device), budget), draw_thread)
        return
    if workers is not None and scheduler is not None:
        raise ValueError(
            "give workers for a local cluster or scheduler for a running one, not both"
        )
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise ValueError("workers need Dask: pip install 'dask[distributed]'") from None
    with contextlib.ExitStack() as stack:
        address = scheduler
        threads = None
        if workers is not None:
            check_at_most(checked_int(workers, "workers", 1), "workers", _MAX_LOCAL_WORKERS)
            resolve_device(device)  # This refuses an unknown device before any process starts.
            threads = torch.get_num_threads()
            address = stack.enter_context(
                LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                )
            )
        client = stack.enter_context(Client(address, set_as_default=False))
        config = ClusterConfig(uuid.uuid4().hex, device, budget, threads, is_accelerator(HOST))
        executor = DaskExecutor(client, config)
        stack.callback(executor.release)
        yield executor
