"""One look for every figure: each algorithm keeps its colour and marker throughout."""

import io
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

DELTA, RHO = r"$\delta = m/n$", r"$\rho = k/m$"
LINES = ("-", "--", ":", "-.")

# Okabe and Ito's palette, then colours from Paul Tol's muted one; both are colour-blind safe.
_STYLES = {
    "hbhtp": ("HBHTP", "#D55E00", "o"),
    "hbht": ("HBHT", "#E69F00", "s"),
    "htp": ("HTP", "#0072B2", "^"),
    "iht": ("IHT", "#56B4E9", "v"),
    "sp": ("SP", "#009E73", "D"),
    "cosamp": ("CoSaMP", "#CC79A7", "P"),
    "omp": ("OMP", "#000000", "X"),
    "recover": ("recover", "#332288", "*"),
    "niht": ("NIHT", "#999933", "<"),
    "cgiht": ("CGIHT", "#882255", ">"),
}
_SPARE_COLOURS = ("#117733", "#AA4499", "#44AA99", "#661100", "#6699CC")
_SPARE_MARKERS = "hpd8H"


class _Figure(Figure):
    def _repr_png_(self) -> bytes:  # shows in Jupyter without pyplot
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=80)
        return image.getvalue()


def panels(count: int, per_row: int = 3) -> tuple[Figure, list[Axes]]:
    columns = min(count, per_row)
    rows = -(-count // columns)
    size = (6.4, 4.6) if count == 1 else (4.4 * columns, 3.8 * rows)
    figure = _Figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def plain(text: str) -> str:
    """Users' text, safe from being read as mathematics or as a hidden legend entry."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def style(algorithm: str) -> dict[str, Any]:
    code = zlib.crc32(algorithm.encode())
    spare = (plain(algorithm), _SPARE_COLOURS[code % 5], _SPARE_MARKERS[code // 5 % 5])
    return dict(zip(("label", "color", "marker"), _STYLES.get(algorithm, spare), strict=True))


def curve(
    axes: Axes,
    algorithm: str,
    x: Sequence[float],
    y: Any,
    low: Any,
    high: Any,
    **changes: Any,
) -> None:
    """An algorithm's line, with its interval as a band."""
    look: dict[str, Any] = style(algorithm) | {"markersize": 4, "linewidth": 1.3} | changes
    y, low, high = (np.array(values, dtype=float) for values in (y, low, high))
    axes.plot(x, y, markevery=max(1, len(x) // 25), **look)
    if len(x) == 1:
        axes.vlines(x, low, high, color=look["color"])
    axes.fill_between(x, low, high, color=look["color"], alpha=0.2, linewidth=0)


def finish(
    axes: Axes, x: str, y: str, title: str = "", legend: bool = True, legend_columns: int = 1
) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(title, fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    if legend and axes.get_legend_handles_labels()[0]:
        axes.grid(alpha=0.25, linewidth=0.5)
        axes.legend(fontsize=8, framealpha=0.8, edgecolor="none", ncols=legend_columns)


def edges(centres: Sequence[float], lone_width: float) -> np.ndarray:
    """The boundaries of cells around sorted centres."""
    points = np.asarray(centres, dtype=float)
    if len(points) == 1:
        return points + np.array([-0.5, 0.5]) * lone_width
    middles = (points[1:] + points[:-1]) / 2
    return np.r_[2 * points[0] - middles[0], middles, 2 * points[-1] - middles[-1]]
