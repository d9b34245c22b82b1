"""Figs. 5 to 7."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from ..io.tables import Table
from .curves import mean_curve, timing_note
from .style import DELTA, RHO, Look, edges, entitle, finish, looks_of_study, panels

_PAPER_SLICES = (0.278, 0.5005, 0.723)

Box = tuple[float, float, float, float]


def _boxes(cells: Table) -> dict[tuple[float, float], Box]:
    """Left, right, bottom and top by (delta, rho). A cell reaches down to the level below."""
    deltas = sorted(cells.distinct("delta"))
    sides = itertools.pairwise(edges(deltas, 0.1))
    return {
        (delta, top): (left, right, bottom, top)
        for delta, (left, right) in zip(deltas, sides, strict=True)
        for bottom, top in itertools.pairwise([0, *sorted(cells.where(delta=delta).column("rho"))])
    }


def _corners(left: float, right: float, bottom: float, top: float) -> list[tuple[float, float]]:
    return [(left, bottom), (right, bottom), (right, top), (left, top)]


def _plane(axes: Axes, title: str) -> None:
    axes.set(xlim=(0, 1), ylim=(0, 1))
    finish(axes, DELTA, RHO, title, legend=False)


def _fastest(cells: Table, look: dict[str, Look]) -> Figure:
    figure, (alone, with_ties) = panels(2)
    _winners(alone, cells, [[name] for name in cells.column("fastest")], look)
    _plane(alone, "least mean time, with at least 90% success")
    ties = [sorted([row["fastest"], *filter(None, row["tied"].split(" | "))]) for row in cells]
    _winners(with_ties, cells, ties, look)
    _plane(with_ties, "the same, with cells split among ties")
    return figure


def _winners(axes: Axes, cells: Table, winners: list[list[str]], look: dict[str, Look]) -> None:
    """Share each cell among its winners' colours."""
    boxes = _boxes(cells)
    shapes, colours = [], []
    for row, names in zip(cells, winners, strict=True):
        left, right, bottom, top = boxes[row["delta"], row["rho"]]
        cuts = itertools.pairwise(np.linspace(left, right, len(names) + 1))
        shapes += [_corners(start, end, bottom, top) for start, end in cuts]
        colours += [look[name]["color"] for name in names]
    axes.add_collection(PolyCollection(shapes, facecolors=colours, lw=0))
    outlines = [_corners(*box) for box in boxes.values()]
    axes.add_collection(PolyCollection(outlines, facecolors="none", edgecolors="white", lw=0.5))
    if shown := sorted({name for names in winners for name in names}):
        handles = [Line2D([], [], linestyle="", markersize=7, **look[name]) for name in shown]
        axes.legend(handles=handles, frameon=False, fontsize=8, loc="upper left")


def _times(best: Table, cells: Table, look: dict[str, Look]) -> Figure:
    names, boxes = cells.distinct("algorithm"), _boxes(best)
    figure, axes = panels(1 + len(names), per_row=3 if len(names) < 6 else 4)
    ratios = LogNorm(1, max(2, *cells.column("ratio")))

    def draw(panel: Axes, rows: Table, column: str, unit: str, **colouring: Any) -> None:
        shapes = [_corners(*boxes[row["delta"], row["rho"]]) for row in rows]
        layer = PolyCollection(shapes, array=rows.column(column), lw=0, **colouring)
        bar = figure.colorbar(panel.add_collection(layer), label=unit)
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.ax.yaxis.set_minor_formatter(NullFormatter())

    draw(axes[0], best, "seconds", "seconds", norm=LogNorm(), cmap="viridis")
    _plane(axes[0], "least mean time")
    for panel, name in zip(axes[1:], names, strict=True):
        rows = cells.where(algorithm=name)
        draw(panel, rows, "ratio", "time / least time", norm=ratios, cmap="cividis")
        _plane(panel, look[name]["label"])
    return figure


def _slices(cells: Table, look: dict[str, Look]) -> Figure:
    deltas = cells.distinct("delta")
    nearest = sorted({min(deltas, key=lambda d: abs(d - wanted)) for wanted in _PAPER_SLICES})
    figure, axes = panels(len(nearest))
    for panel, delta in zip(axes, nearest, strict=True):
        for name in cells.where(delta=delta).distinct("algorithm"):
            rows = cells.where(delta=delta, algorithm=name)
            mean_curve(panel, look[name], rows, "rho", "seconds")
        panel.set_yscale("log")
        finish(panel, RHO, "mean seconds to recover", rf"$\delta$ = {delta:g}, with 95% intervals")
    return figure


def selection_map(tables: dict[str, Table], info: dict[str, Any]) -> dict[str, Figure]:
    best, cells, settings = tables["map"], tables["cells"], info["settings"]
    look = looks_of_study(settings, cells.column("algorithm"))
    figures = {"selection_map": _fastest(best, look)}
    if best:
        figures["time_ratios"] = _times(best, cells, look)
        figures["time_against_rho"] = _slices(cells, look)
    for figure in figures.values():
        size = f"n = {settings['n']}, {settings['trials']} trials a cell"
        entitle(figure, f"{size}; {timing_note(settings['timing'], info, cells)}", info)
    return figures
