"""From a checked call to its result, in the caller's shape and with the one warning."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator

from ..core.callers import depth_in_package
from ..core.context import set_to
from ..core.moved import formerly
from ..core.tensors import reshaped
from .algorithm import AnyAlgorithm
from .arguments import Problems, Settings
from .engine import chunks
from .engine.dispatch import solve_flat
from .engine.pieces import in_pieces
from .engine.weighting import on_shared_rows
from .result import NumericalWarning, Result, Status

# Released from this module.
Work, over_chunks = chunks.ChunkTask, formerly("work", now="task")(chunks.over_chunks)

_warns = contextvars.ContextVar("warns", default=True)


def solve(algorithm: AnyAlgorithm, problems: Problems, settings: Settings) -> Result:
    """Run `algorithm` on every problem, and warn once if any failed."""
    problems = on_shared_rows(problems, settings)
    if problems.scales is None:
        flat = solve_flat(algorithm, problems, settings)
    else:
        flat = in_pieces(
            lambda piece, inner, _: solve_flat(algorithm, piece, inner), problems, settings
        )
    return finish(flat, problems.batch_shape, signal=problems.signal_shape)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """For a call that is made a second time."""
    with set_to(_warns, False):
        yield


def finish(
    flat: Result,
    batch: tuple[int, ...],
    stacklevel: int | None = None,
    *,
    signal: tuple[int, ...] = (),
    remedy: str = "try a smaller alpha, or hb.recover",
) -> Result:
    """Give a flat result the caller's batch shape, and warn of failures."""
    worst = flat.status.cpu().numpy().max(initial=0)
    if worst >= Status.DIVERGED.value and flat.failed.any() and _warns.get():
        causes = {
            Status.DIVERGED: f"diverged ({remedy})",
            Status.NON_FINITE: "had NaN or infinity in their input, or an x out of range "
            "(if entries of y are missing, give them weights of 0, or mask them)",
            Status.NO_DATA: "had no measurement with a weight above 0",
        }
        counts = {cause: int((flat.status == status).sum()) for status, cause in causes.items()}
        told = " and ".join(f"{count} {cause}" for cause, count in counts.items() if count)
        message = f"of {len(flat.status)} problem(s), {told}; result.status says which"
        warnings.warn(message, NumericalWarning, stacklevel=stacklevel or depth_in_package())
    x = reshaped(flat.x, (*batch, *(signal or flat.x.shape[1:])))
    if len(batch) == 1:
        return Result(x, flat.iterations, flat.residual_norm, flat.status)
    iterations, norms, status = flat.iterations, flat.residual_norm, flat.status
    return Result(x, iterations.view(batch), norms.view(batch), status.view(batch))
