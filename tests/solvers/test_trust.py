"""What `recover` promises on any matrix."""

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsparse_hb as hb
from benchmarks.quality.families import Family, coherent_families
from tests.helpers import array, draw, relative_error
from tests.properties.cases import sparse
from torchsparse_hb import Status
from torchsparse_hb.linalg.matrices import Matrices
from torchsparse_hb.solvers.recover.attempts import Attempts
from torchsparse_hb.solvers.recover.vamp import VAMP


def normal(rng, m=24, n=40):
    return rng.standard_normal((m, n))


MATRICES = {
    "coherent": lambda rng: normal(rng, 24, 44).cumsum(1)[:, 4:],
    "blur": lambda rng: np.exp(-(np.subtract.outer(np.arange(24), np.arange(40) * 0.6) ** 2) / 9),
    "ill-conditioned": lambda rng: normal(rng, 24, 24) * np.logspace(0, -5, 24) @ normal(rng),
    "tall": lambda rng: normal(rng, 90, 40) + 3 * normal(rng, 90, 1),
    "all-positive": lambda rng: rng.uniform(4, 5, (24, 40)),
    "low rank": lambda rng: normal(rng, 24, 8) @ normal(rng, 8),
    "repeated rows": lambda rng: np.tile(normal(rng, 12), (2, 1)),
    "zero rows": lambda rng: normal(rng) * (np.arange(24) % 3 == 0)[:, None],
    "blocks": lambda rng: scipy.linalg.block_diag(normal(rng, 2, 14), normal(rng, 22, 26)),
}


def residuals(A, y, found):
    return np.linalg.norm(y - array(found.x).astype(float) @ A.T, axis=1)


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("k", [None, 1])
def test_what_the_data_identify_is_confirmed(kind, k):
    """Or a `recover` that confirmed nothing would pass the next test."""
    A = MATRICES[kind](np.random.default_rng(0))
    found = hb.recover(A, 2 * A[:, 20:30].T, k)
    assert (found.status == Status.CONVERGED).all()
    np.testing.assert_allclose(found.x, 2 * np.eye(40)[20:30], atol=1e-8)


@pytest.mark.parametrize("kind", MATRICES)
@settings(max_examples=4)
@given(
    k=st.sampled_from([2, 5, 8, 11]),
    noise=st.sampled_from([0, 0, 0.01]),
    dtype=st.sampled_from([np.float64, np.float32]),
    seed=st.integers(0, 99),
)
@pytest.mark.many
def test_no_answer_is_worse_than_zero_or_a_pursuit_or_wrongly_confirmed(
    kind, k, noise, dtype, seed
):
    rng = np.random.default_rng(seed)
    A = MATRICES[kind](rng)
    x = Family(A, k, 1).spikes(12, rng)
    y = x @ A.T
    y += noise * y.std() * rng.standard_normal(y.shape)
    A, y = A.astype(dtype), y.astype(dtype)
    size = np.linalg.norm(y, axis=1)
    told, blind = hb.recover(A, y, k), hb.recover(A, y)
    for found in (told, blind):
        assert (residuals(A, y, found) <= size * (1 + 1e-6)).all()
        assert (relative_error(found.x, x)[array(found.status) == Status.CONVERGED] < 0.02).all()
    rivals = np.minimum(*(residuals(A, y, rival(A, y, k)) for rival in (hb.hbhtp, hb.omp)))
    assert (residuals(A, y, told) <= rivals + 2e-5 * size).all()
    assert (told.support.sum(1) <= k).all()


@pytest.mark.parametrize("k", [None, 10])
def test_an_all_positive_matrix(k):
    rng = np.random.default_rng(0)
    A = rng.uniform(4, 5, (100, 300))
    x = abs(Family(A, 10, 1).spikes(10, rng))
    found = hb.recover(A, x @ A.T, k)
    assert relative_error(found.x, x).max() < 1e-6 and (found.status == Status.CONVERGED).all()


def test_a_tiny_redundant_dictionary():
    angles = np.linspace(0, np.pi, 5, endpoint=False)
    A = np.array([np.cos(angles), np.sin(angles)])
    np.testing.assert_allclose(hb.recover(A, A.T).x, np.eye(5), atol=1e-9)


