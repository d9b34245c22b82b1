"""The kernel's arguments, as in src/driver/call.h and src/search/call.h, and running it."""

import ctypes
from typing import Any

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


class OwnRowsOfCall(ctypes.Structure):
    _fields_ = _fields("stored places scales")


class Call(ctypes.Structure):
    """Addresses are whole numbers here. Whoever sets one must keep its array alive."""

    task = 0
    _fields_ = _fields(
        _FIELDS,
        reals="tol atol truth_tol",
        thresholds=Thresholds,
        groups=Groups,
        rows=OwnRowsOfCall,
        **dict.fromkeys(("y", "x0", "x1"), Vectors),
    )


class SearchRules(ctypes.Structure):
    _fields_ = _fields(f"{_SEARCH_THRESHOLDS} {_SEARCH_LIMITS}", reals=_SEARCH_THRESHOLDS)


class SearchCall(ctypes.Structure):
    task = 1
    _fields_ = _fields(_SEARCH_FIELDS, reals="samples", rules=SearchRules, rows=OwnRowsOfCall)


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
