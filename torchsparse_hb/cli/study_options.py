"""The flags that all studies share, and the arguments that they stand for."""

import argparse
import ast
import contextlib
import importlib
import os
import re
import sys
import traceback
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..solvers.api import SOLVERS
from ..studies.design.ensembles import MATRIX_ENSEMBLES, NONZERO_ENSEMBLES, fixed_matrix
from ..studies.design.problems import CHOICES
from ..studies.design.trials import STOPPINGS
from . import accounts
from .inputs import read

DEVICE_HELP = "auto (CUDA if there is one; the default), cpu, cuda, cuda:N or mps"
LATEX_HELP = "also write the tables as LaTeX"

_CHOICE_HELP = {
    "dtype": "precision (default float32)",
    "support": "exactly k nonzeros (default), or k positions drawn with replacement",
    "matrices": "one matrix per trial for every k (default), or one per problem",
}
_FUNCTION = re.compile(r"([\w.]+):(\w+)")


def add_shared(parser: argparse.ArgumentParser, name: str) -> None:
    add = parser.add_argument_group("problems and algorithms").add_argument
    add("--preset", choices=("paper", "quick"), help="quick takes under 2 minutes (default paper)")
    add(
        "--algorithms",
        nargs="+",
        metavar="NAME",
        help=f"{', '.join(SOLVERS)}, or MODULE:FUNCTION for your own solver(A, y, k); "
        "a=hbhtp b=hbhtp names two settings of one",
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--set", **several, metavar="NAME.ARG=VALUE", help="e.g. hbhtp.max_iter=100")
    add("--seed", type=int, help="default 0")
    add(
        "--ensemble",
        metavar="KIND",
        help=f"{', '.join(MATRIX_ENSEMBLES)} (default gaussian); a matrix's FILE; "
        "or MODULE:FUNCTION for your own draw(rng, m, n)",
    )
    add(
        "--nonzeros",
        metavar="KIND",
        help=f"{', '.join(NONZERO_ENSEMBLES)} (default gaussian), "
        "or MODULE:FUNCTION for your own draw(rng, k)",
    )
    for option, text in _CHOICE_HELP.items():
        add(f"--{option}", choices=tuple(CHOICES[option]), help=text)
    add("--nonnegative", action="store_true", help="draw signals that are at least 0")
    add("--joint", type=int, metavar="L", help="draw L signals with each support")
    add("--group-size", type=int, metavar="G", help="draw the nonzeros in aligned groups of G")
    add("--success", type=_value, metavar="RULE", help="a relative error, oracle or support")
    add("--stopping", choices=STOPPINGS, help="at success or 50 iterations, or at their own end")
    add = parser.add_argument_group("where it runs").add_argument
    add("--out", metavar="DIR", help=f"folder to fill or resume (default results/{name}[-quick])")
    add("--rerun", **several, metavar="NAME", help="drop these algorithms' stored trials first")
    add("--latex", action="store_true", help=LATEX_HELP)
    add("--device", help=DEVICE_HELP)
    add("--kernel", metavar="CHOICE", help="auto (default), off for tensor operations, or triton")
    add(
        "--memory-budget",
        type=_size,
        metavar="SIZE",
        help="per device, such as 6GiB or 500MB (default: 85%% of a GPU's free memory)",
    )
    add("--workers", type=int, metavar="N", help="run on N local Dask workers")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    accounts.add_readings(parser.add_argument_group("only for the file of --ensemble").add_argument)
    accounts.add_arguments(parser)


def as_keywords(flags: dict[str, Any]) -> dict[str, Any]:
    arguments = dict(flags)
    names = (flag.replace("-", "_") for flag in accounts.FLAGS)
    of_file = {name: arguments.pop(name) for name in names if name in arguments}
    for name in ("ensemble", "nonzeros"):
        if _FUNCTION.fullmatch(arguments.get(name, "")):
            arguments[name] = _function(arguments[name])
    given = arguments.get("ensemble", "gaussian")
    is_unnamed = isinstance(given, str) and given not in MATRIX_ENSEMBLES
    if is_unnamed and (Path(given).suffix or Path(given).is_file()):
        with accounts.kept(reading := defaultdict(lambda: None, of_file, matrix=Path(given))):
            arguments["ensemble"] = fixed_matrix(read(reading, "matrix").values)
    elif of_file:
        raise ValueError(f"--{min(of_file).replace('_', '-')} is only for --ensemble FILE")
    if "algorithms" in arguments:
        arguments["algorithms"] = _algorithms(arguments["algorithms"])
    if "grid" in arguments:
        arguments["grid"] = dict(map(_axis, arguments["grid"]))
    arguments["parameters"] = _parameters(arguments.pop("set", []))
    return arguments


@contextlib.contextmanager
def locating_faults_in(arguments: dict[str, Any]) -> Iterator[None]:
    """An error that arises in a user's own function is shown with its lines."""
    given = [
        *arguments.get("algorithms", {}).values(),
        *map(arguments.get, ("ensemble", "nonzeros")),
    ]
    modules = {getattr(each, "__module__", None) for each in given if callable(each)}
    try:
        yield
    except (ValueError, TypeError, OSError) as error:  # any other has its traceback anyway
        place = error.__traceback__
        while place and place.tb_frame.f_globals.get("__name__") not in modules:
            place = place.tb_next
        traceback.print_tb(place)
        raise


def _size(text: str) -> int:
    found = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) *(?:([kmgt])(i?))?(b?)", text.strip().lower())
    if found is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size; write it as 6GiB or 500MB")
    number, prefix, binary, unit = found.groups()
    base = 1000 if unit and not binary else 1024  # a bare 6G is 6 GiB, as for Slurm
    return int(float(number) * base ** " kmgt".index(prefix or " "))


def _function(text: str) -> Any:
    module, _, attribute = text.partition(":")
    sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot load {text!r}: {error}") from None


def _algorithms(words: list[str]) -> dict[str, Any]:
    algorithms = {}
    for word in words:
        name, _, text = word.rpartition("=")
        solver = _function(text) if ":" in text else text.lower()
        name = name or (getattr(solver, "__name__", text) if callable(solver) else solver)
        if name in algorithms:
            raise ValueError(
                f"two algorithms are named {name!r}; give them distinct names, as in "
                f"--algorithms a={text} b={text}, and their parameters by --set a.ARG=VALUE"
            )
        algorithms[name] = solver
    return algorithms


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text.capitalize() if text in ("true", "false", "none") else text)
    except (ValueError, SyntaxError):
        return text


def _axis(assignment: str) -> tuple[str, list[Any]]:
    name, _, text = assignment.partition("=")
    if not (name and all(text.split(","))):
        raise ValueError(f"--grid takes ARG=VALUE,VALUE, such as lam=1,2; got {assignment!r}")
    return name, [_value(each) for each in text.split(",")]


def _parameters(assignments: list[str]) -> dict[str, dict[str, Any]]:
    parameters: dict[str, dict[str, Any]] = {}
    for assignment in assignments:
        if not (found := re.fullmatch(r"(.+?)\.([^\W\d]\w*)=(.+)", assignment, re.DOTALL)):
            raise ValueError(
                f"--set takes NAME.ARG=VALUE, such as hbhtp.alpha=1.5; got {assignment!r}"
            )
        parameters.setdefault(found[1], {})[found[2]] = _value(found[3])
    return parameters