@pytest.mark.parametrize("noise_level", [None, 0.01])
def test_blurred_spikes_with_noise_are_fitted_down_to_the_noise(noise_level):
    family, rng = coherent_families()["Gaussian blur"], np.random.default_rng(0)
    x = family.spikes(10, rng)
    found = hb.recover(family.A, x @ family.A.T + rng.normal(0, 0.01, (10, 150)), None, noise_level)
    assert found.residual_norm.max() < 0.15 and np.median(relative_error(found.x, x)) < 0.01


def test_the_matrix_is_prepared_once(monkeypatch):
    made, prepare = [], Matrices.prepare
    monkeypatch.setattr(Matrices, "prepare", lambda *given: made.append(1) or prepare(*given))
    A, x, y = draw(60, 100, 20, batch=(8,))
    with hb.native.kernel("off"):
        assert relative_error(hb.recover(A, y).x, x).max() < 1e-9
    assert len(made) == 1


@pytest.mark.parametrize("solver", [hb.recover, hb.hbhtp, hb.stepwise])
def test_real_unknowns_with_complex_data(solver):
    rng = np.random.default_rng(0)
    rows = np.sort(rng.choice(33, 20, replace=False))
    A = pylops.Restriction(33, rows, dtype=complex) @ pylops.signalprocessing.FFT(64, real=True)
    x = draw(1, 64, 3, batch=(3,))[1]
    assert hb.operators.check_adjoint(A) < 1e-12
    found = solver(A, np.array([A @ row for row in x]), 3)
    assert not found.x.is_complex() and relative_error(found.x, x).max() < 1e-9


def test_an_operator_that_conjugates_is_refused():
    with pytest.raises(ValueError, match="not linear over the complex"):
        hb.omp(pylops.Conj(4), np.ones(4), 1)


@pytest.mark.parametrize("theirs", [scipy.sparse.linalg.aslinearoperator, pylops.MatrixMult])
def test_their_operator_times_ours_says_what_to_write(theirs):
    with pytest.raises((TypeError, AttributeError), match=r"as_operator\(theirs\) @ ours"):
        theirs(np.eye(4)) @ hb.operators.DCT(4)
    assert (scipy.sparse.csr_array(np.eye(4)) @ hb.operators.DCT(4)).shape == (4, 4)


@pytest.mark.parametrize("solver", [hb.hbhtp, hb.sp, hb.recover])
def test_repeated_columns_are_left_out_of_a_sparse_matrix_too(solver):
    half, _, _ = draw(40, 40, 1)
    half *= np.random.default_rng(1).random(half.shape) < 0.4
    A, y = np.c_[half, -2 * half], draw(1, 40, 3, batch=(8,))[1] @ half.T
    x = array(solver(scipy.sparse.csr_array(A), y, 3).x)
    assert not x[:, 40:].any() and np.median(np.linalg.norm(x @ A.T - y, axis=1)) < 1e-9
    np.testing.assert_allclose(x, solver(A, y, 3).x, atol=1e-8)


@pytest.mark.parametrize("k", [None, 6])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_few_ambiguous_answers_in_a_large_batch_are_found(k, dtype):
    A, x, _ = draw(60, 200, 6, batch=(400,))
    x[:, :20], x[[7, 203, 399]] = 0, 0
    x[[7, 203, 399], :3], x[[7, 203, 399], 30:33] = [1, 2, -3], 1
    A[:, 10] = A[:, :3].sum(1)  # with any two of those, it stands in for the third
    found = hb.recover(A.astype(dtype), (x @ A.T).astype(dtype), k)
    assert np.flatnonzero(found.status != Status.CONVERGED).tolist() == [7, 203, 399]


@pytest.mark.parametrize(
    ("rank", "k", "status"), [(60, 10, Status.CONVERGED), (30, 30, Status.UNCONFIRMED)]
)
def test_repeated_rows_confirm_nothing(rank, k, status):
    A, x, _ = draw(rank, 100, k, batch=(6,))
    A = np.tile(A, (2, 1))
    assert (hb.recover(A, x @ A.T, k).status == status).all()


