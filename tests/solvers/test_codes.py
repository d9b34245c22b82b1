"""`indices` and `values` of a single problem, which are found apart from those of a batch."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsparse_hb as hb
from benchmarks.dispatch import OperationLog
from tests.helpers import draw


def result_with(x, width):
    return hb.Result(x, x, x, x, width=width)


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from([0.0, 0.0, -0.0, 1e-30, -2.0, np.inf]), min_size=6, max_size=6),
    st.none() | st.integers(1, 6),
    st.sampled_from([1, 1j]),
    st.booleans(),
)
def test_nonzeros_come_first_and_then_the_first_unused_columns(entries, width, unit, needs_grad):
    x = torch.tensor([entry if np.isinf(entry) else unit * entry for entry in entries])
    used = [j for j in range(6) if entries[j] != 0]
    unused = [j for j in range(6) if entries[j] == 0]
    expected = used if width is None else (used + unused)[:width]
    result = result_with(x.requires_grad_(needs_grad), width)
    assert result.indices.dtype == torch.int64 and result.indices.tolist() == expected
    assert result.values.dtype == x.dtype and result.values.tolist() == x[expected].tolist()
    assert result.values.requires_grad == needs_grad


@pytest.mark.parametrize("width", [None, 3])
def test_a_failed_problem_has_the_codes_that_it_has_in_a_batch(width):
    x = torch.full((5,), torch.nan)
    alone, batch = result_with(x, width), result_with(x[None], width)
    assert torch.equal(alone.indices, batch.indices[0])
    torch.testing.assert_close(alone.values, batch.values[0], equal_nan=True)


def test_the_codes_follow_x_and_share_no_memory_with_it():
    result = hb.omp(np.eye(4), [0, 2, 0, 3], 2)
    result.values.zero_()
    result.indices.zero_()
    assert (result.indices.tolist(), result.values.tolist()) == ([1, 3], [2, 3])
    result.x[1] = 0
    assert (result.indices.tolist(), result.values.tolist()) == ([3, 0], [3, 0])


def test_the_values_have_the_derivative_of_least_squares_in_both_modes():
    A, _, y = map(torch.tensor, draw(12, 20, 2, noise=0.01))
    expected = torch.linalg.pinv(A[:, hb.omp(A, y, 2).indices])
    for jacobian in (torch.autograd.functional.jacobian, lambda f, y: torch.func.jacfwd(f)(y)):
        torch.testing.assert_close(jacobian(lambda y: hb.omp(A, y, 2).values, y), expected)


def test_reading_them_takes_no_tensor_operation():
    result = hb.omp(np.eye(4), [0, 2, 0, 3], 2)
    with OperationLog() as log:
        assert result.indices.shape == result.values.shape
    assert log.operations == 0
