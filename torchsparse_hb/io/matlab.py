"""Reading a matrix from a MATLAB file. The field A of a struct Problem is named Problem.A."""

import math
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .lines import check_size

_NUMERIC = re.compile(r"double|single|logical|sparse|u?int(8|16|32|64)")
_HEADER_BYTES = 512
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MAX_COMPRESSION = 1100  # Deflate reaches a ratio of 1,032.


def read_mat(path: Path, choose: Callable[[Collection[str]], str]) -> Any:
    with open(path, "rb") as file:
        start = file.read(_HEADER_BYTES + len(_HDF5_SIGNATURE))
    if start.startswith((b"\x89HDF", b"# Created")):
        raise ValueError("it is in one of Octave's own formats; save it with save -v7")
    # Early releases wrote "MATLAB 7.0" before the same HDF5.
    if start.startswith(b"MATLAB 7.3") or start.endswith(_HDF5_SIGNATURE):
        return _read_hdf5(path, choose)

    variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}
    kinds = {name: kind for name, (_, kind) in variables.items()}
    fields: dict[str, Any] = {}
    for name, (shape, kind) in variables.items():
        if kind == "struct" and shape == (1, 1):  # Only loading a struct shows its fields.
            fields |= _fields(name, scipy.io.loadmat(path, variable_names=[name])[name])
            del kinds[name]
    for name, value in fields.items():
        kinds[name] = "double" if value.dtype.kind in "biufc" else "cell or text"
    chosen = _choose_numeric(kinds, choose)
    if chosen in fields:
        return fields[chosen]
    shape, kind = variables[chosen]
    n_entries = math.prod(map(int, shape))
    # A logical matrix is sparse if its file is smaller than compression could have made it.
    is_too_small_for_dense = n_entries > _MAX_COMPRESSION * path.stat().st_size
    if kind == "sparse" or (kind == "logical" and is_too_small_for_dense):
        check_size(8 * sum(shape))
    else:
        check_size(n_entries if kind == "logical" else 8 * n_entries)
    return scipy.io.loadmat(path, variable_names=[chosen])[chosen]


def _fields(name: str, value: Any) -> dict[str, Any]:
    """Return what a struct and the structs within it hold, by their dotted names."""
    if not value.dtype.names or value.size != 1:
        return {name: value}
    inner = (_fields(f"{name}.{key}", value[key].item()) for key in value.dtype.names)
    return {key: item for fields in inner for key, item in fields.items()}


def _choose_numeric(kinds: dict[str, str], choose: Callable[[Collection[str]], str]) -> str:
    """Choose by name first, so that a cell named A is refused and not passed over."""
    is_offered = re.compile(r"(.*\.)?[Ay]").fullmatch
    names = [n for n, k in kinds.items() if _NUMERIC.fullmatch(k) or k == "cell" or is_offered(n)]
    chosen = choose(names)
    if not _NUMERIC.fullmatch(kinds[chosen]):
        raise ValueError(f"{chosen} is a {kinds[chosen]} array; save the matrix that it holds")
    return chosen


def _read_hdf5(path: Path, choose: Callable[[Collection[str]], str]) -> Any:
    """Read a variable of a v7.3 file."""
    import h5py

    def load(dataset: Any) -> np.ndarray:
        check_size(2 * math.prod(dataset.shape) * dataset.dtype.itemsize)
        stored = dataset[()]
        return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored

    items: dict[str, Any] = {}
    kinds: dict[str, str] = {}

    def visit(key: str, item: Any) -> None:
        """Record an item that is stored in this file. Links to other files are never visited."""
        if key.startswith("#") or (
            isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        ):
            return
        name = key.replace("/", ".")
        items[name] = item
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if kind not in ("", "struct"):
            kinds[name] = "void" if item.attrs.get("MATLAB_empty", 0) else kind

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        name = _choose_numeric(kinds, choose)
        if isinstance(items[name], h5py.Dataset):
            return load(items[name]).T  # MATLAB stores arrays in column-major order.
        indptr = load(items[f"{name}.jc"]).astype(np.int64)
        shape = (int(items[name].attrs["MATLAB_sparse"]), len(indptr) - 1)
        if "data" not in items[name]:
            return scipy.sparse.csc_array(shape)
        indices = load(items[f"{name}.ir"]).astype(np.int64)
        return scipy.sparse.csc_array((load(items[f"{name}.data"]), indices, indptr), shape)