@pytest.mark.parametrize(
    ("closeness", "status"), [(1, Status.CONVERGED), (0.03, Status.FIXED_POINT)]
)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_under_noise_a_near_column_is_found_in_any_order_of_the_rows(closeness, status, form):
    A, _, _ = draw(100, 200, 1)
    A[:, 50] = (A[:, :4].sum(1) / 2 + closeness * A[:, 50]) / np.hypot(1, closeness)
    y = A[:, :4] @ [3, -3, 3, -3] + draw(100, 200, 0, noise=0.02)[2]
    for seed in range(6):
        rows = np.random.default_rng(seed).permutation(100)
        assert hb.recover(form(A[rows]), y[rows], 4, noise_level=0.02).status == status


def large(kind, m, rng):
    """On either side of 2^22 entries, or of 2,048 rows."""
    A = sparse(rng, m, 2 * m, each=8 if kind == "thin" else 20)
    if kind == "uneven rows":
        return scipy.sparse.dia_array((np.logspace(0, -2, m), 0), shape=(m, m)) @ A
    if kind == "uneven columns":
        return scipy.sparse.linalg.aslinearoperator(A * rng.uniform(0.1, 1, 2 * m))
    return hb.operators.DCT(2 * m, rng.permutation(2 * m)[:m]) if kind == "transform" else A


@pytest.mark.parametrize(
    ("kind", "m", "share"),
    [("sparse", 5000, 0.025), ("sparse", 1460, 0.5), ("uneven rows", 1460, 0.025)]
    + [
        pytest.param(kind, m, share, marks=pytest.mark.slow)
        for kind, share in [("thin", 0.2), ("uneven columns", 0.2), ("transform", 0.5)]
        for m in (1440, 1460, 2040, 2060)
    ],
)
def test_without_k_under_noise_on_both_sides_of_each_size_limit(kind, m, share):
    rng = np.random.default_rng(0)
    A, x = large(kind, m, rng), draw(1, 2 * m, int(share * m))[1]
    y = array(hb.operators.as_operator(A)(x))
    assert relative_error(hb.recover(A, y + 0.01 * y.std() * rng.standard_normal(m)).x, x) < 0.03


def test_a_pursuit_stands_in_where_message_passing_and_the_search_fail(monkeypatch):
    monkeypatch.setattr(Attempts, "largest_search", 0)
    monkeypatch.setattr(VAMP, "step", lambda self, system, k, state, iteration: state)
    A, x, y = draw(200, 400, [3, 20, 45], batch=(3,), noise=np.array([[0], [0.001], [0.001]]))
    found = hb.recover(A, y)
    assert relative_error(found.x, x).max() < 0.005
    assert found.status.tolist() == [Status.CONVERGED, Status.UNCONFIRMED, Status.UNCONFIRMED]


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator]
)
@pytest.mark.parametrize("m", [12, 2100])
@pytest.mark.beyond_kernel(lambda case: case["form"] is not np.asarray)
@pytest.mark.many
def test_every_copy_among_very_many_columns_is_left_out(form, m, device):
    rng = np.random.default_rng(0)
    half = rng.standard_normal((m, 10_000 if m == 12 else 1100), dtype=np.float32)
    A = np.c_[half, half * rng.uniform(0.3, 3, half.shape[1]).astype(np.float32)]
    y = torch.as_tensor(half.T[:: 1 if m == 12 and form is np.asarray else 200], device=device)
    assert not hb.omp(form(A), y, 1).support[:, half.shape[1] :].any()


@pytest.mark.parametrize(
    ("kind", "k", "noise", "told"), [("zero rows", 8, 0, 8), ("all-positive", 2, 0.01, None)]
)
def test_a_fit_that_meets_single_precision_by_luck_is_not_confirmed(kind, k, noise, told):
    rng = np.random.default_rng(0)
    A = MATRICES[kind](rng)
    y = Family(A, k, 1).spikes(12, rng) @ A.T
    y += noise * y.std() * rng.standard_normal(y.shape)
    found = hb.recover(A.astype(np.float32), y.astype(np.float32), told)
    assert (found.status != Status.CONVERGED).all()
