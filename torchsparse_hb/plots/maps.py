"""Figs. 5 to 7: the fastest algorithm at each (delta, rho), and the times behind that map."""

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
from .curves import plot_mean, timing_caption
from .style import (
    DELTA,
    RHO,
    Style,
    cell_edges,
    finish,
    panels,
    set_study_title,
    styles_in_study_order,
)

_PAPER_DELTAS = (0.278, 0.5005, 0.723)  # at which the paper draws the time against rho

Box = tuple[float, float, float, float]  # left, right, bottom, top


def selection_map(tables: dict[str, Table], info: dict[str, Any]) -> dict[str, Figure]:
    fastest = tables["map"]  # one row for each (delta, rho)
    times = tables["cells"]  # one row for each (delta, rho) and algorithm
    settings = info["settings"]
    styles = styles_in_study_order(info, times.column("algorithm"))
    figures = {"selection_map": _fastest_figure(fastest, styles)}
    if fastest:
        figures["time_ratios"] = _time_ratios_figure(fastest, times, styles)
        figures["time_against_rho"] = _time_against_rho_figure(times, styles)
    size = f"n = {settings['n']}, {settings['trials']} trials a cell"
    title = f"{size}; {timing_caption(settings['timing'], info, times)}"
    for figure in figures.values():
        set_study_title(figure, title, info)
    return figures


def _cell_boxes(cells: Table) -> dict[tuple[float, float], Box]:
    """Return the box of each (delta, rho). It reaches from its own rho down to the next one."""
    deltas = sorted(cells.distinct("delta"))
    boxes = {}
    for delta, (left, right) in zip(deltas, itertools.pairwise(cell_edges(deltas)), strict=True):
        rhos = sorted(cells.where(delta=delta).column("rho"))
        for bottom, top in itertools.pairwise([0, *rhos]):
            boxes[delta, top] = (left, right, bottom, top)
    return boxes


def _corners(left: float, right: float, bottom: float, top: float) -> list[tuple[float, float]]:
    return [(left, bottom), (right, bottom), (right, top), (left, top)]


def _label_phase_plane(axes: Axes, title: str) -> None:
    axes.set(xlim=(0, 1), ylim=(0, 1))
    finish(axes, DELTA, RHO, title, legend=False)


def _fastest_figure(fastest: Table, styles: dict[str, Style]) -> Figure:
    figure, (without_ties, with_ties) = panels(2)
    _colour_cells(without_ties, fastest, [[row["fastest"]] for row in fastest], styles)
    _label_phase_plane(without_ties, "least mean time, with at least 90% success")
    winners = []
    for row in fastest:
        tied = [name for name in row["tied"].split(" | ") if name]
        winners.append(sorted([row["fastest"], *tied]))
    _colour_cells(with_ties, fastest, winners, styles)
    _label_phase_plane(with_ties, "the same, with cells split among ties")
    return figure


def _colour_cells(
    axes: Axes, cells: Table, winners: list[list[str]], styles: dict[str, Style]
) -> None:
    """Split each cell into vertical stripes, in the colours of its winners."""
    boxes = _cell_boxes(cells)
    stripes, colours = [], []
    for row, names in zip(cells, winners, strict=True):
        left, right, bottom, top = boxes[row["delta"], row["rho"]]
        spans = itertools.pairwise(np.linspace(left, right, len(names) + 1))
        stripes += [_corners(start, end, bottom, top) for start, end in spans]
        colours += [styles[name]["color"] for name in names]
    axes.add_collection(PolyCollection(stripes, facecolors=colours, lw=0))
    outlines = [_corners(*box) for box in boxes.values()]
    axes.add_collection(PolyCollection(outlines, facecolors="none", edgecolors="white", lw=0.5))
    if shown := sorted({name for names in winners for name in names}):
        handles = [Line2D([], [], linestyle="", markersize=7, **styles[name]) for name in shown]
        axes.legend(handles=handles, frameon=False, fontsize=8, loc="upper left")


def _time_ratios_figure(fastest: Table, times: Table, styles: dict[str, Style]) -> Figure:
    """Draw a map of the least time, and for each algorithm a map of its time relative to that."""
    names = times.distinct("algorithm")
    boxes = _cell_boxes(fastest)
    figure, axes = panels(1 + len(names), per_row=3 if len(names) < 6 else 4)
    ratio_norm = LogNorm(1, max(2, *times.column("ratio")))

    def draw(panel: Axes, rows: Table, column: str, label: str, **colouring: Any) -> None:
        shapes = [_corners(*boxes[row["delta"], row["rho"]]) for row in rows]
        cells = PolyCollection(shapes, array=rows.column(column), lw=0, **colouring)
        bar = figure.colorbar(panel.add_collection(cells), label=label)
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.ax.yaxis.set_minor_formatter(NullFormatter())

    draw(axes[0], fastest, "seconds", "seconds", norm=LogNorm(), cmap="viridis")
    _label_phase_plane(axes[0], "least mean time")
    for panel, name in zip(axes[1:], names, strict=True):
        rows = times.where(algorithm=name)
        draw(panel, rows, "ratio", "time / least time", norm=ratio_norm, cmap="cividis")
        _label_phase_plane(panel, styles[name]["label"])
    return figure


def _time_against_rho_figure(times: Table, styles: dict[str, Style]) -> Figure:
    deltas = times.distinct("delta")
    nearest = sorted({min(deltas, key=lambda d: abs(d - wanted)) for wanted in _PAPER_DELTAS})
    figure, axes = panels(len(nearest))
    for panel, delta in zip(axes, nearest, strict=True):
        for name in times.where(delta=delta).distinct("algorithm"):
            rows = times.where(delta=delta, algorithm=name)
            plot_mean(panel, styles[name], rows, "rho", "seconds")
        panel.set_yscale("log")
        finish(panel, RHO, "mean seconds to recover", rf"$\delta$ = {delta:g}, with 95% intervals")
    return figure
