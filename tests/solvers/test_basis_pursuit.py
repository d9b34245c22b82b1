"""These tests compare basis pursuit with a linear program, and check its optimality conditions."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsparse_hb as hb
from tests.helpers import array, draw, on, relative_error
from torchsparse_hb.cli import main
from torchsparse_hb.linalg.batched import BatchedMatrix
from torchsparse_hb.linalg.matrices import Matrices, Scaling
from torchsparse_hb.linalg.policy import Policy, Storage
from torchsparse_hb.linalg.system import System
from torchsparse_hb.operators import DCT, Dense
from torchsparse_hb.solvers.recover.whitening import linear_estimator, ranks

basis_pursuit = hb.basis_pursuit
KINDS = {
    "gaussian": lambda A, rng: A,
    "uneven columns": lambda A, rng: A * 10 ** rng.uniform(-1, 1, A.shape[1]),
    "uneven rows": lambda A, rng: A * 10 ** rng.uniform(-1, 1, (len(A), 1)),
    "correlated": lambda A, rng: A + 0.9 * np.roll(A, 1, 1),
    "repeated rows": lambda A, rng: np.r_[A, A[:5]],
    "repeated columns": lambda A, rng: np.c_[A, 2 * A[:, :5], 0 * A[:, :1]],
    "zeros and ones": lambda A, rng: 1.0 * (A > 0.1),
}


def by_linprog(A, y, nonnegative=False, costs=1.0):
    costs = costs * np.ones(A.shape[1])
    if not nonnegative:
        A, costs = np.c_[A, -A], np.r_[costs, costs]
    return scipy.optimize.linprog(costs, A_eq=A, b_eq=y).fun


def assert_optimal(A, y, x, atol, slack=2e-3):
    """The residual norm is atol, and its correlations peak on the support with the phases of x."""
    correlations = (y - x @ A.T) @ A.conj()
    peak = abs(correlations).max(1, keepdims=True)
    np.testing.assert_allclose(np.linalg.norm(y - x @ A.T, axis=1), atol, rtol=slack)
    aligned = (correlations.conj() * x).real.sum(1) / peak[:, 0]
    np.testing.assert_allclose(aligned, abs(x).sum(1), rtol=slack)


@settings(max_examples=14)
@given(st.sampled_from(list(KINDS)), st.booleans(), st.integers(0, 999))
def test_the_norm_is_that_of_the_linear_program(kind, nonnegative, seed):
    rng = np.random.default_rng(seed)
    A = KINDS[kind](draw(12 + seed % 13, 40, 1, seed=seed)[0], rng)
    x = draw(1, A.shape[1], [1, 3, 8, 30], (4,), seed=seed)[1]
    y = (abs(x) if nonnegative else x) @ A.T
    result = basis_pursuit(A, y, nonnegative=nonnegative, tol=1e-7, max_iter=5000)
    assert (result.status == hb.Status.CONVERGED).all()
    assert (
        np.linalg.norm(array(result.x) @ A.T - y, axis=1) <= 1e-7 * np.linalg.norm(y, axis=1)
    ).all()
    expected = [by_linprog(A, row, nonnegative) for row in y]
    np.testing.assert_allclose(result.x.abs().sum(1), expected, rtol=3e-6)
    assert not nonnegative or (result.x >= 0).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_a_sparse_x_is_recovered_exactly(dtype, tensor_device):
    A, x, y = draw(40, 80, 5, (3, 4), (3, 1), is_complex=dtype.is_complex)
    result = basis_pursuit(*on(tensor_device, A, y, dtype=dtype))
    assert result.x.dtype == dtype and (result.status == hb.Status.CONVERGED).all()
    assert (array(result.support) == (x != 0)).all()
    assert relative_error(result.x, x).max() < 20 * torch.finfo(dtype).eps


@pytest.mark.parametrize("is_complex", [False, True])
def test_under_noise_the_answer_meets_the_conditions_for_an_optimum(is_complex, tensor_device):
    A, _, y = draw(30, 70, 5, (4,), noise=0.02, is_complex=is_complex)
    A, atol = A * np.geomspace(0.3, 3, 30)[:, None], np.array([0.05, 0.1, 0.2, 0.5])
    result = basis_pursuit(*on(tensor_device, A, y), atol=atol, tol=1e-8)
    assert result.converged.all() and (array(result.residual_norm) <= atol).all()
    assert_optimal(A, y, array(result.x), atol)


def test_a_complex_answer_has_a_smaller_l1_norm_than_nearby_feasible_points():
    A, _, y = draw(8, 20, 12, is_complex=True)
    x, null = array(basis_pursuit(A, y).x), scipy.linalg.null_space(A)
    steps = draw(500, 12, 1, is_complex=True)[0] @ null.T
    assert (abs(x + 0.02 * steps).sum(1) > abs(x).sum()).all()
    np.testing.assert_allclose(A @ x, y, atol=1e-10)


@pytest.mark.parametrize("is_made_dense", [True, False])
@pytest.mark.parametrize("atol", [0, 0.05])
def test_operators_give_the_answers_of_their_matrices(is_made_dense, atol, monkeypatch):
    if not is_made_dense:
        monkeypatch.setitem(basis_pursuit.__wrapped__.__globals__, "_MAX_STORED_ENTRIES", 0)
    rows, x = np.random.default_rng(0).permutation(64)[:32], draw(1, 64, 4, (3,))[1]
    A = draw(32, 64, 1)[0]
    A = A * (abs(A) > 0.1)
    cosines = array(DCT(64, rows)(torch.eye(64, dtype=torch.float64))).T
    for operator, matrix in ((DCT(64, rows), cosines), (scipy.sparse.csr_array(A), A)):
        found, expected = (basis_pursuit(a, x @ matrix.T, atol=atol) for a in (operator, matrix))
        assert found.converged.all()
        np.testing.assert_allclose(found.x, expected.x, atol=1e-5)


@pytest.mark.parametrize(("dtype", "condition"), [("f4", 1e3), ("f8", 1e7), ("f8", 1e10)])
def test_the_error_grows_no_faster_than_the_condition_number(dtype, condition):
    A, x, _ = draw(30, 60, 5, (10,))
    left, _, right = np.linalg.svd(A, full_matrices=False)
    A = left * np.geomspace(1, 1 / condition, 30) @ right
    result = basis_pursuit(A.astype(dtype), (x @ A.T).astype(dtype))
    assert (result.status == hb.Status.CONVERGED).all()
    assert relative_error(result.x, x).max() < 30 * np.finfo(dtype).eps * condition


def test_the_status_reports_an_infeasible_problem():
    A, _, y = draw(30, 8, 3, (2,), noise=0.1)
    result = basis_pursuit(A, y)
    assert (result.status == hb.Status.UNCONFIRMED).all()
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, y.T, rcond=None)[0].T, atol=1e-9)
    assert (
        basis_pursuit(np.eye(2), [1, -1], nonnegative=True, max_iter=20).status
        == hb.Status.MAX_ITER
    )
    assert not basis_pursuit(0 * A, y).x.any()


def test_zero_and_non_finite_problems_do_not_affect_the_rest_of_the_batch():
    A, x, y = draw(20, 40, 2, (4,))
    y[1], y[2, 0] = 0, np.nan
    with pytest.warns(hb.NumericalWarning):
        result = basis_pursuit(A, y, atol=[0, 0, 0, 100])
    assert result.status.tolist() == [0, 0, hb.Status.NON_FINITE, 0]
    assert relative_error(result.x[0], x[0]) < 1e-12 and not result.x[1::2].any()
    assert basis_pursuit(A, y[:0]).x.shape == (0, 40)


@pytest.mark.parametrize(("a_scale", "y_scale"), [(1e-20, 1e-10), (1e20, 1e25), (1e-3, 1e9)])
def test_the_answer_does_not_depend_on_the_scale_of_a_or_y(a_scale, y_scale):
    A, x, y = draw(20, 40, 2, (3,))
    found = basis_pursuit((A * a_scale).astype("f4"), (y * y_scale).astype("f4")).x
    assert relative_error(found.double() * (a_scale / y_scale), x).max() < 1e-5


def test_normalize_weighs_each_entry_by_its_column():
    A, _, y = draw(10, 30, 8)
    A = A * np.geomspace(0.1, 10, 30)
    norms = np.linalg.norm(A, axis=0)
    found = array(basis_pursuit(A, y, normalize=True).x)
    assert abs(found) @ norms == pytest.approx(by_linprog(A, y, costs=norms))


def test_with_k_the_largest_entries_are_fitted():
    A, _, y = draw(40, 80, 4, (3,), noise=1e-3)
    whole, cut = (array(basis_pursuit(A, y, k, atol=0.007).x) for k in (None, [4, 4, 0]))
    for row in range(2):
        columns = np.sort(np.argsort(-abs(whole[row]))[:4])
        assert list(np.flatnonzero(cut[row])) == list(columns)
        np.testing.assert_allclose(cut[row, columns], np.linalg.pinv(A[:, columns]) @ y[row])
    assert not cut[2].any()


@pytest.mark.parametrize("option", ["joint", "groups", "ridge", "include", "alpha", "x0", "keep"])
def test_unsupported_options_are_refused(option):
    with pytest.raises(TypeError, match=option):
        basis_pursuit(np.eye(2), [1, 0], **{option: 1})


def test_the_module_the_sparse_layout_and_the_command_all_solve_it(tmp_path):
    A, x, y = draw(20, 40, 2, (3,))
    for found in (
        hb.nn.BasisPursuit(Dense(torch.tensor(A)))(torch.tensor(y)),
        basis_pursuit(A, y, layout=torch.sparse_coo).x.to_dense(),
    ):
        assert relative_error(found, x).max() < 1e-12
    np.savez(file := str(tmp_path / "in.npz"), A=A, y=y)
    flags = ["--matrix", file, "--measurements", file, "--out", str(tmp_path / "x.npy")]
    assert main(["solve", *flags, "--algorithm", "basis_pursuit", "--noise-level", "0.01"]) == 0
    assert_optimal(A, y, np.load(tmp_path / "x.npy"), 0.01 * 20**0.5)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_an_infeasible_problem_in_mixed_units_gets_the_nearest_x(nonnegative):
    A, _, y = draw(30, 8, 3, noise=0.1)
    A[:, 0] *= 1e6
    A[0], y[0] = 1e5 * A[0], 1e5 * y[0]
    lengths = np.linalg.norm(A, axis=0)
    bounds = (0 if nonnegative else -np.inf, np.inf)
    nearest = scipy.optimize.lsq_linear(A / lengths, y, bounds, method="bvls", tol=1e-15).x
    result = basis_pursuit(A, y, nonnegative=nonnegative)
    assert result.status == hb.Status.UNCONFIRMED
    np.testing.assert_allclose(result.x, nearest / lengths, atol=1e-4)


def units(rng, count, which):
    exponents = {
        "none": np.zeros(count),
        "one": np.r_[rng.choice([-6, 6]), np.zeros(count - 1)],
        "few": np.r_[rng.choice([-6, 6], 4), np.zeros(count - 4)],
        "all": rng.uniform(-6, 6, count),
    }
    return 10 ** exponents[which]


UNITS = st.sampled_from(["none", "one", "few", "all"])


@settings(max_examples=6)
@given(UNITS, UNITS, st.sampled_from(["f4", "f8"]), st.booleans(), st.integers(0, 999))
def test_rows_and_columns_may_have_any_units(of_rows, of_columns, dtype, nonnegative, seed):
    rng = np.random.default_rng(seed)
    A, x, _ = draw(16, 40, 3, seed=seed)
    rows, columns = units(rng, 16, of_rows), units(rng, 40, of_columns)
    y = A @ (abs(x) if nonnegative else x)
    given_A, given_y = (rows[:, None] * A * columns).astype(dtype), (rows * y).astype(dtype)
    result = basis_pursuit(given_A, given_y, nonnegative=nonnegative)
    terms = array(result.x) * columns
    assert result.status == hb.Status.CONVERGED
    assert np.linalg.norm(A @ terms - y) <= 100 * np.finfo(dtype).eps * abs(terms).sum()
    # The linear program is given costs of moderate size, which it needs for its tolerances.
    costs = 1 / columns / np.median(1 / columns)
    assert abs(terms) @ costs <= (1 + 1e-3) * by_linprog(A, y, nonnegative, costs) + 1e-6


@pytest.mark.parametrize("kind", ["plain", "complex", "weights", "operator"])
def test_huge_terms_and_a_huge_row_hide_no_other_term(kind, monkeypatch):
    A, x, _ = draw(40, 80, 5, is_complex=kind == "complex")
    x = x / abs(x).clip(1e-9)
    x[np.flatnonzero(x)[:2]] *= 5e5
    A[0] *= 1e6
    weights = np.random.default_rng(0).uniform(0.5, 2, (2, 40)) if kind == "weights" else None
    dtype = "c8" if kind == "complex" else "f4"
    matrix = A.astype(dtype)
    if kind == "operator":
        monkeypatch.setitem(basis_pursuit.__wrapped__.__globals__, "_MAX_STORED_ENTRIES", 0)
        matrix = scipy.sparse.csr_array(matrix)
    result = basis_pursuit(matrix, (A @ x).astype(dtype), weights=weights)
    assert (result.status == hb.Status.CONVERGED).all()
    assert abs(array(result.x) - x).max() < 0.15


def test_a_given_atol_replaces_the_default_tol():
    A, x, _ = draw(30, 60, 3)
    A, x = np.c_[A, np.eye(30)], np.r_[x, 1e4, np.zeros(29)]
    A[:, 60] *= 100  # This makes the outlier's own column its cheapest explanation.
    y = A @ x + 1e-3 * np.random.default_rng(0).normal(size=30)
    result = basis_pursuit(A.astype("f4"), y.astype("f4"), atol=0.01)
    assert result.status == hb.Status.CONVERGED
    assert np.linalg.norm((y - A @ array(result.x))[1:]) <= 0.0101
    assert abs(array(result.x) - x)[:60].max() < 0.05


def with_spectrum(condition):
    left, _, right = np.linalg.svd(draw(20, 40, 1)[0], full_matrices=False)
    return left * np.geomspace(1, 1 / condition, 20) @ right


ILL_CONDITIONED = {
    "spectrum": with_spectrum(1e16),
    "blur": np.exp(-0.5 * (np.subtract.outer(np.arange(40), np.arange(40)) / 3) ** 2),
    "exponentials": np.exp(-np.outer(np.linspace(0, 5, 30), np.geomspace(0.1, 10, 20))),
    "monomials": np.linspace(0, 1, 30)[:, None] ** np.arange(20),
}


def by_lars(A, y, atol):
    """The point of the lasso's path at which the residual norm is atol."""
    path = pytest.importorskip("sklearn.linear_model").lars_path(A, y, method="lasso")[2].T
    first = np.argmax(np.linalg.norm(y - path @ A.T, axis=1) <= atol)
    start, step = path[first - 1], path[first] - path[first - 1]
    share = scipy.optimize.brentq(lambda t: np.linalg.norm(y - A @ (start + t * step)) - atol, 0, 1)
    return start + share * step


