import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from torchsparse_hb.io.arrays import read_labelled_array, write_array
from torchsparse_hb.io.cells import TextHints

MATRIX = np.array([[1.5, -2, 3e-7], [0.25, 5, -6.75], [7, 8.5, 1900]])
CLEAN = "1.5,-2,3e-07\n0.25,5,-6.75\n7,8.5,1900\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, length=None, **answers):
        answers = {flag.replace("_", "-"): answer for flag, answer in answers.items()}
        hints = TextHints(answers, array_name="y" if length else "A")
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_labelled_array(path, None, hints).values

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Messung f\xfcr A\n" + GERMAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", ",\n") + ",,,\n",
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ", "),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("1900", '"1,900.0"'),
        CLEAN.replace("e-07", "D-07"),
        GERMAN,
        GERMAN.replace(";", "\t"),
        GERMAN.replace(";", " "),
        GERMAN.replace("1900", "1.900,0"),
        "sep=;\n" + GERMAN,
        "a,b,c\n" + CLEAN,
        "# saved by numpy\n" + CLEAN,
        "Sensing matrix; run 4\n\nfirst column,x2,x3\n" + CLEAN,
        "Run,2024\n" + CLEAN,
        '"1,5","-2","3e-07"\n"0,25","5","-6,75"\n"7","8,5","1900"',
        pd.DataFrame(MATRIX).to_csv(),
        pd.DataFrame(MATRIX).to_csv(index=False),
        pd.DataFrame(MATRIX, index=[4, 9, 2], columns=list("abc")).to_csv(sep=";", decimal=","),
        pd.DataFrame(MATRIX, index=list("xyz")).to_csv(header=False),
    ],
)
def test_a_matrix_reads_the_same_however_it_was_saved(read, content):
    np.testing.assert_array_equal(read(content), MATRIX)


@pytest.mark.parametrize(
    "content",
    [
        "0.0\n-0.5\n2.25\n",
        "0,-0.5,2.25",
        "0;-0,5;2,25",
        "y\n0\n-0,5\n2,25\n",
        pd.Series([0, -0.5, 2.25]).to_csv(),
        "Report\n" + pd.Series([0, -0.5, 2.25], list("abc")).to_csv(),
        "s1 0,0\ns2 -0,5\ns3 2,25\n",
        pd.Series([0, -0.5, 2.25], name="y").to_csv(),
    ],
)
def test_a_vector_reads_the_same_however_it_was_saved(read, content):
    np.testing.assert_array_equal(read(content, length=3).ravel(), [0, -0.5, 2.25])


@pytest.mark.parametrize(
    "content",
    [
        "1+2i,-3.5i\n4,0.5-i",
        "1 + 2i   0 - 3.5i\n4 + 0i   0.5 - 1i",
        "(1+2j) (0+-3.5j)\n(4+0j) (5e-1-1j)",
        "1+2i;-3,5i\n4;0,5-1i",
    ],
)
def test_complex_numbers_are_read_in_every_spelling(read, content):
    np.testing.assert_array_equal(read(content), [[1 + 2j, -3.5j], [4, 0.5 - 1j]])


