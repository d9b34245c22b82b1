"""The CPU's shortcuts, against the plain operations that they stand for."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsparse_hb as hb
from tests import reference
from tests.helpers import LITERAL, draw, relative_error
from torchsparse_hb.core.products import times_adjoint
from torchsparse_hb.linalg.lookups import sum_rows
from torchsparse_hb.linalg.sparse import top


@given(st.integers(90, 3000), st.floats(0, 1), st.sampled_from([3, 10**6]), st.booleans())
def test_screening_finds_the_highest_scores(n, share, levels, ordered):
    k = max(1, round(n * share**4))
    scores = torch.tensor(np.random.default_rng(n).integers(levels, size=(2**16 // n + 1, n)) - 1.0)
    scores[0, -1], scores[1, : n // 2] = torch.inf, -torch.inf
    found = top(scores, k, ordered=ordered)
    assert (found.sort(1).values.diff() > 0).all()
    values = scores.gather(1, found)
    assert torch.equal(values if ordered else -(-values).sort(1).values, scores.topk(k).values)


@pytest.mark.parametrize("shape", [(1, 301), (1, 1), (5, 7), (5, 3, 7)])
def test_a_sum_of_rows(shape):
    rng = np.random.default_rng(0)
    table, values = rng.random((50, 1000), "f4"), rng.random(shape, "f4")
    rows = rng.integers(50, size=(shape[0], shape[-1]))
    expected = np.einsum("b...j,bjn->b...n", values, table[rows])
    np.testing.assert_allclose(sum_rows(*map(torch.tensor, (table, rows, values))), expected, 1e-5)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_gram_matrix_in_bands(is_complex):
    A = draw(1100, 9, 1, matrices=(2,), is_complex=is_complex)[0]
    np.testing.assert_allclose(
        times_adjoint(torch.tensor(A)), A @ A.conj().swapaxes(1, 2), 0, 1e-13
    )


@pytest.mark.parametrize("name", ["hbhtp", "hbht", "sp", "cosamp", "omp"])
def test_a_large_batch_in_single_precision_follows_the_definition(name):
    A, _, y = draw(200, 430, 26, batch=(250,), noise=1e-3)
    steps = 26 if name == "omp" else 4
    with hb.native.kernel("off"):
        found = getattr(hb, name)(A.astype("f4"), y.astype("f4"), 26, max_iter=steps, **LITERAL)
    expected = np.stack([getattr(reference, name)(A, each, 26, steps) for each in y[:40]])
    assert (relative_error(found.x[:40], expected) < 2e-5).sum() >= 39  # a near tie may differ
