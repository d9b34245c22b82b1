"""The kernel's arguments, as in src/driver/call.h and src/search/call.h, and running it."""

import ctypes
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

FAMILIES = ("hbhtp", "hbht", "omp", "sp", "cosamp")
RAW, PACKED, GRAM = range(3)
DECLINED = -2

_FIELDS = """is_double family m n channels threads scratch_bytes matrices matrix_count first_matrix
probes level storage is_prepared tableaux tableau_pays nonnegative groups count problems owners y x0
x1 start_size k alpha beta iteration_limit keeps_last tol atol thresholds truth truth_tol x columns
width fit iterations residual_norm status rows"""
_THRESHOLDS = """sound_pivot least_pivot least_double_pivot least_growing_pivot data_rounding
exact_fit alike at_rest least_slope least_swing divergence"""
_LIMITS = "longest_cycle bold_passes steps_per_column spare_steps"
_SEARCH_FIELDS = """is_complex m channels nonnegative units unit_width unit_sizes threads
scratch_bytes matrices count owners y limit wanted goal most most_columns knows_k is_patient
iteration_limit samples penalty rules rss chosen values smooth nearest moves done
rows factors diagonal included included_count"""
_SEARCH_THRESHOLDS = "inside progress sign_slack zero steep least_agreement"
_SEARCH_LIMITS = """least_explored explored_past_best fewest_past_k most_past_k exchanges_per_unit
spare_exchanges"""
_LINE = 64  # bytes in a cache line
_UNFINISHED, _OUT_OF_MEMORY = 1, 2
_MILLISECONDS_BETWEEN_SIGNALS = 50  # Ctrl-C then feels immediate


def _fields(names: str, reals: str = "", **structs: Any) -> list[tuple[str, Any]]:
    """Those that are not among the `reals` or `structs` are whole numbers."""
    types = dict.fromkeys(reals.split(), ctypes.c_double) | structs
    return [(name, types.get(name, ctypes.c_int64)) for name in names.split()]


class Vectors(ctypes.Structure):
    _fields_ = _fields("numbers problem_stride entry_stride")


class Thresholds(ctypes.Structure):
    _fields_ = _fields(f"{_THRESHOLDS} {_LIMITS}", reals=_THRESHOLDS)


class Groups(ctypes.Structure):
    _fields_ = _fields("count are_pairs numbers members starts widths")


class WeightedRowsOfCall(ctypes.Structure):
    _fields_ = _fields("stored places scales")


class _Arguments(ctypes.Structure):
    """Addresses are whole numbers here. `point` sets them, and keeps their arrays alive."""

    # By field: the type of its array's entries, if that is not the call's own kind of number.
    types: ClassVar[dict[str, torch.dtype]]
    written: ClassVar[frozenset[str]]  # the arrays that the kernel fills in
    _strided: ClassVar[tuple[str, ...]] = ()  # those that may have any strides

    def __init__(self, number: torch.dtype, **fields: Any) -> None:
        super().__init__(**fields)
        self.number, self.held = number, dict[str, Any]()

    def point(self, within: Any = None, /, **arrays: Tensor | np.ndarray) -> None:
        """The one way in for an array: here it gets the type and the layout that C++ declares."""
        for name, given in arrays.items():
            array = given if isinstance(given, Tensor) else torch.from_numpy(given)
            dtype, is_strided = self.types.get(name, self.number), name in self._strided
            is_plain = array.dtype is dtype and not (array.is_neg() or array.is_conj())
            if not (is_plain and (is_strided or array.is_contiguous())):
                if name in self.written:
                    raise TypeError(f"the kernel writes {name} as contiguous {dtype}")
                array = array.resolve_conj().resolve_neg().to(dtype)
                array = array if is_strided else array.contiguous()
            self.held[name], address = array, array.data_ptr()
            setattr(
                within or self, name, Vectors(address, *array.stride()) if is_strided else address
            )


def _whole(names: str) -> dict[str, torch.dtype]:
    return dict.fromkeys(names.split(), torch.int64)


class Call(_Arguments):
    task = 0
    types = _whole("problems owners k columns iterations status tableaux places")
    types |= _whole("numbers members starts widths")
    types |= {"storage": torch.uint8, "tableau_pays": torch.uint8}
    written = frozenset({"x", "columns", "fit", "iterations", "residual_norm", "status", "storage"})
    _strided = ("y", "x0", "x1")
    _fields_ = _fields(
        _FIELDS,
        reals="tol atol truth_tol",
        thresholds=Thresholds,
        groups=Groups,
        rows=WeightedRowsOfCall,
        **dict.fromkeys(_strided, Vectors),
    )


class SearchRules(ctypes.Structure):
    _fields_ = _fields(f"{_SEARCH_THRESHOLDS} {_SEARCH_LIMITS}", reals=_SEARCH_THRESHOLDS)


class SearchCall(_Arguments):
    task = 1
    types = _whole("unit_sizes owners limit wanted chosen moves included places")
    types |= dict.fromkeys(("smooth", "done"), torch.bool)
    types |= dict.fromkeys(
        ("matrices", "goal", "penalty", "rss", "nearest", "factors", "diagonal", "scales"),
        torch.float64,
    )
    written = frozenset({"rss", "chosen", "values", "smooth", "nearest", "moves", "done"})
    _fields_ = _fields(_SEARCH_FIELDS, reals="samples", rules=SearchRules, rows=WeightedRowsOfCall)


def execute(library: ctypes.CDLL, call: Call | SearchCall, is_short: bool) -> None:
    if is_short:
        outcome = library.hb_run(call.task, ctypes.byref(call))
    else:
        job = ctypes.c_void_p()
        try:
            outcome = library.hb_start(call.task, ctypes.byref(call), ctypes.byref(job))
            while outcome == _UNFINISHED:
                outcome = library.hb_wait(job, _MILLISECONDS_BETWEEN_SIGNALS)
        finally:
            library.hb_end(job)
    if outcome == _OUT_OF_MEMORY:
        raise MemoryError("the compiled kernel has no memory even for one problem; use a smaller k")


@dataclass(frozen=True)
class Prepared:
    """A group of matrices, as src/matrix/preparation.h lays it out. Threads may share it."""

    memory: np.ndarray
    stride: int
    tableaux: dict[int, np.ndarray | None] = field(default_factory=dict)  # none is ever replaced

    @classmethod
    def empty(cls, count: int, stride: int) -> "Prepared":
        memory = np.empty(count * stride + _LINE, dtype=np.uint8)  # NumPy asks for huge pages
        return cls(memory[-memory.ctypes.data % _LINE :], stride)

    def weights(self, matrix: int, n: int) -> np.ndarray | None:
        """Of a matrix in single precision; None if the kernel declined it."""
        numbers = self.memory[matrix * self.stride :][: self.stride].view(np.float32)
        first = _LINE // numbers.itemsize  # after a line whose first number says so
        return numbers[first : first + n] if numbers[0] else None
