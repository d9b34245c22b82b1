"""The exhaustive search of `stepwise`, and its handling of groups of uneven sizes."""

import itertools

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.preprocessing import PolynomialFeatures

import torchsparse_hb as hb
from benchmarks.dispatch import OperationLog
from tests.helpers import array, draw, on
from torchsparse_hb.solvers.stepwise import compiled, exhaustive, search

N = 12
GROUPS = np.array([0, 1, 1, 2, 3, 3, 3, 4, 5, 6, 6, 7])
KINDS = {
    "plain": {},
    "complex": {},
    "separate matrices": {},
    "joint": {"joint": True},
    "nonnegative": {"nonnegative": True},
    "groups": {"groups": GROUPS},
    "include": {"include": [7]},
    "ridge": {"ridge": 1e-3},
    "weights": {"weights": np.random.default_rng(0).uniform(0.2, 2, (8, 30))},
}


def hard_problems(kind, seed):
    """The columns lie near a subspace, so a set of them can fit far better than its parts do."""
    matrices = (8,) if kind == "separate matrices" else ()
    A, _, _ = draw(30, N, 1, matrices=matrices, is_complex=kind == "complex", seed=seed)
    A = A[..., :5] @ draw(5, N, 1, seed=seed + 1)[0] + 0.02 * A
    A /= np.linalg.norm(A, axis=-2, keepdims=True)
    y = np.random.default_rng(seed).standard_normal((8, 2, N)) @ A.swapaxes(-1, -2)
    return A, y if kind == "joint" else y[:, 0]


def objective(A, y, columns, options):
    ridge = options.get("ridge", 0) ** 0.5 * np.eye(len(columns))
    chosen, y = np.r_[A[:, columns], ridge], np.r_[y.T, np.zeros((len(columns), *y.shape[:-1]))]
    if options.get("nonnegative"):
        return scipy.optimize.nnls(chosen, y)[1]
    return np.linalg.norm(y - chosen @ np.linalg.lstsq(chosen, y, rcond=None)[0])


def excess_over_best_subset(kind, seed, k=3, device="cpu"):
    (A, y), options = hard_problems(kind, seed), KINDS[kind]
    found = array(hb.stepwise(*on(device, A, y), k, **options).support).reshape(8, -1, N).any(1)
    labels, roots = options.get("groups", np.arange(N)), options.get("weights", np.ones((8, 30)))
    subsets = itertools.combinations(range(labels.max() + 1), k)
    subsets = [np.isin(labels, s) for s in subsets if {*options.get("include", [])} <= {*s}]
    ratios = []
    for matrix, b, root, mask in zip(
        np.broadcast_to(A, (8, 30, N)), y, roots**0.5, found, strict=True
    ):
        residuals = [
            objective(matrix * root[:, None], b * root, np.flatnonzero(subset), options)
            for subset in (mask, *subsets)
        ]
        ratios.append(residuals[0] / min(residuals[1:]) - 1)
    return np.array(ratios)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(seed=st.integers(0, 999))
def test_the_answer_is_the_best_subset(kind, seed):
    assert abs(excess_over_best_subset(kind, seed)).max() < 1e-8


@pytest.mark.parametrize("kind", ["plain", "groups", "nonnegative"])
def test_the_answer_is_the_best_subset_on_every_back_end_and_in_small_batches(
    kind, device, monkeypatch
):
    monkeypatch.setattr(exhaustive, "_NUMBERS_AT_A_TIME", 3000)
    monkeypatch.setattr(exhaustive, "_PROBLEMS_AT_A_TIME", 3)
    assert abs(excess_over_best_subset(kind, 1, device=device)).max() < 1e-8


@settings(max_examples=25)
@given(
    kind=st.sampled_from([kind for kind in KINDS if kind != "groups"]),
    seed=st.integers(0, 999),
    gap=st.sampled_from([1, 1e-3, 1e-6, 1e-7, 0]),
    noise=st.sampled_from([0, 1e-6, 1]),
)
def test_screening_rules_out_no_winner_however_close_two_columns_are(kind, seed, gap, noise):
    (A, y), options = hard_problems(kind, seed), KINDS[kind]
    # The signal needs the small difference of two columns, which only the pair of them can give.
    difference = A[..., 1].copy()
    A[..., 1] = A[..., 0] + gap * difference
    signal = difference + A[..., 5]
    y = noise * y + (signal if kind != "joint" else signal[None])
    if kind not in ("separate matrices", "weights"):
        y = y[:1]

    def residuals(may_win):
        calls = []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(exhaustive, "_may_win", lambda *a: calls.append(a) or may_win(*a))
            path = hb.stepwise(A, y, 3, **options).path
        return array(path.residual_norm[:, :4]), len(calls)

    screened, calls = residuals(exhaustive._may_win)
    np.testing.assert_allclose(screened, residuals(lambda *_: True)[0], rtol=1e-9, atol=1e-12)
    assert calls or noise == 0


