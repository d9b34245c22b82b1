"""The error against noise and against iterations, and the measurements that keep it small."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..io.tables import Table
from .style import (
    finish,
    label_with_steps,
    looks,
    panels,
    plot_with_band,
    set_study_title,
    styles_in_study_order,
)

_SNR_LABEL = "signal-to-noise ratio (dB)"
_MAX_SHOWN_ERROR = 100  # a diverging curve leaves the figure at this relative error


def _describe_problem(settings: dict[str, Any]) -> str:
    size = f"{settings['m']} x {settings['n']}" if "m" in settings else f"n = {settings['n']}"
    text = f"{size}, k = {settings['k']}"
    if "snr_db" in settings:
        text += ", no noise" if settings["snr_db"] is None else f", {settings['snr_db']:g} dB"
    return text


def noise_curve(tables: dict[str, Table], info: dict[str, Any]) -> dict[str, Figure]:
    errors = Table(sorted(tables["errors"], key=lambda row: row["snr_db"]))
    snrs = errors.distinct("snr_db")
    # An infinite ratio, which means no noise, is drawn 10 dB beyond the highest finite one.
    no_noise_position = max(filter(math.isfinite, snrs), default=0) + 10
    positions = {snr: min(snr, no_noise_position) for snr in snrs}

    figure, (error_axes, support_axes) = panels(2)
    for name, line_style in looks(tables["errors"].column("algorithm"), info).items():
        rows = errors.where(algorithm=name)
        x = [positions[snr] for snr in rows.column("snr_db")]
        columns = map(rows.column, ("nmse_db", "nmse_low", "nmse_high"))
        plot_with_band(error_axes, line_style, x, *columns)
        columns = map(rows.column, ("support_rate", "support_low", "support_high"))
        plot_with_band(support_axes, line_style, x, *columns)
    # The oracle does not depend on the algorithm, so the last algorithm's rows will do.
    error_axes.plot(x, rows.column("oracle_db"), "--_", color="0.3", lw=1, label="oracle")
    if math.inf in positions:
        labels = [f"{snr:g}" if math.isfinite(snr) else "no noise" for snr in positions]
        for axes in (error_axes, support_axes):
            axes.set_xticks(list(positions.values()), labels)
    finish(error_axes, _SNR_LABEL, "normalized mean squared error (dB)")
    finish(support_axes, _SNR_LABEL, "share with the true support", legend=False)
    set_study_title(figure, f"{_describe_problem(info['settings'])}, with 95% intervals", info)
    return {"noise_curve": figure}


def convergence(tables: dict[str, Table], info: dict[str, Any]) -> dict[str, Figure]:
    history = tables["history"]
    settings = info["settings"]
    figure, (axes,) = panels(1)
    floor = np.finfo(settings["dtype"]).eps / 10  # a logarithmic axis cannot show an error of 0
    for name, line_style in looks(history.column("algorithm"), info).items():
        rows = history.where(algorithm=name)
        columns = [rows.column(key) for key in ("error_median", "error_q25", "error_q75")]
        median, low, high = np.clip(columns, floor, 10 * _MAX_SHOWN_ERROR)
        line_style = label_with_steps(name, line_style, info)
        plot_with_band(axes, line_style, rows.column("iteration"), median, low, high)
    axes.set_yscale("log")
    axes.set_ylim(top=min(axes.get_ylim()[1], _MAX_SHOWN_ERROR))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    finish(axes, "iteration", "relative error")
    set_study_title(figure, f"{_describe_problem(settings)}: the median, and the quartiles", info)
    return {"convergence": figure}


def measurements_needed(tables: dict[str, Table], info: dict[str, Any]) -> dict[str, Figure]:
    """Draw one row for each algorithm, with the m that it needs and that number's interval."""
    needs = tables["needs"]
    settings = info["settings"]
    styles = styles_in_study_order(info, needs.column("algorithm"))
    known_values = [row[key] for row in needs for key in ("m", "m_low", "m_high") if row[key]]
    right_edge = 1.15 * max(known_values, default=settings["n"])

    figure, (axes,) = panels(1)
    for y, row in enumerate(needs):
        line_style = styles[row["algorithm"]]
        axes.plot([row["m"] or math.nan], [y], linestyle="", markersize=7, **line_style)
        if row["m"] is None:
            axes.text(right_edge, y, "never", ha="right", va="center", color=line_style["color"])
        else:
            axes.hlines(y, row["m_low"], row["m_high"] or right_edge, color=line_style["color"])
            axes.text(row["m"], y - 0.2, str(row["m"]), ha="center", size=8)
    axes.set_yticks(range(len(needs)), [styles[row["algorithm"]]["label"] for row in needs])
    axes.set(xlim=(0, right_edge), ylim=(len(needs) - 0.5, -0.7))
    axes.grid(axis="x", alpha=0.25, linewidth=0.5)
    finish(axes, f"measurements for {100 * settings['rate']:g}% success", "", legend=False)
    set_study_title(figure, f"{_describe_problem(settings)}, with 95% intervals", info)
    return {"measurements_needed": figure}
