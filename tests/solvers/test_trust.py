"""What `recover` promises on any matrix."""

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsparse_hb as hb
from benchmarks.families import Family, coherent_families
from tests.helpers import array, draw, relative_error
from torchsparse_hb import Status
from torchsparse_hb.linalg.matrices import Matrices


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


@pytest.mark.parametrize("kind", MATRICES)
@settings(max_examples=3)
@given(
    k=st.sampled_from([2, 5, 8, 11]),
    noise=st.sampled_from([0, 0, 0.01]),
    dtype=st.sampled_from([np.float64, np.float32]),
    seed=st.integers(0, 99),
)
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
        left = np.linalg.norm(y - array(found.x).astype(float) @ A.T, axis=1)
        assert (left <= size * (1 + 1e-6)).all()
        assert (relative_error(found.x, x)[array(found.status) == Status.CONVERGED] < 0.02).all()
    rivals = np.minimum(*(array(f(A, y, k).residual_norm) for f in (hb.hbhtp, hb.omp)))
    assert (array(told.residual_norm) <= rivals + 2e-5 * size).all()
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
    np.testing.assert_allclose(
        solver(scipy.sparse.csr_array(A), y, 3).x, solver(A, y, 3).x, atol=1e-8
    )