@pytest.mark.parametrize("seed", range(3))
def test_one_problem_at_a_time_gets_the_best_subset_from_few_bases(seed, monkeypatch):
    (A, y), subsets = hard_problems("plain", seed), list(itertools.combinations(range(N), 3))
    triples, extended = [], exhaustive._extended

    def counting(basis, column):
        triples.append(basis.shape[1] * (basis.shape[2] == 2))
        return extended(basis, column)

    monkeypatch.setattr(exhaustive, "_extended", counting)
    for b in y:
        least = min(objective(A, b, list(subset), {}) for subset in subsets)
        assert float(hb.stepwise(A, b, 3).residual_norm) == pytest.approx(least, rel=1e-8)
    assert sum(triples) < len(y) * len(subsets) / 10


def test_the_moves_alone_miss_some_best_subsets(monkeypatch):
    monkeypatch.setattr(search, "try_all_subsets", lambda *_: None)
    assert max(excess_over_best_subset("plain", seed).max() for seed in range(3)) > 1e-3


def monomials_of_fractions(parts, degree, k, count):
    rng = np.random.default_rng(0)
    A = PolynomialFeatures(degree).fit_transform(rng.dirichlet(np.ones(parts), 200))
    x = rng.normal(size=(count, A.shape[1])) * (rng.random((count, A.shape[1])).argsort() < k)
    return A, x @ A.T


@pytest.mark.parametrize("solver", [hb.stepwise, hb.recover])
@pytest.mark.parametrize("knows_k", [True, False])
def test_the_sparsest_fit_is_found_among_dependent_columns(solver, knows_k):
    A, y = monomials_of_fractions(3, 3, 3, 60)
    found = solver(A, y, 3 if knows_k else None)
    assert (array(found.residual_norm) < 1e-10 * np.linalg.norm(y, axis=1)).all()
    assert found.support.sum(1).max() <= 3


def test_an_exact_fit_among_many_columns_is_thinned_within_its_span(monkeypatch):
    A, y = monomials_of_fractions(3, 3, 2, 100)
    monkeypatch.setattr(search, "max_exhaustive_size", lambda *_: 1)
    thinned = hb.stepwise(A, y).support.sum(1)
    monkeypatch.setattr(exhaustive, "_DEPENDENT", -1)
    stalled = hb.stepwise(A, y).support.sum(1)
    assert (thinned <= stalled).all() and (thinned > 2).sum() < (stalled > 2).sum() / 2


@pytest.mark.parametrize("k", [3, None])
def test_one_large_group_does_not_pad_the_others(k):
    A, _, _ = draw(200, 180, 1)
    labels = np.minimum(np.arange(180), 120)
    y = np.stack([A[:, :3].sum(1), A[:, 119:].sum(1)])
    with OperationLog() as log:
        found = hb.stepwise(A, y, k, groups=labels, memory_budget=2**25)
    assert found.selected == [[0, 1, 2], [*range(119, 180)]]
    assert log.peak_bytes < 2**25


def test_uneven_groups_get_the_same_path_with_and_without_the_kernel(monkeypatch):
    A, _, y = draw(60, 40, 40, (3,), noise=0.1)
    labels = np.random.default_rng(0).permutation(
        np.repeat(range(13), [9, 7, 5, 4, 3, 3, 2, 2, *[1] * 5])
    )
    monkeypatch.setattr(search, "try_all_subsets", lambda *_: None)
    first = hb.stepwise(A, y, groups=labels, max_size=6)
    monkeypatch.setattr(compiled, "_MAX_PADDING", 0)
    monkeypatch.setattr(compiled, "_FEW_ENTRIES", 0)
    second = hb.stepwise(A, y, groups=labels, max_size=6)
    np.testing.assert_allclose(first.path.residual_norm, second.path.residual_norm)
    assert first.iterations.tolist() == second.iterations.tolist()


@pytest.mark.parametrize("seed", [57, 59, 71])
def test_nonnegative_groups_do_no_worse_than_any_subset_whose_plain_fit_is_positive(seed):
    rng, labels = np.random.default_rng(seed), np.arange(8) // 2
    y = (A := rng.normal(size=(10, 8))) @ rng.normal(size=8)
    subsets = (np.isin(labels, pair) for pair in itertools.combinations(range(4), 2))
    fits = [np.linalg.lstsq(A[:, subset], y, rcond=None) for subset in subsets]
    least = min(squares[0] ** 0.5 for x, squares, *_ in fits if (x > 0).all())
    assert hb.stepwise(A, y, 2, groups=labels, nonnegative=True).residual_norm <= least + 1e-9


def test_enumerating_one_subset_at_a_time_gives_the_same_answer(monkeypatch):
    A, y = hard_problems("plain", 0)
    expected = hb.stepwise(A[:, :7], y, 4).x
    monkeypatch.setattr(exhaustive, "_NUMBERS_AT_A_TIME", 1)
    np.testing.assert_allclose(hb.stepwise(A[:, :7], y, 4).x, expected)
