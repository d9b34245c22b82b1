import itertools
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import datasets
from sklearn.linear_model import orthogonal_mp

import torchsparse_hb as hb
from benchmarks.dispatch import OperationLog
from benchmarks.quality.families import SYSTEMS, coherent_families, dynamics, patches
from tests import reference
from tests.helpers import array, draw, on, relative_error
from torchsparse_hb import Status
from torchsparse_hb.linalg.policy import accelerator_path

FAMILIES = coherent_families()


def residual(A, y, support):
    return np.linalg.norm(y - A @ reference.fit(A, y, list(support)))


@given(
    m=st.integers(8, 20), n=st.integers(3, 14), is_complex=st.booleans(), seed=st.integers(0, 99)
)
def test_the_path_holds_least_squares_fits_that_no_exchange_improves(m, n, is_complex, seed):
    A, _, y = draw(m, n, n, noise=0.3, is_complex=is_complex, seed=seed)
    A = A.cumsum(1) * np.logspace(-3, 3, n)
    path = hb.stepwise(A, y, max_size=min(n, 5)).path
    assert len(path) == min(n, 5) + 1
    for size in range(len(path)):
        support = set(np.flatnonzero(path[size]))
        assert len(support) == size
        fit = reference.fit(A, y, list(support))
        np.testing.assert_allclose(A @ array(path.x(size)), A @ fit, atol=1e-8)
        assert float(path.residual_norm[size]) == pytest.approx(np.linalg.norm(y - A @ fit))
        for leaving, entering in itertools.product(support, set(range(n)) - support):
            other = residual(A, y, support - {leaving} | {entering})
            assert other >= path.residual_norm[size] * (1 - 1e-6)


@pytest.mark.parametrize("solver", [hb.stepwise, hb.recover])
@pytest.mark.parametrize("name", FAMILIES)
def test_separated_spikes_are_recovered_on_coherent_dictionaries(solver, name):
    A, k, _ = family = FAMILIES[name]
    x = family.spikes(20, np.random.default_rng(1))
    for given_k in (k, None):
        found = solver(A, x @ A.T, given_k)
        exact = relative_error(found.x, x) < 1e-6
        assert exact.sum() >= 19
        np.testing.assert_array_equal(found.status == Status.CONVERGED, exact)


@pytest.mark.parametrize("name", SYSTEMS)
def test_sparse_dynamics_are_identified_from_noisy_derivatives_and_finite_differences(name):
    library, slopes, differences, terms = dynamics(name, samples=1000)
    noise = np.random.default_rng(0).standard_normal(slopes.shape)
    noisy = slopes + 1e-3 * slopes.std(1, keepdims=True) * noise
    np.testing.assert_array_equal(hb.recover(library, noisy, terms.sum(1)).support, terms)
    found = hb.recover(library, np.stack([noisy, differences])).support
    np.testing.assert_array_equal(found, [terms, terms])


@pytest.mark.parametrize("load", [datasets.load_diabetes, datasets.load_wine])
def test_small_tables_are_within_a_percent_of_exhaustive_search(load):
    X, y = load(return_X_y=True)
    X, y = X[:, :10] - X[:, :10].mean(0), y - y.mean()
    found = hb.stepwise(X, y, np.arange(1, 11))
    for k, norm in enumerate(found.residual_norm, 1):
        assert norm <= 1.01 * min(residual(X, y, s) for s in itertools.combinations(range(10), k))


def test_patches_are_coded_better_than_by_omp():
    A, y = patches(40, np.random.default_rng(0))
    by_omp = np.linalg.norm(y.T - A @ orthogonal_mp(A, y.T, n_nonzero_coefs=8), axis=0).mean()
    for solver in (hb.stepwise, hb.recover):
        assert solver(A, y, 8).residual_norm.mean() < 0.98 * by_omp


@pytest.mark.parametrize("k", [None, [0, 2, 5]])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.many
def test_a_batch_gives_the_same_answers_as_single_problems(k, dtype, tensor_device):
    A, _, y = draw(20, 30, 3, (2, 3), (2, 1), noise=0.02, is_complex=dtype.is_complex)
    y[0, 1], y[1, 2] = 0, np.nan
    A, y = on(tensor_device, A, y, dtype=dtype)
    with pytest.warns(hb.NumericalWarning), torch.device("meta"), OperationLog() as log:
        together = hb.stepwise(A, y, k)
    assert "meta" not in log.devices and together.x.dtype == dtype
    assert together.status[1, 2] == Status.NON_FINITE and together.status[0, 1] == Status.CONVERGED
    for i, j in [(0, 0), (0, 2), (1, 1)]:
        alone = hb.stepwise(A[i, 0], y[i, j], k and k[j])
        torch.testing.assert_close(together.x[i, j], alone.x)
        size = min(len(alone.path) - 1, 2)
        torch.testing.assert_close(together.path.x(size)[i, j], alone.path.x(size))


