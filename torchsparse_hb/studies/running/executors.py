"""Where parcels run: in this process, or on Dask workers."""

import contextlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from ...core.devices import resolve_device
from .cluster import OnDask, open_cluster
from .draws import Drawn
from .jobs import Parcel, Report
from .worker import Worker


class InProcess:
    """Solves in the caller's thread. For an accelerator, a second one draws the next parcel."""

    remote_workers = 0  # how many parcels can run at once in other processes

    def __init__(self, worker: Worker, helper: ThreadPoolExecutor) -> None:
        self._worker, self._helper = worker, helper
        self.check = worker.check
        self._queue: deque[Parcel] = deque()
        self._ahead: Future[Drawn] | None = None  # of the first parcel in the queue

    def submit(self, parcel: Parcel) -> None:
        self._queue.append(parcel)

    def next_finished(self) -> tuple[Parcel, Report]:
        parcel, draw = self._queue.popleft(), self._worker.drawer.draw
        drawn, self._ahead = draw(parcel) if self._ahead is None else self._ahead.result(), None
        if self._worker.accelerator and self._queue and not parcel.timed:
            self._ahead = self._helper.submit(draw, self._queue[0])
        return parcel, self._worker.run(drawn)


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
