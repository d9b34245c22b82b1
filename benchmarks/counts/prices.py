"""What the GPU path would cost a nominal card, from the operations that torch dispatches.

The rates are assumptions. A price compares two designs, and is never the time of any GPU.
Run `python -m benchmarks.counts.prices` for one late iteration of each solver.
"""

from collections import Counter
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchsparse_hb as hb
from torchsparse_hb.linalg.costs import CARD
from torchsparse_hb.linalg.policy import accelerator_path

from ..cases import Problems
from ..dispatch import Watcher, synchronises, tensors_in
from ..parts import Rows, run_parts

_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "mv"}
_GATHERS = {"index", "gather", "index_select", "take", "embedding"}
_OVERHEADS = ("launches", "waits")
_KINDS = (
    "products",
    "rounded",
    "factors",
    "other factors",
    "solves",
    "double",
    "memory",
    *_OVERHEADS,
)


class Bill(Watcher):
    """Each operation costs a launch, and its arithmetic or its traffic, whichever takes longer."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds: Counter[str] = Counter()
        self.flops: Counter[torch.dtype] = Counter()  # of products

    def note_read(self) -> None:
        self.charge("waits", CARD.wait)

    @property
    def total(self) -> float:
        return sum(self.seconds.values())

    @property
    def work(self) -> float:
        """Without launches and waits."""
        return sum(seconds for kind, seconds in self.seconds.items() if kind not in _OVERHEADS)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = self.run(func, args, kwargs or {})
        name, given = func.overloadpacket.__name__.rstrip("_"), tensors_in(args)
        is_upload = name == "lift_fresh"  # of an array, for which CUDA waits too
        if is_upload or synchronises(name, given):
            self.charge("waits", CARD.wait)
        made = tensors_in(output)
        if given and made and not func.is_view and "empty" not in name:
            self.charge(*_price(name, given, made))
            self.charge("launches", CARD.launch)
            if name in _PRODUCTS:
                self.flops[made[0].dtype] += _flops_of_product(given, made[0])
        return output

    def run(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs)

    def charge(self, kind: str, seconds: float) -> None:
        self.seconds[kind] += seconds  # type: ignore[assignment]


def _flops_of_product(given: list[Tensor], result: Tensor) -> int:
    return 2 * result.numel() * given[-2].shape[-1]


def _price(name: str, given: list[Tensor], made: list[Tensor]) -> tuple[str, float]:
    first, result = given[0], made[0]
    kind, flops, rate = "memory", 0.0, CARD.factor
    if name in _PRODUCTS:
        kind, flops, rate = "products", _flops_of_product(given, result), CARD.product
    elif "solve" in name:
        kind, flops = "solves", result.numel() * max(first.shape[-2:])
    elif "cholesky" in name:
        kind, flops = "factors", first.numel() * first.shape[-1] / 3
    elif name.lstrip("_").startswith("linalg") and "norm" not in name:
        kind, flops = "other factors", 20 * first.numel() * min(first.shape[-2:])
    elif name in _GATHERS:  # which read no more of their table than they return
        given = [*given[1:], result]
    if kind == "products" and result.dtype == torch.float16:
        kind, rate = "rounded", CARD.rounded
    if result.dtype == torch.float64:
        kind, rate = "double", CARD.double
    traffic = sum(
        min(t.numel() * t.element_size(), t.untyped_storage().nbytes()) for t in given + made
    )
    if "solve" in name:  # which reads one triangle
        traffic -= min(first.nbytes, first.untyped_storage().nbytes()) // 2
    return kind, max(flops / rate, traffic / CARD.memory)


LATE = {"hbhtp": 1750, "sp": 1440, "cosamp": 1180, "hbht": 840, "omp": 1200}  # k, near each limit


def late_iteration(name: str, A: Tensor, y: Tensor, k: int, late: int) -> Bill:
    """The bill for iteration number `late` alone."""
    bill = Bill()

    def watch(progress: hb.Progress) -> None:
        if progress.iteration == late - 1:
            bills.enter_context(bill)
        elif progress.iteration == late:
            bills.close()

    with accelerator_path(), ExitStack() as bills:
        options = {"normalize": False, "tol": 0.0, "memory_budget": 2**33}
        getattr(hb, name)(A, y, k, max_iter=late, callback=watch, **options)
    return bill


def late_iterations(m: int = 3000, n: int = 4096, count: int = 100) -> Rows:
    """In nominal microseconds for each of `count` problems on one matrix."""
    for name, k in LATE.items():
        k = k * m // 3000
        problems = Problems.draw(m, n, np.full(count, k))
        A, y = torch.from_numpy(problems.A).float(), torch.from_numpy(problems.y).float()
        bill = late_iteration(name, A, y, k, k // 2 if name == "omp" else 5)
        seconds = {"work": bill.work} | {kind: bill.seconds[kind] for kind in _KINDS}
        yield {"solver": name, "k": k} | {
            kind: round(1e6 * s / count, 1) for kind, s in seconds.items()
        }


if __name__ == "__main__":
    run_parts([late_iterations])
