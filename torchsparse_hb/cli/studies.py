"""The subcommands that run the studies, and `plot`, which redraws their figures."""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from .. import studies
from ..core.tensors import checked_int
from ..studies.phase_transition import PROTOCOLS
from ..studies.selection_map import TIMINGS
from ..studies.success_rate import SCALINGS
from .study_options import LATEX_HELP, add_shared_flags, showing_user_tracebacks, to_keywords

_NOISE = "with h standard normal, y = Ax + EPS h / sqrt(m)"
_SNR = "20 log10(||Ax|| / ||noise||)"
_MAX_PRINTED_ROWS = 60
_QUICK_PRESETS: dict[str, dict[str, Any]] = {
    "phase-transition": {"n": 256, "deltas": [0.1, 0.25, 0.4, 0.55, 0.7, 0.85]},
    "success-rate": {"m": 80, "n": 160, "trials": 30},
    "selection-map": {"n": 256, "deltas": [0.1, 0.278, 0.5005, 0.723, 0.9], "trials": 3},
    "parameter-map": {"m": 80, "n": 160, "trials": 10},
    "noise-curve": {"trials": 20},
    "convergence": {"trials": 20},
    "measurements-needed": {"trials": 40},
}
_EXAMPLES = {
    "phase-transition": "--n 256 --deltas 0.25 0.5 --algorithms hbhtp sp",
    "success-rate": "--m 80 --n 160 --ks 10 20 30 40 --trials 30",
    "selection-map": "--n 256 --deltas 0.25 0.5 --trials 3",
    "parameter-map": "--m 80 --n 160 --algorithms htp --grid alpha=0.5,1,2",
    "noise-curve": "-k 5 --snr-db 20 40 --algorithms hbhtp omp",
    "convergence": "-k 20 --iterations 30 --algorithms hbhtp htp",
    "measurements-needed": "--n 128 -k 8 --algorithms hbhtp sp",
    "plot": "results/noise-curve --latex",
}


def _add_parser(commands: Any, name: str, summary: str, **options: Any) -> Any:
    return commands.add_parser(
        name,
        help=summary,
        description=summary,
        epilog=f"example:\n  torchsparse-hb {name} {_EXAMPLES[name]}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        **options,
    )


def _add_study(
    commands: Any, study: Callable[..., studies.Study], summary: str, trials_help: str
) -> Callable[..., Any]:
    """Add a study's subcommand, and return the function that adds flags for that study alone."""
    name = study.__name__.replace("_", "-")
    parser = _add_parser(
        commands, name, summary, usage="%(prog)s [options]", argument_default=argparse.SUPPRESS
    )
    parser.set_defaults(run=partial(_run, name, study))
    group = parser.add_argument_group("this study")
    group.add_argument("--trials", type=int, help=trials_help)
    add_shared_flags(parser, name)
    return group.add_argument


def _add_n_and_deltas(add: Callable[..., Any]) -> None:
    add("--n", type=int, help="signal length (default 4096)")
    add("--deltas", type=float, nargs="+", metavar="D", help="m/n (default: the paper's 25)")


def _add_m_and_n(add: Callable[..., Any], default_m: int) -> None:
    add("--m", type=int, help=f"measurements (default {default_m})")
    add("--n", type=int, help=f"signal length (default {2 * default_m})")


