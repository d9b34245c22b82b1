"""Where units run: in this process, or on Dask workers."""

import contextlib
import logging
from collections import deque
from collections.abc import Iterator
from typing import Any, Protocol

import torch

from ..core.devices import resolve_device
from ..core.tensors import whole_number
from .jobs import Report, Unit
from .problems import Design
from .worker import check_machine, release_matrices, run_unit


class Executor(Protocol):
    parallel: bool

    def check(self, design: Design, m: int, problems: int) -> bool:
        """Raise if the study cannot run; otherwise say whether it runs on accelerators."""

    def submit(self, unit: Unit) -> None: ...

    def next_finished(self) -> tuple[Unit, Report]: ...


class InProcess:
    parallel = False

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._queue: deque[Unit] = deque()

    def check(self, design: Design, m: int, problems: int) -> bool:
        check_machine(design, m, problems, self._device)
        return self._device.type != "cpu"

    def submit(self, unit: Unit) -> None:
        self._queue.append(unit)

    def next_finished(self) -> tuple[Unit, Report]:
        unit = self._queue.popleft()
        return unit, run_unit(unit, self._device)


class OnDask:
    parallel = True

    def __init__(self, client: Any, device: str, threads: int | None) -> None:
        from distributed import as_completed

        self._client, self._placement = client, (device, threads)
        self._finished = as_completed(loop=client.loop)
        self._units: dict[str, Unit] = {}

    def check(self, design: Design, m: int, problems: int) -> bool:
        arguments = (design, m, problems, *self._placement)
        return bool(self._client.submit(_check_on_worker, *arguments, pure=False).result())

    def submit(self, unit: Unit) -> None:
        # Going by m keeps the matrices that a worker has prepared in use for longer.
        future = self._client.submit(
            _run_on_worker, unit, *self._placement, pure=False, priority=-unit.jobs[0].m
        )
        self._units[future.key] = unit
        self._finished.add(future)

    def next_finished(self) -> tuple[Unit, Report]:
        from distributed import KilledWorker

        future = next(self._finished)
        try:
            return self._units.pop(future.key), future.result()
        except KilledWorker:
            raise OSError(
                "the same unit of work killed several workers, most likely for lack of memory; "
                "give them more, and the same command resumes"
            ) from None


def device_for_worker(device: str, name: Any, gpus: int) -> str:
    """Local workers are numbered, and take one GPU each in turn."""
    spread = device in ("auto", "cuda") and gpus > 0 and isinstance(name, int)
    return f"cuda:{name % gpus}" if spread else device


def _settle_in(device: str, threads: int | None) -> torch.device:
    from distributed import get_worker

    worker = get_worker()
    if worker.state.nthreads > 1:
        raise ValueError("each Dask worker needs one thread (--nthreads 1); torch brings its own")
    if threads is not None:
        torch.set_num_threads(threads)
    return resolve_device(device_for_worker(device, worker.name, torch.cuda.device_count()))


def _check_on_worker(
    design: Design, m: int, problems: int, device: str, threads: int | None
) -> bool:
    return InProcess(_settle_in(device, threads)).check(design, m, problems)


def _run_on_worker(unit: Unit, device: str, threads: int | None) -> Report:
    return run_unit(unit, _settle_in(device, threads))


@contextlib.contextmanager
def open_executor(device: str, workers: int | None, scheduler: str | None) -> Iterator[Executor]:
    if workers is None and scheduler is None:
        try:
            yield InProcess(resolve_device(device))
        finally:
            release_matrices()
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
        address, threads = scheduler, None
        if workers is not None:
            resolve_device(device)
            threads = max(1, torch.get_num_threads() // whole_number(workers, "workers", 1))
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
        yield OnDask(stack.enter_context(Client(address, set_as_default=False)), device, threads)
