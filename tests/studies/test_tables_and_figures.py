import numpy as np
import pytest

from torchsparse_hb import studies
from torchsparse_hb.plots.style import looks


@pytest.mark.parametrize("count", [3, 12, 60])
def test_no_two_curves_look_alike(count):
    styles = looks(["htp", *map(str, range(count)), "omp"]).values()
    assert len({s["color"] for s in styles}) == len({s["marker"] for s in styles}) == count + 2


def test_a_table_in_latex_keeps_names_as_text():
    rows = [
        {"my_name": r"[a]_1 & 5% \input{x}", "error": 1.5e-7, "m": None},
        {"my_name": "*$<^~#", "error": -float("inf"), "m": 12000},
    ]
    assert studies.Table(rows).to_latex().splitlines() == [
        r"\begin{tabular}{lrr}",
        r"\hline",
        r"my\_name & error & m \\",
        r"\hline",
        r"{[}a]\_1 \& 5\% \textbackslash{}input\{x\} & $1.5\times 10^{-7}$ & -- \\",
        r"{*}\$\textless{}\textasciicircum{}\textasciitilde{}\# & $-\infty$ & $12000$ \\",
        r"\hline",
        r"\end{tabular}",
    ]
    assert studies.Table(rows).to_latex("m").splitlines()[2:5:2] == [r"m \\", r"-- \\"]


@pytest.mark.parametrize("axes", [1, 3])
def test_a_grid_of_any_size_is_drawn(axes):
    grid = dict(
        list({"tol": [0.1, 0.001], "keep": ["best"], "normalize": [True, False]}.items())[:axes]
    )
    study = studies.parameter_map(
        m=10, n=20, algorithms=["sp"], grid=grid, trials=1, progress=False
    )
    panel, *others = study.figures()["parameter_map"].axes
    assert [label.get_text() for label in panel.get_xticklabels()] == ["0.001", "0.1"]
    assert len(others) == (2 if axes == 3 else 0)  # a second panel, and the colour bar


@pytest.mark.parametrize("close", [1.0004, 1.00000004, float(np.nextafter(1, 2))])
def test_close_parameter_values_stay_distinct_in_tables_and_figures(close, tmp_path):
    grid = {"alpha": [0.5, 1.0, close]}
    sizes = {"m": 20, "n": 40, "k": 2, "trials": 3, "progress": False}
    study = studies.parameter_map(algorithms=["htp"], grid=grid, out=tmp_path, **sizes)
    for text in (str(study.grid), study.grid.to_latex(), study.grid._repr_html_()):
        assert repr(close) in text
    assert studies.load(tmp_path).grid.column("alpha") == grid["alpha"]
    (axes,) = study.figures()["parameter_map"].axes
    assert [float(label.get_text()) for label in axes.get_xticklabels()] == grid["alpha"]


def test_measured_numbers_get_no_more_digits_for_being_close():
    table = studies.Table([{"k": 1, "error": 0.123411}, {"k": 2, "error": 0.123412}])
    assert str(table).split() == ["k", "error", "1", "0.1234", "2", "0.1234"]


def test_a_whole_number_prints_differently_from_a_float_near_it():
    assert str(studies.Table([{"lam": 1}, {"lam": 1.0004}])).split() == ["lam", "1", "1.0004"]
