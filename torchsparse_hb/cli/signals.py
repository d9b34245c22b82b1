"""For `solve --basis`: the sampling, measurements and basis of an image or signal, from files."""

import math
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ..operators import DCT, Coils, Convolution, KSpace, Operator, Pixels, Wavelet
from ..priors import Patches
from .accounts import Arguments
from .inputs import as_rows, read_dense
from .tables import read_equations

ROLES = ("kspace_mask", "pixel_mask", "kernel")


class Scan(NamedTuple):
    sampling: Any
    y: Tensor
    basis: Any
    shape: tuple[int, ...]


def add_arguments(parser: Any) -> None:
    add = parser.add_argument_group(
        "images and signals",
        "With --basis, x is the signal, and one of these can replace --matrix.",
    ).add_argument
    file: dict[str, Any] = {"type": Path, "metavar": "FILE"}
    add("--basis", metavar="NAME", help="patches, dct, or a wavelet (default db4)")
    add("--kspace-mask", **file, help="not 0 where centred k-space was measured")
    add("--pixel-mask", **file, help="not 0 where a sample is known")
    add("--kernel", **file, help="the blur's point spread function")
    add("--coils", **file, help="sensitivities, one map after another, for --kspace-mask")
    add("--shape", type=int, nargs="+", metavar="SIDE", help="the signal's, for --matrix")


def read_scan(arguments: Arguments) -> Scan:
    if arguments["coils"] and not arguments["kspace_mask"]:
        raise ValueError("--coils needs --kspace-mask")
    if arguments["matrix"]:
        equations = read_equations(arguments)
        sampling, y = equations.A.values, equations.y
        n, shape = sampling.shape[1], tuple(arguments["shape"] or sampling.shape[1:])
        if math.prod(shape) != n:
            raise ValueError(f"--shape gives {math.prod(shape)} samples, but A has {n} columns")
    elif arguments["kernel"]:
        y = read_dense(arguments, "measurements").squeeze()
        kernel = read_dense(arguments, "kernel")
        kernel = kernel if kernel.ndim == y.ndim else kernel.squeeze()
        shape = tuple(arguments["shape"] or y.shape[-kernel.ndim :])
        sampling = Convolution(shape, kernel)
        y = sampling._flat_measurements(y)
    else:
        sampling, y, shape = _read_masked(arguments)
    name = (arguments["basis"] or "db4").lower()
    named: dict[str, Any] = {"dct": DCT, "patches": Patches}
    return Scan(sampling, y, named[name](shape) if name in named else Wavelet(shape, name), shape)


def _read_masked(arguments: Arguments) -> tuple[Operator, Tensor, tuple[int, ...]]:
    role = "kspace_mask" if arguments["kspace_mask"] else "pixel_mask"
    mask = read_dense(arguments, role).squeeze()
    sampling: Operator = KSpace(mask) if role == "kspace_mask" else Pixels(mask)
    y, shape = read_dense(arguments, "measurements"), tuple(mask.shape)

    def signal_last(stack: Tensor) -> Tensor:
        """MATLAB's users put coils and frames last."""
        stack = stack.squeeze()
        leads = stack.shape[: mask.ndim] == shape != stack.shape[-mask.ndim :]
        return stack.movedim(-1, 0) if leads and stack.ndim == mask.ndim + 1 else stack

    if arguments["coils"]:
        sampling = Coils(signal_last(read_dense(arguments, "coils")), sampling)
    m, whole = sampling.shape[0], signal_last(y)
    if whole.shape[-mask.ndim :] == shape:  # a grid, even if its rows happen to be m long
        y = whole[..., mask != 0]
    y = sampling._flat_measurements(y)
    if y.shape[-1:] == (m,):
        return sampling, y, shape
    return (
        sampling,
        as_rows(y, m, f"the mask, of shape {shape}, gives {m} samples", arguments)[0],
        shape,
    )
