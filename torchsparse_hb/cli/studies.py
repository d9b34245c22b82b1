"""One subcommand per study, and `plot`."""

import argparse
import ast
import importlib
import math
import os
import re
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from .. import studies
from ..core.tensors import whole_number
from ..solvers.api import SOLVERS
from ..studies.design.problems import CHOICES
from ..studies.phase_transition import PROTOCOLS
from ..studies.selection_map import TIMINGS
from ..studies.success_rate import SCALINGS

DEVICE_HELP = "auto (CUDA if there is one; the default), cpu, cuda, cuda:N or mps"

_NOISE = "with h standard normal, y = Ax + EPS h / sqrt(m)"
_MOST_PRINTED_ROWS = 60
_QUICK: dict[str, dict[str, Any]] = {
    "phase-transition": {"n": 256, "deltas": [0.1, 0.25, 0.4, 0.55, 0.7, 0.85]},
    "success-rate": {"m": 80, "n": 160, "trials": 30},
    "selection-map": {"n": 256, "deltas": [0.1, 0.278, 0.5005, 0.723, 0.9], "trials": 3},
    "parameter-map": {"m": 80, "n": 160, "trials": 10},
}
_SHARED_HELP = {
    "dtype": "precision (default float32)",
    "support": "exactly k nonzeros (default), or k positions drawn with replacement",
    "matrices": "one matrix per trial for every k (default), or one per problem",
    "ensemble": "the matrices' entries (default gaussian)",
    "nonzeros": "the signals' nonzeros: N(0, 1) (default), +-1, or uniform on [-1, 1]",
}


def add_commands(commands: Any) -> None:
    def study(
        function: Callable[..., studies.Study], summary: str, trials: str
    ) -> Callable[..., Any]:
        name = function.__name__.replace("_", "-")
        parser = commands.add_parser(
            name, help=summary, description=summary, argument_default=argparse.SUPPRESS
        )
        parser.set_defaults(run=partial(_run, name, function))
        own = parser.add_argument_group("this study")
        own.add_argument("--trials", type=int, help=trials)
        _add_shared(parser, name)
        return own.add_argument

    def plane(add: Callable[..., Any]) -> None:
        add("--n", type=int, help="signal length (default 4096)")
        add("--deltas", type=float, nargs="+", metavar="D", help="m/n (default: the paper's 25)")

    def size(add: Callable[..., Any]) -> None:
        add("--m", type=int, help="measurements (default 400)")
        add("--n", type=int, help="signal length (default 800)")

    levels: dict[str, Any] = {"type": float, "nargs": "+", "metavar": "EPS"}
    add = study(
        studies.phase_transition,
        "the 50 percent phase-transition curves (Fig. 4)",
        "per level of k; the number of matrices if adaptive (default 10)",
    )
    plane(add)
    add("--noise", **levels, help=f"{_NOISE} (default: Fig. 4's on the paper's full grid, else 0)")
    add("--protocol", choices=PROTOCOLS, help="adaptive needs far fewer trials (default paper)")
    add("--precision", type=float, help="half-width at which adaptive stops (default 0.01)")

    add = study(
        studies.success_rate,
        "success rate, iterations and time against k (Figs. 1 to 3)",
        "per level of k (default 100)",
    )
    size(add)
    add("--ks", type=int, nargs="+", metavar="K", help="sparsity levels (default 1, 5, ..., 297)")
    add("--noise", **levels, help=f"{_NOISE}, or + EPS h if raw (default 0 0.008)")
    add(
        "--scalings",
        nargs="+",
        choices=SCALINGS,
        help="entries of variance 1 or 1/m (default both)",
    )
    add("--timed-up-to", type=int, metavar="K", help="largest k to time; 0 for none (default m/5)")

    add = study(
        studies.selection_map,
        "the fastest reliable algorithm (Figs. 5 to 7)",
        "per cell (default 10)",
    )
    plane(add)
    add("--timing", choices=TIMINGS, help="one problem at a time (default), or batched")

    add = study(
        studies.parameter_map, "success over a grid of alpha and beta", "per cell (default 20)"
    )
    size(add)
    add("-k", "--k", type=int, help="sparsity (default 0.45 m for hbhtp, 0.22 m for hbht)")
    add("--alphas", type=float, nargs="+", metavar="A", help="default 0.2, 0.4, ..., 3")
    add("--betas", type=float, nargs="+", metavar="B", help="default 0, 0.1, ..., 1")
    add("--noise", type=float, metavar="EPS", help=f"{_NOISE} (default 0)")

    summary = "redraw a study's figures from its tables"
    plot = commands.add_parser("plot", help=summary, description=summary)
    plot.add_argument("folder", metavar="DIR", help="the study's --out folder")
    plot.set_defaults(run=_plot)


