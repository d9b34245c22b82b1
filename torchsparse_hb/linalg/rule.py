"""Which least-squares method each problem gets. It depends on the sizes alone."""

import itertools
from collections.abc import Collection, Iterator

import numpy as np

from .methods.base import Method, matrices_of
from .methods.complement import Complement
from .methods.direct import SVD, Cholesky, InDouble
from .methods.products import Products
from .methods.shifted import Shifted
from .policy import fit_flops
from .system import System

METHODS = {
    method.name: method
    for method in (Cholesky(), Shifted(), Complement(), Products(), InDouble(), SVD())
}

# The thresholds, for a support of w columns in an m x n matrix. They were set from counts of
# arithmetic, memory traffic and launches, and no GPU has timed them yet.
LARGE = 128  # On fewer columns, a Cholesky factor always wins.
NEARLY_SQUARE = 8  # |w - m|, within which a plain factor would need double precision
FEW_LEFT_OUT = 0.7  # n - w, as a share of min(w, m)
WORTH_INVERTING = 1.0  # the flops of all the Cholesky fits on one matrix, over n^3
FAR_FROM_SQUARE = 0.3  # |w - m|, as a share of m
COSTLY_ON_A_GPU, COSTLY_ON_A_CPU = 35, 150  # the flops of one Cholesky fit, over m n
MANY_PROBLEMS = 24  # problems for each matrix, since a product must read all of it


def _rule(system: System, widths: np.ndarray) -> Iterator[tuple[str, np.ndarray | bool]]:
    """Yield each method's name with a mask of the problems that it suits, best first."""
    m, n = system.operator.shape
    is_large = widths >= LARGE
    if is_large.any():
        gap = abs(widths - m)
        flops = fit_flops(m, widths)
        matrix_count = len(matrices_of(system).raw)
        yield "shifted", is_large & (gap <= NEARLY_SQUARE)

        has_most_columns = is_large & (n - widths < FEW_LEFT_OUT * np.minimum(widths, m))
        if flops[has_most_columns].sum() >= WORTH_INVERTING * matrix_count * n**3:
            yield "complement", has_most_columns

        costly = COSTLY_ON_A_GPU if system.policy.accelerator else COSTLY_ON_A_CPU
        suits_cg = is_large & (gap >= FAR_FROM_SQUARE * m) & (flops >= costly * m * n)
        if suits_cg.sum() >= MANY_PROBLEMS * matrix_count:
            yield "products", suits_cg
    yield "cholesky", True
    # The rest are fallbacks, for supports that turn out to be ill conditioned.
    yield "shifted", is_large
    yield "double", True
    yield "svd", True


def choose_methods(
    system: System, widths: np.ndarray, tried: Collection[str] = ()
) -> Iterator[tuple[Method, np.ndarray]]:
    """Give each problem the first method that suits it, and yield the methods with their rows."""
    policy = system.policy
    unassigned = np.ones(len(widths), bool)
    preferred = [(policy.preferred, True)] if policy.preferred else []
    for name, suits in itertools.chain(preferred, _rule(system, widths)):
        if name in tried or name in policy.avoided:
            continue
        rows = np.flatnonzero(unassigned & suits)
        if len(rows) and METHODS[name].is_usable(system):
            yield METHODS[name], rows
            unassigned[rows] = False
            if not unassigned.any():
                return