@pytest.mark.many
@pytest.mark.filterwarnings("ignore:.*active set:UserWarning", "ignore:Early stopping")
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("kind", ILL_CONDITIONED)
def test_an_ill_conditioned_dictionary_gets_the_least_norm(kind, dtype):
    A = ILL_CONDITIONED[kind]
    x = np.zeros(A.shape[1])
    x[[2, 13]] = 1, 2
    noise = 0.01 * np.random.default_rng(0).normal(size=len(A))
    y, atol = np.stack([A @ x, A @ x + noise]), np.linalg.norm(noise)
    result = basis_pursuit(A.astype(dtype), y.astype(dtype), atol=[0, atol])
    exact, noisy = array(result.x)
    assert (result.status == hb.Status.CONVERGED).all()
    np.testing.assert_allclose(exact, x, atol=1e-4)
    assert np.linalg.norm(y[1] - A @ noisy) <= 1.0001 * atol
    assert abs(noisy).sum() == pytest.approx(abs(by_lars(A, y[1], atol)).sum(), rel=2e-4)


def test_a_proven_optimum_on_m_columns_is_converged_and_a_cut_one_is_not():
    A, _, y = draw(10, 30, 30)
    result = basis_pursuit(A, y, k=[4, 10, 25])
    assert result.status_names == ["UNCONFIRMED", "CONVERGED", "CONVERGED"]
    np.testing.assert_allclose(result.x[1:].abs().sum(1), by_linprog(A, y))
    assert basis_pursuit(A, 2 * A[:, 3], k=25, normalize=True).selected == [3]


def test_the_rank_of_a_matrix_does_not_depend_on_its_units():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20, 12)) @ rng.normal(size=(12, 30))
    A = torch.tensor(A * units(rng, 20, "few")[:, None] * units(rng, 30, "one")).float()
    matrices = Matrices.prepare(A[None], Scaling(normalize=True), Storage(False, False))
    policy = Policy.for_call(False, A.dtype, 2**26)
    system = System.of(BatchedMatrix(matrices, policy), A[None, :, 1], policy)
    assert ranks(system) == 12
    assert linear_estimator(system).eigenvalues.count_nonzero() == 12


def test_noise_that_no_x_can_fit_still_gets_the_nearest_x():
    A = ILL_CONDITIONED["blur"]
    noise = 0.01 * np.random.default_rng(0).normal(size=40)
    result = basis_pursuit(A, A[:, 20] + noise)
    assert result.status == hb.Status.UNCONFIRMED and result.residual_norm < np.linalg.norm(noise)
