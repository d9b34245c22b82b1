"""The commonest call, one small and plain problem, sent straight to the kernel.

The general checks take longer than such a solve. Whatever is unusual here, in the arguments or in
the outcome, is left to them.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import HOST
from ...core.tracing import is_followed
from ...linalg.policy import CPU_BUDGET
from ...linalg.repeats import probes
from ...native.call import FAMILIES, Call, Vectors, execute
from ..algorithm import AnyAlgorithm
from ..arguments import default_tol
from ..result import Result, Status
from .kernel import SHORT_FLOPS, iteration_flops, kernel_for, most_iterations, thresholds

_PRECISIONS: dict[Any, torch.dtype] = {
    np.dtype("float32"): torch.float32,
    np.dtype("float64"): torch.float64,
    torch.float32: torch.float32,
    torch.float64: torch.float64,
}
_MOST_FLOPS = 1e9  # of an iteration: a larger problem may repay a Gram matrix
_LARGEST_STEP = 1e30  # which single precision still holds
_FAILURES = Status.DIVERGED.value


def solve_one(
    algorithm: AnyAlgorithm, A: Any, y: Any, k: Any, options: Any, arguments: dict[str, Any]
) -> Result | None:
    normalize = options.get("normalize", True)
    has_other_options = len(options) > ("normalize" in options)
    if type(k) is not int or type(normalize) is not bool or has_other_options:
        return None
    (matrix, dtype), (vector, given) = _address(A, 2), _address(y, 1)
    if not (matrix and vector) or dtype is None or dtype is not given:
        return None
    (m, n), steps = A.shape, _plain_steps(arguments)
    if steps is None or not 0 < k <= n or y.shape[0] != m:
        return None
    each = iteration_flops(algorithm, m, n, k)
    if each > _MOST_FLOPS or (library := kernel_for(algorithm, HOST, m, n, k)) is None:
        return None

    # Two arrays hold everything: x, its residual's norm and the steps; iterations, status and k.
    numbers = np.zeros(n + 3, np.float64 if dtype is torch.float64 else np.float32)
    counts = np.array([0, 0, k], np.int64)
    numbers[n + 1 : n + 1 + len(steps)] = steps
    x, size, whole = numbers.ctypes.data, numbers.itemsize, counts.ctypes.data
    vectors, family = probes(m, dtype, HOST), FAMILIES.index(algorithm.kernel)
    call = Call(
        dtype is torch.float64, family, m, n, 1, torch.get_num_threads(), CPU_BUDGET, matrix, 1
    )
    call.count, call.y, call.probes = 1, Vectors(vector, 0, 1), vectors.data_ptr() * normalize
    if steps:
        call.alpha, call.beta = x + (n + 1) * size, x + (n + 2) * size
    limit = call.iteration_limit = algorithm.iteration_limit(None)
    call.tol, call.thresholds = default_tol(dtype), thresholds(dtype)
    call.x, call.width, call.residual_norm = x, n, x + n * size
    call.iterations, call.status, call.k = (
        whole,
        whole + counts.itemsize,
        whole + 2 * counts.itemsize,
    )
    execute(library, call, is_short=most_iterations(algorithm, limit, k) * each < SHORT_FLOPS)
    if not 0 <= counts[1] < _FAILURES:
        return None
    share = torch.from_numpy
    return Result(
        share(numbers[:n]), share(counts[0, ...]), share(numbers[n, ...]), share(counts[1, ...])
    )


def _plain_steps(arguments: dict[str, Any]) -> tuple[float, ...] | None:
    """alpha and beta, or nothing for a method that has neither. None if there is more to check."""
    given = [value for value in arguments.values() if value is not None]
    if "alpha" not in arguments:
        return None if given else ()
    alpha, beta = arguments["alpha"], arguments.get("beta")
    if len(given) != 2 or type(alpha) is not float or type(beta) is not float:
        return None
    return (alpha, beta) if 0 < alpha < _LARGEST_STEP and 0 <= beta < _LARGEST_STEP else None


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
