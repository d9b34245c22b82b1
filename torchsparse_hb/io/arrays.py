"""Arrays in and out of files, by extension. Sizes are checked before anything is loaded."""

import contextlib
import csv
import math
import pickle
import zipfile
from collections.abc import Callable, Collection, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse
import torch

from ..core.memory import require_memory
from .account import Account
from .atomic import atomic_write
from .cells import BYTES_PER_CHARACTER, Row, TextHints
from .columns import Labelled
from .delimited import read_delimited
from .lines import Lines, read_lines, table_lines
from .matlab import read_variable
from .workbook import Grid, numbers_in_sheet, read_sheet

OUTPUT_SUFFIXES = (".npy", ".mat", ".csv")
_MATLAB_NON_NUMERIC = {"char", "cell", "struct", "object", "function", "opaque", "unknown"}
_WORKBOOKS = (".xlsx", ".xlsm")
_MATLAB_HEADER, _HDF5 = 512, b"\x89HDF\r\n\x1a\n"  # bytes, and the signature that follows them
_BEST_COMPRESSION = 1100  # deflate reaches 1,032
# Memory, in bytes: for a number; for an entry, and for a row or column, of a sparse matrix in all
# its forms; and for a byte of a workbook.
_DOUBLE, _BYTES_PER_ENTRY, _BYTES_PER_LINE, _BYTES_PER_XML_BYTE = 8, 32, 64, 10
_BYTES_IN_BULK = 6  # for each character of text: itself, its line and its number
_PICKLED = "holds pickled objects, which are never loaded"
_UNREAD = {".xls", ".ods", ".pkl", ".pickle", ".h5", ".hdf5", ".json", ".parquet"}


class _Refusal(ValueError):
    """A message that already names the file and the cause."""


def read_words(
    path: Path, count: int, hints: TextHints, split: Callable[[Lines], list[Row]]
) -> Grid | None:
    """The cells of a text file, or of a sheet with `count` words; None for other files."""
    suffix = _suffix(path)
    if suffix in _WORKBOOKS:
        return _read_grid(path, None, hints, count)
    if suffix in _SINGLES or suffix in _CONTAINERS:
        return None
    _check_size(path, BYTES_PER_CHARACTER * path.stat().st_size)
    account = Account(hints, len(texts := read_lines(path)))
    with _about(path):
        rows = split(table_lines(enumerate(texts, 1), account))
    return Grid(rows, [*range(1, max((len(row.cells) for row in rows), default=0) + 1)], account)


def _suffix(path: Path) -> str:
    if not path.is_file():
        raise ValueError(f"{path}: no such file")
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    suffix = ".mtx" if path.name.lower().endswith(".mtx.gz") else path.suffix.lower()
    if suffix in _UNREAD:
        raise ValueError(f"{path}: {suffix} files are not read; save it as .csv, .npy or .mat")
    return suffix


def read_labelled(path: Path, name: str | None, hints: TextHints) -> Labelled:
    """A dense or sparse array. In a file with several, `name` picks one, or else its role."""
    suffix = _suffix(path)
    if suffix in _WORKBOOKS:
        with _about(path):
            return numbers_in_sheet(_read_grid(path, name, hints))
    if name is not None and suffix not in _CONTAINERS:
        raise ValueError(f"{path} holds one unnamed array, so there is no {name!r} to choose")
    if suffix not in _CONTAINERS and suffix not in _SINGLES:
        _check_size(path, _BYTES_IN_BULK * path.stat().st_size)
        texts = read_lines(path)
        with _about(path):
            return read_delimited(texts, hints, partial(_check_size, path))
    with _explained(path, suffix):
        single = _SINGLES.get(suffix)
        array = single(path) if single else _CONTAINERS[suffix](path, name, hints.role)
    if not isinstance(array, torch.Tensor) and array.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds {array.dtype}, not numbers")
    return Labelled(array, Account(hints))


@contextlib.contextmanager
def _explained(path: Path, suffix: str) -> Iterator[None]:
    try:
        yield
    except _Refusal:
        raise
    except ImportError as error:
        raise _Refusal(f"reading {path} needs {error.name}: pip install {error.name}") from None
    except Exception as error:  # the parsers raise a dozen types for a damaged file
        raise _Refusal(f"{path} is not a readable {suffix} file: {error}") from None


@contextlib.contextmanager
def _about(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, csv.Error) as error:
        raise error if isinstance(error, _Refusal) else _Refusal(f"{path}, {error}") from None


def _read_grid(path: Path, name: str | None, hints: TextHints, words: int | None = None) -> Grid:
    pick = partial(_choose, path, name=name, usual_name=hints.role)
    with _explained(path, path.suffix.lower()), _about(path):
        _check_size(path, _BYTES_PER_XML_BYTE * _unpacked_size(path))
        return read_sheet(path, pick, partial(_check_size, path), hints, words)


def _unpacked_size(path: Path) -> int:
    with zipfile.ZipFile(path) as archive:
        return sum(entry.file_size for entry in archive.infolist())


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
    flag = {"A": "--matrix-name", "y": "--measurements-name"}.get(usual_name)
    listed = ", ".join(names) or "none at all"
    offer = f"choose one of {listed} with {flag}" if flag and names else f"it has {listed}"
    raise _Refusal(f"{path} has no array named {wanted!r}; {offer}")