def add_commands(commands: Any) -> None:
    add_study = partial(_add_study, commands)
    noise_levels: dict[str, Any] = {"type": float, "nargs": "+", "metavar": "EPS"}
    add = add_study(
        studies.phase_transition,
        "the 50 percent phase-transition curves (Fig. 4)",
        "per level of k; the number of matrices if adaptive (default 10)",
    )
    _add_n_and_deltas(add)
    add(
        "--noise",
        **noise_levels,
        help=f"{_NOISE} (default: Fig. 4's on the paper's full grid, else 0)",
    )
    add("--protocol", choices=PROTOCOLS, help="adaptive needs far fewer trials (default paper)")
    add("--precision", type=float, help="half-width at which adaptive stops (default 0.01)")

    add = add_study(
        studies.success_rate,
        "success rate, iterations and time against k (Figs. 1 to 3)",
        "per level of k (default 100)",
    )
    _add_m_and_n(add, 400)
    add("--ks", type=int, nargs="+", metavar="K", help="sparsity levels (default 1, 5, ..., 297)")
    add("--noise", **noise_levels, help=f"{_NOISE}, or + EPS h if raw (default 0 0.008)")
    add(
        "--scalings",
        nargs="+",
        choices=SCALINGS,
        help="entries of variance 1 or 1/m (default both)",
    )
    add("--timed-up-to", type=int, metavar="K", help="largest k to time; 0 for none (default m/5)")

    add = add_study(
        studies.selection_map,
        "the fastest reliable algorithm (Figs. 5 to 7)",
        "per cell (default 10)",
    )
    _add_n_and_deltas(add)
    add("--timing", choices=TIMINGS, help="one problem at a time (default), or batched")

    add = add_study(
        studies.parameter_map, "success over a grid of parameters", "per cell (default 20)"
    )
    _add_m_and_n(add, 400)
    add("-k", "--k", type=int, help="sparsity (default 0.45 m for hbhtp, 0.22 m for hbht)")
    add("--alphas", type=float, nargs="+", metavar="A", help="default 0.2, 0.4, ..., 3")
    add("--betas", type=float, nargs="+", metavar="B", help="default 0, 0.1, ..., 1")
    add("--grid", nargs="+", action="extend", metavar="ARG=V,V", help="others, as lam=1,2 eps=0.1")
    add("--noise", type=float, metavar="EPS", help=f"{_NOISE} (default 0)")

    add = add_study(studies.noise_curve, "the error against the noise", "per level (default 100)")
    _add_m_and_n(add, 100)
    add("-k", "--k", type=int, help="sparsity (default 10)")
    add("--snr-db", type=float, nargs="+", metavar="DB", help=f"{_SNR} (default 10, 20, ..., 60)")

    add = add_study(studies.convergence, "the error of each iterate", "per algorithm (default 100)")
    _add_m_and_n(add, 100)
    add("-k", "--k", type=int, help="sparsity (default 10)")
    add("--snr-db", type=float, metavar="DB", help=f"{_SNR} (default: no noise)")
    add("--iterations", type=int, help="the most to record (default 50)")

    add = add_study(
        studies.measurements_needed,
        "the fewest measurements that each algorithm needs",
        "the most for each m (default 100)",
    )
    add("--n", type=int, help="signal length (default 256)")
    add("-k", "--k", type=int, help="sparsity (default 16)")
    add("--snr-db", type=float, metavar="DB", help=f"{_SNR} (default: no noise)")
    add("--rate", type=float, help="the share of trials that must succeed (default 0.9)")

    plot = _add_parser(commands, "plot", "redraw a study's figures from its tables")
    plot.add_argument("folder", metavar="DIR", help="the study's --out folder")
    plot.add_argument("--latex", action="store_true", help=LATEX_HELP)
    plot.set_defaults(run=_plot)


def _run(name: str, function: Callable[..., studies.Study], arguments: dict[str, Any]) -> int:
    is_quick = arguments.pop("preset", "paper") == "quick"
    latex = arguments.pop("latex", False)
    arguments = to_keywords(arguments)
    if is_quick:
        arguments = _quick_preset(name, arguments) | arguments
    arguments.setdefault("out", str(Path("results") / (f"{name}-quick" if is_quick else name)))
    with showing_user_tracebacks(arguments):
        study = function(**arguments)
    if latex:
        study.save_latex(arguments["out"])
    table = next(iter(study.tables.values()))
    print(table if len(table) <= _MAX_PRINTED_ROWS else repr(table))
    print(f"Tables and figures are in {arguments['out']}")
    return 0


def _quick_preset(name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    preset = dict(_QUICK_PRESETS[name])
    if shape := getattr(arguments.get("ensemble"), "shape", None):  # A fixed matrix limits sizes.
        m, n = shape
        deltas = [delta for delta in preset.get("deltas", ()) if delta * n <= m]
        sizes = {"m": min(m, n), "n": n, "deltas": deltas or None}
        preset = {key: sizes.get(key, value) for key, value in preset.items()}
    if name == "success-rate":
        preset |= _quick_ks_and_noise((preset | arguments)["m"])
    return preset


def _quick_ks_and_noise(m: int) -> dict[str, Any]:
    """Return fewer levels of k, and noise that is as far from ruining a recovery as the paper's."""
    noise = 0.008 * math.sqrt(checked_int(m, "m", 1) / 400)
    ks = range(1, max(2, 3 * m // 4), max(1, m // 20))
    return {"ks": list(ks), "noise": [0, float(f"{noise:.2g}")]}


def _plot(arguments: dict[str, Any]) -> int:
    folder = arguments["folder"]
    study = studies.load(folder)
    tables = study.save_latex(folder) if arguments["latex"] else []
    print(*study.save_figures(folder), *tables, sep="\n")
    return 0
