"""Figs. 1 to 4: success rates, costs and phase transitions."""

import textwrap
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..io.tables import Table
from ..theory.l1 import l1_transition
from .style import DELTA, LINES, RHO, Look, curve, entitle, finish, looks, panels, plain

_LINE = 55  # characters that fit over a panel


def noise_title(eps: float) -> str:
    return rf"noise $\epsilon$ = {eps:g}" if eps else "no noise"


def timing_note(timing: str, info: dict[str, Any], times: Table) -> str:
    """With what ran each algorithm, since compiled code and Python do not compare."""
    kinds = {"latency": "latency: one problem at a time", "throughput": "throughput: batched"}
    lines = [kinds[timing], plain(" and ".join(info["timed_on"]))]
    look, ran = looks(times.column("algorithm")), defaultdict[str, dict[str, None]](dict)
    for row in times:
        ran[row.get("backend") or "not recorded"][look[row["algorithm"]]["label"]] = None
    ways = "; ".join(f"{plain(backend)}: {', '.join(names)}" for backend, names in ran.items())
    return "\n".join([*lines, *textwrap.wrap(ways, _LINE, break_long_words=False)])


def mean_curve(axes: Axes, look: Look, rows: Table, x: str, column: str) -> None:
    """A column of means with its 95% band."""
    mean = np.array(rows.column(column), dtype=float)
    if np.isfinite(mean).any():
        reach = np.minimum(1.96 * np.array(rows.column(f"{column}_error")), 0.9 * mean)
        curve(axes, look, rows.column(x), mean, mean - reach, mean + reach)


def phase_transition(tables: dict[str, Table], info: dict[str, Any]) -> dict[str, Figure]:
    curves = Table(sorted(tables["curves"], key=lambda row: row["delta"]))
    names, levels = curves.distinct("algorithm"), sorted(curves.distinct("noise"))
    # A level that only some algorithms met appears in the last panel alone, as in Fig. 4(c).
    met = {eps: curves.where(noise=eps).distinct("algorithm") for eps in levels}
    full = [eps for eps in levels if eps == levels[0] or len(met[eps]) > 2 or met[eps] == names]
    (figure, axes), look = panels(len(full) + (len(levels) > 1)), looks(names)

    def draw(panel: Axes, name: str, eps: float, **changes: Any) -> None:
        if rows := curves.where(algorithm=name, noise=eps):
            columns = map(rows.column, ("delta", "rho50", "rho_low", "rho_high"))
            curve(panel, look[name], *columns, **changes)

    for panel, eps in zip(axes, full, strict=False):
        for name in met[eps]:
            draw(panel, name, eps)
        panel.set_title(noise_title(eps))
    if len(levels) > 1:
        for name in [name for name in names if name in ("hbhtp", "hbht")] or names:
            for i, eps in enumerate(levels):
                label = rf"{look[name]['label']}, $\epsilon$ = {eps:g}"
                fill = "none" if i else "full"
                draw(axes[-1], name, eps, label=label, linestyle=LINES[i % 4], fillstyle=fill)
        axes[-1].set_title("noise levels compared")
    deltas = np.linspace(0.005, 1, 200)
    settings = info["settings"]
    ensemble, nonzeros = settings.get("ensemble", "gaussian"), settings.get("nonzeros", "")
    theory = r"$\ell_1$ theory"
    if ensemble != "gaussian" or "complex" in nonzeros:
        theory += ", real Gaussian"
    if "," in nonzeros:  # which is how a study stores its structure
        theory += ", no structure"
    for panel in axes:
        panel.plot(deltas, l1_transition(deltas), "--", color="0.45", lw=1, label=theory)
        panel.set(xlim=(0, 1), ylim=(0, 1))
        columns = 1 + (len(panel.lines) > 7)  # a taller legend would cover the highest curves
        finish(panel, DELTA, RHO + " at 50% success", panel.get_title(), legend_columns=columns)
    entitle(figure, f"Phase transitions at n = {settings['n']}, with 95% intervals", info)
    return {"phase_transition": figure}


def success_rate(tables: dict[str, Table], info: dict[str, Any]) -> dict[str, Figure]:
    rates, figures = tables["rates"], {}
    look = looks(rates.column("algorithm"))
    size = f"{info['settings']['m']} x {info['settings']['n']}"
    for scaling in rates.distinct("matrix"):
        levels = rates.distinct("noise")
        figure, axes = panels(len(levels))
        for panel, eps in zip(axes, levels, strict=True):
            for name in rates.distinct("algorithm"):
                rows = rates.where(algorithm=name, matrix=scaling, noise=eps)
                columns = map(rows.column, ("k", "success_rate", "rate_low", "rate_high"))
                curve(panel, look[name], *columns)
            finish(panel, "sparsity k", "success rate", noise_title(eps))
        entitle(figure, f"{size}, {plain(scaling)}, with 95% intervals", info)
        figures["success_raw" if scaling == "raw" else "success_normalized"] = figure

    times = tables.get("times", Table())
    figure, axes = panels(1 + bool(times))
    scaling, eps = min(rates.distinct("matrix")), min(rates.distinct("noise"))
    for name in rates.distinct("algorithm"):
        rows = rates.where(algorithm=name, matrix=scaling, noise=eps)
        mean_curve(axes[0], look[name], rows, "k", "iterations")
        if reliable := Table(r for r in times.where(algorithm=name) if r["success_rate"] >= 0.9):
            mean_curve(axes[1], look[name], reliable, "k", "seconds")
    axes[0].set_yscale("log")
    finish(
        axes[0], "sparsity k", "mean iterations", f"{plain(scaling)} matrices, {noise_title(eps)}"
    )
    if times:
        axes[1].set_ylim(bottom=0)
        finish(
            axes[1], "sparsity k", "mean seconds to recover", timing_note("latency", info, times)
        )
    entitle(figure, f"Cost of recovery at {size}, with 95% intervals", info)
    return figures | {"iterations_and_time": figure}