def _read_npy(path: Path, member: IO[bytes] | None = None) -> np.ndarray:
    formats = np.lib.format
    with member or open(path, "rb") as file:
        first_version = formats.read_magic(file) == (1, 0)
        header = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
        shape, _, dtype = header(file)
        if dtype.hasobject:
            raise _Refusal(f"{path} {_PICKLED}; save plain numbers")
        _check_size(path, math.prod(shape) * dtype.itemsize)
        file.seek(0)
        return formats.read_array(file, allow_pickle=False)


def _read_npz(path: Path, name: str | None, usual_name: str) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = [each.removesuffix(".npy") for each in archive.namelist() if each.endswith(".npy")]
        if not {"format", "shape", "data"} <= set(names):
            return _read_npy(path, archive.open(f"{_choose(path, names, name, usual_name)}.npy"))
        for each in names:  # a SciPy sparse matrix: check every part, then let SciPy build it
            _read_npy(path, archive.open(f"{each}.npy"))
    return _checked_sparse(path, scipy.sparse.load_npz(path))


def _checked_sparse(path: Path, matrix: Any) -> Any:
    if scipy.sparse.issparse(matrix):
        _check_size(path, _BYTES_PER_LINE * sum(matrix.shape))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    return matrix


def _read_mat(path: Path, name: str | None, usual_name: str) -> Any:
    with open(path, "rb") as file:
        start = file.read(_MATLAB_HEADER + len(_HDF5))
    if start.startswith((b"\x89HDF", b"# Created")):
        raise _Refusal(f"{path} is in one of Octave's own formats; save it with save -v7")
    pick = partial(_choose, path, name=name, usual_name=usual_name)
    # Early releases wrote "MATLAB 7.0" before the same HDF5.
    if start.startswith(b"MATLAB 7.3") or start.endswith(_HDF5):
        return _checked_sparse(path, read_variable(path, pick, partial(_check_size, path)))
    listed = {n: (shape, kind) for n, shape, kind in scipy.io.whosmat(path)}
    chosen = pick([n for n, (_, kind) in listed.items() if kind not in _MATLAB_NON_NUMERIC])
    shape, kind = listed[chosen]
    entries = math.prod(map(int, shape))
    # A logical matrix is sparse if it is smaller than compression could have made it.
    is_too_small = entries > _BEST_COMPRESSION * path.stat().st_size
    sparse = kind == "sparse" or (kind == "logical" and is_too_small)
    itemsize = 1 if kind == "logical" else _DOUBLE
    _check_size(path, _DOUBLE * sum(shape) if sparse else entries * itemsize)
    return _checked_sparse(path, scipy.io.loadmat(path, variable_names=[chosen])[chosen])


def _read_pt(path: Path, name: str | None, usual_name: str) -> torch.Tensor:
    if not zipfile.is_zipfile(path):
        raise _Refusal(f"{path} is damaged or in torch's old format; save it again with torch.save")
    _check_size(path, _unpacked_size(path))
    with zipfile.ZipFile(path) as archive:
        pickles = [entry for entry in archive.namelist() if entry.endswith("data.pkl")]
        if pickles and (start := archive.open(pickles[0]).read(2)) in (b"\x80\x04", b"\x80\x05"):
            cause = f"{path} was saved with pickle protocol {start[1]}, which is not safe to load"
            raise _Refusal(f"{cause}; save it again with torch.save, leaving out pickle_protocol")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise _Refusal(f"{path} {_PICKLED}; save a tensor or a dict of them") from None
    entries = content if isinstance(content, dict) else {name or usual_name: content}
    tensors = {str(key): value for key, value in entries.items() if torch.is_tensor(value)}
    tensor = tensors[_choose(path, tensors, name, usual_name)].detach()
    dense, size = tensor.layout == torch.strided, tensor.numel() * tensor.element_size()
    _check_size(path, size if dense else _BYTES_PER_LINE * sum(tensor.shape))
    return tensor


def _read_matrix_market(path: Path) -> Any:
    rows, columns, entries, layout, _, _ = scipy.io.mminfo(path)
    _check_size(path, _DOUBLE * rows * columns if layout == "array" else _BYTES_PER_ENTRY * entries)
    return _checked_sparse(path, scipy.io.mmread(path))


_SINGLES = {".npy": _read_npy, ".mtx": _read_matrix_market, ".mm": _read_matrix_market}
_CONTAINERS = {".npz": _read_npz, ".mat": _read_mat, ".pt": _read_pt, ".pth": _read_pt}


def write_array(path: Path, x: np.ndarray) -> None:
    """Write `x` atomically. In .mat, where it is named x, and in .csv, a vector is a column."""
    with atomic_write(path) as file:
        if path.suffix.lower() == ".npy":
            np.save(file, x, allow_pickle=False)
        elif path.suffix.lower() == ".mat":
            scipy.io.savemat(file, {"x": x}, oned_as="column")
        else:
            for row in x.reshape(len(x), -1).tolist():
                texts = (f"{v.real!r}{v.imag:+}j" if x.dtype.kind == "c" else repr(v) for v in row)
                file.write(",".join(texts).encode() + b"\n")
