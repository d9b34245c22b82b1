"""Draw a study's curves over the paper's: `python -m benchmarks.manual.published FOLDER`."""

import csv
import sys
from pathlib import Path

import numpy as np

from torchsparse_hb import studies
from torchsparse_hb.plots.style import DELTA, RHO, finish, panels, style

PUBLISHED = Path(__file__).parents[2] / "docs" / "results" / "published_n4096.csv"


def main(folder: Path) -> None:
    with open(PUBLISHED) as file:
        rows = list(csv.DictReader(file))
    paper = {name.lower(): [float(row[name]) for row in rows] for name in rows[0]}
    curves, gaps = studies.load(folder).curves.where(noise=0), studies.Table()
    figure, (axes,) = panels(1)
    for name in [name for name in curves.distinct("algorithm") if name in paper]:
        ours = curves.where(algorithm=name)
        deltas, rho, low, high = (
            np.array(ours.column(c)) for c in ("delta", "rho50", "rho_low", "rho_high")
        )
        axes.plot(paper["delta"], paper[name], color=style(name)["color"], linewidth=1)
        axes.errorbar(
            deltas, rho, [rho - low, high - rho], linestyle="", markersize=5, **style(name)
        )
        gap = (rho - np.interp(deltas, paper["delta"], paper[name])).round(3).tolist()
        gaps.append({"ours - published": name} | dict(zip(map(str, deltas), gap, strict=True)))
    axes.set(xlim=(0, 1), ylim=(0, 1))
    finish(
        axes, DELTA, RHO + " at 50% success", "lines: published; markers: ours, with 95% intervals"
    )
    figure.savefig(folder / "over_published.png", dpi=150)
    print(gaps)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
