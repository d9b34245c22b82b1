"""The nominal price of the default study: `python -m benchmarks.counts.study_price`.

For each chunk of the simulated study, the real driver runs a few of its iterations on tensors
that have shapes and no data. What it would read from the device comes from `real_steps`.
"""

import contextlib
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes
from tqdm import tqdm

from torchsparse_hb.core.tensors import HOST
from torchsparse_hb.linalg import least_squares, tiling
from torchsparse_hb.linalg.costs import CARD
from torchsparse_hb.linalg.inverses import Inverses
from torchsparse_hb.linalg.matrices import Matrices, Scaling
from torchsparse_hb.linalg.policy import Storage
from torchsparse_hb.linalg.routes import descent, iterative
from torchsparse_hb.linalg.sensing import MatrixSensing
from torchsparse_hb.linalg.sparse import Count, Sparse, Support, take
from torchsparse_hb.linalg.system import Iterate, System, Workspace
from torchsparse_hb.solvers.algorithm import Chunk, Start, StepSizes
from torchsparse_hb.solvers.arguments import Settings
from torchsparse_hb.solvers.backends.tensor.driver import Driver
from torchsparse_hb.solvers.backends.tensor.judge import Judge
from torchsparse_hb.solvers.engine.answers import Answers
from torchsparse_hb.solvers.result import StopNear

from ..parts import Rows, run_parts
from .prices import Bill
from .real_steps import Trace, merged_sizes, trace
from .simulated_study import ALGORITHMS, Planned, simulate

_ROUTES = ("cholesky", "products", "rounded", "shifted", "complement", "double")
_SHAPES: dict[Any, Any] = {}  # results of operations on blanks, by what they were given
_SAMPLES = 2  # iterations of each chunk, one from each half of its run