def test_small_whole_numbers_are_data(read):
    np.testing.assert_array_equal(read("10,0\n0,1\n"), [[10, 0], [0, 1]])
    np.testing.assert_array_equal(read("0,1\n1,0\n"), [[0, 1], [1, 0]])
    np.testing.assert_array_equal(read("0\n3\n0\n1", length=4), [[0], [3], [0], [1]])
    np.testing.assert_array_equal(read("1,2,3\n4,5,6\n7,8,10"), [[1, 2, 3], [4, 5, 6], [7, 8, 10]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n4,,6\n7,8,9", "line 2, column 2: the cell is empty"),
        ("1,2,3\n\n4,5\n7,8,9", "line 3, column 3: the cell is empty"),
        ("1,2,3\n4,5,6,7\n7,8,9", "line 2: 4 cells, where line . has 3"),
        ("1,2,3\n4,5,six\n", "line 2, column 3: 'six' is not a number"),
        ("1,x2,3\n4,5,6\n", "line 1, column 2"),
        ("#DIV/0!\n1.5\n", "line 1"),
        ("a,b,c\n1.5,2,\n3,4,5\n", "line 2, column 3: the cell is empty"),
        ("a,b,c\n1.5,2,\n3,4,\n", "line 2, column 3: the cell is empty.*--skip-columns 3"),
        ("```\n1,2\n```\n```\n3,4\n```", "line 4: a second fenced block"),
        ("1.2.3\n4.5\n", "line 1"),
        ("1.5\n#N/A\n2.5\n", "line 2"),
        ("1,5;2\n3.5;4\n", "line 2, column 1.*decimal mark"),
        ("1_0,2\n3,4", "line 1, column 1"),
        ("a,b\n12%,2\n5%,4\n", "line 2, column 1: '12%'.*--skip-columns 1"),
        ("a,b\n1,$1.50\n5,$12\n", "line 2, column 2.*other signs"),
        ("a,b\n1.5,2.5 kg\n5,3.0 kg\n", "line 2, column 2.*a unit"),
        ("a,b\n1.5,<LOD\n5,<LOD\n2,0.3\n", "line 2, column 2: '<LOD' is not a number"),
        ("[1.5, 2, 3],\n[4, 5, 6.5],\n", "line 1, column 1"),
        ("only,words\n", "no numbers"),
    ],
)
def test_errors_name_the_file_the_line_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=r"data\.csv.*" + message):
        read(content)


@pytest.mark.parametrize(
    ("content", "length", "option", "answers"),
    [
        ("1,5\n2,25\n", 2, "decimal", {",": [[1.5], [2.25]], ".": [[1, 5], [2, 25]]}),
        ("1,2", 2, "decimal", {",": [[1.2]], ".": [[1, 2]]}),
        ("0\n1.5\n", 2, "first_row", {"header": [[1.5]], "data": [[0], [1.5]]}),
        ("0;1\n7;4\n", 2, "first_row", {"header": [[7, 4]], "data": [[0, 1], [7, 4]]}),
        ("1,234\t2\n", None, "decimal", {",": [[1.234, 2]], ".": [[1234, 2]]}),
        ("0,1,2\n4,4,4", None, "first_row", {"header": [[4] * 3], "data": [[0, 1, 2], [4] * 3]}),
        (
            "1,.5\n2,.5\n3,.5\n4,.5",
            None,
            "first_column",
            {"index": [[0.5]] * 4, "data": [[1, 0.5], [2, 0.5], [3, 0.5], [4, 0.5]]},
        ),
    ],
)
def test_ambiguity_is_refused_until_the_user_settles_it(read, content, length, option, answers):
    with pytest.raises(ValueError, match=r"(line|column) 1.*--" + option.replace("_", "-")):
        read(content, length=length)
    for answer, expected in answers.items():
        np.testing.assert_array_equal(read(content, length=length, **{option: answer}), expected)


@given(
    arrays(
        st.sampled_from([np.float64, np.complex128]),
        st.tuples(st.integers(1, 4), st.integers(1, 4)),
        elements={"allow_nan": False},
    )
)
def test_what_is_written_reads_back_exactly(tmp_path, values):
    write_array(tmp_path / "x.csv", values)
    np.testing.assert_array_equal(
        read_labelled_array(tmp_path / "x.csv", None, TextHints()).values, values
    )


