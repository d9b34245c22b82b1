"""Figs. 1 to 4: success rates, costs and phase transitions."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..io.tables import Table
from ..theory.l1 import l1_transition
from .style import (
    DELTA,
    LINE_STYLES,
    RHO,
    Style,
    escape,
    finish,
    label_with_steps,
    looks,
    panels,
    plot_with_band,
    set_study_title,
)

_TITLE_WIDTH = 55  # characters that fit over a panel
_TIMING_LABELS = {"latency": "latency: one problem at a time", "throughput": "throughput: batched"}


def _noise_title(noise: float) -> str:
    return rf"noise $\epsilon$ = {noise:g}" if noise else "no noise"


def timing_caption(timing: str, info: dict[str, Any], times: Table) -> str:
    """Say how and where the times were taken, since compiled code and Python do not compare."""
    styles = looks(times.column("algorithm"), info)
    labels_by_backend: dict[str, list[str]] = {}
    for row in times:
        labels = labels_by_backend.setdefault(row.get("backend") or "not recorded", [])
        label = styles[row["algorithm"]]["label"]
        if label not in labels:
            labels.append(label)
    backends = "; ".join(
        f"{escape(backend)}: {', '.join(labels)}" for backend, labels in labels_by_backend.items()
    )
    lines = [_TIMING_LABELS[timing], escape(" and ".join(info["timed_on"]))]
    return "\n".join(lines + textwrap.wrap(backends, _TITLE_WIDTH, break_long_words=False))


def plot_mean(axes: Axes, line_style: Style, rows: Table, x: str, column: str) -> None:
    """Draw a column of means with its 95% band, which is kept above 0 for a logarithmic axis."""
    mean = np.array(rows.column(column), dtype=float)
    if np.isfinite(mean).any():
        margin = np.minimum(1.96 * np.array(rows.column(f"{column}_error")), 0.9 * mean)
        plot_with_band(axes, line_style, rows.column(x), mean, mean - margin, mean + margin)


def phase_transition(tables: dict[str, Table], info: dict[str, Any]) -> dict[str, Figure]:
    """Draw a panel for each noise level, and a last one that compares the levels."""
    curves = Table(sorted(tables["curves"], key=lambda row: row["delta"]))
    names = curves.distinct("algorithm")
    styles = looks(names, info)
    levels = sorted(curves.distinct("noise"))
    # A level at which only one or two of the algorithms ran gets no panel, as in Fig. 4(c).
    names_at = {noise: curves.where(noise=noise).distinct("algorithm") for noise in levels}
    panel_levels = [
        noise
        for noise in levels
        if noise == levels[0] or len(names_at[noise]) > 2 or names_at[noise] == names
    ]
    compares_levels = len(levels) > 1
    figure, axes = panels(len(panel_levels) + 1 if compares_levels else len(panel_levels))

    def draw(panel: Axes, name: str, noise: float, **overrides: Any) -> None:
        if rows := curves.where(algorithm=name, noise=noise):
            columns = map(rows.column, ("delta", "rho50", "rho_low", "rho_high"))
            plot_with_band(panel, styles[name], *columns, **overrides)

    for panel, noise in zip(axes, panel_levels, strict=False):
        for name in names_at[noise]:
            draw(panel, name, noise)
        panel.set_title(_noise_title(noise))
    if compares_levels:
        heavy_ball_names = [name for name in names if name in ("hbhtp", "hbht")]
        for name in heavy_ball_names or names:
            for i, noise in enumerate(levels):
                label = rf"{styles[name]['label']}, $\epsilon$ = {noise:g}"
                dashes = LINE_STYLES[i % len(LINE_STYLES)]
                fill = "full" if i == 0 else "none"
                draw(axes[-1], name, noise, label=label, linestyle=dashes, fillstyle=fill)
        axes[-1].set_title("noise levels compared")

    for panel in axes:
        _plot_l1_transition(panel, info["settings"])
        panel.set(xlim=(0, 1), ylim=(0, 1))
        columns = 2 if len(panel.lines) > 7 else 1  # a taller legend would cover the top curves
        finish(panel, DELTA, RHO + " at 50% success", panel.get_title(), legend_columns=columns)
    title = f"Phase transitions at n = {info['settings']['n']}, with 95% intervals"
    set_study_title(figure, title, info)
    return {"phase_transition": figure}


def _plot_l1_transition(axes: Axes, settings: dict[str, Any]) -> None:
    """Draw the l1 curve. Its label names the assumptions that the study does not meet."""
    nonzeros = settings.get("nonzeros", "")
    label = r"$\ell_1$ theory"
    if settings.get("ensemble", "gaussian") != "gaussian" or "complex" in nonzeros:
        label += ", real Gaussian"
    if "," in nonzeros:  # a study stores its sparsity structure after a comma
        label += ", no structure"
    deltas = np.linspace(0.005, 1, 200)
    axes.plot(deltas, l1_transition(deltas), "--", color="0.45", lw=1, label=label)


def success_rate(tables: dict[str, Table], info: dict[str, Any]) -> dict[str, Figure]:
    """Draw the success rates for each scaling of the matrix, and then the cost of recovery."""
    rates = tables["rates"]
    styles = looks(rates.column("algorithm"), info)
    levels = rates.distinct("noise")
    size = f"{info['settings']['m']} x {info['settings']['n']}"
    figures = {}
    for scaling in rates.distinct("matrix"):
        figure, axes = panels(len(levels))
        for panel, noise in zip(axes, levels, strict=True):
            for name, line_style in styles.items():
                rows = rates.where(algorithm=name, matrix=scaling, noise=noise)
                columns = map(rows.column, ("k", "success_rate", "rate_low", "rate_high"))
                plot_with_band(panel, line_style, *columns)
            finish(panel, "sparsity k", "success rate", _noise_title(noise))
        set_study_title(figure, f"{size}, {escape(scaling)}, with 95% intervals", info)
        figures["success_raw" if scaling == "raw" else "success_normalized"] = figure

    figure = _cost_figure(rates, tables.get("times", Table()), styles, info)
    set_study_title(figure, f"Cost of recovery at {size}, with 95% intervals", info)
    return figures | {"iterations_and_time": figure}


def _cost_figure(
    rates: Table, times: Table, styles: dict[str, Style], info: dict[str, Any]
) -> Figure:
    """Draw the iterations at the lowest noise, and the times where at least 90% succeed."""
    figure, axes = panels(2 if times else 1)
    scaling = min(rates.distinct("matrix"))
    noise = min(rates.distinct("noise"))
    for name, line_style in styles.items():
        rows = rates.where(algorithm=name, matrix=scaling, noise=noise)
        plot_mean(axes[0], label_with_steps(name, line_style, info), rows, "k", "iterations")
        reliable = Table(row for row in times.where(algorithm=name) if row["success_rate"] >= 0.9)
        if reliable:
            plot_mean(axes[1], line_style, reliable, "k", "seconds")
    axes[0].set_yscale("log")
    title = f"{escape(scaling)} matrices, {_noise_title(noise)}"
    finish(axes[0], "sparsity k", "mean iterations", title)
    if times:
        axes[1].set_ylim(bottom=0)
        title = timing_caption("latency", info, times)
        finish(axes[1], "sparsity k", "mean seconds to recover", title)
    return figure
