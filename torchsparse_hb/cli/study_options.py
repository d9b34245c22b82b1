"""The flags that all studies share, and their conversion to a study's keyword arguments."""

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

from ..solvers.registry import SOLVERS
from ..studies.design.ensembles import MATRIX_ENSEMBLES, NONZERO_ENSEMBLES, fixed_matrix
from ..studies.design.problems import CHOICES
from ..studies.design.trials import STOPPINGS
from . import file_flags
from .inputs import read_input

DEVICE_HELP = "auto (CUDA if there is one; the default), cpu, cuda, cuda:N or mps"
LATEX_HELP = "also write the tables as LaTeX"

_CHOICE_HELP = {
    "dtype": "precision (default float32)",
    "support": "exactly k nonzeros (default), or k positions drawn with replacement",
    "matrices": "one matrix per trial for every k (default), or one per problem",
}
_MODULE_AND_FUNCTION = re.compile(r"[\w.]+:\w+")


def add_shared_flags(parser: argparse.ArgumentParser, name: str) -> None:
    add = parser.add_argument_group("problems and algorithms").add_argument
    add("--preset", choices=("paper", "quick"), help="quick takes under 2 minutes (default paper)")
    add(
        "--algorithms",
        nargs="+",
        metavar="NAME",
        help=f"{', '.join(SOLVERS)}, or MODULE:FUNCTION for your own solver(A, y, k); "
        "a=hbhtp b=hbhtp names two settings of one",
    )
    repeatable: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--set", **repeatable, metavar="NAME.ARG=VALUE", help="e.g. hbhtp.max_iter=100")
    add("--seed", type=int, help="default 0")
    add(
        "--ensemble",
        metavar="KIND",
        help=f"{', '.join(MATRIX_ENSEMBLES)} (default gaussian); MODULE:FUNCTION for your own "
        "draw(rng, m, n); or a matrix's FILE, which is read as solve reads it, with the same flags",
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
    add("--success", type=_parse_value, metavar="RULE", help="a relative error, oracle or support")
    add("--stopping", choices=STOPPINGS, help="at success or 50 iterations, or at their own end")
    add = parser.add_argument_group("where it runs").add_argument
    add("--out", metavar="DIR", help=f"folder to fill or resume (default results/{name}[-quick])")
    add(
        "--rerun",
        **repeatable,
        metavar="NAME",
        help="drop these algorithms' stored trials first; ensemble or nonzeros drops all trials",
    )
    add("--keep", **repeatable, metavar="NAME", help="keep their stored trials despite a change")
    add("--latex", action="store_true", help=LATEX_HELP)
    add("--device", help=DEVICE_HELP)
    add("--kernel", metavar="CHOICE", help="auto (default), off for tensor operations, or triton")
    add(
        "--memory-budget",
        type=_parse_size,
        metavar="SIZE",
        help="per device, such as 6GiB or 500MB (default: 85%% of a GPU's free memory)",
    )
    add("--workers", type=int, metavar="N", help="run on N local Dask workers")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    unlisted = _Unlisted(parser)
    file_flags.add_format_flags(unlisted.add_argument)
    file_flags.add_override_flags(unlisted)


class _Unlisted:
    """Adds flags to a parser, but not to its help. Few studies read a file."""

    def __init__(self, parser: argparse.ArgumentParser) -> None:
        self._parser = parser

    def add_argument(self, *names: str, **options: Any) -> None:
        options["help"] = argparse.SUPPRESS
        self._parser.add_argument(*names, **options)

    def add_argument_group(self, *title: str, **options: Any) -> "_Unlisted":
        return self


def to_keywords(flags: dict[str, Any]) -> dict[str, Any]:
    """Convert the flags that were given into the keyword arguments of a study."""
    arguments = dict(flags)
    keys = (flag.replace("-", "_") for flag in file_flags.FLAGS)
    file_options = {name: arguments.pop(name) for name in keys if name in arguments}
    for name in ("ensemble", "nonzeros"):
        if _MODULE_AND_FUNCTION.fullmatch(arguments.get(name, "")):
            arguments[name] = _import_function(arguments[name])
    ensemble = arguments.get("ensemble", "gaussian")
    is_unknown_name = isinstance(ensemble, str) and ensemble not in MATRIX_ENSEMBLES
    if is_unknown_name and (Path(ensemble).suffix or Path(ensemble).is_file()):
        # The reader expects all the flags of `solve`, with None for those that were not given.
        solve_flags = defaultdict(lambda: None, file_options, matrix=Path(ensemble))
        with file_flags.printing_reports(solve_flags):
            arguments["ensemble"] = fixed_matrix(read_input(solve_flags, "matrix").values)
    elif file_options:
        raise ValueError(f"--{min(file_options).replace('_', '-')} is only for --ensemble FILE")
    if "algorithms" in arguments:
        arguments["algorithms"] = _parse_algorithms(arguments["algorithms"])
    if "grid" in arguments:
        arguments["grid"] = dict(map(_parse_grid_axis, arguments["grid"]))
    arguments["parameters"] = _parse_parameters(arguments.pop("set", []))
    return arguments


@contextlib.contextmanager
def showing_user_tracebacks(arguments: dict[str, Any]) -> Iterator[None]:
    """Print the traceback of an error that arises in the user's own solver or ensemble."""
    given = [
        *arguments.get("algorithms", {}).values(),
        *map(arguments.get, ("ensemble", "nonzeros")),
    ]
    user_modules = {getattr(value, "__module__", None) for value in given if callable(value)}
    try:
        yield
    except (ValueError, TypeError, OSError) as error:  # `main` prints these without a traceback.
        entry = error.__traceback__
        while entry and entry.tb_frame.f_globals.get("__name__") not in user_modules:
            entry = entry.tb_next
        traceback.print_tb(entry)
        raise


def _parse_size(text: str) -> int:
    found = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) *(?:([kmgt])(i?))?(b?)", text.strip().lower())
    if found is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size; write it as 6GiB or 500MB")
    number, prefix, binary, unit = found.groups()
    base = 1000 if unit and not binary else 1024  # A bare 6G is 6 GiB, as it is for Slurm.
    exponent = "kmgt".index(prefix) + 1 if prefix else 0
    return int(float(number) * base**exponent)


