"""The kernel's one argument, as in src/call.h, and running it without the GIL."""

import ctypes
from typing import Any

FAMILIES = ("hbhtp", "hbht", "omp", "sp", "cosamp")
RAW, PACKED, GRAM = range(3)
DECLINED = -2

_FIELDS = """is_double family m n threads scratch_bytes matrices matrix_count first_matrix probes
level storage is_prepared tableaux tableau_pays nonnegative groups count problems owners y x0 x1
start_size k alpha beta iteration_limit keeps_last tol atol thresholds truth truth_tol x columns
width fit iterations residual_norm status"""
_THRESHOLDS = """sound_pivot least_pivot least_double_pivot least_growing_pivot data_rounding
exact_fit alike at_rest least_slope least_swing divergence"""
_LIMITS = "longest_cycle bold_passes steps_per_column spare_steps"
_GROUPS = "count are_pairs numbers members starts widths"
_UNFINISHED, _OUT_OF_MEMORY = 1, 2
_MILLISECONDS_BETWEEN_SIGNALS = 50  # Ctrl-C then feels immediate


class Vectors(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in ("numbers", "problem_stride", "entry_stride")]


class Thresholds(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_double) for name in _THRESHOLDS.split()),
        *((name, ctypes.c_int64) for name in _LIMITS.split()),
    ]


class Groups(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in _GROUPS.split()]


_TYPES: dict[str, Any] = dict.fromkeys(("y", "x0", "x1"), Vectors)
_TYPES |= dict.fromkeys(("tol", "atol", "truth_tol"), ctypes.c_double)
_TYPES |= {"thresholds": Thresholds, "groups": Groups}


class Call(ctypes.Structure):
    """Addresses are whole numbers here. Whoever sets one must keep its array alive."""

    _fields_ = [(name, _TYPES.get(name, ctypes.c_int64)) for name in _FIELDS.split()]


def execute(library: ctypes.CDLL, call: Call, is_short: bool) -> None:
    if is_short:
        outcome = library.hb_run(ctypes.byref(call))
    else:
        job = ctypes.c_void_p()
        try:
            outcome = library.hb_start(ctypes.byref(call), ctypes.byref(job))
            while outcome == _UNFINISHED:
                outcome = library.hb_wait(job, _MILLISECONDS_BETWEEN_SIGNALS)
        finally:
            library.hb_end(job)
    if outcome == _OUT_OF_MEMORY:
        raise MemoryError("the compiled kernel has no memory even for one problem; use a smaller k")
