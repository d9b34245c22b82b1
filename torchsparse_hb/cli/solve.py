"""The `solve` subcommand: files in, a file out."""

import sys
import warnings
from pathlib import Path
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from ..core.devices import resolve_device, storable
from ..core.memory import require_memory
from ..core.tensors import as_tensor, working_dtype
from ..io.arrays import OUTPUT_SUFFIXES, read_array, write_array
from ..io.delimited import TextHints
from ..io.tables import Table
from ..operators import as_operator
from ..solvers.api import FINDS_K, SOLVERS
from ..solvers.result import NumericalWarning, Result, Status
from .studies import DEVICE_HELP

_LISTED = 20


def add_command(commands: Any) -> None:
    parser = commands.add_parser(
        "solve",
        help="find a sparse x from A and y in files",
        description="Find a sparse x with A x close to y. Reads .npy, .npz, .mat, .pt, Matrix "
        "Market (.mtx) and delimited text. Exits with 1 if a problem failed numerically, and with "
        "2 on bad input.",
    )
    parser.set_defaults(run=_run)
    add = parser.add_argument
    add("--matrix", type=Path, required=True, metavar="FILE", help="A, of size m x n")
    add("--measurements", type=Path, required=True, metavar="FILE", help="y: one vector or several")
    add("-k", type=int, help="number of nonzeros; recover and stepwise can find it")
    add("--out", type=Path, metavar="FILE", help="x, as .npy, .mat or .csv (default: print it)")
    add("--algorithm", choices=tuple(SOLVERS), default="recover", help="default recover")
    add("--noise-level", type=float, metavar="SIGMA", help="per measurement, if known (recover)")
    add("--device", default="auto", help=DEVICE_HELP)
    add = parser.add_argument_group("only for files that could be read in two ways").add_argument
    add("--matrix-name", metavar="NAME", help="the variable in a .mat, .npz or .pt (default A)")
    add("--measurements-name", metavar="NAME", help="likewise (default y)")
    add("--problems", choices=("rows", "columns"), help="how a square y holds its vectors")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--first-row", choices=("header", "data"), help="what a row 0, 1, 2, ... is")
    add("--first-column", choices=("index", "data"), help="what a column 0, 1, 2, ... is")


def _run(arguments: dict[str, Any]) -> int:
    device, out = resolve_device(arguments["device"]), arguments["out"]
    options = {} if arguments["noise_level"] is None else {"noise_level": arguments["noise_level"]}
    if arguments["algorithm"] not in FINDS_K and arguments["k"] is None:
        raise ValueError(f"{arguments['algorithm']} needs -k; recover and stepwise find it")
    if arguments["algorithm"] != "recover" and options:
        raise ValueError(f"{arguments['algorithm']} takes no --noise-level; recover does")
    if out is not None:
        _check_output(out, [arguments["matrix"], arguments["measurements"]])
    A = _read(arguments, "matrix", "A", None)
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"{arguments['matrix']} has shape {tuple(A.shape)}; A must be m x n")
    y, in_columns = _as_rows(
        _read(arguments, "measurements", "y", A.shape[0]), A.shape[0], arguments
    )
    require_memory(16 * A.shape[1] * (y.numel() // A.shape[0]), "x", "solve fewer problems at once")
    A, placed = _on_device(A, y, device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # the report says it
        result = SOLVERS[arguments["algorithm"]](A, placed, arguments["k"], **options)
    _report(result, y, with_values=out is None)
    if out is not None:
        x = result.x.cpu().numpy()
        write_array(out, x.T if in_columns else x)
        print(f"wrote {out}")
    return int(result.failed.any())


def _on_device(A: Any, y: Tensor, device: torch.device) -> tuple[Any, Tensor]:
    """A and y in the precision of the solve. Text is read as double, which Apple GPUs lack."""
    operator = as_operator(A)
    wanted = working_dtype([operator.dtype, y.dtype], operator.is_complex or y.is_complex())
    dtype = storable(wanted, device)
    if dtype != wanted:
        print(f"{device} has no double precision, so this is solved in single", file=sys.stderr)
    if not scipy.sparse.issparse(A):
        return as_tensor(A, "A").to(dtype).to(device), y.to(dtype).to(device)
    if device.type == "mps":
        raise ValueError("torch has no sparse products for Apple GPUs: use --device cpu")
    return A, y.to(dtype).to(device)


def _check_output(out: Path, inputs: list[Path]) -> None:
    if out.suffix.lower() not in OUTPUT_SUFFIXES:
        raise ValueError(f"--out must end in {', '.join(OUTPUT_SUFFIXES)}; got {out}")
    if out.is_dir() or not out.parent.is_dir():
        raise ValueError(f"cannot write {out}: it must name a file in a folder that exists")
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise ValueError(f"{out} is one of the inputs; choose another --out")


def _read(arguments: dict[str, Any], role: str, usual_name: str, length: int | None) -> Any:
    path = arguments[role]
    hints = TextHints(
        decimal=arguments["decimal"],
        first_row=arguments["first_row"],
        first_column=arguments["first_column"],
        length=length,
        tell=lambda note: print(f"{path}: {note}", file=sys.stderr),
    )
    return read_array(path, arguments[f"{role}_name"], usual_name, hints)


def _as_rows(values: Any, m: int, arguments: dict[str, Any]) -> tuple[Tensor, bool]:
    """y with one problem per row, and whether the file had one per column."""
    path, layout = arguments["measurements"], arguments["problems"]
    if values.ndim == 2:
        require_memory(16 * values.shape[0] * values.shape[1], str(path), "split it")
    y = as_tensor(values.toarray() if scipy.sparse.issparse(values) else values, "y").to_dense()
    if y.ndim > 2 or m not in (y.shape or (1,)) or y.numel() == 0:
        raise ValueError(
            f"{path} has shape {tuple(y.shape)}, but {arguments['matrix']} has {m} rows; "
            f"y must be {m} numbers, or a table with {m} in each row or column"
        )
    if y.numel() == m:
        return y.reshape(m), False
    if y.shape[0] == y.shape[1] and layout is None:
        raise ValueError(f"{path} is square; pass --problems rows or --problems columns")
    in_columns = layout == "columns" if y.shape[0] == y.shape[1] else y.shape[0] == m
    return (y.T if in_columns else y), in_columns


def _report(result: Result, y: Tensor, with_values: bool) -> None:
    x = torch.atleast_2d(result.x).cpu()
    sizes = torch.atleast_2d(y).abs().double().norm(dim=1).tolist()
    status, failed = result.status.reshape(-1).tolist(), result.failed.reshape(-1).tolist()
    residuals = result.residual_norm.reshape(-1).tolist()
    shown = sorted(range(len(x)), key=lambda i: not failed[i])[:_LISTED]
    print(
        Table(
            {
                "problem": i,
                "status": Status(status[i]).name.lower(),
                "nonzeros": int((x[i].abs() > 0).sum()),
                "residual": residuals[i],
                "relative": residuals[i] / sizes[i] if sizes[i] else 0.0,
            }
            for i in sorted(shown)
        )
    )
    if len(x) > _LISTED:
        print(f"... {len(x)} problems in all, of which {sum(failed)} failed")
    if with_values:
        for i, j in (x.abs() > 0).nonzero().tolist():
            print(f"x[{f'{i}, ' * (len(x) > 1)}{j}] = {x[i, j].item():.8g}")
