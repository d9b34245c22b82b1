"""Doing again what the kernel did for a small call, when the next differs only in its numbers.

Checking and planning take several times as long as such a solve, and depend only on the call's
signature. Nothing is decided here: any other outcome than a plain success is left to a full call.
"""

import contextlib
import contextvars
import ctypes
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....core.context import set_to
from ....core.tensors import HOST
from ....core.tracing import any_needs_gradient, inside_transform
from ....linalg.policy import is_accelerator
from ....native.call import RAW, Call, execute
from ....native.loader import chosen
from ...algorithm import AnyAlgorithm
from ...problems import Problems
from ...result import Result, Status
from .. import note

MOST_PROBLEMS = 3  # more repay preparing their matrix
_MOST_SIGNATURES = 512
_LITERALS = frozenset({type(None), bool, int, float, str})
_CONSTANTS = ("k", "alpha", "beta", "probes")  # the arrays that follow from a signature
_PER_CALL = ("matrices", "y", "x", "status", "iterations", "residual_norm")
_FAILURES = Status.DIVERGED.value


class _Replay(NamedTuple):
    library: ctypes.CDLL
    call: bytes
    constants: list[Tensor | None]  # which it points into
    is_short: bool
    batch: tuple[int, ...]
    width: int | None


_replays: dict[Hashable, _Replay] = {}
_recorded: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("calls", default=None)


class Signature(NamedTuple):
    key: Hashable
    A: int  # the addresses
    y: int

    @classmethod
    def of(cls, algorithm: AnyAlgorithm, A: Any, y: Any, *rest: Any) -> "Signature | None":
        """None unless A and y are plain arrays on the host, and the `rest` are plain values."""
        types = tuple(map(type, rest))  # since 1, 1.0 and True are equal, and not all allowed
        if algorithm.kernel is None or not _LITERALS.issuperset(types) or is_accelerator(HOST):
            return None
        (matrix, of_a), (vectors, of_y) = _located(A), _located(y)
        if (
            not (matrix and vectors and A.ndim == 2)
            or math.prod(y.shape) > MOST_PROBLEMS * A.shape[0]
        ):
            return None
        surroundings = torch.get_num_threads(), chosen()
        return cls((type(algorithm), of_a, of_y, rest, types, surroundings), matrix, vectors)

    def replayed(self) -> Result | None:
        if (replay := _replays.get(self.key)) is None:
            return None
        call, batch = Call.from_buffer_copy(replay.call), replay.batch
        dtype, share = np.float64 if call.is_double else np.float32, torch.from_numpy
        x, norms = share(np.zeros((*batch, call.n), dtype)), share(np.zeros(batch, dtype))
        iterations, status = share(np.zeros(batch, np.int64)), share(np.full(batch, -1, np.int64))
        call.matrices, call.y.numbers, call.x = self.A, self.y, x.data_ptr()
        call.residual_norm, call.iterations = norms.data_ptr(), iterations.data_ptr()
        call.status = status.data_ptr()
        execute(replay.library, call, replay.is_short)
        for code in status.view(-1).tolist() if batch else (status.item(),):
            if not 0 <= code < _FAILURES:
                return None
        note("kernel", call.count)
        return Result(x, iterations, norms, status, width=replay.width)

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Keep the call in this block, if the kernel took it whole and read A and y in place."""
        calls: list[Any] = []
        with set_to(_recorded, calls):
            yield
        if len(calls) == 1 and (calls[0][1:] == (self.A, self.y)):
            if len(_replays) >= _MOST_SIGNATURES:
                forget_replays()
            _replays[self.key] = calls[0][0]


def forget_replays() -> None:
    _replays.clear()


def record(library: ctypes.CDLL, call: Call, is_short: bool, problems: Problems) -> None:
    """The kernel's back end shows here each call that it makes."""
    if (calls := _recorded.get()) is None:
        return
    is_plain = call.level == RAW and len(problems.signal_shape) == 1
    is_plain &= call.held.keys() <= {*_CONSTANTS, *_PER_CALL}
    constants = list(map(call.held.get, _CONSTANTS))
    replay = _Replay(
        library, bytes(call), constants, is_short, problems.batch_shape, problems.width or None
    )
    calls.append((replay, call.matrices * is_plain, call.y.numbers))


def _located(array: Any) -> tuple[int, Hashable]:
    """The address of an array, or 0; and all else that a call can tell of it."""
    if type(array) is np.ndarray and array.flags.aligned:
        return array.ctypes.data, (array.shape, array.strides, array.dtype)
    is_ordinary = type(array) is Tensor and array.is_cpu and array.layout is torch.strided
    if is_ordinary and not (any_needs_gradient([array]) or inside_transform() or array.is_neg()):
        return array.data_ptr(), (array.shape, array.stride(), array.dtype)
    return 0, None
