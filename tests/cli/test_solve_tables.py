"""Tables as people keep them: with names, identifiers, dates, notes and formulas."""

import re
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.cli.test_solve import save_as_matlab_7_3
from torchsparse_hb.cli import main

X = np.array([0, 1.5, 0, 0, -4, 0, 0, 0])
NAMES = ["oak", "ash", "elm", "fir", "yew", "box", "bay", "fig"]
SITES = [f"site {i}" for i in range(15)]
TABLE = pd.DataFrame(np.random.default_rng(3).normal(0, 50, (15, 8)).round(3), columns=NAMES)
Y = (TABLE @ X).rename("y")
GROUPS = pd.Series(list("abccbdda"), name="kind")
SHUFFLE = np.random.default_rng(0).permutation(15)


@pytest.fixture
def solve(tmp_path, monkeypatch, capsys):
    """Run solve, check x, and return standard error, with "refused" in front after an error."""
    monkeypatch.chdir(tmp_path)
    np.savetxt("A.csv", TABLE, delimiter=",")
    np.savetxt("y.csv", Y)

    def solve(*flags, A="A.csv", y="y.csv"):
        given = ["--measurements", y] if y else []
        code = main(["solve", "--matrix", A, *given, "--out", "x.npy", *flags])
        message = capsys.readouterr().err
        if code != 2:
            np.testing.assert_allclose(np.load("x.npy").ravel(), X, atol=1e-6)
        return message if code != 2 else f"refused {message}"

    return solve


def save(table, name, **options):
    (table.to_excel if name.endswith("xlsx") else table.to_csv)(name, **options)
    return name


def assert_read(message, *remarks):
    assert not message.startswith("refused") and all(remark in message for remark in remarks), (
        message
    )


def assert_refused(message, cause):
    assert message.startswith("refused") and cause in message, message


both_kinds = pytest.mark.parametrize("kind", ["csv", "xlsx"])


@both_kinds
@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (GROUPS, {}),
        (GROUPS, {"index": False}),
        (GROUPS, {"header": False}),
        (GROUPS.rename(None), {}),
        (GROUPS.map(ord).rename(None) - 97, {}),
        (GROUPS.sort_values(), {}),
        (GROUPS.set_axis(NAMES).sort_index(), {}),
        (GROUPS.set_axis(NAMES).sort_index().rename_axis("tree").reset_index(), {}),
        (pd.DataFrame({"group": GROUPS, "tree": NAMES, "evergreen": [0, 1] * 4}), {"index": False}),
        (pd.DataFrame([GROUPS.tolist()], columns=NAMES)[NAMES[::-1]], {}),
        (GROUPS.to_frame().T, {"index": False, "header": False}),
    ],
)
def test_group_labels_are_read_in_every_layout(solve, kind, labels, options):
    save(TABLE, "A.csv", index=False)
    assert_read(solve("-k", "1", "--groups", save(labels, f"g.{kind}", **options)))


def test_the_zero_that_pandas_writes_above_group_numbers_needs_a_flag(solve):
    labels = save(GROUPS.map(ord).rename(None) - 97, "g.csv", index=False)
    assert_refused(solve("-k", "1", "--groups", labels), "--first-row groups=header")
    assert_read(solve("-k", "1", "--groups", labels, "--first-row", "groups=header"))


def test_group_labels_may_be_separated_by_spaces(solve):
    for labels in (
        GROUPS.set_axis(NAMES).to_string(),
        "\n".join("group " + GROUPS),
        " ".join(GROUPS),
    ):
        with open("g.txt", "w") as file:
            file.write(labels)
        assert_read(solve("-k", "1", "--groups", "g.txt"))


def test_group_labels_that_do_not_fit_the_columns_are_refused(solve):
    save(TABLE, "A.csv", index=False)
    for labels, cause in [
        (GROUPS.set_axis([*NAMES[1:], "lime"]), "does not name the columns of A: 'lime'"),
        (pd.DataFrame({"a": GROUPS, "b": [0, 1] * 4}), "several columns"),
        (GROUPS[:6], "labels, but A has 8 columns"),
        (GROUPS.mask(GROUPS == "d"), "label"),
    ]:
        assert_refused(solve("--groups", save(labels, "g.csv")), cause)