def _add_shared(parser: argparse.ArgumentParser, name: str) -> None:
    add = parser.add_argument_group("problems and algorithms").add_argument
    add("--preset", choices=("paper", "quick"), help="quick takes under 2 minutes (default paper)")
    offered = f"{', '.join(SOLVERS)}, or MODULE:FUNCTION for your own solver(A, y, k)"
    add(
        "--algorithms",
        nargs="+",
        metavar="NAME",
        help="hbhtp, hbht (default both)"
        if name == "parameter-map"
        else f"{offered} (default: the paper's)",
    )
    add(
        "--set",
        nargs="+",
        action="extend",
        metavar="NAME.ARG=VALUE",
        help="e.g. hbhtp.max_iter=100",
    )
    add("--seed", type=int, help="default 0")
    for option, text in _SHARED_HELP.items():
        add(f"--{option}", choices=tuple(CHOICES[option]), help=text)
    add("--nonnegative", action="store_true", help="draw signals that are at least 0")
    add("--joint", type=int, metavar="L", help="draw L signals with each support")
    add("--group-size", type=int, metavar="G", help="draw the nonzeros in aligned groups of G")
    add = parser.add_argument_group("where it runs").add_argument
    add("--out", metavar="DIR", help=f"folder to fill or resume (default results/{name}[-quick])")
    add("--device", help=DEVICE_HELP)
    add(
        "--memory-budget",
        type=_size,
        metavar="SIZE",
        help="per device, such as 6GiB or 500MB (default: 85%% of a GPU's free memory)",
    )
    add("--workers", type=int, metavar="N", help="run on N local Dask workers")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")


def _size(text: str) -> int:
    found = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) *(?:([kmgt])(i?))?(b?)", text.strip().lower())
    if found is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size; write it as 6GiB or 500MB")
    number, prefix, binary, unit = found.groups()
    base = 1000 if unit and not binary else 1024  # a bare 6G is 6 GiB, as for Slurm
    return int(float(number) * base ** " kmgt".index(prefix or " "))


def _run(name: str, function: Callable[..., studies.Study], arguments: dict[str, Any]) -> int:
    quick = arguments.pop("preset", "paper") == "quick"
    if quick:
        arguments = _QUICK[name] | arguments
        if name == "success-rate":
            arguments = _quick_levels(arguments["m"]) | arguments
    arguments.setdefault("out", str(Path("results") / (name + "-quick" * quick)))
    if "algorithms" in arguments:
        arguments["algorithms"] = [_algorithm(text) for text in arguments["algorithms"]]
    study = function(parameters=_parameters(arguments.pop("set", [])), **arguments)
    table = next(iter(study.tables.values()))
    print(table if len(table) <= _MOST_PRINTED_ROWS else repr(table))
    print(f"Tables and figures are in {arguments['out']}")
    return 0


def _quick_levels(m: int) -> dict[str, Any]:
    """Fewer levels of k, and noise that is as far from spoiling a recovery as in the paper."""
    noise = 0.008 * math.sqrt(whole_number(m, "m", 1) / 400)
    ks = range(1, max(2, 3 * m // 4), max(1, m // 20))
    return {"ks": list(ks), "noise": [0, float(f"{noise:.2g}")]}


def _algorithm(text: str) -> Any:
    module, colon, attribute = text.partition(":")
    if not colon:
        return text
    sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot load the solver {text!r}: {error}") from None


def _parameters(assignments: list[str]) -> dict[str, dict[str, Any]]:
    parameters: dict[str, dict[str, Any]] = {}
    for assignment in assignments:
        target, _, text = assignment.partition("=")
        name, _, argument = target.rpartition(".")
        if not (name and argument and text):
            raise ValueError(
                f"--set takes NAME.ARG=VALUE, such as hbhtp.alpha=1.5; got {assignment!r}"
            )
        try:
            value = ast.literal_eval(
                text.capitalize() if text in ("true", "false", "none") else text
            )
        except (ValueError, SyntaxError):
            value = text
        parameters.setdefault(name, {})[argument] = value
    return parameters


def _plot(arguments: dict[str, Any]) -> int:
    print(*studies.load(arguments["folder"]).save_figures(arguments["folder"]), sep="\n")
    return 0
