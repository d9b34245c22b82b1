"""Seeded random problems, written as pandas, R, Excel and MATLAB write their tables."""

import csv
import dataclasses
import io

import numpy as np
import pandas as pd

PROGRAMS = ("pandas", "R", "Excel", "German Excel", "MATLAB")
TREES = "oak,ash,elm,fir,yew,box,bay,fig,lime,pine,plum,pear,teak,palm,larch,birch"


@dataclasses.dataclass
class Export:
    """One file, and the numbers that a reader of it should get."""

    text: str
    encoding: str
    values: np.ndarray
    data_lines: list[int]
    has_names: bool


@dataclasses.dataclass
class Case:
    files: dict[str, Export]
    flags: list[str]
    A: np.ndarray
    y: np.ndarray | None  # None if a row is missing, so that no reading is right


def row_names(rng, m):
    """Draw a heading, and a name for each row."""
    days, trees = pd.date_range("2023-12-20", periods=m), TREES.split(",")[:m]
    kinds = [
        ("site", trees),
        ("sample", [f"s{i}" for i in range(m)]),
        ("Probe", [f"Süd {i + 1}" for i in range(m)]),
        ("run", [f"#{i + 1}" for i in range(m)]),
        ("nutrient", [f"% {name}" if rng.random() < 0.6 else name for name in trees]),
        ("id", [str(10**17 + 3 * i) for i in range(m)]),
        ("sample_id", [f"{i:04}" for i in rng.choice(9000, m, replace=False)]),
        ("ID", [f"{i + 1}E{i % 4}" if i % 3 else f"{i}F" for i in range(m)]),
        ("date", list(days.strftime("%Y-%m-%d"))),
        ("Tag", list(days.strftime("%d.%m.%Y"))),
        ("period", list(pd.period_range("1974Q1", periods=m, freq="Q").astype(str))),
        ("week", [f"2023-W{i + 1:02}" for i in range(m)]),
        ("age", [f"{5 * i}-{5 * i + 4}" for i in range(m)]),
        ("seat", [f"{i // 4 + 1}{'ADEJ'[i % 4]}" for i in range(m)]),
        ("place", [f"{name}, upper; old" for name in trees]),
    ]
    return kinds[rng.integers(len(kinds))]


def format_number(value, program, digits):
    if program == "pandas":
        return repr(float(value)) if digits else str(int(value))
    text = f"{value + 0.0:.{5 if program == 'MATLAB' else 15}g}"
    if program == "German Excel":
        return text.upper().replace(".", ",")
    return text.upper() if program == "Excel" else text


def export(rng, values, headings, names, digits):
    program = PROGRAMS[rng.integers(len(PROGRAMS))]
    separator = ";" if program == "German Excel" else ","
    has_header = headings[-1] == "y" or names is not None or rng.random() < 0.7
    rows = [[format_number(value, program, digits) for value in row] for row in values]
    read = np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows])
    header = list(headings)
    if has_header and len(headings) > 2 and rng.random() < 0.15:
        header.append("Total")
        totals = (format_number(value, program, digits) for value in values.sum(1).round(12))
        rows = [[*row, total] for row, total in zip(rows, totals, strict=True)]
        values = np.c_[values, values.sum(1)]
    elif has_header and program == "pandas" and headings[-1] != "y" and rng.random() < 0.3:
        header = [str(j) for j in range(len(headings))]
    if names is None and has_header and program in ("pandas", "R") and rng.random() < 0.6:
        names = "", [str(i + (program == "R")) for i in range(len(rows))]
    if names is not None:
        header = [names[0], *header]
        rows = [[name, *row] for name, row in zip(names[1], rows, strict=True)]
    above, below = [], []
    if rng.random() < 0.25:
        above += [["Field trial, second year"], *[[]] * rng.integers(2)]
    if rng.random() < 0.25 and (names is not None or len(headings) > 2):
        total = "Summe" if program == "German Excel" else "Total"
        label = [] if names is None else [total]
        if label or digits > 1:
            below += [
                label + [format_number(value, program, digits) for value in values.sum(0).round(12)]
            ]
    if rng.random() < 0.25:
        below += [*[[]] * rng.integers(2), ["Source: field book"]]
    if has_header:
        above.append(header)
        if rng.random() < 0.15 and not header[-1].isdigit():
            above.append([""] * (names is not None) + ["kg/ha"] * values.shape[1])
    table = above + rows + below
    if "Excel" in program:  # which fills every line to the table's width
        table = [row + [""] * (len(rows[0]) - len(row)) for row in table]
    text = io.StringIO()
    ending = "\r\n" if "Excel" in program else "\n"
    if program == "R":
        for line, row in enumerate(table):
            words = len(row) if line < len(above) or len(row) == 1 else names is not None
            text.write(",".join([f'"{cell}"' for cell in row[:words]] + row[words:]) + ending)
    else:
        csv.writer(text, delimiter=separator, lineterminator=ending).writerows(table)
    encoding = ["cp1252", "utf-8-sig", "utf-16"][rng.integers(3)] if "Excel" in program else "utf-8"
    lines = [len(above) + row + 1 for row in range(len(rows))]
    return Export(text.getvalue(), encoding, read, lines, names is not None)


def draw_case(seed):
    rng = np.random.default_rng(seed)
    m, n, digits = rng.integers(7, 17), rng.integers(3, 7), rng.choice([0, 1, 2, 3, 6, 12])
    scale = rng.choice([1, 30, 2000] if digits else [30, 2000])
    table = rng.normal(rng.choice([0, 4]) * scale, scale, (m, n + 1)).round(digits)
    headings = [f"x{j}" for j in range(n)]
    headings[rng.integers(n)] = rng.choice(["mass", "sales to date", "price index", "% fat"])
    names = row_names(rng, m) if rng.random() < 0.6 else None
    if rng.random() < 0.3:
        file = export(rng, table, [*headings, "y"], names, digits)
        return Case({"matrix": file}, ["--target", "y"], file.values[:, :n], file.values[:, n])
    matrix, order = export(rng, table[:, :n], headings, names, digits), np.arange(m)
    names = names if rng.random() < 0.6 else None
    if names is not None and rng.random() < 0.5:
        order = rng.permutation(m)
    if lacks_a_row := rng.random() < 0.2:
        order = np.delete(order, rng.integers(m))
    names = names and (names[0], [names[1][row] for row in order])
    measured = export(rng, table[order, n:], ["yield"], names, digits)
    y = None if lacks_a_row else measured.values[np.argsort(order), 0]
    return Case({"matrix": matrix, "measurements": measured}, [], matrix.values, y)
