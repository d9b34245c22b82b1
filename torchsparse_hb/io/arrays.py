"""Arrays in and out of files, by extension. Sizes are checked before anything is loaded."""

import math
import pickle
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse
import torch

from ..core.memory import require_memory
from .atomic import atomic_write
from .delimited import TextHints, read_delimited

OUTPUT_SUFFIXES = (".npy", ".mat", ".csv")
_MATLAB_NON_NUMERIC = {"char", "cell", "struct", "object", "function", "opaque", "unknown"}
_UNREAD = {".xlsx", ".xls", ".ods", ".pkl", ".pickle", ".h5", ".hdf5", ".json", ".parquet"}


class _Refusal(ValueError):
    """A message that already names the file and the cause."""


def read_array(path: Path, name: str | None, usual_name: str, hints: TextHints) -> Any:
    """A dense or sparse array. In a file with several, `name` picks one, or else `usual_name`."""
    if not path.is_file():
        raise ValueError(f"{path}: no such file")
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    suffix = ".mtx" if path.name.lower().endswith(".mtx.gz") else path.suffix.lower()
    if suffix in _UNREAD:
        raise ValueError(f"{path}: {suffix} files are not read; save it as .csv, .npy or .mat")
    containers = {".npz": _read_npz, ".mat": _read_mat, ".pt": _read_pt, ".pth": _read_pt}
    singles = {".npy": _read_npy, ".mtx": _read_matrix_market, ".mm": _read_matrix_market}
    if name is not None and suffix not in containers:
        raise ValueError(f"{path} holds one unnamed array, so there is no {name!r} to choose")
    if suffix not in containers and suffix not in singles:
        _check_size(path, 40 * path.stat().st_size)  # each cell is a Python string on the way
        return read_delimited(path, hints)
    try:
        array = (
            singles[suffix](path)
            if suffix in singles
            else containers[suffix](path, name, usual_name)
        )
    except _Refusal:
        raise
    except Exception as error:  # the parsers raise a dozen types for a damaged file
        raise ValueError(f"{path} is not a readable {suffix} file: {error}") from None
    if not isinstance(array, torch.Tensor) and array.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds {array.dtype}, not numbers")
    return array


def _check_size(path: Path, size: float) -> None:
    try:
        require_memory(size, f"reading {path}", "the file is too large or its header is damaged")
    except ValueError as error:
        raise _Refusal(error) from None


def _choose(path: Path, names: Collection[str], name: str | None, usual_name: str) -> str:
    if name is None and len(names) == 1:
        return next(iter(names))
    if (wanted := name or usual_name) in names:
        return wanted
    flag = "--matrix-name" if usual_name == "A" else "--measurements-name"
    offer = f"choose one of {', '.join(names)} with {flag}" if names else "it has none at all"
    raise _Refusal(f"{path} has no numeric array named {wanted!r}; {offer}")


def _load_npy(path: Path, file: IO[bytes]) -> np.ndarray:
    formats = np.lib.format
    first_version = formats.read_magic(file) == (1, 0)
    header = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise _Refusal(f"{path} holds pickled objects, which are never loaded; save plain numbers")
    _check_size(path, math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def _read_npy(path: Path) -> np.ndarray:
    with open(path, "rb") as file:
        return _load_npy(path, file)


def _read_npz(path: Path, name: str | None, usual_name: str) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = [entry[:-4] for entry in archive.namelist() if entry.endswith(".npy")]

        def member(name: str) -> np.ndarray:
            with archive.open(f"{name}.npy") as file:
                return _load_npy(path, file)

        if not {"format", "shape", "data"} <= set(names):
            return member(_choose(path, names, name, usual_name))
        for each in names:  # a SciPy sparse matrix: check every part, then let SciPy build it
            member(each)
    return _checked_sparse(path, scipy.sparse.load_npz(path))


def _checked_sparse(path: Path, matrix: Any) -> Any:
    if scipy.sparse.issparse(matrix):
        _check_size(path, 64 * sum(matrix.shape))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    return matrix


def _read_mat(path: Path, name: str | None, usual_name: str) -> Any:
    with open(path, "rb") as file:
        if file.read(10).startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created")):
            raise _Refusal(
                f"{path} is a MATLAB v7.3 or Octave text file; save it again with "
                "save('file.mat', '-v7')"
            )
    listed = {n: (shape, kind) for n, shape, kind in scipy.io.whosmat(path)}
    numeric = [n for n, (_, kind) in listed.items() if kind not in _MATLAB_NON_NUMERIC]
    chosen = _choose(path, numeric, name, usual_name)
    shape, kind = listed[chosen]
    _check_size(path, 8 * (sum(shape) if kind == "sparse" else math.prod(map(int, shape))))
    return _checked_sparse(path, scipy.io.loadmat(path, variable_names=[chosen])[chosen])


def _read_pt(path: Path, name: str | None, usual_name: str) -> torch.Tensor:
    if not zipfile.is_zipfile(path):
        raise _Refusal(f"{path} is damaged or in torch's old format; save it again with torch.save")
    with zipfile.ZipFile(path) as archive:
        _check_size(path, sum(entry.file_size for entry in archive.infolist()))
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise _Refusal(
            f"{path} holds pickled objects, which are never loaded; save a tensor or a dict of them"
        ) from None
    entries = content if isinstance(content, dict) else {name or usual_name: content}
    tensors = {str(key): value for key, value in entries.items() if torch.is_tensor(value)}
    tensor = tensors[_choose(path, tensors, name, usual_name)].detach()
    dense = tensor.layout == torch.strided
    _check_size(path, tensor.numel() * tensor.element_size() if dense else 64 * sum(tensor.shape))
    return tensor


def _read_matrix_market(path: Path) -> Any:
    rows, columns, entries, layout, _, _ = scipy.io.mminfo(path)
    _check_size(path, 8 * rows * columns if layout == "array" else 32 * entries)
    return _checked_sparse(path, scipy.io.mmread(path))


def write_array(path: Path, x: np.ndarray) -> None:
    """Write `x` atomically. In .mat, where it is named x, and in .csv, a vector is a column."""
    with atomic_write(path) as file:
        if path.suffix.lower() == ".npy":
            np.save(file, x, allow_pickle=False)
        elif path.suffix.lower() == ".mat":
            scipy.io.savemat(file, {"x": x}, oned_as="column")
        else:
            for row in x.reshape(len(x), -1).tolist():
                file.write(",".join(map(_number_text, row)).encode() + b"\n")


def _number_text(value: complex) -> str:
    return f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else repr(value)
