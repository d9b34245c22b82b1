"""Columns that a call names are in its answer, and are the ones that it meant."""

import numpy as np
import pandas as pd
import pytest

import torchsparse_hb as hb
from tests.helpers import WITH_EVERY_STRUCTURE
from tests.properties.cases import options_of
from torchsparse_hb.solvers.registry import SOLVERS

RNG = np.random.default_rng(0)
A = RNG.normal(size=(40, 14))
Y = 3 * A[:, 1] - A[:, 4] + 0.1 * RNG.normal(size=40)
EARLY_ENDS = {
    "one iteration": {"max_iter": 1},
    "a loose tolerance": {"tol": 2.0},
    "a callback": {"callback": lambda progress: True},
    "a good start": {"x0": 3 * np.eye(14)[1] - np.eye(14)[4], "max_iter": 1},
    "too long a step": {"alpha": 5.0, "max_iter": 3},
    "much noise": {"noise_level": 10.0},
}


@pytest.mark.filterwarnings("ignore::torchsparse_hb.NumericalWarning")
@pytest.mark.parametrize("name", WITH_EVERY_STRUCTURE)
def test_no_early_end_leaves_one_out(name):
    ends = {end: given for end, given in EARLY_ENDS.items() if given.keys() <= {*options_of(name)}}
    for end, options in ends.items():
        result = SOLVERS[name](A, Y, 5, include=[0, 8, 13], **options)
        assert {0, 8, 13} <= set(result.selected), end
        np.testing.assert_allclose(result.residual_norm, np.linalg.norm(Y - A @ result.x.numpy()))
    assert ends


def test_a_start_that_has_them_all_may_still_be_kept():
    start = hb.htp(A, Y, 3, include=[0]).x
    found = hb.iht(A, Y, 3, include=[0], x0=start, alpha=50.0, max_iter=2)
    np.testing.assert_allclose(found.x, start)


@pytest.mark.parametrize("form", [list, np.array, lambda mask: np.array(mask, float), pd.Series])
def test_zeros_and_ones_are_a_mask(form):
    mask = [int(column == 6) for column in range(14)]
    assert hb.omp(A, Y, 3, include=form(mask)).selected == [1, 4, 6]
    with pytest.raises(ValueError, match="as a mask needs 14 entries, got 13"):
        hb.omp(A, Y, 3, include=form(mask[1:]))


def test_a_few_zeros_and_ones_are_positions():
    assert hb.omp(A, Y, 3, include=[0, 1, 1]).selected == [0, 1, 4]
    assert hb.omp(A[:, :2], Y, 2, include=[0, 1], max_iter=1).selected == [0, 1]


@pytest.mark.filterwarnings("error")
def test_integers_are_positions_with_a_warning_if_they_name_another_column():
    table = pd.DataFrame(A, columns=range(1, 15))
    with pytest.warns(UserWarning, match="the column named 7 is at position 6") as caught:
        assert hb.omp(table, Y, 3, include=[7]).selected == [2, 5, 8]
    assert [warning.filename for warning in caught] == [__file__]
    assert hb.omp(table, Y, 3, include=table.columns == 7).selected == [2, 5, 7]
    hb.omp(pd.DataFrame(A), Y, 3, include=[7])


@pytest.mark.parametrize("missing", [np.nan, None, pd.NA, pd.NaT])
@pytest.mark.parametrize("form", [list, lambda labels: pd.Series(labels, dtype=object)])
@pytest.mark.parametrize("label", ["u", 3])
def test_a_missing_label_is_no_group(missing, form, label):
    with pytest.raises(ValueError, match="that of column 2 is NaN or missing"):
        hb.omp(A[:, :4], Y, 1, groups=form([label, label, missing, label]))


def test_nor_is_a_masked_one_but_the_text_nan_is():
    with pytest.raises(ValueError, match="column 1 is NaN or missing"):
        hb.omp(A[:, :4], Y, 1, groups=np.ma.masked_equal([0, -1, 1, 1], -1))
    assert hb.omp(A[:, :4], Y, 1, groups=["nan", "nan", "u", "u"]).selected == [0, 1]
