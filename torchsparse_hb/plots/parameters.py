"""The success rate over a grid of a solver's parameters."""

import numbers
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from ..io.digits import digits_to_distinguish, rounded
from ..io.tables import Table
from .style import cell_edges, escape, finish, looks, panels, plot_with_band, set_study_title

_LABELS = {"alpha": r"step size $\alpha$", "beta": r"momentum $\beta$"}
_MAX_PANELS = 24
_TICK_DIGITS = 6  # more are used if two labels would be equal


def parameter_map(tables: dict[str, Table], info: dict[str, Any]) -> dict[str, Figure]:
    grid = tables["grid"]
    parameters = varied_parameters(grid)
    if len(parameters) == 1:
        figure = _success_curves(grid, parameters[0], info)
    else:
        figure, _ = success_heat_maps(grid, info)
    set_study_title(figure, f"{info['settings']['m']} x {info['settings']['n']}", info)
    return {"parameter_map": figure}


def varied_parameters(grid: Table) -> list[str]:
    """Return the names of the parameters, which are the columns between "k" and "trials"."""
    columns = list(grid[0])
    return columns[columns.index("k") + 1 : columns.index("trials")]


def _lay_out_axis(axis: Axis, values: list[Any], to_scale: bool = False) -> dict[Any, float]:
    """Return the position of each value on `axis`, in increasing order.

    Evenly spaced numbers are drawn to scale. Unless `to_scale`, other values, such as powers of ten
    or strings, are put at 0, 1, 2 and so on, and each gets a tick with its label.
    """
    if to_scale:
        return {value: value for value in sorted(values)}
    if all(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in values):
        values = sorted(values)
        steps = np.diff(values)
        has_steps = len(steps) > 1 and np.isfinite(steps).all()
        if has_steps and np.allclose(steps, steps[0], rtol=1e-3, atol=0):
            return {value: float(value) for value in values}
    digits = digits_to_distinguish([("tick", value) for value in values], _TICK_DIGITS)
    axis.set_ticks(range(len(values)), [escape(rounded(value, digits)) for value in values])
    return {value: float(i) for i, value in enumerate(values)}


def _axis_label(parameter: str) -> str:
    return _LABELS.get(parameter) or escape(parameter)


def success_heat_maps(
    grid: Table, info: dict[str, Any], to_scale: bool = False
) -> tuple[Figure, dict[Any, Axes]]:
    """Draw the success rate over the first two parameters.

    There is a panel for each algorithm and each combination of the other parameters. Return the
    figure, and its panels by (algorithm, *values of the other parameters).
    """
    x_name, y_name, *other_names = varied_parameters(grid)
    key_columns = ["algorithm", *other_names]
    keys = list(dict.fromkeys(tuple(row[column] for column in key_columns) for row in grid))
    styles = looks(grid.column("algorithm"), info)
    figure, axes = panels(min(len(keys), _MAX_PANELS))
    panel_by_key = dict(zip(keys, axes, strict=False))
    for (algorithm, *other_values), panel in panel_by_key.items():
        fixed = dict(zip(other_names, other_values, strict=True))
        rows = grid.where(algorithm=algorithm, **fixed)
        x = _lay_out_axis(panel.xaxis, rows.distinct(x_name), to_scale)
        y = _lay_out_axis(panel.yaxis, rows.distinct(y_name), to_scale)
        rates = np.full((len(y), len(x)), np.nan)
        for row in rows:
            rates[list(y).index(row[y_name]), list(x).index(row[x_name])] = row["success_rate"]
        x_edges, y_edges = cell_edges(list(x.values())), cell_edges(list(y.values()))
        mesh = panel.pcolormesh(x_edges, y_edges, rates, vmin=0, vmax=1)

        phrases = [styles[algorithm]["label"]]
        phrases += [escape(f"{name} = {value}") for name, value in fixed.items()]
        phrases += [f"k = {rows[0]['k']}", f"{rows[0]['trials']} trials a cell"]
        finish(panel, _axis_label(x_name), _axis_label(y_name), ", ".join(phrases), legend=False)
    figure.colorbar(mesh, ax=axes, label="success rate")
    if len(keys) > _MAX_PANELS:
        figure.supxlabel(f"The first {_MAX_PANELS} of {len(keys)} panels", size=10)
    return figure, panel_by_key


def _success_curves(grid: Table, parameter: str, info: dict[str, Any]) -> Figure:
    figure, (axes,) = panels(1)
    positions = _lay_out_axis(axes.xaxis, grid.distinct(parameter))
    for algorithm, line_style in looks(grid.column("algorithm"), info).items():
        rows = grid.where(algorithm=algorithm)
        rows.sort(key=lambda row: positions[row[parameter]])
        x = [positions[value] for value in rows.column(parameter)]
        columns = map(rows.column, ("success_rate", "rate_low", "rate_high"))
        label = f"{line_style['label']}, k = {rows[0]['k']}"
        plot_with_band(axes, line_style, x, *columns, label=label)
    finish(axes, _axis_label(parameter), "success rate, with 95% intervals")
    return figure
