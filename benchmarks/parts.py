"""Running a benchmark's parts, each of which yields the rows of one table."""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torchsparse_hb as hb

SEED = 2718  # the solvers' constants were chosen on other seeds
Rows = Iterator[dict[str, Any]]


def run_parts(parts: list[Callable[[], Rows]]) -> None:
    """Print the table of each part that the command line names, or of all."""
    named = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"unknown part {unknown.pop()!r}; choose from {', '.join(named)}")
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or named:
        print(f"\n{name}\n{hb.studies.Table(named[name]())}", flush=True)