def _import_function(text: str) -> Any:
    module, _, attribute = text.partition(":")
    sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot load {text!r}: {error}") from None


def _parse_algorithms(words: list[str]) -> dict[str, Any]:
    algorithms = {}
    for word in words:
        name, _, text = word.rpartition("=")
        solver = _import_function(text) if ":" in text else text.lower()
        name = name or (getattr(solver, "__name__", text) if callable(solver) else solver)
        if name in algorithms:
            raise ValueError(
                f"two algorithms are named {name!r}; give them distinct names, as in "
                f"--algorithms a={text} b={text}, and their parameters by --set a.ARG=VALUE"
            )
        algorithms[name] = solver
    return algorithms


def _parse_value(text: str) -> Any:
    try:
        return ast.literal_eval(text.capitalize() if text in ("true", "false", "none") else text)
    except (ValueError, SyntaxError):
        return text


def _parse_grid_axis(assignment: str) -> tuple[str, list[Any]]:
    name, _, text = assignment.partition("=")
    if not (name and all(text.split(","))):
        raise ValueError(f"--grid takes ARG=VALUE,VALUE, such as lam=1,2; got {assignment!r}")
    return name, [_parse_value(part) for part in text.split(",")]


def _parse_parameters(assignments: list[str]) -> dict[str, dict[str, Any]]:
    parameters: dict[str, dict[str, Any]] = {}
    for assignment in assignments:
        if not (found := re.fullmatch(r"(.+?)\.([^\W\d]\w*)=(.+)", assignment, re.DOTALL)):
            raise ValueError(
                f"--set takes NAME.ARG=VALUE, such as hbhtp.alpha=1.5; got {assignment!r}"
            )
        parameters.setdefault(found[1], {})[found[2]] = _parse_value(found[3])
    return parameters
