"""These tests compare each solver with its definition, and batches with single problems."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import orthogonal_mp

import torchsparse_hb as hb
from tests import reference
from tests.helpers import ALL, LITERAL, PURSUITS, array, draw, on, relative_error
from torchsparse_hb.operators import Dense

pytestmark = pytest.mark.filterwarnings("ignore::torchsparse_hb.NumericalWarning")


def assert_same(found, expected, tol=1e-9):
    np.testing.assert_allclose(array(found), expected, rtol=0, atol=tol * np.abs(expected).max())


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("wrap", [lambda A: A, Dense], ids=["columns", "gram"])
@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("k", [4, 13, 19], ids=["easy", "3k-wide", "2k-wide"])
def test_iterates_equal_the_definition(name, wrap, is_complex, k, device):
    A, _, y = draw(32, 70, k, noise=0.05, is_complex=is_complex)
    matrix, measurements = on(device, A, y)
    for steps in (1, 2, 3, 7):
        found = getattr(hb, name)(wrap(matrix), measurements, k, max_iter=steps, **LITERAL)
        assert_same(found.x, getattr(reference, name)(A, y, k, steps))
        assert float(found.residual_norm) == pytest.approx(np.linalg.norm(y - A @ array(found.x)))


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("nonzeros", [3, 50])
def test_warm_starts_equal_the_definition(name, nonzeros, device):
    A, _, y = draw(30, 50, 6, noise=0.05)
    starts = {"x0": draw(30, 50, nonzeros, seed=1)[1]}
    if name.startswith("hb"):
        starts["x1"] = draw(30, 50, nonzeros, seed=2)[1]
    found = getattr(hb, name)(*on(device, A, y), 6, max_iter=4, **starts, **LITERAL)
    assert_same(found.x, getattr(reference, name)(A, y, 6, 4, **starts))


@pytest.mark.parametrize("name", ALL)
def test_default_call_is_the_definition_on_unit_columns(name, device):
    A, _, y = draw(30, 50, 5, noise=0.05)
    A = A * np.logspace(-3, 3, 50)
    norms = np.linalg.norm(A, axis=0)
    found = getattr(hb, name)(*on(device, A, y), 5, max_iter=4, keep="last")
    assert_same(found.x.cpu() * torch.tensor(norms), getattr(reference, name)(A / norms, y, 5, 4))


def test_giving_alpha_uses_the_matrix_as_it_is():
    A, _, y = draw(30, 50, 5, noise=0.05)
    found = hb.hbht(20 * A, y, 5, alpha=1.5e-3, beta=0.6, max_iter=5, keep="last")
    assert_same(found.x, reference.hbht(20 * A, y, 5, 5, alpha=1.5e-3, beta=0.6))


def test_omp_agrees_with_scikit_learn(device):
    A, _, y = draw(60, 150, 20, batch=(40,), noise=0.02)
    A /= np.linalg.norm(A, axis=0)
    assert_same(hb.omp(*on(device, A, y), 20).x, orthogonal_mp(A, y.T, n_nonzero_coefs=20).T)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("matrices", [(), (3, 1), (1, 5), (3, 5)])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-9), (torch.float32, 2e-4)])
@pytest.mark.many
def test_a_problem_in_a_batch_equals_the_problem_alone(name, matrices, dtype, tol, device):
    k = np.array([1, 9, 3, 15, 6])
    A, _, y = draw(40, 64, k, batch=(3, 5), matrices=matrices, noise=0.02)
    A, y = on(device, A, y, dtype=dtype)
    together = getattr(hb, name)(A, y, k, max_iter=8)
    for i, j in np.ndindex(3, 5):
        alone = getattr(hb, name)(A.expand(3, 5, 40, 64)[i, j], y[i, j], k[j], max_iter=8)
        assert_same(together.x[i, j], array(alone.x), tol)
        if dtype == torch.float64:
            assert together.iterations[i, j] == alone.iterations
            assert together.status[i, j] == alone.status


@pytest.mark.parametrize("name", ["hbht", "hbhtp"])
def test_alpha_and_beta_may_differ_between_problems(name, device):
    A, _, y = draw(30, 50, 6, noise=0.05)
    alpha, beta = np.array([[0.4], [0.7], [1.1]]), np.array([0.0, 0.3])
    found = getattr(hb, name)(*on(device, A, y), 6, alpha=alpha, beta=beta, max_iter=6, **LITERAL)
    for i, j in np.ndindex(3, 2):
        assert_same(found.x[i, j], getattr(reference, name)(A, y, 6, 6, alpha[i, 0], beta[j]))


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("matrices", [(), (6, 1), (6, 100)])
@pytest.mark.many
def test_single_precision_fast_paths_follow_the_definition(name, matrices):
    """The batch is large enough to use the Gram matrix and several chunks."""
    A, _, y = draw(200, 256, 24, batch=(6, 100), matrices=matrices, noise=0.01)
    found = getattr(hb, name)(*on("cpu", A, y, dtype=torch.float32), 24, max_iter=3, **LITERAL)
    for place in [(0, 0), (2, 50), (5, 99)]:
        matrix = np.broadcast_to(A, (6, 100, 200, 256))[place]
        assert_same(found.x[place], getattr(reference, name)(matrix, y[place], 24, 3), 1e-5)


@given(
    name=st.sampled_from([*PURSUITS, "hbht", "iht"]),  # a line search is 0 / 0 for tiny k
    m=st.integers(8, 30),
    extra=st.integers(-3, 30),
    seed=st.integers(0, 1000),
    budget=st.sampled_from([1, 30_000, None]),
)
def test_any_shape_and_budget_gives_the_definition(name, m, extra, seed, budget):
    k = np.random.default_rng(seed).integers(1, m // 4 + 1, 7)
    A, _, y = draw(m, m + extra, k, batch=(7,), noise=0.1, seed=seed)
    found = getattr(hb, name)(A, y, k, max_iter=3, memory_budget=budget, **LITERAL)
    assert (array(found.support.sum(-1)) <= k).all()
    for i in range(7):
        assert_same(found.x[i], getattr(reference, name)(A, y[i], k[i], 3), 1e-7)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_easy_problems_are_recovered(name, dtype, device):
    A, x, y = draw(120, 160, 4, batch=(20,), is_complex=dtype.is_complex)
    found = getattr(hb, name)(*on(device, A, y, dtype=dtype), 4)
    assert found.x.dtype == dtype
    assert (found.status == hb.Status.CONVERGED).all()
    assert relative_error(found.x, x).max() < 1e-4


@pytest.mark.parametrize("name", ["niht", "cgiht"])
@pytest.mark.parametrize("k", [1, 2, 3])
def test_a_line_search_at_the_best_fit_is_insensitive_to_rounding(name, k):
    """So few columns are soon fitted exactly, and a line search on them is then 0 / 0."""
    A, _, y = draw(9, 11, 3, batch=(100, 1), noise=0.05)
    perturbed = y * (1 + 1e-12 * np.random.default_rng(0).standard_normal((100, 20, 9)))
    x = getattr(hb, name)(A, perturbed, k, max_iter=k + 2, keep="last").x.numpy()
    assert np.abs(x - x[:, :1]).max() < 1e-6
