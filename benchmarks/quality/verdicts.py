"""Whether the GPU path moves the curves: `python -m benchmarks.quality.verdicts OUT --n 900`.

It runs one study twice on the CPU, in the kernel and on the GPU's path, and counts the trials that
both ran and judged differently. Both runs resume.
"""

import argparse
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

from torchsparse_hb import studies
from torchsparse_hb.linalg.policy import accelerator_path, preferring
from torchsparse_hb.linalg.rule import METHODS
from torchsparse_hb.linalg.sub_batches import SubBatches
from torchsparse_hb.studies.design.grids import PAPER_ALGORITHMS, PAPER_DELTAS, PAPER_N

from ..parts import Rows


def on_the_gpu_path(**settings: Any) -> tuple[studies.Study, Counter[str]]:
    """With the fits that each least-squares method took in this run."""
    fits, fit = Counter[str](), SubBatches.fit

    def counting(batches: SubBatches) -> Any:
        fits.update({method.name: len(rows) for method, rows in batches.methods})
        return fit(batches)

    with accelerator_path(), mock.patch.object(SubBatches, "fit", counting):
        return studies.phase_transition(memory_budget=5 * 2**30, **settings), fits


def compared(first: studies.Study, second: studies.Study) -> Rows:
    for name in dict.fromkeys(first.curves.column("algorithm")):
        one, other = (
            {(r["m"], r["k"], r["trial"]): r["success"] for r in study.trials.where(algorithm=name)}
            for study in (first, second)
        )
        both = one.keys() & other.keys()
        pairs = list(zip(*(s.curves.where(algorithm=name) for s in (first, second)), strict=True))
        yield {
            "algorithm": name,
            "trials in both": len(both),
            "differing": sum(one[trial] != other[trial] for trial in both),
            "largest move of rho50": max(abs(a["rho50"] - b["rho50"]) for a, b in pairs),
            "points outside the interval": sum(
                not a["rho_low"] <= b["rho50"] <= a["rho_high"] for a, b in pairs
            ),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--n", type=int, default=PAPER_N)
    parser.add_argument("--deltas", type=float, nargs="+", default=PAPER_DELTAS)
    parser.add_argument("--algorithms", nargs="+", default=PAPER_ALGORITHMS)
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--prefer", default="", choices=METHODS, help="to try first in every fit")
    settings: dict[str, Any] = vars(parser.parse_args()) | {"noise": [0], "device": "cpu"}
    out = settings.pop("out")
    with preferring(settings.pop("prefer")):
        found, fits = on_the_gpu_path(out=out / "gpu-path", **settings)
    print(f"Fits by method: {dict(fits)}", flush=True)
    print(studies.Table(compared(studies.phase_transition(out=out / "kernel", **settings), found)))


if __name__ == "__main__":
    main()
