"""Columns that name the rows and rows that summarise others are never fitted without a word."""

import functools

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.io.reading import read_files
from tests.io.test_rules import (
    DAYS,
    FRAME,
    NAMES,
    ORDER,
    TABLE,
    A,
    Y,
    assert_read,
    assert_refused,
    bare_csv,
    by_names,
)

NAMED = TABLE.set_axis(NAMES)
YEARS, QUARTERS = 2020 + np.arange(12) // 4, np.arange(12) % 4


@pytest.fixture
def read(tmp_path):
    return functools.partial(read_files, tmp_path)


@pytest.fixture
def fit(read):
    return lambda text, *flags: read("--target", "y", *flags, matrix=text)


def with_keys(**keys):
    """Put the keys last in A, and first in a shuffled y."""
    y = pd.DataFrame({**keys, "y": Y}).iloc[ORDER]
    matrix = FRAME.assign(**keys)
    return {"matrix": matrix.to_csv(index=False), "measurements": y.to_csv(index=False)}


def with_rows(rows, table=NAMED):
    return pd.concat([table, pd.DataFrame(rows).T.round(4)]).to_csv()


@pytest.mark.parametrize("flags", [(), ("--target", "y")])
@pytest.mark.parametrize(
    "keys", [{"Probe": 7 * ORDER}, {"year": YEARS, "quarter": QUARTERS}, {"Nr": 100 + ORDER}]
)
def test_a_heading_that_both_files_have_names_the_rows(read, keys, flags):
    assert_read(read(*flags, **with_keys(**keys)), "column 7 is in both files")


@pytest.mark.parametrize("keys", [{"dose": ORDER / 4}, {"id": NAMES, "age": 20 + ORDER}])
def test_a_shared_column_that_may_be_a_feature_is_refused_and_pairs_rows_either_way(read, keys):
    files = with_keys(**keys)
    assert_read(read(*read(**files).offered("skip"), **files))
    kept = np.c_[A, list(keys.values())[-1]]
    assert_read(read(*read(**files).offered("keep"), **files), A=kept)


def test_the_whole_table_may_give_y_to_its_own_features(read):
    files = {"matrix": FRAME.to_csv(index=False), "measurements": TABLE.to_csv(index=False)}
    assert_read(read("--target", "y", **files))


def test_a_key_is_not_left_as_the_only_feature(read):
    files = {
        "matrix": "a,year\n3,2001\n1,2002\n5,2003",
        "measurements": "year,y\n2003,9\n2001,6\n2002,2",
    }
    assert_read(read(**files), A=[[3], [1], [5]], y=[6, 2, 9])
    assert_refused(read("--first-column", "index", **files), "column 2", "'year'")


def test_skipped_keys_still_pair_the_rows(read):
    files = with_keys(year=YEARS, quarter=QUARTERS)
    assert_read(read("--skip-columns", "7-8", "y=1-2", **files), "put in the order")


def test_percentages_name_the_rows_with_a_flag(read):
    names = [f"{5 * i}%" for i in range(12)]
    assert_refused(by_names(read, names, names, heading="conc"), "--first-column index")
    assert_read(by_names(read, names, names, "--first-column", "index", heading="conc"))


def test_numbers_in_the_header_of_y_name_the_rows_with_a_flag(read):
    keys = pd.Index(100 + 7 * ORDER, name="Probe")
    y = pd.Series(Y, keys, name="y").sort_index().rename_axis(None).to_frame().T
    files = {"matrix": FRAME.set_axis(keys).to_csv(), "measurements": y.to_csv()}
    assert_read(read(*read(**files).offered("index"), **files))


def test_merged_labels_of_a_sheet_are_repeated(read, tmp_path):
    index = pd.MultiIndex.from_product([list("wuv"), list("pqrs")], names=["site", "plot"])
    FRAME.set_axis(index).to_excel(tmp_path / "A.xlsx")
    y = pd.Series(Y, index, name="y").iloc[ORDER].to_csv()
    assert_read(read(matrix=tmp_path / "A.xlsx", measurements=y))


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_arrays([list("uuuuvvvvwwww"), 2020 + QUARTERS], names=["site", "year"]),
        pd.Index(np.arange(12) / 24, name="elapsed"),
    ],
)
def test_an_axis_is_not_taken_as_a_feature(fit, index):
    text = TABLE.set_axis(index).to_csv()
    assert_read(fit(text, *fit(text).offered("index")))


def test_a_first_column_of_distinct_integers_is_used_and_reported(fit):
    text = TABLE.set_axis(pd.Index(7 * ORDER, name="zip")).to_csv()
    assert_read(fit(text), "column 1 is taken as data", A=np.c_[7 * ORDER, A])


def test_a_heading_that_pandas_made_up_is_not_a_note(read):
    twice = FRAME.reset_index(names="Unnamed: 0").to_csv()
    assert_read(read(matrix=twice, measurements=bare_csv(Y)), "line 1 is taken as the header")


