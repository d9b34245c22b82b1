"""The properties of every call. Each repeats a case in a way that must not change its answer.

A property returns the new answer, or None if it does not apply to the case.
"""

import contextlib

import numpy as np
import scipy.sparse
import torch

import torchsparse_hb as hb
from tests.helpers import FINDS_K
from tests.properties.answers import (
    answer_of,
    by_estimator,
    by_function,
    by_module,
    concatenate,
    differ,
    is_sensitive_to_rounding,
    residual_norms,
)
from tests.properties.cases import BATCH_SIZE, norms_of, options_of
from torchsparse_hb.linalg.policy import accelerator_path
from torchsparse_hb.operators import Dense
from torchsparse_hb.solvers.registry import SOLVERS

STARTS = ("x0", "x1")


def one_at_a_time(case, solve, rng):
    return concatenate([solve(case.rows([row])) for row in range(BATCH_SIZE)])


def in_a_larger_batch(case, solve, rng):
    """Shuffle the problems among copies, and among some that are zero, NaN or only noise."""
    rows = np.r_[np.arange(BATCH_SIZE), rng.integers(0, BATCH_SIZE, 3 if case.is_slow else 150)]
    larger = case.rows(rows)
    larger.y[BATCH_SIZE], larger.y[BATCH_SIZE + 1, ..., 0] = 0, np.nan
    larger.y[BATCH_SIZE + 2] = (
        rng.standard_normal(case.y.shape[1:]) if "k" in case.per_problem else 0
    )
    order = rng.permutation(len(rows))
    return solve(larger.rows(order)).rows(order.argsort()[:BATCH_SIZE])


def beside_other_matrices(case, solve, rng):
    if scipy.sparse.issparse(case.A):
        return None
    others = (
        rng.standard_normal((BATCH_SIZE, *case.A.shape)).astype(case.A.dtype) * abs(case.A).max()
    )
    others[::2] = case.A
    found = solve(case.replace(A=others))
    return concatenate(
        [
            found.rows([row]) if row % 2 == 0 else solve(case.rows([row]))
            for row in range(BATCH_SIZE)
        ]
    )


def in_small_chunks(case, solve, rng):
    if case.name == "stepwise" and scipy.sparse.issparse(case.A):
        return None  # It refuses to make the matrix dense within such a budget.
    budget = [1, 10**5, 10**6][case.A.shape[0] % 3]
    return solve(case.replace(options=case.options | {"memory_budget": budget}))


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def with_another_thread_count(case, solve, rng):
    with threads(2 if torch.get_num_threads() == 1 else 1):
        copies = 1 if case.is_slow else 20  # Copies give every thread some work.
        return solve(case.rows(list(range(BATCH_SIZE)) * copies)).rows(slice(-BATCH_SIZE, None))


def with_rows_reordered(case, solve, rng):
    """Sort the rows by one of the signals, as tables often are."""
    order = case.y[0].real.reshape(-1, case.A.shape[0])[0].argsort()
    per_problem = {
        name: v[..., order] if name == "weights" else v for name, v in case.per_problem.items()
    }
    return solve(case.replace(A=case.A[order], y=case.y[..., order], per_problem=per_problem))


def with_columns_reordered(case, solve, rng):
    order = rng.permutation(case.A.shape[1])
    per_problem = {
        name: v[..., order] if name in STARTS else v for name, v in case.per_problem.items()
    }
    options = {name: v[order] if name == "groups" else v for name, v in case.options.items()}
    if "include" in options:
        options["include"] = order.argsort()[options["include"]]
    if case.kind == "repeated" and set(STARTS) & set(per_problem):
        return None  # A starting point counts only on the first of a column's copies.
    found = solve(case.replace(A=case.A[:, order], per_problem=per_problem, options=options))
    return found._replace(x=found.x[..., order.argsort()])


def in_other_units(case, solve, rng):
    """Rescale y and A. If the call normalises the columns, rescale each of those too."""
    exponent = 10 if case.eps > 1e-10 else 60
    y_unit, column_units = 10 ** rng.uniform(-exponent, exponent, 2)
    if case.is_normalized:
        column_units = column_units * 10 ** rng.uniform(-3, 3, case.A.shape[1])
    elif "alpha" in options_of(case.name) and "alpha" not in case.per_problem:
        column_units = 1.0  # The default step suits only the matrix as it is.
    factors = {"x0": y_unit / column_units, "x1": y_unit / column_units, "noise_level": y_unit}
    factors["alpha"] = 1.0 if case.is_normalized else 1 / column_units**2
    per_problem = {
        name: v * factors[name] if name in factors else v for name, v in case.per_problem.items()
    }
    options = {name: v * y_unit if name == "atol" else v for name, v in case.options.items()}
    A = (case.A * column_units).astype(case.A.dtype)
    found = solve(
        case.replace(
            A=A, y=(case.y * y_unit).astype(case.y.dtype), per_problem=per_problem, options=options
        )
    )
    return found._replace(x=found.x * (column_units / y_unit * np.ones(1)))


def on_the_tensor_path(case, solve, rng):
    with hb.native.kernel("off"):
        return by_function(case)


def on_the_accelerator_path(case, solve, rng):
    with accelerator_path():
        return by_function(case)


def on_a_cpu(case, solve, rng):
    return by_function(case.replace(device=torch.device("cpu")))