def blank(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.empty(shape, dtype=dtype, device="meta")


class BlankBill(Bill):
    """What is read from the device is all ones."""

    def run(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        first = args[0] if args else None
        if func.is_view or not (isinstance(first, Tensor) and first.is_meta):
            return func(*args, **kwargs)
        if func is torch.ops.aten._local_scalar_dense.default:
            return True
        if kwargs.get("device") == HOST:
            return torch.ones(first.shape, dtype=first.dtype)
        if func.overloadpacket.__name__.endswith("_"):
            return first
        if written := [
            value for value in kwargs.values() if isinstance(value, Tensor)
        ]:  # by `out=`
            return written[0] if len(written) == 1 else tuple(written)
        # Torch works out shapes in Python, which would take most of the time.
        key = func, *map(_signature, args), *kwargs.items()
        if key not in _SHAPES:
            _SHAPES[key] = func(*args, **kwargs)
        return _SHAPES[key]


def _signature(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.shape, value.stride(), value.dtype
    return tuple(map(_signature, value)) if isinstance(value, list | tuple) else value


@dataclass
class Pricer:
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    by_kind: Counter[str] = field(default_factory=Counter)
    by_solver: Counter[str] = field(default_factory=Counter)
    by_route: Counter[str] = field(default_factory=Counter)  # fits, not seconds
    flops: Counter[torch.dtype] = field(default_factory=Counter)  # of products

    def charge(self, solver: str, bill: Bill, times: float) -> None:
        self.by_kind.update({kind: times * seconds for kind, seconds in bill.seconds.items()})
        self.flops.update({dtype: round(times * flops) for dtype, flops in bill.flops.items()})
        self.by_solver.update({solver: times * bill.total})

    def block(self, shape: tuple[int, int, int], times: int) -> None:
        with BlankBill() as bill:
            Matrices.prepare(blank(*shape), Scaling(False), Storage(True, True))
        self.charge("matrices", bill, times)

    def chunk(self, chunk: Planned) -> None:
        (count, m, n), longest = chunk.shape, int(chunk.iterations.max())
        stacks = (
            blank(count, dtype=torch.bool),
            blank(count, n),
            blank(count, n, m),
            blank(count, n, n),
        )
        matrices = Matrices(blank(count, m, n), None, *stacks)
        workspace, drops = Workspace(deferring=True), _drops(chunk)
        _SHAPES.clear()
        for part in range(_SAMPLES):
            iteration = int((part + self.rng.random()) * longest / _SAMPLES)
            self._iteration(chunk, matrices, workspace, iteration, drops, longest / _SAMPLES)

    def _iteration(
        self,
        planned: Planned,
        matrices: Matrices,
        workspace: Workspace,
        number: int,
        drops: list[int],
        times: float,
    ) -> None:
        running = planned.iterations > max(drop for drop in drops if drop <= number)  # or idling
        k, owners, (_, m, n) = planned.k[running], planned.owners[running], planned.shape
        count, most, algorithm = len(k), int(k.max()), ALGORITHMS[planned.name]
        sensing = MatrixSensing.owned(matrices, planned.policy, owners)
        system = System.of(sensing, blank(count, m), planned.policy)
        system = replace(system, workspace=workspace)
        rows, column = blank(count, dtype=torch.int64), blank(count, 1)
        chunk = Chunk(rows, Count(rows, int(k.min()), most), column, blank(count, dtype=torch.bool))
        x = Sparse(Support(blank(count, most, dtype=torch.int64)), blank(count, most))
        x = x if number else Sparse.zero(system.y)
        start = Start(Iterate(x, system.y), x, StepSizes(column, column))
        settings = Settings(False, keep="last", callback=StopNear(blank(count, n), 0.0))
        driver = Driver(algorithm, settings, Answers(system.y, n), (n,))
        with BlankBill():
            state, (watch, report) = (
                algorithm.init(system, chunk.k, start),
                driver._begin(system, chunk, start),
            )
        ledger = Judge(algorithm, settings, 0).begin(np.arange(count), k, 0.0, report)
        ends = planned.iterations[running]

        widths = {"hbht": [], "hbhtp": [k], "sp": [np.minimum(2 * k, n), k] if number else [k]}
        if planned.name == "cosamp":
            widths["cosamp"] = [merged_sizes(k, m, n, self.rng) if number else np.minimum(2 * k, n)]
        bill = BlankBill()
        with self._standing_in(planned, bill, widths[planned.name], owners, times), bill:
            state, _ = driver._advance(system, chunk, watch, state, number)
            watch = driver._keeping(watch, state, (ends == number + 1) | (ends > number).all())
            if number + 1 in drops:
                ended = ends <= number + 1
                done, rest = rows[: ended.sum()], rows[ended.sum() :]
                part = system.take(done), *take((chunk, watch.kept), done), ledger.take(ended)
                driver._record(*part, None)
                take((chunk, watch, state), rest), system.take(rest)
        self.charge(planned.name, bill, times)

    @contextlib.contextmanager
    def _standing_in(
        self,
        planned: Planned,
        bill: BlankBill,
        widths: list[np.ndarray],
        owners: np.ndarray,
        times: float,
    ) -> Iterator[None]:
        """Answers what the ladder asks of the device."""
        (count, m, n), rounds = planned.shape, deque[int]()
        asked = deque((sizes, owners) for sizes in widths)
        replacements: list[bool] = []
        current: list[tuple[np.ndarray, np.ndarray, Support]] = []
        first_trusted, fit_tile = least_squares._first_trusted, least_squares._fit_tile
        descend, inverted, by_route = iterative.descend, Inverses._inverted, tiling.Tiling.by_route

        def real(route: str, width: int) -> Trace:
            with _unbilled(), _swapped(originals):
                return trace(route, m, n, width)

        def rung(system: System, support: Support, ladder: Any) -> Any:
            passed_on = bool(current) and support is current[-1][2]  # by a rung with no route
            current.append(current[-1] if passed_on else (*asked.popleft(), support))
            answer = first_trusted(system, support, ladder)
            current.pop()
            return answer

        def read(system: System, support: Support) -> Any:
            if system.workspace.deferring:
                return np.full(len(system.y), support.width), None
            bill.charge("waits", CARD.wait)
            return current[-1][0], current[-1][1] if count > 1 else None

        def tile(route: Any, system: System, support: Support, tile: Any) -> Any:
            self.by_route.update({route.name: times * tile.load.count})
            squarest = tile.load.narrowest if tile.load.widest > m else tile.load.widest
            rounds.extend(real(route.name, squarest).rounds)
            return fit_tile(route, system, support, tile)

        def descending(*arguments: Any) -> Any:
            replacements[:] = [True] * descent.REPLACEMENTS
            arguments = (*arguments[:5], rounds.popleft(), *arguments[6:])
            return descend(*arguments)

        def failures(self_: tiling.Tiling, chosen: np.ndarray) -> Any:
            sizes, own, _ = current[-1]
            for (route, _), rows in zip(self_.tiles, self_.rows, strict=True):
                distinct, which = np.unique(sizes[rows], return_inverse=True)
                risks = np.array([real(route.name, size).failures for size in distinct])
                chosen[rows] = self.rng.random(len(rows)) < risks[which]
            found = by_route(self_, chosen)
            asked.extendleft(reversed([(sizes[rows], own[rows]) for rows in found.values()]))
            return found

        def once(inverses: Inverses, *arguments: Any, **named: Any) -> Tensor:
            with _disable_current_modes(), BlankBill() as making:
                made = inverted(inverses, *arguments, **named)
            self.charge(planned.name, making, 1)
            return made

        stand_ins = {
            (least_squares, "_first_trusted"): rung,
            (least_squares, "_fit_tile"): tile,
            (tiling, "_read"): read,
            (tiling.Tiling, "by_route"): failures,
            (iterative, "descend"): descending,
            (iterative, "_is_unsettled"): lambda *_: bool(rounds),
            (descent, "_all_ended"): lambda _: False,
            (descent, "_has_fallen"): lambda *_: bool(replacements) and replacements.pop(),
            (Inverses, "_inverted"): once,
            (Workspace, "must_mend"): lambda own, _: not own.deferring,
        }
        originals = {place: getattr(*place) for place in stand_ins}
        with _swapped(stand_ins):
            yield


def _drops(planned: Planned) -> list[int]:
    """The iterations after which the driver drops finished problems, by its own rule."""
    drops, wasted, policy, ends = [0], 0.0, planned.policy, planned.iterations
    for number in range(1, int(ends.max())):
        if (idle := (drops[-1] < ends) & (ends <= number)).any():
            widths = planned.k[idle] * ALGORITHMS[planned.name].fit_width
            wasted += policy.seconds_to_step(*planned.shape[1:], widths)
        if wasted > policy.seconds_to_drop:
            drops, wasted = [*drops, number], 0.0
    return [*drops, int(ends.max())]


@contextlib.contextmanager
def _swapped(values: dict[Any, Any]) -> Iterator[None]:
    before = {place: getattr(*place) for place in values}
    try:
        for (owner, name), value in values.items():
            setattr(owner, name, value)
        yield
    finally:
        for (owner, name), value in before.items():
            setattr(owner, name, value)


@contextlib.contextmanager
def _unbilled() -> Iterator[None]:
    with _disable_current_modes(), torch._C.DisableTorchFunction():
        yield


def price(card_bytes: int, **settings: Any) -> Pricer:
    ledger, pricer = simulate(card_bytes, **settings), Pricer()
    for shape, times in ledger.sent.items():
        pricer.block(shape, times)
    for chunk in tqdm(ledger.chunks, disable=None):
        pricer.chunk(chunk)
    return pricer


def default_study() -> Rows:
    """In nominal seconds, and then the share of fits on each route."""
    for gibibytes in (6, 24):
        pricer = price(gibibytes * 2**30)
        row: dict[str, float] = {"card, GiB": gibibytes, "total": round(pricer.by_kind.total())}
        row["operations"] = round(pricer.by_kind["launches"] / CARD.launch)
        row |= {name: round(pricer.by_solver[name]) for name in ALGORITHMS}
        row |= {kind: round(pricer.by_kind[kind]) for kind in ("double", "launches", "waits")}
        fits, flops = pricer.by_route.total(), pricer.flops.total()
        row |= {"products, PFLOP": flops / 1e15, "rounded": pricer.flops[torch.float16] / flops}
        yield row | {f"{name} fits": pricer.by_route[name] / fits for name in _ROUTES}


if __name__ == "__main__":
    run_parts([default_study])