@both_kinds
@pytest.mark.parametrize(
    "index",
    [
        pd.Index(range(101, 116), name="ID"),
        pd.Index(SHUFFLE * 7 + 1000, name="sample_id"),
        pd.Index(SHUFFLE // 2, name="patientId"),
        pd.Index(SHUFFLE + 30, name="Sample No."),
        pd.date_range("2023-12-25", periods=15, name="day"),
        pd.date_range("2023-12-25", periods=15, freq="90min"),
        pd.Index(pd.date_range("2023-12-25", periods=15).strftime("%d.%m.%Y"), name="Tag"),
        pd.Index(pd.date_range("2023-12-25", periods=15).strftime("%m/%d/%y %H:%M")),
        pd.MultiIndex.from_arrays([SITES, range(50, 65)], names=["site", "id"]),
    ],
)
def test_identifiers_and_dates_are_left_out_and_match_rows(solve, kind, index):
    A = save(TABLE.set_axis(index), f"A.{kind}")
    assert_read(solve(A=A), "column 1", "left out")
    if index.is_unique:
        assert_read(solve(A=A, y=save(Y.set_axis(index).iloc[SHUFFLE], "y.csv")), "in the order of")


@pytest.mark.parametrize(
    "index", [pd.Index(range(1990, 2005), name="a"), pd.Index(np.arange(15) / 4, name="time (s)")]
)
def test_a_first_column_that_may_be_data_needs_a_flag(solve, index):
    A = save(TABLE.set_axis(index), "A.csv")
    assert_refused(solve(A=A), "--first-column")
    assert_read(solve("--first-column", "index", A=A), "column 1 is taken as an index")


def test_rows_that_cannot_be_matched_need_a_flag(solve):
    A = save(TABLE.set_axis(SITES), "A.csv")
    y = save(Y.set_axis([*SITES[:-1], "elsewhere"]), "y.csv")
    assert_refused(solve(A=A, y=y), "'elsewhere' is not among")
    assert_read(solve("--match", "order", A=A, y=y))
    assert_read(solve(A=A, y=save(Y, "y.csv")))
    A = save(TABLE.iloc[SHUFFLE], "A.csv")
    assert_refused(solve(A=A, y="y.csv"), "--match")
    assert_read(solve("--match", "names", A=A, y="y.csv"), "in the order of")


def test_names_in_the_header_of_y_match_the_rows_of_the_matrix(solve):
    y = save(Y.set_axis(SITES).iloc[SHUFFLE].to_frame().T, "y.csv")
    assert_read(solve(A=save(TABLE.set_axis(SITES), "A.csv"), y=y), "in the order of")


@pytest.mark.parametrize(
    "note", ["Source: field book", "Source: field book,2021,,,", "* estimated\nn = 15 sites"]
)
@pytest.mark.parametrize("index", [SITES, None])
def test_notes_under_the_table_are_left_out(solve, note, index):
    with open("A.csv", "w") as file:
        file.write((TABLE.set_axis(index).to_csv() if index else TABLE.to_csv(index=False)) + note)
    assert_read(solve(), "line 17 is taken as a note")


@pytest.mark.parametrize("row", [0, 14])
def test_a_named_row_with_a_gap_is_neither_a_title_nor_a_note(solve, row):
    table = TABLE.assign(y=Y).set_axis(SITES)
    table.iloc[row, 2] = None
    assert_refused(
        solve("--target", "y", A=save(table, "A.csv"), y=None), f"line {row + 2}, column 4"
    )


@both_kinds
@pytest.mark.parametrize(
    "index", [None, SITES, pd.Index(SITES, name="Probe"), pd.Index(range(7, 22), name="ID")]
)
@pytest.mark.parametrize("bands", [range(400, 480, 10), np.geomspace(4000, 650, 8).round(1)])
def test_wavelengths_are_read_as_the_header(solve, kind, index, bands):
    table = TABLE.set_axis(bands, axis=1)
    A = save(
        table if index is None else table.set_axis(index), f"A.{kind}", index=index is not None
    )
    is_german = getattr(index, "name", None) == "Probe"
    if index is None or (is_german and not isinstance(bands, range)):
        assert_refused(solve(A=A), "--first-row header")
        assert_read(solve("--first-row", "header", A=A), "header")
    else:
        assert_read(solve(A=A), "header")
    whole = table.assign(octane=Y) if index is None else table.assign(octane=Y).set_axis(index)
    assert_read(
        solve("--target", "octane", A=save(whole, f"A.{kind}", index=index is not None), y=None)
    )


def test_numbers_heading_both_files_need_a_flag(solve):
    save(TABLE.set_axis(range(400, 480, 10), axis=1), "A.csv", index=False)
    save(Y.rename(None), "y.csv", index=False)
    assert_refused(solve(), "--first-row")
    assert_read(solve("--first-row", "header"), "A.csv: line 1 is", "y.csv: line 1 is")


@both_kinds
def test_y_may_be_a_named_column(solve, kind, capsys):
    table = TABLE.copy()
    table.insert(3, "Yield", Y)
    A = save(table.set_axis(SITES), f"table.{kind}")
    assert_read(solve("--target", "yield", A=A, y=None))
    assert_read(solve("--target", "Yield", y=A))
    assert_refused(solve("--target", "mass", A=A, y=None), "it has oak, ash, elm, Yield")
    assert_refused(solve("--target", "mass", y=None), "no header")
    assert_refused(solve(y=None), "--measurements FILE, or as a column with --target")
    save(table.assign(twice=2 * Y), A)
    assert main(["solve", "--matrix", A, "--target", "Yield", "twice"]) == 0
    assert "x[1, 4] = -8  (yew)" in capsys.readouterr().out


@pytest.mark.parametrize("flags", [[], ["--joint"], ["--algorithm", "omp", "-k", "2"]])
@pytest.mark.parametrize("gaps", [{}, {"y": [2], "z": [2]}, {"y": [0, 5], "z": [9]}])
def test_targets_get_an_intercept(solve, capsys, flags, gaps):
    table = TABLE.assign(oak=0.1, y=Y + 500, z=2 * Y - 70)
    for name, rows in gaps.items():
        table.loc[rows, name] = np.nan
    words = ["solve", "--matrix", save(table, "t.csv"), "--target", "y", "z", "--out", "x.npy"]
    if flags == ["--joint"] and gaps.get("y") != gaps.get("z"):
        assert main([*words, *flags, "--missing"]) == 2
        assert "--no-intercept" in capsys.readouterr().err
        return
    assert main([*words, *flags, "--missing"] if gaps else [*words, *flags]) == 0
    np.testing.assert_allclose(np.load("x.npy"), np.outer(X, [1, 2]), atol=1e-8)
    assert "intercept = 500  (y)\nintercept = -70  (z)" in capsys.readouterr().out


def test_without_an_intercept_a_constant_column_takes_its_place(solve, capsys):
    table = save(TABLE.assign(oak=1, y=Y + 500), "t.csv")
    assert main(["solve", "--matrix", table, "--target", "y", "--no-intercept"]) == 0
    printed = capsys.readouterr().out
    assert "x[0] = 500  (oak)" in printed and "intercept" not in printed


def edit_zip_member(name, part, old, new):
    with zipfile.ZipFile(name) as archive:
        parts = {entry: archive.read(entry) for entry in archive.namelist()}
    parts[part], count = re.subn(old, new, parts[part])
    assert count
    with zipfile.ZipFile(name, "w") as archive:
        for entry, content in parts.items():
            archive.writestr(entry, content)


def test_formulas_give_their_stored_values_and_uncomputed_ones_are_refused(solve):
    def write(value_of):
        with pd.ExcelWriter("A.xlsx", engine="xlsxwriter") as writer:
            TABLE.to_excel(writer, index=False)
            for row, value in enumerate(TABLE.ash, 1):
                writer.sheets["Sheet1"].write_formula(row, 1, f"={value}", None, value_of(value))
            writer.sheets["Sheet1"].write_formula(3, 10, '=""', None, "blank")
        edit_zip_member("A.xlsx", "xl/worksheets/sheet1.xml", b"<v>blank</v>", b"<v></v>")

    write(lambda value: value)
    assert_read(solve(A="A.xlsx"))
    write(lambda value: 0)
    assert_refused(solve(A="A.xlsx"), "line 2: a formula has no stored value, in column 2")


def test_formulas_that_a_spreadsheet_computed_to_be_zero_are_accepted(solve):
    TABLE.assign(oak="=0").to_excel("A.xlsx", index=False, engine="xlsxwriter")
    edit_zip_member("A.xlsx", "xl/workbook.xml", b' fullCalcOnLoad="1"', b"")
    assert_read(solve(A="A.xlsx"))


@pytest.mark.parametrize("stray", ["x", 3, " "])
@pytest.mark.many
def test_a_stray_cell_in_the_far_corner_is_left_out_in_little_memory(solve, stray):
    book = openpyxl.load_workbook(save(TABLE, "A.xlsx"))
    book.active["XFD1048576"] = stray
    book.save("A.xlsx")
    tracemalloc.start()
    message, peak = solve(A="A.xlsx"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_read(message, "" if stray == " " else "line 1048576 is taken as a note")
    assert peak < 2**25


def test_hdf5_under_an_early_matlab_header_is_read(solve):
    save_as_matlab_7_3("A.mat", A=TABLE.to_numpy())
    with open("A.mat", "r+b") as file:
        file.write(b"MATLAB 7.0 MAT-file")
    assert_read(solve(A="A.mat"))


def test_a_warning_is_one_plain_line(tmp_path, capsys):
    np.save(A := tmp_path / "A.npy", np.eye(300))
    np.save(y := tmp_path / "y.npy", np.eye(300)[0])
    files = ["--matrix", str(A), "--measurements", str(y)]
    assert main(["solve", *files, "--algorithm", "stepwise", "-k", "250"]) == 0
    assert capsys.readouterr().err.startswith("warning: stepwise suits about 100 terms")


@pytest.mark.parametrize("gaps", [[4], [0, 7], [3, 4, 14], [0, 14]])
@pytest.mark.parametrize(
    "options", [{"index": False}, {}, {"index": False, "header": False}, {"na_rep": "NA"}]
)
@pytest.mark.parametrize("names", [None, SITES])
def test_gaps_in_y_are_missing_with_a_flag(solve, gaps, options, names):
    y = Y.mask(Y.index.isin(gaps)).set_axis(names or Y.index)
    assert_read(solve("--missing", y=save(y, "y.csv", **options)), f"{len(gaps)} of 15")
    assert solve().startswith("refused")


@pytest.mark.parametrize("gaps", [[4], [0, 7], [3, 4, 14]])
def test_gaps_are_found_in_blank_lines_rows_sheets_and_target_columns(solve, gaps):
    y, message = Y.mask(Y.index.isin(gaps)), f"{len(gaps)} of 15"
    with open("typed.txt", "w") as file:
        file.writelines("\n" if np.isnan(value) else f"{value}\n" for value in y)
    row = save(y.to_frame().T, "row.csv", index=False, header=False)
    assert_read(solve("--missing", y=save(y, "y.xlsx")), message)
    for name, flag in [("typed.txt", "--keep-lines"), (row, "--keep-columns")]:
        if 14 in gaps:  # A gap at the end looks like a margin.
            assert_refused(solve("--missing", y=name), flag)
            assert_read(solve("--missing", flag, "y=15", y=name), message)
        else:
            assert_read(solve("--missing", y=name), message)
    for name in ("table.csv", "table.xlsx"):
        table = save(TABLE.assign(y=y), name, index=False)
        assert_read(solve("--missing", "--target", "y", A=table, y=None), message)
        assert "pass --missing" in solve("--target", "y", A=table, y=None)


def test_missing_allows_neither_a_gap_in_the_matrix_nor_a_short_y(solve):
    table = save(TABLE.assign(y=Y, ash=TABLE.ash.mask(Y.index == 2)), "t.csv", index=False)
    assert "line 4, column 2: the cell is empty" in solve(
        "--missing", "--target", "y", A=table, y=None
    )
    assert "has 15 rows" in solve("--missing", y=save(Y[:-1], "y.csv", index=False))
