"""Turning what users pass into tensors of one precision on one device."""

import functools
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

HOST = torch.device("cpu")
ROUNDING_ULPS = 8  # times the precision: what a few operations can lose to rounding
BLOCK_ELEMENTS = 2**19  # a pass over a large array goes in blocks that stay in the cache
_RUN = 1024  # torch keeps running sums, which lose digits with their length
_FILLED_IN_PARALLEL = 2**15  # elements, by torch
_EXPONENTS = {torch.float32: (torch.int32, 0xFF << 23), torch.float64: (torch.int64, 0x7FF << 52)}
_SHARED_AS_THEY_ARE = frozenset(map(np.dtype, ("f4", "f8", "c8", "c16", "i8")))


def as_tensor(value: Any, name: str) -> Tensor:
    """Return `value` as a tensor, sharing its memory where that is possible."""
    if isinstance(value, Tensor):
        return value
    if type(value) is np.ndarray and value.dtype in _SHARED_AS_THEY_ARE and value.flags.carray:
        if min(value.strides, default=0) >= 0:  # those of a side of 1 are not among the flags
            return torch.from_numpy(value)
    elif np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries, which only y may have; fill them in")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype == object and hasattr(value, "iloc"):
        array = _numbers_of_table(value, name)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be a tensor, an array or a list of numbers, "
            f"got {type(value).__name__} holding {array.dtype}"
        )
    stored = array.dtype.newbyteorder("=")
    if stored.char in "gG":
        stored = np.dtype(np.float64 if stored.char == "g" else np.complex128)
    elif stored.kind == "u":
        stored = np.dtype(np.int64)
    is_odd = any(step < 0 or step % array.itemsize for step in array.strides)
    if stored != array.dtype or is_odd or not array.flags.aligned:
        array = np.array(array, dtype=stored, order="C")
    return torch.from_numpy(array if array.flags.writeable else np.asarray(_Writable(array)))


def _numbers_of_table(table: Any, name: str) -> np.ndarray:
    """Of a pandas object that mixes booleans with numbers, or has types that allow for gaps."""
    table, shape = table.to_frame() if table.ndim == 1 else table, table.shape
    kinds = [
        getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)) for dtype in table.dtypes
    ]
    for label, dtype in zip(table.columns, kinds, strict=True):
        if dtype.kind not in "biufc":
            raise TypeError(
                f"column {label!r} of {name} holds {dtype}, not numbers; "
                "drop it, or encode it with pandas.get_dummies or astype(float)"
            )
    floats = [dtype for dtype in kinds if dtype.kind in "fc"] or [np.float64]
    return table.to_numpy(np.result_type(*set(floats), np.float32), na_value=np.nan).reshape(shape)


def column_names(value: Any) -> tuple[Any, ...] | None:
    """Those of a DataFrame."""
    is_table = hasattr(type(value), "columns") and hasattr(value, "dtypes")
    return tuple(value.columns) if is_table else None


class _Writable:
    """Torch warns of a read-only array, and threads cannot safely share a filter for warnings.

    Inputs are never written to.
    """

    def __init__(self, array: np.ndarray) -> None:
        self._array = array
        self.__array_interface__ = array.__array_interface__ | {"data": (array.ctypes.data, False)}


def whole_number(value: Any, name: str, least: int) -> int:
    """Return `value` as an int, or say why it is not one of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def working_dtype(dtypes: Iterable[torch.dtype | None], is_complex: bool = False) -> torch.dtype:
    """The widest floating precision among `dtypes`, at least single; double if there is none."""
    floats = [d for d in dtypes if d is not None and (d.is_floating_point or d.is_complex)]
    others = [d for d in floats if d != torch.float32]  # each promotion is an operation of torch's
    dtype = functools.reduce(torch.promote_types, others, torch.float32 if floats else torch.double)
    return torch.promote_types(dtype, torch.complex64) if is_complex else dtype


def is_single(tensor: Tensor) -> bool:
    return tensor.dtype.to_real() == torch.float32


def stored_as(like: Tensor, tensor: Tensor) -> Tensor:
    """`tensor` in the dtype of `like` and on its device. No double ever touches an Apple GPU."""
    if tensor.device.type == "mps":
        return tensor.to(like.device).to(like.dtype)
    return tensor.to(like.dtype).to(like.device)


def squared_magnitude(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def safe_sqrt(x: Tensor) -> Tensor:
    """Unlike torch's, it has a finite gradient at zero."""
    return torch.where(x == 0, 0, torch.where(x == 0, 1, x).sqrt())


