"""One look for every figure: each algorithm keeps its colour and marker throughout."""

import colorsys
import io
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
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
    "basis_pursuit": ("basis pursuit", "#777777", "H"),
}
_SPARE_COLOURS = ("#117733", "#AA4499", "#661100", "#44AA99", "#6699CC")
_SPARE_MARKERS = "pdhx+1234"
_GOLDEN = (5**0.5 - 1) / 2  # steps of this around the hues never come back, nor near for long

_PAPER_SUCCESS = 1e-3
_SUCCESSES = {"oracle": "success near the oracle", "support": "success on the true support"}

Look = dict[str, Any]


class _Figure(Figure):
    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):  # journals refuse 3
            super().savefig(*arguments, **options)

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


def looks(algorithms: Iterable[str]) -> dict[str, Look]:
    """No two share a colour or a marker. Ours always have their own."""
    names = list(dict.fromkeys(algorithms))
    free = [style for name, style in _STYLES.items() if name not in names]
    colours = itertools.chain(_SPARE_COLOURS, (style[1] for style in free), _more_colours())
    numerals = (f"${number}$" for number in itertools.count(1))
    markers = itertools.chain(
        _SPARE_MARKERS[:3], (s[2] for s in free), _SPARE_MARKERS[3:], numerals
    )
    styles = (_STYLES.get(name) or (plain(name), next(colours), next(markers)) for name in names)
    keyed = (dict(zip(("label", "color", "marker"), style, strict=True)) for style in styles)
    return dict(zip(names, keyed, strict=True))


def looks_of_study(settings: dict[str, Any], shown: Iterable[str]) -> dict[str, Look]:
    """In the order that the study was given them, for a table whose own order is a result."""
    named = [key.removeprefix("algorithm ") for key in settings if key.startswith("algorithm ")]
    return looks([*named, *shown])


def style(algorithm: str) -> Look:
    return looks([algorithm])[algorithm]


def _more_colours() -> Iterator[str]:
    for count in itertools.count():
        yield to_hex(colorsys.hsv_to_rgb(count * _GOLDEN % 1, 0.8, 0.55 + 0.15 * (count % 3)))


def problems_in_words(info: dict[str, Any]) -> str:
    """The ensemble and the signal; and the rules, where they are not the paper's."""
    settings = info["settings"]
    ensemble = settings.get("ensemble", "gaussian").partition("#")[0]
    nonzeros, *structure = settings.get("nonzeros", "gaussian").split(", ")
    matrices = (
        f"rows of a {ensemble} matrix" if ensemble.startswith("fixed ") else f"{ensemble} matrices"
    )
    words = [matrices, f"{nonzeros} nonzeros", *structure]
    if (success := settings.get("success", _PAPER_SUCCESS)) != _PAPER_SUCCESS:
        words.append(_SUCCESSES.get(success) or f"success at an error of {success:g}")
    return plain(", ".join(words))


def entitle(figure: Figure, title: str, info: dict[str, Any]) -> None:
    figure.suptitle(f"{title}\n{problems_in_words(info)}", size=10)


def curve(
    axes: Axes,
    look: Look,
    x: Sequence[float],
    y: Any,
    low: Any,
    high: Any,
    **changes: Any,
) -> None:
    """An algorithm's line, with its interval as a band."""
    look = look | {"markersize": 4, "linewidth": 1.3} | changes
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
