"""What every call obeys. Each law makes a case's call in another way that must not matter."""

import contextlib

import numpy as np
import scipy.sparse
import torch

import torchsparse_hb as hb
from tests.properties.answers import (
    answer_of,
    by_estimator,
    by_function,
    by_module,
    differ,
    hangs_on_rounding,
    joined,
    residual_norms,
)
from tests.properties.cases import COUNT, options_of, sizes
from torchsparse_hb.linalg.policy import accelerator_path
from torchsparse_hb.operators import Dense
from torchsparse_hb.solvers.api import FINDS_K, SOLVERS

STARTS = ("x0", "x1")


def alone(case, solve, rng):
    return joined([solve(case.rows([row])) for row in range(COUNT)])


def in_a_larger_batch(case, solve, rng):
    """Shuffled among copies, and beside problems that are zero, not finite, or only noise."""
    rows = np.r_[np.arange(COUNT), rng.integers(0, COUNT, 3 if case.is_slow else 150)]
    larger = case.rows(rows)
    larger.y[COUNT], larger.y[COUNT + 1, ..., 0] = 0, np.nan
    larger.y[COUNT + 2] = rng.standard_normal(case.y.shape[1:]) if "k" in case.each else 0
    order = rng.permutation(len(rows))
    return solve(larger.rows(order)).rows(order.argsort()[:COUNT])


def beside_other_matrices(case, solve, rng):
    if scipy.sparse.issparse(case.A):
        return None
    others = rng.standard_normal((COUNT, *case.A.shape)).astype(case.A.dtype) * abs(case.A).max()
    others[::2] = case.A
    found = solve(case.but(A=others))
    return joined(
        [found.rows([row]) if row % 2 == 0 else solve(case.rows([row])) for row in range(COUNT)]
    )


def in_small_chunks(case, solve, rng):
    if case.name == "stepwise" and scipy.sparse.issparse(case.A):
        return None  # it refuses to write the matrix out
    budget = [1, 10**5, 10**6][case.A.shape[0] % 3]
    return solve(case.but(options=case.options | {"memory_budget": budget}))


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def on_other_threads(case, solve, rng):
    with threads(2 if torch.get_num_threads() == 1 else 1):
        copies = 1 if case.is_slow else 20  # so that there is work to share out
        return solve(case.rows(list(range(COUNT)) * copies)).rows(slice(-COUNT, None))


def with_rows_reordered(case, solve, rng):
    """Sorted by one of the signals, as tables often are."""
    order = case.y[0].real.reshape(-1, case.A.shape[0])[0].argsort()
    each = {name: v[..., order] if name == "weights" else v for name, v in case.each.items()}
    return solve(case.but(A=case.A[order], y=case.y[..., order], each=each))


def with_columns_reordered(case, solve, rng):
    order = rng.permutation(case.A.shape[1])
    each = {name: v[..., order] if name in STARTS else v for name, v in case.each.items()}
    options = {name: v[order] if name == "groups" else v for name, v in case.options.items()}
    if "include" in options:
        options["include"] = order.argsort()[options["include"]]
    if case.kind == "repeated" and set(STARTS) & set(each):
        return None  # a start counts only on the first of a column's copies
    found = solve(case.but(A=case.A[:, order], each=each, options=options))
    return found._replace(x=found.x[..., order.argsort()])


def in_other_units(case, solve, rng):
    """Of y and A; and of each column, unless the call asks for the columns as they are."""
    exponent = 10 if case.eps > 1e-10 else 60
    of_y, columns = 10 ** rng.uniform(-exponent, exponent, 2)
    if case.is_normalized:
        columns = columns * 10 ** rng.uniform(-3, 3, case.A.shape[1])
    elif "alpha" in options_of(case.name) and "alpha" not in case.each:
        columns = 1.0  # the default step is for the matrix as it is
    factors = {"x0": of_y / columns, "x1": of_y / columns, "noise_level": of_y}
    factors["alpha"] = 1.0 if case.is_normalized else 1 / columns**2
    each = {name: v * factors[name] if name in factors else v for name, v in case.each.items()}
    options = {name: v * of_y if name == "atol" else v for name, v in case.options.items()}
    A = (case.A * columns).astype(case.A.dtype)
    found = solve(case.but(A=A, y=(case.y * of_y).astype(case.y.dtype), each=each, options=options))
    return found._replace(x=found.x * (columns / of_y * np.ones(1)))


def on_the_tensor_path(case, solve, rng):
    with hb.native.kernel("off"):
        return by_function(case)


def on_the_accelerator_path(case, solve, rng):
    with accelerator_path():
        return by_function(case)


def on_a_cpu(case, solve, rng):
    return by_function(case.but(device=torch.device("cpu")))


def with_a_kept_matrix(case, solve, rng):
    """The second call, which finds everything prepared."""
    kept = case.but(A=hb.operators.as_operator(case.A))
    solve(kept.rows([0]))
    return solve(kept)


def stored_the_other_way(case, solve, rng):
    if scipy.sparse.issparse(case.A):
        return solve(case.but(A=case.A.toarray()))
    return solve(case.but(A=Dense(np.asfortranarray(case.A)), y=np.asfortranarray(case.y)))


