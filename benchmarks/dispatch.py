"""Counting what a GPU would be asked to do, by watching torch's dispatcher on any device."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# Operations whose result or shape the host must wait for on CUDA.
_SYNCHRONISING = {
    "_local_scalar_dense",
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "_unique2",
    "bincount",
    "equal",
    "is_nonzero",
    "item",
    "linalg_lstsq",
    "linalg_pinv",
    "masked_select",
    "nonzero",
}


def tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []


def synchronises(name: str, inputs: list[Tensor]) -> bool:
    by_mask = name.startswith("index") and any(t.dtype == torch.bool for t in inputs[1:])
    return name in _SYNCHRONISING or by_mask


class _Reads(TorchFunctionMode):
    def __init__(self, note: Callable[[], None]) -> None:
        super().__init__()
        self._note = note

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.cpu, Tensor.tolist):
            self._note()
        return func(*args, **(kwargs or {}))


class Watcher(TorchDispatchMode):
    """It also sees a copy to the host, which on a CPU never reaches the dispatcher."""

    def __enter__(self) -> Any:
        self._reads = _Reads(self.note_read).__enter__()
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._reads.__exit__(*error)

    def note_read(self) -> None:
        raise NotImplementedError


class LaunchCount(TorchDispatchMode):
    """Counts operations (views aside), and the problems in each top-k."""

    def __init__(self) -> None:
        super().__init__()
        self.launches = 0
        self.batches: list[int] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.launches += not func.is_view
        if func is torch.ops.aten.topk.default:
            self.batches.append(len(args[0]))
        return func(*args, **(kwargs or {}))


class OperationLog(Watcher):
    """Counts operations (views aside), synchronisations and the bytes of the tensors they make."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.synchronisations = 0
        self.live_bytes = self.peak_bytes = self.largest_bytes = 0
        self.devices: set[str] = set()

    def note_read(self) -> None:
        self.synchronisations += 1

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = func(*args, **(kwargs or {}))
        inputs = tensors_in([args, list((kwargs or {}).values())])
        name = func.overloadpacket.__name__
        self.synchronisations += synchronises(name, inputs)
        self.operations += not func.is_view
        known = {t.untyped_storage().data_ptr() for t in inputs if t.layout == torch.strided}
        if name == "lift_fresh":  # memory that came from NumPy
            known.clear()
        for tensor in tensors_in(output):
            self.devices.add(tensor.device.type)
            if tensor.layout == torch.strided:
                self._track(tensor.untyped_storage(), known)
        return output

    def _track(self, storage: torch.UntypedStorage, known: set[int]) -> None:
        if storage.data_ptr() not in known:
            self._allocate(storage.nbytes())
            weakref.finalize(storage, self._allocate, -storage.nbytes())

    def _allocate(self, size: int) -> None:
        self.live_bytes += size
        self.peak_bytes = max(self.peak_bytes, self.live_bytes)
        self.largest_bytes = max(self.largest_bytes, size)


class SimulatedGPU(OperationLog):
    """Runs out of memory, as a GPU does, when the live tensors would pass `capacity` bytes."""

    def __init__(self, capacity: int) -> None:
        super().__init__()
        self.capacity, self.shortages = capacity, 0

    def _allocate(self, size: int) -> None:
        if size > 0 and self.live_bytes + size > self.capacity:
            self.shortages += 1
            raise torch.cuda.OutOfMemoryError("the simulated GPU is out of memory")
        super()._allocate(size)


class Cost(NamedTuple):
    operations: float
    synchronisations: float


def per_iteration(solver: Callable[..., Any], A: Tensor, y: Tensor, k: int) -> Cost:
    """The cost of the second iteration: the difference between runs of one and of two."""
    logs = []
    for iterations in (1, 1, 2):  # the first run fills caches
        with OperationLog() as log:
            solver(A, y, k, max_iter=iterations, tol=0.0)
        logs.append(log)
    return Cost(
        logs[2].operations - logs[1].operations, logs[2].synchronisations - logs[1].synchronisations
    )
