import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import draw, simplex_frame
from torchsparse_hb import theory


@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_constant_and_bounds_of_a_simplex_frame_equal_the_closed_form(order):
    A, expected = simplex_frame(12), pytest.approx((order - 1) / 11, abs=1e-12)
    assert theory.ric(A, order) == expected
    assert theory.ric_lower_bound(A, order).value == expected
    assert theory.ric_upper_bound(A, order).value == expected


def test_constant_of_a_diagonal_matrix_is_its_worst_squared_entry():
    assert theory.ric(np.diag([1, 0.5, 1.1]), 2) == pytest.approx(0.75)


@given(seed=st.integers(0, 999), order=st.integers(1, 4), is_complex=st.booleans())
def test_exact_value_by_singular_values_lies_between_the_bounds(seed, order, is_complex):
    A = draw(8, 10, 1, seed=seed, is_complex=is_complex)[0]

    def deviation(support):
        return np.abs(np.linalg.svd(A[:, list(support)], compute_uv=False) ** 2 - 1).max()

    exact, lower = theory.ric(A, order), theory.ric_lower_bound(A, order)
    assert exact == pytest.approx(max(map(deviation, itertools.combinations(range(10), order))))
    assert lower.value == pytest.approx(deviation(lower.support))
    assert (
        0.8 * exact
        <= lower.value
        <= exact + 1e-12
        <= theory.ric_upper_bound(A, order).value + 2e-12
    )


def test_too_many_supports_are_counted_and_refused():
    with pytest.raises(ValueError, match="17,310,309,456,440 supports"):
        theory.ric(np.ones((20, 100)), 10)
    with pytest.raises(ValueError, match=r"about 10\^\d+ supports"):
        theory.ric(np.ones((2, 100_000)), 50_000)


@pytest.mark.parametrize(("A", "order"), [(np.eye(3), 4), (np.eye(3), 0), (np.nan * np.eye(3), 1)])
def test_a_bad_order_or_a_non_finite_matrix_raises(A, order):
    with pytest.raises(ValueError, match="must be"):
        theory.ric(A, order)


def test_l1_transition_matches_tabulated_values():
    expected = [0.1894, 0.2433, 0.2908, 0.3857, 0.4988, 0.6782]
    np.testing.assert_allclose(
        theory.l1_transition([0.1, 0.2, 0.3, 0.5, 0.7, 0.9]), expected, atol=1e-4
    )
