"""Draws the picture of docs/concepts.md: `python -m benchmarks.manual.concepts`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import torchsparse_hb as hb

RESULTS = Path(__file__).parents[2] / "docs/results"


def _problem(axes: Any) -> None:
    A, x = np.random.default_rng(0).normal(size=(7, 16)), np.zeros((16, 1))
    x[[2, 9, 12], 0] = 1.2, -1, 0.8
    for block, left, opacity in ((A @ x, 0, 1.0), (A, 4, 0.25 + 0.75 * (x.T != 0)), (x, 21.5, 1.0)):
        rows, columns = block.shape
        cells = axes.pcolormesh(
            left + np.arange(columns + 1), -np.arange(rows + 1), block, cmap="RdBu", vmin=-2, vmax=2
        )
        cells.set(alpha=opacity * np.ones(block.shape), edgecolor="0.75", linewidth=0.4)
    for left, name in ((0.5, "y"), (12, "A"), (22, "x")):
        axes.text(left, 0.6, name, ha="center", size=15)
    axes.text(2.5, -3.5, "=", ha="center", va="center", size=15)
    axes.text(0, -9.5, "m = 7 measurements\nn = 16 unknowns\nk = 3 nonzeros", va="top", size=11)
    axes.text(0, -14, "y is a sum of k columns of A. Which ones?", va="top", size=11)
    axes.set(aspect=1, xlim=(-0.5, 23), ylim=(-16.5, 2))
    axes.axis("off")


def _transitions(axes: Any) -> None:
    curves = hb.studies.load(RESULTS / "exact").curves.where(noise=0)
    for name, color in (("recover", "black"), ("hbhtp", "#D55E00"), ("hbht", "#0072B2")):
        deltas, rhos = map(curves.where(algorithm=name).column, ("delta", "rho50"))
        axes.plot(deltas, rhos, color=color, label=f"hb.{name}")
        if name == "hbhtp":
            axes.fill_between(deltas, rhos, color=color, alpha=0.1)
    axes.text(0.05, 0.62, "each solver fails\nabove its curve", size=11)
    axes.text(0.55, 0.34, "hb.hbhtp succeeds\nin the shaded region", size=11)
    axes.set(xlim=(0, 1), ylim=(0, 1), xlabel=r"$\delta = m/n$", ylabel=r"$\rho = k/m$")
    axes.legend(loc="upper left", frameon=False, ncols=3, columnspacing=1)


if __name__ == "__main__":
    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    _problem(left)
    _transitions(right)
    figure.savefig(RESULTS / "concepts.png", dpi=110)