def as_reals(x: Tensor) -> Tensor:
    """(..., d) complex numbers as (..., 2 d) real ones; a view, if they are contiguous."""
    return torch.view_as_real(x.resolve_conj()).flatten(-2) if x.is_complex() else x


def norm(x: Tensor, keepdim: bool = False) -> Tensor:
    """Euclidean norm along the last dimension."""
    x = as_reals(x)  # torch would take the slow, careful modulus of each
    if x.shape[-1] > 4 * _RUN:  # shorter ones lose too little to be worth three operations
        whole = x.shape[-1] // _RUN * _RUN
        runs = torch.linalg.vector_norm(x[..., :whole].unflatten(-1, (-1, _RUN)), dim=-1)
        return norm(torch.cat([runs, x[..., whole:].abs()], -1), keepdim)
    return torch.linalg.vector_norm(x, dim=-1, keepdim=keepdim)


def binary_scale(x: Tensor, dim: int = -1) -> Tensor:
    """A power of two near the largest magnitude along `dim`; dividing by it rounds nothing."""
    parts = as_reals(x.detach()) if dim == -1 else x.detach()
    largest = parts.abs().amax(dim, keepdim=True).nan_to_num_(0, 0)
    largest.masked_fill_(largest == 0, 1).clamp_min_(torch.finfo(largest.dtype).tiny)
    bits, exponent = _EXPONENTS[largest.dtype]
    return (largest.view(bits) & exponent).view(largest.dtype)


def safe_norm(y: Tensor) -> Tensor:
    """Each row's norm, also where its squares would overflow."""
    scale = binary_scale(y)
    return norm(as_reals(y.detach()) / scale) * scale[:, 0]


def seeded_normal(shape: tuple[int, ...], like: Tensor, seed: int = 0) -> Tensor:
    """Real normal draws that are equal on every device and leave global generators alone."""
    draws = np.random.default_rng(seed).standard_normal(shape, dtype=np.float32)
    return torch.from_numpy(draws).to(like.device, like.dtype)


def seeded_probes(shape: tuple[int, ...], like: Tensor, seed: int = 0) -> Tensor:
    """Like `seeded_normal`, but complex if `like` is: real probes miss a lost conjugate."""
    real, imaginary = seeded_normal((2, *shape), like, seed)
    return real + 1j * imaginary if like.is_complex() else real


def large_zeros(like: Tensor, *shape: int) -> Tensor:
    """`like.new_zeros`, but from NumPy where large.

    Its huge pages fault in much faster. And torch would wake its threads, which then spin for
    milliseconds on the cores that the kernel needs.
    """
    if like.device.type != "cpu" or math.prod(shape) < _FILLED_IN_PARALLEL:
        return like.new_zeros(shape)
    return torch.from_numpy(np.zeros(shape, dtype=str(like.dtype).removeprefix("torch.")))


def add_in_order(totals: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """Add to a vector, in the same order on every run: a GPU's `scatter_add_` has none."""
    if totals.is_cpu:  # where it is `index_put_` that has none
        return totals.index_add_(0, places, values)
    return totals.index_put_((places,), values, accumulate=True)


def sparse_tensor(places: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    return torch.sparse_coo_tensor(
        places, values, shape, device=values.device, is_coalesced=True, check_invariants=False
    )


def reshaped(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    if not x.is_sparse:
        return x.view(shape)
    if x.shape == shape:
        return x
    flat = x.indices()[0] * x.shape[1] + x.indices()[1]
    return sparse_tensor(torch.stack(torch.unravel_index(flat, shape)), x.values(), shape)
