"""The fast path for single problems: repeating a kernel call with new numbers.

Checking and planning a tiny call take several times as long as solving it, and they depend only on
its signature: the shapes, types and plain options. So the kernel's arguments are recorded under the
signature, and the next such call reuses them with its own addresses. Any outcome but a plain
success is thrown away, and left to a full call.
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

from ....core.context import temporarily_set
from ....core.tensors import HOST
from ....core.tracing import any_needs_gradient, inside_func_transform
from ....linalg.policy import is_accelerator
from ....native.call import RAW, Call, execute
from ....native.loader import chosen
from ...algorithm import AnyAlgorithm
from ...problems import Problems
from ...result import Result, Status
from .. import count_problems

MOST_PROBLEMS = 3  # for more, it is worth preparing their matrix
_MOST_SIGNATURES = 512
_PLAIN_TYPES = frozenset({type(None), bool, int, float, str})
_CONSTANT_ARRAYS = ("k", "alpha", "beta", "probes")  # these follow from the signature
_ARRAYS_OF_EACH_CALL = ("matrices", "y", "x", "status", "iterations", "residual_norm")
_FIRST_FAILURE = Status.DIVERGED.value


class _Recording(NamedTuple):
    library: ctypes.CDLL
    call: bytes
    constants: list[Tensor | None]  # held here, since `call` points into them
    is_short: bool
    batch_shape: tuple[int, ...]
    width: int | None
    addresses: tuple[int, int] | None  # of the A and y that it read; None if it cannot be replayed


_replays: dict[Hashable, _Recording] = {}
_recorded: contextvars.ContextVar[list[_Recording] | None] = contextvars.ContextVar(
    "recorded_calls", default=None
)


class CallKey(NamedTuple):
    key: Hashable
    A_address: int
    y_address: int

    @classmethod
    def of(cls, algorithm: AnyAlgorithm, A: Any, y: Any, *rest: Any) -> "CallKey | None":
        """None unless A and y are small plain arrays on the host, and the `rest` plain values."""
        types = tuple(map(type, rest))  # 1, 1.0 and True are equal, but not all are allowed
        if algorithm.kernel is None or not _PLAIN_TYPES.issuperset(types) or is_accelerator(HOST):
            return None
        A_address, A_layout = _address_and_layout(A)
        y_address, y_layout = _address_and_layout(y)
        if not A_address or not y_address or A.ndim != 2:
            return None
        if math.prod(y.shape) > MOST_PROBLEMS * A.shape[0]:
            return None
        key = type(algorithm), A_layout, y_layout, rest, types, torch.get_num_threads(), chosen()
        return cls(key, A_address, y_address)

    def replay(self) -> Result | None:
        """The result, or None if there is no recording or if a problem did not plainly succeed."""
        recording = _replays.get(self.key)
        if recording is None:
            return None
        call, batch = Call.from_buffer_copy(recording.call), recording.batch_shape
        # NumPy allocates small arrays more quickly than torch.
        dtype = np.float64 if call.is_double else np.float32
        x = torch.from_numpy(np.zeros((*batch, call.n), dtype))
        norms = torch.from_numpy(np.zeros(batch, dtype))
        iterations = torch.from_numpy(np.zeros(batch, np.int64))
        status = torch.from_numpy(np.full(batch, -1, np.int64))
        call.matrices = self.A_address
        call.y.numbers = self.y_address
        call.x = x.data_ptr()
        call.residual_norm = norms.data_ptr()
        call.iterations = iterations.data_ptr()
        call.status = status.data_ptr()
        execute(recording.library, call, recording.is_short)
        for code in status.view(-1).tolist() if batch else (status.item(),):
            if not 0 <= code < _FIRST_FAILURE:
                return None
        count_problems("kernel", call.count)
        return Result(x, iterations, norms, status, width=recording.width)

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Remember the call in this block, if one kernel call solved it from A and y in place."""
        calls: list[_Recording] = []
        with temporarily_set(_recorded, calls):
            yield
        if len(calls) == 1 and calls[0].addresses == (self.A_address, self.y_address):
            if len(_replays) >= _MOST_SIGNATURES:
                forget_replays()
            _replays[self.key] = calls[0]


def forget_replays() -> None:
    _replays.clear()


def record(library: ctypes.CDLL, call: Call, is_short: bool, problems: Problems) -> None:
    """Add a kernel call to the recording, if one is being made."""
    calls = _recorded.get()
    if calls is None:
        return
    can_be_replayed = (
        call.level == RAW
        and len(problems.signal_shape) == 1
        and call.held.keys() <= {*_CONSTANT_ARRAYS, *_ARRAYS_OF_EACH_CALL}
    )
    recording = _Recording(
        library,
        bytes(call),
        [call.held.get(name) for name in _CONSTANT_ARRAYS],
        is_short,
        problems.batch_shape,
        problems.width or None,
        (call.matrices, call.y.numbers) if can_be_replayed else None,
    )
    calls.append(recording)


def _address_and_layout(array: Any) -> tuple[int, Hashable]:
    """The address is 0 for anything but a plain array on the host."""
    if type(array) is np.ndarray and array.flags.aligned:
        return array.ctypes.data, (array.shape, array.strides, array.dtype)
    is_ordinary = type(array) is Tensor and array.is_cpu and array.layout is torch.strided
    if is_ordinary and not (
        any_needs_gradient([array]) or inside_func_transform() or array.is_neg()
    ):
        return array.data_ptr(), (array.shape, array.stride(), array.dtype)
    return 0, None
