"""Cutting work into chunks that fit a memory budget, and trying again if memory runs out."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch

from .context import set_to

_LEAST_BUDGET = 2**12  # bytes; running out of memory with this budget is an error
_SIGNS_OF_NO_MEMORY = (
    *("out of memory", "can't allocate memory", "alloc_failed", "bad_alloc"),
    # CUDA's libraries make their handles and plans outside torch's allocator, and name no cause.
    *("create(handle)", "create(&handle)", "cufft_internal_error"),
)
_caller_retries = contextvars.ContextVar("caller_retries", default=False)


def chunks(
    rows: np.ndarray, budget: int, bytes_per_problem: int, held: int = 0, most: float = math.inf
) -> Iterator[np.ndarray]:
    """Cut `rows` along its last axis into chunks of nearly equal size that fit the budget.

    `held` bytes of the budget are taken by matrices, but the problems always get at least half.
    A chunk has at most `most` problems, and at least one column of `rows`.
    """
    room = max(budget - held, budget // 2)
    size = max(1, min(room // bytes_per_problem, most))
    count = min(math.ceil(rows.size / size), rows.shape[-1])
    if count == 1:
        yield rows
    elif count > 1:
        yield from np.array_split(rows, count, axis=-1)


def matrices_per_group(budget: int, bytes_per_matrix: int, most: int) -> int:
    """How many matrices to prepare at once. They may take half of the budget."""
    return max(1, min(budget // 2 // max(bytes_per_matrix, 1), most))


def retry_with_less_memory(
    attempt: Callable[[int], None], budget: int, clean_up: Callable[[], None]
) -> None:
    """Call `attempt(budget)`. Whenever it runs out of memory, clean up and halve the budget.

    An attempt should skip the work that earlier attempts finished.
    """
    while True:
        try:
            return attempt(budget)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error) or _caller_retries.get() or budget <= _LEAST_BUDGET:
                raise
        # This is outside the handler, because the traceback holds the attempt's tensors.
        clean_up()
        budget //= 2


def retried_by_caller() -> contextlib.AbstractContextManager[None]:
    """Turn off retries inside a block, for a caller that retries and keeps the smaller budget."""
    return set_to(_caller_retries, True)


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.cuda.OutOfMemoryError):
        return True
    return any(sign in str(error).lower() for sign in _SIGNS_OF_NO_MEMORY)