@pytest.mark.parametrize(
    "text",
    [
        "a,b,name\n1.5,2,first run\n3,-4,second\n",
        "site,a,kind,b\nS1,1.5,x,2\nS2,3,y,-4\n",
        "1.5,,2\n3,,-4\n",
        "a;b\nm/s;%\n1,5;2\n3;-4\n",
        "index 400 410\n- kg kg\n0 1.5 2\n1 3 -4\n",
        "s1 1,5 2\ns2 3 -4\n",
        "a,b\n[-],[1]\n1.5,2\n3,-4\n",
        "Here is the matrix, 2 x 2:\n```csv\n1.5,2\n3,-4\n```\nThat is all 4.\n",
        "```\n| a | b |\n|---|--:|\n| 1.5 | 2 |\n| 3 | -4 |\n```\n",
    ],
)
def test_names_empty_columns_units_and_markdown_read_as_a_clean_file(text, read):
    assert read(text).tolist() == [[1.5, 2], [3, -4]]


LONG = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 4)), columns=list("abcd"))


@pytest.mark.parametrize(
    "text",
    [
        LONG.to_csv(index=False, header=False),
        LONG.to_csv(index=False, header=False, sep=" ") + "\n\n",
        "Run 4\n\n" + LONG.to_csv(sep=";", decimal=",") + "Source: ours\n",
        LONG.rename(index="run, {}".format)
        .assign(kind="new", margin=None)
        .to_csv()
        .replace(",margin", ","),
        LONG.set_axis(pd.date_range("2020-01-01", periods=3000, freq="h")).to_csv(sep="\t"),
    ],
    ids=["plain", "spaces", "framed", "names", "dates"],
)
def test_a_long_file_is_read_exactly(read, text):
    np.testing.assert_array_equal(read(text), LONG)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("r,1,2,3", "line 1502, column 5: the cell is empty"),
        ("r,1,2,3,4,5", "line 1502: 6 cells"),
        ("r,1,,3,4", "line 1502, column 3: the cell is empty"),
        ("7.5,1,2,3,4", "line 1, column 1"),
        ("# remark\n,,,,\nr,1,2,3,\u22124", None),
    ],
)
def test_irregular_lines_in_the_middle_of_a_long_file_are_noticed(read, line, message):
    lines = LONG.rename(index="r{}".format).to_csv(header=False).splitlines()
    text = "\n".join([*lines[:1499], "", "", line, *lines[1500:]])
    if message is None:
        assert read(text)[1499].tolist() == [1, 2, 3, -4]
    else:
        with pytest.raises(ValueError, match=message):
            read(text)


def test_one_column_may_have_commas_between_thousands(read):
    assert read("y\n5,103.5\n4,035.25\n", length=2).tolist() == [[5103.5], [4035.25]]


def test_booleans_are_zero_and_one(read):
    assert read("dose,treated\n1.5,True\n2.5,FALSE\n").tolist() == [[1.5, 1], [2.5, 0]]


@pytest.mark.parametrize(
    "text",
    [
        'site,a,b\n"north\nfield",1.5,2\nsouth,3,-4\n',
        "site,a,b\nnorth; upper\tfield 12345,1.5,2\nsouth,3,-4\n",
        '"site","a","b"\n"north","1.5","2"\n"south","3","-4"\n',
        "a,date,b\n1.5,45361,2\n3,45362,-4\n",
        "Operator,Ann\nGain,3\n\na,b\n1.5,2\n3,-4\n",
        "name,a,b\ngi|123|ref,1.5,2\ngi|456|ref,3,-4\n",
        "Plot 12 of 2024\t1.5\t2\nPlot 13 of 2024\t3\t-4\n",
        "Run,A,,,\nYear,2024,,,\nid,site,kind,a,b\n7,north,old,1.5,2\n3,south,new,3,-4\n",
    ],
)
def test_awkward_names_numeric_dates_and_metadata_rows_are_left_out(text, read):
    assert read(text).tolist() == [[1.5, 2], [3, -4]]


@pytest.mark.parametrize("cell", ["", "n/a"])
def test_a_first_row_of_y_with_a_gap_is_not_taken_as_a_title(read, cell):
    with pytest.raises(ValueError, match=r"line 2, column 2.*--missing"):
        read(f"site,y\nnorth,{cell}\nsouth,3.5\nwest,1.5\n", length=3)