def test_without_k_the_search_raises_its_size_limit():
    A, x, y = draw(150, 160, 45, noise=1e-4)
    found = hb.stepwise(A, y)
    assert found.status == Status.UNCONFIRMED
    assert relative_error(found.x, x) < 1e-3


def test_sparse_matrices_and_operators_are_made_dense_within_the_budget():
    A = hb.operators.DCT(64, range(0, 64, 2)) @ hb.operators.Wavelet(64, "haar")
    dense, y = array(A(np.eye(64))).T.round(14), draw(32, 64, 64)[2]
    expected = hb.stepwise(dense, y, 4).residual_norm
    for form in (A, scipy.sparse.csr_array(dense)):
        torch.testing.assert_close(hb.stepwise(form, y, 4).residual_norm, expected)
    with pytest.raises(ValueError, match="raise memory_budget"):
        hb.stepwise(A, y, 4, memory_budget=1000)


def test_atol_max_iter_and_max_size_apply_and_gradients_are_correct():
    A, _, y = draw(30, 40, 40)
    found = hb.stepwise(A, y, atol=0.5 * np.linalg.norm(y))
    size = int(found.support.sum())
    assert (
        found.path.residual_norm[size]
        <= 0.5 * np.linalg.norm(y)
        < found.path.residual_norm[size - 1]
    )
    assert hb.stepwise(A, y, 9, max_iter=3).status == Status.MAX_ITER
    with pytest.raises(ValueError, match="max_size"):
        hb.stepwise(A, y, 5, max_size=4)
    module = hb.nn.Stepwise(A, 3)
    assert torch.autograd.gradcheck(module, torch.tensor(y, requires_grad=True), fast_mode=True)


def test_synchronisations_do_not_grow_with_the_batch():
    A, _, y = draw(20, 40, 40, batch=(3,))
    counts = []
    for copies in (1, 30):
        with accelerator_path(), OperationLog() as log:
            hb.stepwise(A, np.tile(y, (copies, 1)), 3)
        counts.append(log.synchronisations)
    assert counts[0] == counts[1]


@pytest.mark.parametrize("solver", [hb.stepwise, hb.recover])
@pytest.mark.parametrize("extra", ["none", "offset", "two clusters"])
def test_sorting_a_table_by_its_target_changes_nothing(solver, extra):
    """With a large offset, or a large gap, the sorted residual is both tiny and smooth."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 60))
    X[:, 0] = rng.integers(2, size=400) if extra == "two clusters" else 1
    y = X[:, 1:5].sum(1) + 2 * rng.normal(size=400) + 1000 * X[:, 0] * (extra != "none")
    plain, ordered = (solver(X[rows], y[rows]).x for rows in (slice(None), y.argsort()))
    assert plain[1:5].all()
    torch.testing.assert_close(ordered, plain)


def test_an_exact_fit_lost_by_rounding_to_single_precision_is_not_converged():
    A, _, _ = draw(30, 2, 1)
    A[:, 1] = A[:, 0] + 1e-4 * A[:, 1]
    A = A.astype(np.float32)
    y = (A.astype(float) @ [1e4 / 3, -1e4 / 3 + 0.1234567]).astype(np.float32)
    found = hb.stepwise(A, y, 2)
    true_residual = np.linalg.norm(y - A.astype(float) @ array(found.x))
    assert true_residual > 1e-5 * np.linalg.norm(y) and found.status == Status.FIXED_POINT
    assert float(found.residual_norm) == pytest.approx(true_residual, rel=1e-3)


def test_multiples_of_a_column_in_single_precision_do_not_prevent_convergence():
    A, x, y = draw(40, 20, 3, batch=(5,))
    found = hb.stepwise(np.c_[A, 1.7 * A].astype(np.float32), y.astype(np.float32))
    assert (found.status == Status.CONVERGED).all()
    np.testing.assert_allclose(found.x[:, :20], x, atol=1e-4)


def test_a_search_for_very_many_terms_warns_before_it_starts():
    with pytest.warns(RuntimeWarning, match="suits about 100 terms") as caught:
        hb.stepwise(np.eye(300), np.eye(300)[:3], 250, memory_budget=10**5)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(), pytest.raises(RuntimeWarning):
        warnings.simplefilter("error")
        hb.stepwise(*draw(2500, 2500, 2500)[::2], 2000)


def test_sizes_that_a_nonnegative_search_never_reaches_do_no_harm(device):
    groups = [0, 0, 0, 0, 1, 2, 3, 4]
    A, y = on(device, np.eye(8), -np.ones(8))
    assert not hb.stepwise(A, y, 2, groups=groups, nonnegative=True).x.any()


def test_a_callback_sees_the_x_that_has_the_reported_residual():
    A, _, y = draw(20, 30, 3, (4,), noise=0.1)
    seen = []
    hb.stepwise(A, y, 3, callback=seen.append)
    for progress in seen:
        residual = y[progress.problems] - progress.x.numpy() @ A.T
        np.testing.assert_allclose(np.linalg.norm(residual, axis=1), progress.residual_norm)