@pytest.mark.parametrize(
    "text",
    [
        with_rows({"Mean": TABLE.mean(), "Spannweite": TABLE.max() - TABLE.min()}),
        with_rows({"Mean": TABLE.mean(), "95% CI": 2 * TABLE.sem()}),
        with_rows({"Yhteensä": TABLE.sum(), "Keskiarvo": TABLE.mean()}),
        with_rows({"Keskiarvo": TABLE.mean(), "Hajonta": TABLE.std()}),
        with_rows({"Keskiarvo": TABLE.mean(), "SD": TABLE.std()}),
        pd.concat([TABLE.sum().to_frame("World").T, NAMED]).to_csv(),
        NAMED.to_csv() + "u" + ",n.d." * 7,
        NAMED.to_csv().replace("\ns0,", "\nu" + ",n.d." * 7 + "\ns0,"),
        NAMED.to_csv() + "s12" + ",failed" * 7,
        NAMED.to_csv().replace("\ns0,", "\ns12" + ",-" * 7 + "\ns0,"),
    ],
    ids=range(10),
)
def test_rows_that_may_not_be_data_are_refused_with_one_flag(fit, text):
    assert_read(fit(text, *fit(text).offered("skip-lines")))


@pytest.mark.parametrize(
    "rows",
    [
        {"%RSD": 100 * TABLE.std() / TABLE.mean()},
        {"SEM": TABLE.sem(), "IQR": TABLE.quantile(0.75) - TABLE.quantile(0.25)},
        {"MW": TABLE.mean(), "Écart-type": TABLE.std(), "Range": TABLE.max() - TABLE.min()},
        {"Σ": TABLE.sum(), "Ø": TABLE.mean()},
    ],
)
def test_known_statistics_are_checked_and_left_out(fit, rows):
    assert_read(fit(with_rows(rows)), "total or statistic")


def test_a_geometric_mean_is_left_out(fit):
    table = abs(NAMED)
    text = with_rows({"Geomean": table.prod() ** (1 / 12)}, table)
    assert_read(fit(text), A=abs(A), y=abs(Y))


def test_short_names_are_data_unless_the_table_ends_with_a_statistic(read, fit):
    assert_read(fit(TABLE.set_axis(["Max", "SD", *NAMES[2:]]).to_csv()), "line 2 is taken as data")
    assert_refused(fit(TABLE.set_axis([*NAMES[1:], "Max"]).to_csv()), "--keep-lines 13")
    assert_read(fit(NAMED.rename(columns={"c": "count"}).to_csv()), "column 4 is taken as data")
    reading = read(matrix="dir,a\nN,3\nE,1\nS,5\nW,2\n", measurements="6\n2\n10\n4\n")
    assert_read(reading, A=[[3], [1], [5], [2]], y=[6, 2, 10, 4])


@pytest.mark.parametrize("form", ["%d%b%Y", "%a %d %b %Y", "%Y-%m-%dT%H:%M:%SZ"])
def test_more_spellings_of_a_day_match(read, form):
    assert_read(by_names(read, DAYS, DAYS.strftime(form).str.upper()))


def test_months_and_times_of_day_match(read):
    months = pd.period_range("2023-01", periods=12, freq="M")
    assert_read(by_names(read, months.strftime("%YM%m"), months.strftime("%Y-%m")))
    hours = range(6, 18)
    assert_read(by_names(read, [f"{h:02}:30:00" for h in hours], [f"{h}:30" for h in hours]))


def test_points_put_the_day_first_but_slashes_do_not_say(read):
    days = pd.to_datetime([f"2024-{a}-{b}" for a in range(1, 5) for b in range(1, 5) if a != b])
    dotted = days.strftime("%d.%m.%Y")
    assert_read(by_names(read, dotted, days))
    assert_refused(by_names(read, dotted, days.strftime("%m/%d/%Y")), "with the month first")


@pytest.mark.parametrize("header", ['"x"', '"feature" "group"'])
@pytest.mark.parametrize("names", ["123456", "abcdef"])
def test_groups_from_write_table_are_read(read, header, names):
    rows = [f'"{name}" "{group}"' for name, group in zip(names, "uvuvww", strict=True)]
    files = {"matrix": FRAME.to_csv(index=False), "measurements": bare_csv(Y)}
    assert read(groups="\n".join([header, *rows]), **files).groups == [0, 1, 0, 1, 2, 2]


def test_a_comment_may_follow_a_row_of_numbers(read):
    text = bare_csv(A).replace("\n", " # ok\n", 2)
    assert_read(read(matrix=text, measurements=bare_csv(Y)), "line 2 is read up to a comment")


def test_uncomputed_formulas_can_be_skipped(fit, tmp_path):
    NAMED.to_excel(path := tmp_path / "t.xlsx")
    book = openpyxl.load_workbook(path)
    book.active.append([None, *["=SUM(B2:B13)"] * 7])
    book.save(path)
    assert_read(fit(path, *fit(path).offered("skip-lines")))


def test_one_refusal_gives_the_flags_for_both_files(read):
    y = pd.Series(Y).to_csv(header=False)
    reading = read(matrix=FRAME.to_csv(header=False), measurements=y)
    assert_refused(reading, "--first-column y=index", "--first-column index")


def test_a_heading_may_be_spelt_like_a_value_below_the_limit(fit):
    assert_read(fit("Trial 4\n" + NAMED.rename(columns={"c": "ND"}).to_csv()))


def test_two_words_are_labels(fit):
    assert_read(fit(NAMED.assign(treated=["yes", "no"] * 6).to_csv()), "('treated: yes')")


def test_a_missing_row_is_named(read):
    y = pd.Series(Y, NAMES, name="y").drop("s7").to_csv()
    assert_refused(read(matrix=FRAME.set_axis(NAMES).to_csv(), measurements=y), "the row 's7'")
