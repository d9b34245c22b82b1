"""The parameter map."""

import numbers
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..io.digits import digits_apart, rounded
from ..io.tables import Table
from .style import curve, edges, entitle, finish, looks, panels, plain

_LABELS = {"alpha": r"step size $\alpha$", "beta": r"momentum $\beta$"}
_MOST_PANELS, _USUAL_DIGITS = 24, 6


def varied(grid: Table) -> list[str]:
    """The parameters, whose columns stand between k and the trials."""
    columns = list(grid[0])
    return columns[columns.index("k") + 1 : columns.index("trials")]


def _places(axes: Axes, side: str, values: list[Any]) -> dict[Any, float]:
    """Even steps lie to scale. Other values, such as powers of ten, get a cell and a label each."""
    if all(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in values):
        values = sorted(values)
        steps = np.diff(values)
        if len(values) > 2 and np.isfinite(steps).all() and np.allclose(steps, steps[0], 1e-3, 0):
            return {value: float(value) for value in values}
    digits = digits_apart([(side, value) for value in values], _USUAL_DIGITS)
    labels = [plain(rounded(value, digits)) for value in values]
    getattr(axes, f"set_{side}ticks")(range(len(values)), labels)
    return {value: float(place) for place, value in enumerate(values)}


def _label(name: str) -> str:
    return _LABELS.get(name) or plain(name)


def success_panels(grid: Table, to_scale: bool = False) -> tuple[Figure, dict[Any, Axes]]:
    """Success over the first two parameters, for each algorithm and each value of any others."""
    across, up, *others = varied(grid)
    keys = list(dict.fromkeys(tuple(row[n] for n in ("algorithm", *others)) for row in grid))
    (figure, axes), look = panels(len(keys[:_MOST_PANELS])), looks(grid.column("algorithm"))
    for panel, (name, *rest) in zip(axes, keys, strict=False):
        fixed = dict(zip(others, rest, strict=True))
        rows = grid.where(algorithm=name, **fixed)
        x, y = (
            {v: v for v in sorted(rows.distinct(axis))}
            if to_scale
            else _places(panel, side, rows.distinct(axis))
            for side, axis in (("x", across), ("y", up))
        )
        rates = np.full((len(y), len(x)), np.nan)
        for row in rows:
            rates[list(y).index(row[up]), list(x).index(row[across])] = row["success_rate"]
        sides = (edges(list(places.values()), 0.1) for places in (x, y))
        mesh = panel.pcolormesh(*sides, rates, vmin=0, vmax=1)
        words = [look[name]["label"], *(plain(f"{key} = {v}") for key, v in fixed.items())]
        title = f"{', '.join(words)}, k = {rows[0]['k']}, {rows[0]['trials']} trials a cell"
        finish(panel, _label(across), _label(up), title, legend=False)
    figure.colorbar(mesh, ax=axes, label="success rate")
    if len(keys) > _MOST_PANELS:
        figure.supxlabel(f"The first {_MOST_PANELS} of {len(keys)} panels", size=10)
    return figure, dict(zip(keys, axes, strict=False))


def _success_curves(grid: Table, name: str) -> Figure:
    figure, (axes,) = panels(1)
    places = _places(axes, "x", grid.distinct(name))
    for algorithm, look in looks(grid.column("algorithm")).items():
        rows = Table(sorted(grid.where(algorithm=algorithm), key=lambda row: places[row[name]]))
        columns = map(rows.column, ("success_rate", "rate_low", "rate_high"))
        label = f"{look['label']}, k = {rows[0]['k']}"
        curve(axes, look, [places[value] for value in rows.column(name)], *columns, label=label)
    finish(axes, _label(name), "success rate, with 95% intervals")
    return figure


def parameter_map(tables: dict[str, Table], info: dict[str, Any]) -> dict[str, Figure]:
    grid = tables["grid"]
    names = varied(grid)
    figure = _success_curves(grid, *names) if len(names) == 1 else success_panels(grid)[0]
    entitle(figure, f"{info['settings']['m']} x {info['settings']['n']}", info)
    return {"parameter_map": figure}
