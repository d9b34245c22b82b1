"""The error against noise and against iterations, and the measurements that keep it small."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..io.tables import Table
from .style import curve, entitle, finish, looks, looks_of_study, panels

_SNR = "signal-to-noise ratio (dB)"
_DIVERGED = 100  # a relative error, above which a curve leaves the figure


def _size(settings: dict[str, Any]) -> str:
    size = f"{settings['m']} x {settings['n']}" if "m" in settings else f"n = {settings['n']}"
    size += f", k = {settings['k']}"
    if "snr_db" not in settings:
        return size
    return size + (", no noise" if settings["snr_db"] is None else f", {settings['snr_db']:g} dB")


def noise_curve(tables: dict[str, Table], info: dict[str, Any]) -> dict[str, Figure]:
    errors = Table(sorted(tables["errors"], key=lambda row: row["snr_db"]))
    finite = [snr for snr in errors.distinct("snr_db") if math.isfinite(snr)]
    places = {snr: min(snr, max(finite, default=0) + 10) for snr in errors.distinct("snr_db")}
    figure, (error, support) = panels(2)
    for name, look in looks(tables["errors"].column("algorithm")).items():
        rows = errors.where(algorithm=name)
        x = [places[snr] for snr in rows.column("snr_db")]
        curve(error, look, x, *map(rows.column, ("nmse_db", "nmse_low", "nmse_high")))
        curve(support, look, x, *map(rows.column, ("support_rate", "support_low", "support_high")))
    error.plot(x, rows.column("oracle_db"), "--_", color="0.3", lw=1, label="oracle")
    if math.inf in places:
        for axes in (error, support):
            labels = [f"{snr:g}" if math.isfinite(snr) else "no noise" for snr in places]
            axes.set_xticks(list(places.values()), labels)
    finish(error, _SNR, "normalized mean squared error (dB)")
    finish(support, _SNR, "share with the true support", legend=False)
    entitle(figure, f"{_size(info['settings'])}, with 95% intervals", info)
    return {"noise_curve": figure}


def convergence(tables: dict[str, Table], info: dict[str, Any]) -> dict[str, Figure]:
    history, (figure, (axes,)) = tables["history"], panels(1)
    floor = np.finfo(info["settings"]["dtype"]).eps / 10  # a logarithm cannot show an error of 0
    for name, look in looks(history.column("algorithm")).items():
        rows = history.where(algorithm=name)
        columns = map(rows.column, ("error_median", "error_q25", "error_q75"))
        curve(axes, look, rows.column("iteration"), *np.clip(list(columns), floor, 10 * _DIVERGED))
    axes.set_yscale("log")
    axes.set_ylim(top=min(axes.get_ylim()[1], _DIVERGED))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    finish(axes, "iteration", "relative error")
    entitle(figure, f"{_size(info['settings'])}: the median, and the quartiles", info)
    return {"convergence": figure}


def measurements_needed(tables: dict[str, Table], info: dict[str, Any]) -> dict[str, Figure]:
    needs, settings, (figure, (axes,)) = tables["needs"], info["settings"], panels(1)
    look = looks_of_study(settings, needs.column("algorithm"))
    ends = [row[name] for row in needs for name in ("m", "m_low", "m_high") if row[name]]
    edge = 1.15 * max(ends, default=settings["n"])
    for place, row in enumerate(needs):
        own = look[row["algorithm"]]
        axes.plot([row["m"] or math.nan], [place], linestyle="", markersize=7, **own)
        if row["m"] is None:
            axes.text(edge, place, "never", ha="right", va="center", color=own["color"])
        else:
            axes.hlines(place, row["m_low"], row["m_high"] or edge, color=own["color"])
            axes.text(row["m"], place - 0.2, str(row["m"]), ha="center", size=8)
    axes.set_yticks(range(len(needs)), [look[name]["label"] for name in needs.column("algorithm")])
    axes.set(xlim=(0, edge), ylim=(len(needs) - 0.5, -0.7))
    axes.grid(axis="x", alpha=0.25, linewidth=0.5)
    finish(axes, f"measurements for {100 * settings['rate']:g}% success", "", legend=False)
    entitle(figure, f"{_size(settings)}, with 95% intervals", info)
    return {"measurements_needed": figure}