def as_a_module(case, solve, rng):
    return by_module(case)


def as_an_estimator(case, solve, rng):
    return by_estimator(case)


ON_EACH_PATH = [
    alone,
    in_a_larger_batch,
    beside_other_matrices,
    in_small_chunks,
    on_other_threads,
    with_rows_reordered,
    with_columns_reordered,
    in_other_units,
    with_a_kept_matrix,
    stored_the_other_way,
    as_a_module,
    as_an_estimator,
]
ON_EACH_METHOD = [
    alone,
    in_a_larger_batch,
    beside_other_matrices,
    in_small_chunks,
    with_rows_reordered,
    with_columns_reordered,
    in_other_units,
]
ACROSS_PATHS = {
    "kernel": [on_the_tensor_path, on_the_accelerator_path],
    "cpu": [on_the_accelerator_path],
    "cuda": [on_a_cpu],
    "triton": [on_the_tensor_path],
}


def check(law, case, solve=by_function, expected=None):
    """Returns how many problems were let off as ties or rounding."""
    expected = expected or solve(case)
    found = law(case, solve, np.random.default_rng(0))
    if found is None:
        return 0
    rows = np.flatnonzero(differ(case, expected, found))
    for row in rows:
        assert hangs_on_rounding(case, row, expected), (
            f"{law.__name__}: {case!r}; problem {row} has the status {found.status[row]} and "
            f"residual {found.residual_norm[row]}, not {expected.status[row]} and "
            f"{expected.residual_norm[row]}"
        )
    return len(rows)


def check_truth(case, answer):
    """The residual is that of x, and where the status is CONVERGED it meets the tolerance."""
    left, size = residual_norms(case, answer.x), sizes(case.roots * case.y).astype(float)
    sound = answer.status != hb.Status.DIVERGED
    shares = answer.x.reshape(-1, answer.x.shape[-1]) @ case.merged
    rounding = (
        (8 if case.eps > 1e-10 else 64)
        * case.eps
        * np.maximum(size, sizes(shares.reshape(len(size), -1)))
    )
    assert (abs(left - answer.residual_norm) <= rounding + 16 * case.eps * left)[sound].all(), (
        f"{case!r}: the residuals are {left}, not {answer.residual_norm}"
    )
    tol = case.options.get("tol", 1e-5 if case.eps > 1e-10 else 1e-12)
    goal = np.maximum(tol * size, case.options.get("atol", 0))
    if "noise_level" in case.each:  # three deviations above what the noise would leave
        goal = np.maximum(goal, case.each["noise_level"] * (case.y[0].size ** 0.5 + 3 / 2**0.5))
    converged = answer.status == hb.Status.CONVERGED
    assert (left <= goal + (4 if case.eps > 1e-10 else 64) * case.eps * size)[converged].all(), (
        f"{case!r}: CONVERGED with residuals {left[converged]} over {goal[converged]}"
    )


def check_rounding(name, m, values=(-1, 1), form=np.asarray, device="cpu", has_start=True):
    """In single precision, on columns whose equal squares make a running sum round one way."""
    rng = np.random.default_rng(m)
    A = rng.choice(values, (m, 12)) * rng.uniform(0.3, 3, 12)
    A = np.c_[A, A[:, :3] * rng.uniform(0.3, 3, 3)].astype(np.float32)
    x = np.zeros((6, 15))
    x[:, :3] = rng.uniform(1, 2, (6, 3)) / np.linalg.norm(A[:, :3], axis=0)
    y = x @ A.T
    y[3:] += 0.1 * rng.choice([-1, 1], (3, m)) / m**0.5
    y = y.astype(np.float32)
    if name == "cosamp":  # whose answer under noise is not the fit on its support
        y[3:] = y[:3]
    x[:, :3] = np.linalg.lstsq(A[:, :3].astype(float), y.T.astype(float), rcond=None)[0].T
    left = np.linalg.norm(y - x @ A.T, axis=1)
    for rows in (slice(6), slice(1), slice(5, 6)):  # a batch is prepared differently
        options = {} if name in FINDS_K else {"tol": 3e-6, "keep": "last"}
        options |= {"x0": 0.9 * x[rows]} if options and has_start else {}
        options |= {"normalize": True} if name == "basis_pursuit" else {}  # which drops copies
        options |= {"alpha": 0.7, "normalize": True} if "alpha" in options_of(name) else {}
        found = answer_of(SOLVERS[name](form(A), torch.tensor(y[rows]).to(device), 3, **options))
        error = np.linalg.norm((found.x - x[rows]) * np.linalg.norm(A, axis=0), axis=1)
        # The least residual, which `recover` keeps, tells fits apart only to this under noise.
        allowed = 6e-6 * sizes(y[rows]) + (name == "recover") * 2e-3 * left[rows]
        assert (error < allowed).all(), f"m = {m}: errors of {error}"
        np.testing.assert_allclose(
            found.residual_norm, left[rows], rtol=0, atol=4e-6 * sizes(y).max()
        )
        np.testing.assert_array_equal(found.status == hb.Status.CONVERGED, (left < 1e-3)[rows])
