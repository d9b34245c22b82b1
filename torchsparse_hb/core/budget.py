"""Cutting work into chunks that fit a memory budget, and trying again if memory runs out."""

import contextlib
import contextvars
import math
import sys
from collections.abc import Callable, Iterator

import numpy as np
import torch

from .context import temporarily_set

_LEAST_BUDGET = 2**12  # bytes; a single problem that runs out of memory with this gives an error
_SIGNS_OF_NO_MEMORY = (
    *("out of memory", "can't allocate memory", "alloc_failed", "bad_alloc"),
    # CUDA's libraries make their handles and plans outside torch's allocator, and name no cause.
    *("create(handle)", "create(&handle)", "cufft_internal_error"),
)
_caller_retries = contextvars.ContextVar("caller_retries", default=False)


class Budget:
    """The bytes that some work may use. It shrinks whenever the work runs out of memory."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._most_problems = sys.maxsize
        self._latest_chunk = 0  # its number of problems

    def matrices_per_group(self, bytes_per_matrix: int, most: int) -> int:
        """How many matrices to prepare at once. They may take half of the budget."""
        return max(1, min(self.size // 2 // max(bytes_per_matrix, 1), most, self._most_problems))

    def room_beside(self, held: int) -> int:
        """The bytes that are left for the problems, which always get at least half."""
        return max(self.size - held, self.size // 2)

    def chunks(
        self, rows: np.ndarray, bytes_per_problem: int, held: int = 0, most: int = sys.maxsize
    ) -> Iterator[np.ndarray]:
        """Cut `rows` along its last axis into chunks of nearly equal size that fit.

        They get the room beside `held` bytes. Each has at most `most` problems, but at least one
        column of `rows`.
        """
        if rows.size == 0:
            return
        fitting = max(
            1, min(self.room_beside(held) // bytes_per_problem, most, self._most_problems)
        )
        problems_per_column = rows.size // rows.shape[-1]
        count = math.ceil(rows.shape[-1] / max(1, fitting // problems_per_column))
        for chunk in [rows] if count == 1 else np.array_split(rows, count, axis=-1):
            self._latest_chunk = chunk.size
            yield chunk

    def retry(self, attempt: Callable[[], None], clean_up: Callable[[], None]) -> None:
        """Call `attempt`. Each time that it runs out of memory, halve the budget and the chunks.

        An attempt should skip the work that earlier attempts finished.
        """
        while True:
            try:
                return attempt()
            except (RuntimeError, MemoryError) as error:
                can_shrink = self.size > _LEAST_BUDGET or self._latest_chunk > 1
                if not (is_out_of_memory(error) and can_shrink) or _caller_retries.get():
                    raise
            # This is outside the handler, because the traceback holds the attempt's tensors.
            clean_up()
            self.size = max(self.size // 2, 1)
            if self._latest_chunk:
                self._most_problems = math.ceil(self._latest_chunk / 2)
                self._latest_chunk = 0


def retried_by_caller() -> contextlib.AbstractContextManager[None]:
    """Turn off retries inside a block, for a caller that retries and keeps the smaller budget."""
    return temporarily_set(_caller_retries, True)


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.cuda.OutOfMemoryError):
        return True
    return any(sign in str(error).lower() for sign in _SIGNS_OF_NO_MEMORY)