def with_a_cached_matrix(case, solve, rng):
    """Return the answer of a second call, which finds the matrix prepared."""
    kept = case.replace(A=hb.operators.as_operator(case.A))
    solve(kept.rows([0]))
    return solve(kept)


def in_another_storage_format(case, solve, rng):
    if scipy.sparse.issparse(case.A):
        return solve(case.replace(A=case.A.toarray()))
    return solve(case.replace(A=Dense(np.asfortranarray(case.A)), y=np.asfortranarray(case.y)))


def as_a_module(case, solve, rng):
    return by_module(case)


def as_an_estimator(case, solve, rng):
    return by_estimator(case)


ON_EACH_PATH = [
    one_at_a_time,
    in_a_larger_batch,
    beside_other_matrices,
    in_small_chunks,
    with_another_thread_count,
    with_rows_reordered,
    with_columns_reordered,
    in_other_units,
    with_a_cached_matrix,
    in_another_storage_format,
    as_a_module,
    as_an_estimator,
]
ON_EACH_METHOD = [
    one_at_a_time,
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


def check(prop, case, solve=by_function, expected=None):
    """Assert a property, and return how many differences were excused as ties or rounding."""
    expected = expected or solve(case)
    found = prop(case, solve, np.random.default_rng(0))
    if found is None:
        return 0
    rows = np.flatnonzero(differ(case, expected, found))
    for row in rows:
        assert is_sensitive_to_rounding(case, row), (
            f"{prop.__name__}: {case!r}; problem {row} has the status {found.status[row]} and "
            f"residual {found.residual_norm[row]}, not {expected.status[row]} and "
            f"{expected.residual_norm[row]}"
        )
    return len(rows)


def check_status_and_residual(case, answer):
    """Assert that the residual is that of x, and that a CONVERGED one meets the tolerance."""
    residuals, size = (
        residual_norms(case, answer.x),
        norms_of(case.weight_roots * case.y).astype(float),
    )
    has_answer = answer.status != hb.Status.DIVERGED
    shares = answer.x.reshape(-1, answer.x.shape[-1]) @ case.merge_copies
    magnitude = np.maximum(size, norms_of(shares.reshape(len(size), -1)))
    rounding = (8 if case.eps > 1e-10 else 64) * case.eps * magnitude
    is_accurate = abs(residuals - answer.residual_norm) <= rounding + 16 * case.eps * residuals
    assert is_accurate[has_answer].all(), (
        f"{case!r}: the residuals are {residuals}, not {answer.residual_norm}"
    )
    tol = case.options.get("tol", 1e-5 if case.eps > 1e-10 else 1e-12)
    goal = np.maximum(tol * size, case.options.get("atol", 0))
    if "noise_level" in case.per_problem:  # The goal is the noise's norm plus three deviations.
        goal = np.maximum(
            goal, case.per_problem["noise_level"] * (case.y[0].size ** 0.5 + 3 / 2**0.5)
        )
    converged = answer.status == hb.Status.CONVERGED
    slack = (4 if case.eps > 1e-10 else 64) * case.eps * size
    assert (residuals <= goal + slack)[converged].all(), (
        f"{case!r}: CONVERGED with residuals {residuals[converged]} over {goal[converged]}"
    )


def check_rounding(name, m, values=(-1, 1), form=np.asarray, device="cpu", has_start=True):
    """Assert accuracy in single precision, on columns whose equal squares bias a running sum."""
    rng = np.random.default_rng(m)
    A = rng.choice(values, (m, 12)) * rng.uniform(0.3, 3, 12)
    A = np.c_[A, A[:, :3] * rng.uniform(0.3, 3, 3)].astype(np.float32)
    x = np.zeros((6, 15))
    x[:, :3] = rng.uniform(1, 2, (6, 3)) / np.linalg.norm(A[:, :3], axis=0)
    y = x @ A.T
    y[3:] += 0.1 * rng.choice([-1, 1], (3, m)) / m**0.5
    y = y.astype(np.float32)
    if name == "cosamp":  # Under noise, its answer is not the fit on its support.
        y[3:] = y[:3]
    x[:, :3] = np.linalg.lstsq(A[:, :3].astype(float), y.T.astype(float), rcond=None)[0].T
    residuals = np.linalg.norm(y - x @ A.T, axis=1)
    for rows in (slice(6), slice(1), slice(5, 6)):  # A batch is prepared differently.
        options = {} if name in FINDS_K else {"tol": 3e-6, "keep": "last"}
        if options and has_start:
            options["x0"] = 0.9 * x[rows]
        if name == "basis_pursuit":  # With unit columns, it drops the repeated ones.
            options["normalize"] = True
        if "alpha" in options_of(name):
            options |= {"alpha": 0.7, "normalize": True}
        found = answer_of(SOLVERS[name](form(A), torch.tensor(y[rows]).to(device), 3, **options))
        error = np.linalg.norm((found.x - x[rows]) * np.linalg.norm(A, axis=0), axis=1)
        allowed = 6e-6 * norms_of(y[rows])
        if name == "recover":  # It keeps the least residual, and under noise close fits tie.
            allowed = allowed + 2e-3 * residuals[rows]
        assert (error < allowed).all(), f"m = {m}: errors of {error}"
        np.testing.assert_allclose(
            found.residual_norm, residuals[rows], rtol=0, atol=4e-6 * norms_of(y).max()
        )
        np.testing.assert_array_equal(found.status == hb.Status.CONVERGED, (residuals < 1e-3)[rows])
