"""How often intervals hold a known 50% point: `python -m benchmarks.quality.coverage`."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit

from torchsparse_hb.studies import Table
from torchsparse_hb.studies.design.fits import Transition
from torchsparse_hb.studies.design.protocols import Protocol, adaptive_protocol, paper_protocol


def simulate(
    protocol: Protocol, chance: Callable[[int], float], rng: np.random.Generator
) -> tuple[Transition, int]:
    """Run a protocol on coin flips; return its answer and the number of trials."""
    outcomes: dict[tuple[int, int], bool] = {}
    try:
        wanted = next(protocol)
        while True:
            flips = [
                outcomes.setdefault(trial, rng.random() < chance(trial[0])) for trial in wanted
            ]
            wanted = protocol.send(flips)
    except StopIteration as end:
        return end.value, len(outcomes)


def coverage(
    protocol: Callable[[], Protocol], m: int, width: float, runs: int
) -> tuple[float, float]:
    """The share of intervals that hold the centre of a logistic curve, and the mean trials."""
    rng, hits, trials = np.random.default_rng(1), 0, 0
    for centre in rng.uniform(0.2, 0.7, runs):
        chances = expit((centre - np.arange(m + 1) / m) / width)
        found, used = simulate(protocol(), chances.item, rng)
        hits += found.rho_low <= centre <= found.rho_high
        trials += used
    return hits / runs, trials / runs


if __name__ == "__main__":
    rows = Table()
    for m, width in ((82, 0.03), (400, 0.015), (2048, 0.007)):
        protocols = {
            "paper": partial(paper_protocol, m, 10),
            "adaptive": partial(adaptive_protocol, m, 0.01),
        }
        for name, protocol in protocols.items():
            share, trials = coverage(protocol, m, width, 200)
            rows.append(
                {"protocol": name, "m": m, "width": width, "covered": share, "trials": trials}
            )
    print(rows)
