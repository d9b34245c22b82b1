"""The commonest call, one plain problem, sent straight to the kernel.

The general checks take longer than such a solve. Whatever is unusual here, in the arguments or in
the outcome, is left to them.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import HOST
from ..core.tracing import is_followed
from ..linalg.policy import CPU_BUDGET, is_accelerator
from ..linalg.repeats import probes
from ..native.call import FAMILIES, Call, Vectors, execute
from ..native.loader import current
from .algorithm import AnyAlgorithm
from .arguments import default_tol
from .compiled import SHORT_FLOPS, iteration_flops, leaves_threads_idle
from .result import Result, Status

_PRECISIONS: dict[Any, torch.dtype] = {
    np.dtype("float32"): torch.float32,
    np.dtype("float64"): torch.float64,
    torch.float32: torch.float32,
    torch.float64: torch.float64,
}
_FAILURES = Status.DIVERGED.value


def solve_one(
    algorithm: AnyAlgorithm, A: Any, y: Any, k: Any, options: Any, arguments: dict[str, Any]
) -> Result | None:
    normalize, steps = (
        options.get("normalize", True),
        [v for v in arguments.values() if v is not None],
    )
    if type(k) is not int or type(normalize) is not bool or len(options) > ("normalize" in options):
        return None
    (matrix, dtype), (vector, given) = _address(A, 2), _address(y, 1)
    if not (matrix and vector and dtype is given and algorithm.kernel) or is_accelerator(HOST):
        return None
    (m, n), library = A.shape, current().library
    plain = all(type(value) is float and 0 <= value < 1e30 for value in steps)
    plain = plain and arguments.get("x0") is None and arguments.get("x1") is None
    usual = plain and len(steps) == 2 * ("alpha" in arguments) and (not steps or steps[0] > 0)
    if library is None or dtype is None or not (usual and 0 < k <= n and y.shape[0] == m):
        return None

    limit = k if algorithm.one_column_per_iteration else algorithm.max_iter
    is_short = limit * iteration_flops(algorithm, m, n, k) < SHORT_FLOPS
    if not is_short and leaves_threads_idle(algorithm, m, n, k):
        return None

    real = np.float64 if dtype is torch.float64 else np.float32
    numbers, counts = np.zeros(n + 3, real), np.array([0, 0, k], np.int64)
    numbers[n + 1 : n + 1 + len(steps)] = steps
    x, size, whole = numbers.ctypes.data, numbers.itemsize, counts.ctypes.data
    vectors = probes(m, dtype, HOST)
    call = Call(size == 8, FAMILIES.index(algorithm.kernel), m, n, 1, CPU_BUDGET, matrix, 1)
    call.count, call.y = 1, Vectors(vector, 0, 1)
    call.probes, call.k = vectors.data_ptr() * normalize, whole + 16
    if steps:
        call.alpha, call.beta = x + (n + 1) * size, x + (n + 2) * size
    call.iteration_limit, call.tol = limit, default_tol(dtype)
    call.x, call.width, call.residual_norm = x, n, x + n * size
    call.iterations, call.status = whole, whole + 8
    execute(library, call, is_short)
    if not 0 <= counts[1] < _FAILURES:
        return None
    share = torch.from_numpy
    return Result(
        share(numbers[:n]), share(counts[0, ...]), share(numbers[n, ...]), share(counts[1, ...])
    )


def _address(array: Any, ndim: int) -> tuple[int, torch.dtype | None]:
    """Of a contiguous real array on the host; 0 for anything else."""
    if type(array) is np.ndarray:
        if array.ndim == ndim and array.flags.c_contiguous and array.flags.aligned and array.size:
            return array.ctypes.data, _PRECISIONS.get(array.dtype)
    elif type(array) is Tensor and array.ndim == ndim and array.layout is torch.strided:
        ordinary = array.is_cpu and not (is_followed(array) or array.is_neg())
        if ordinary and array.is_contiguous() and array.numel():
            return array.data_ptr(), _PRECISIONS.get(array.dtype)
    return 0, None
