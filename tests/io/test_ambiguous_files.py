"""An ambiguity in a file is refused, and the flag that the error offers settles it."""

import functools

import numpy as np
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


@pytest.fixture
def read(tmp_path):
    return functools.partial(read_files, tmp_path)


@pytest.fixture
def fit(read):
    return lambda text, *flags: read("--target", "y", *flags, matrix=text)


MIDDLE = np.c_[A[:, :1], Y, A[:, 1:2]]  # a, y and b


@pytest.mark.parametrize("mark", ["#", "%", "##"])
def test_a_comment_mark_between_spaces_is_not_a_column_name(fit, mark):
    assert_read(fit(f"{mark} a y b\n" + bare_csv(MIDDLE, sep=" ")), "('a, y, b')", A=A[:, :2])


@pytest.mark.parametrize("header", ["dose (mg) y b", "# dose (mg) y b", "a y b c", "y b", "# y b"])
def test_names_between_spaces_must_be_as_many_as_the_columns(fit, header):
    assert_refused(fit(f"{header}\n" + bare_csv(MIDDLE, sep=" ")), "line 1", "3 columns")


def test_unusual_headers_are_read_if_each_name_has_a_clear_column(fit):
    rows = bare_csv(MIDDLE, sep=" ")
    assert_read(fit('Values of y by dose\n"dose (mg)" y b\n' + rows), A=A[:, :2])
    assert_read(fit("%,y,b\n" + bare_csv(MIDDLE)), A=A[:, :2])
    assert_read(fit("a,y,b,notes\n" + bare_csv(MIDDLE)), A=A[:, :2])
    assert_read(fit(TABLE.set_axis(ORDER).rename_axis("#").to_csv(sep=" ")))


@pytest.mark.parametrize(
    "names",
    [
        *([name] for name in ("Median", "Std. Dev.", "Variance", "CV%", "Standardabweichung")),
        ["Min", "Max", "Mean"],
        ["N", "Mean", "SD"],
        ["Mean", "Variance", "SD", "n"],
    ],
)
def test_rows_of_statistics_that_do_not_add_up_are_refused_with_one_flag_for_all(fit, names):
    known = {"n": TABLE.count(), "N": TABLE.count()}
    below = pd.DataFrame({name: known.get(name, TABLE.std() + 0.5) for name in names}).T
    text = pd.concat([TABLE.set_axis(NAMES), below]).to_csv()
    assert_read(fit(text, *fit(text).offered("skip")))
    assert len(fit(text, *fit(text).offered("keep")).A) >= 12 + len(set(names) - set(known))


def test_a_sample_called_n_is_not_a_count(fit):
    assert_read(fit(TABLE.set_axis(list("ns") * 6).to_csv()))


def test_repeated_names_are_taken_in_order_but_refused_with_match_names(read):
    sites = list("uv") * 6
    assert_read(by_names(read, sites, sites, order=range(12)))
    assert_refused(by_names(read, sites, sites, "--match", "names", order=range(12)), "repeat")


@pytest.mark.parametrize("flag", ["--first-row", "--first-column"])
def test_a_flag_that_asks_for_words_as_data_leaves_them_as_labels(fit, flag):
    assert_read(fit(TABLE.set_axis(NAMES).to_csv(), flag, "data"))


def test_matching_by_names_is_offered_only_where_it_works(read):
    for ours, theirs in [(NAMES, [*NAMES[1:], "other"]), (list("uv") * 6, list("vu") * 6)]:
        error = by_names(read, ours, theirs, order=range(12)).error
        assert "--match order" in error and "--match names" not in error


def test_named_groups_match_a_savetxt_header_or_are_taken_in_order(read):
    files = {"measurements": bare_csv(Y), "groups": "name,group\na,u\nc,u\ne,u\nb,v\nd,v\nf,v\n"}
    reading = read(matrix="# a b c d e f\n" + bare_csv(A, sep=" "), **files)
    assert reading.groups == [0, 1] * 3 and "put in the order" in reading.report
    reading = read(matrix=bare_csv(A), **files)
    assert reading.groups == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("heading", ["Probe", "Röhrchen"])
@pytest.mark.parametrize("flags", [(), ("--target", "y")])
def test_a_key_column_that_both_files_share_needs_one_heading_or_a_flag(read, heading, flags):
    keys = pd.Index(100 + 7 * ORDER, name="Probe")
    y = pd.Series(Y, keys.rename(heading), name="y").iloc[ORDER]
    files = {"matrix": FRAME.set_axis(keys).to_csv(), "measurements": y.to_csv()}
    if heading == "Probe":
        assert_read(read(*flags, **files), "column 1 is in both files")
    else:
        assert "--first-column index" in read(*flags, **files).error
    assert_read(read(*flags, "--first-column", "index", **files))


@pytest.mark.parametrize("gap", ["", "NA"])
@pytest.mark.parametrize("problems", [1, 3])
def test_a_gap_right_under_a_pandas_header_is_a_missing_measurement(read, gap, problems):
    y = np.array([[np.nan, *Y[1:]]] * problems)
    text = pd.DataFrame(y.T).to_csv(na_rep=gap)
    assert_read(read("--missing", matrix=bare_csv(A), measurements=text), y=y.squeeze())


@pytest.mark.parametrize("column", ["b", "y"])
def test_the_flag_for_gaps_is_offered_only_for_y(fit, column):
    table = TABLE.assign(**{column: TABLE[column].mask(TABLE.index == 3)})
    assert ("--missing" in fit(table.to_csv()).error) == (column == "y")


@pytest.mark.parametrize("cell", ["#N/A", "#NV", "#N/D", "#WERT!", "#¡DIV/0!", "#NAME?"])
def test_a_spreadsheet_error_is_a_gap_and_not_a_comment(read, cell):
    files = {
        "matrix": bare_csv(A),
        "measurements": f"#DATA\ny\n{cell}\n{bare_csv(Y[1:-1])}{cell}\n",
    }
    assert_read(read("--missing", **files), y=[np.nan, *Y[1:-1], np.nan])
    assert_refused(read(**files), "line 3", "--missing")


def test_dates_without_separators_match_those_with_them(read):
    reading = by_names(read, DAYS, DAYS.strftime("%Y%m%d"), heading="date")
    assert_read(reading, "put in the order of")


def test_units_that_are_kept_are_refused_with_the_true_cause(fit):
    header, rows = TABLE.set_axis(NAMES).to_csv().split("\n", 1)
    for units, cause in [(",mg/L,1,%,g", "'mg/L' is not"), (",mg/L,1,%,g,g,g,g", "'mg/L' is not")]:
        assert_refused(fit(f"{header}\n{units}\n{rows}", "--keep-lines", "2"), "line 2", cause)


def test_hidden_rows_and_columns_of_a_sheet_are_used(fit, tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx", engine="openpyxl") as writer:
        TABLE.to_excel(writer, index=False)
        sheet = writer.sheets["Sheet1"]
        sheet.row_dimensions[3].hidden = sheet.column_dimensions["B"].hidden = True
    assert_read(fit(tmp_path / "t.xlsx"))


@pytest.mark.parametrize("comment", ["# noise in y", "# y is a yield per plot"])
def test_a_comment_that_mentions_the_target_leaves_the_header_alone(fit, comment):
    assert_read(fit(f"a y b\n{comment}\n" + bare_csv(MIDDLE, sep=" ")), "a comment", A=A[:, :2])
