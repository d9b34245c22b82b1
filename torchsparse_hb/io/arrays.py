"""Reading and writing arrays by file extension. Sizes are checked before anything is loaded."""

import contextlib
import csv
import math
import pickle
import re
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
from .atomic import atomic_write
from .cells import BYTES_PER_CHARACTER, Row, TextHints
from .columns import LabelledArray
from .delimited import read_delimited
from .lines import NumberedLines, read_lines, table_lines
from .report import ParseReport
from .workbook import Grid, parse_sheet, read_sheet

OUTPUT_SUFFIXES = (".npy", ".mat", ".csv")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_REFUSED_SUFFIXES = {".xls", ".ods", ".pkl", ".pickle", ".h5", ".hdf5", ".json", ".parquet"}
_HOLDS_PICKLES = "holds pickled objects, which are never loaded"

_MATLAB_NON_NUMERIC = {"char", "cell", "struct", "object", "function", "opaque", "unknown"}
_MATLAB_NUMERIC = re.compile(r"double|single|logical|u?int(8|16|32|64)")
_MATLAB_HEADER_BYTES = 512
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MAX_COMPRESSION = 1100  # Deflate reaches a ratio of 1,032.

_BYTES_PER_DOUBLE = 8
_BYTES_PER_SPARSE_ENTRY = 32  # This and the next cover all the forms that a sparse matrix takes.
_BYTES_PER_SPARSE_ROW_OR_COLUMN = 64
_BYTES_PER_XML_BYTE = 10
_BYTES_PER_BULK_CHARACTER = 6  # This covers the text, its lines and the numbers parsed from it.


class _FileError(ValueError):
    """An error whose message already names the file and the cause."""


def read_labelled_array(path: Path, name: str | None, hints: TextHints) -> LabelledArray:
    """Read a dense or sparse array. Among several, `name` picks one, or else `hints.array_name`."""
    suffix = _checked_suffix(path)
    if suffix in _WORKBOOK_SUFFIXES:
        with _prefix_errors(path):
            return parse_sheet(_read_workbook(path, name, hints))
    if suffix in _CONTAINER_READERS:
        with _explain_parser_errors(path, suffix):
            array = _CONTAINER_READERS[suffix](path, name, hints.array_name)
    elif name is not None:
        raise ValueError(f"{path} holds one unnamed array, so there is no {name!r} to choose")
    elif suffix in _ARRAY_READERS:
        with _explain_parser_errors(path, suffix):
            array = _ARRAY_READERS[suffix](path)
    else:
        _check_size(path, _BYTES_PER_BULK_CHARACTER * path.stat().st_size)
        texts = read_lines(path)
        with _prefix_errors(path):
            return read_delimited(texts, hints, partial(_check_size, path))
    if not isinstance(array, torch.Tensor) and array.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds {array.dtype}, not numbers")
    return LabelledArray(array, ParseReport(hints))


def read_text_cells(
    path: Path, min_cells: int, hints: TextHints, split: Callable[[NumberedLines], list[Row]]
) -> Grid | None:
    """Read a text file, or a sheet with at least `min_cells`. Return None for a binary array."""
    suffix = _checked_suffix(path)
    if suffix in _WORKBOOK_SUFFIXES:
        return _read_workbook(path, None, hints, min_cells)
    if suffix in _ARRAY_READERS or suffix in _CONTAINER_READERS:
        return None
    _check_size(path, BYTES_PER_CHARACTER * path.stat().st_size)
    texts = read_lines(path)
    report = ParseReport(hints, len(texts))
    with _prefix_errors(path):
        rows = split(table_lines(enumerate(texts, 1), report))
    width = max((len(row.cells) for row in rows), default=0)
    return Grid(rows, list(range(1, width + 1)), report)


def write_array(path: Path, x: np.ndarray) -> None:
    """Write `x` atomically. A vector is a column in .csv and in .mat, where it is named x."""
    with atomic_write(path) as file:
        if path.suffix.lower() == ".npy":
            np.save(file, x, allow_pickle=False)
        elif path.suffix.lower() == ".mat":
            scipy.io.savemat(file, {"x": x}, oned_as="column")
        else:
            for row in x.reshape(len(x), -1).tolist():
                texts = (f"{v.real!r}{v.imag:+}j" if x.dtype.kind == "c" else repr(v) for v in row)
                file.write(",".join(texts).encode() + b"\n")


def _checked_suffix(path: Path) -> str:
    """Return the suffix that decides the format. Raise if the file cannot be read at all."""
    if not path.is_file():
        raise ValueError(f"{path}: no such file")
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    suffix = ".mtx" if path.name.lower().endswith(".mtx.gz") else path.suffix.lower()
    if suffix in _REFUSED_SUFFIXES:
        raise ValueError(f"{path}: {suffix} files are not read; save it as .csv, .npy or .mat")
    return suffix


@contextlib.contextmanager
def _explain_parser_errors(path: Path, suffix: str) -> Iterator[None]:
    try:
        yield
    except _FileError:
        raise
    except ImportError as error:
        raise _FileError(f"reading {path} needs {error.name}: pip install {error.name}") from None
    except Exception as error:  # The parsers raise a dozen types for a damaged file.
        raise _FileError(f"{path} is not a readable {suffix} file: {error}") from None


@contextlib.contextmanager
def _prefix_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except _FileError:
        raise
    except (ValueError, csv.Error) as error:
        raise _FileError(f"{path}, {error}") from None


def _check_size(path: Path, size: float) -> None:
    try:
        require_memory(size, f"reading {path}", "the file is too large or its header is damaged")
    except ValueError as error:
        raise _FileError(error) from None


def _check_sparse(path: Path, matrix: Any) -> Any:
    """Return `matrix`, after checking its size and indices if it is sparse."""
    if scipy.sparse.issparse(matrix):
        _check_size(path, _BYTES_PER_SPARSE_ROW_OR_COLUMN * sum(matrix.shape))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    return matrix


def _unzipped_size(path: Path) -> int:
    with zipfile.ZipFile(path) as archive:
        return sum(entry.file_size for entry in archive.infolist())


def _choose_array(path: Path, names: Collection[str], name: str | None, default_name: str) -> str:
    if name is None and len(names) == 1:
        return next(iter(names))
    wanted = name or default_name
    if wanted in names:
        return wanted
    flag = {"A": "--matrix-name", "y": "--measurements-name"}.get(default_name)
    listed = ", ".join(names) or "none at all"
    remedy = f"choose one of {listed} with {flag}" if flag and names else f"it has {listed}"
    raise _FileError(f"{path} has no array named {wanted!r}; {remedy}")


def _read_workbook(
    path: Path, name: str | None, hints: TextHints, min_cells: int | None = None
) -> Grid:
    choose = partial(_choose_array, path, name=name, default_name=hints.array_name)
    with _explain_parser_errors(path, path.suffix.lower()), _prefix_errors(path):
        _check_size(path, _BYTES_PER_XML_BYTE * _unzipped_size(path))
        return read_sheet(path, choose, partial(_check_size, path), hints, min_cells)


def _read_npy(path: Path, archive_member: IO[bytes] | None = None) -> np.ndarray:
    npy = np.lib.format
    with archive_member or open(path, "rb") as file:
        if npy.read_magic(file) == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(file)
        else:
            shape, _, dtype = npy.read_array_header_2_0(file)
        if dtype.hasobject:
            raise _FileError(f"{path} {_HOLDS_PICKLES}; save plain numbers")
        _check_size(path, math.prod(shape) * dtype.itemsize)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _read_npz(path: Path, name: str | None, default_name: str) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = [file.removesuffix(".npy") for file in archive.namelist() if file.endswith(".npy")]
        is_scipy_sparse = {"format", "shape", "data"} <= set(names)
        if not is_scipy_sparse:
            chosen = _choose_array(path, names, name, default_name)
            return _read_npy(path, archive.open(f"{chosen}.npy"))
        for member in names:  # SciPy would load them without checking their sizes.
            _read_npy(path, archive.open(f"{member}.npy"))
    return _check_sparse(path, scipy.sparse.load_npz(path))


def _read_mat(path: Path, name: str | None, default_name: str) -> Any:
    with open(path, "rb") as file:
        start = file.read(_MATLAB_HEADER_BYTES + len(_HDF5_SIGNATURE))
    if start.startswith((b"\x89HDF", b"# Created")):
        raise _FileError(f"{path} is in one of Octave's own formats; save it with save -v7")
    # Early releases wrote "MATLAB 7.0" before the same HDF5.
    if start.startswith(b"MATLAB 7.3") or start.endswith(_HDF5_SIGNATURE):
        return _check_sparse(path, _read_hdf5_mat(path, name, default_name))
    variables = {key: (shape, kind) for key, shape, kind in scipy.io.whosmat(path)}
    numeric = [key for key, (_, kind) in variables.items() if kind not in _MATLAB_NON_NUMERIC]
    chosen = _choose_array(path, numeric, name, default_name)
    shape, kind = variables[chosen]
    n_entries = math.prod(map(int, shape))
    # A logical matrix is sparse if its file is smaller than compression could have made it.
    is_too_small_for_dense = n_entries > _MAX_COMPRESSION * path.stat().st_size
    if kind == "sparse" or (kind == "logical" and is_too_small_for_dense):
        _check_size(path, _BYTES_PER_DOUBLE * sum(shape))
    else:
        _check_size(path, n_entries if kind == "logical" else _BYTES_PER_DOUBLE * n_entries)
    return _check_sparse(path, scipy.io.loadmat(path, variable_names=[chosen])[chosen])


def _read_hdf5_mat(path: Path, name: str | None, default_name: str) -> Any:
    """Read a variable of a MATLAB v7.3 file."""
    import h5py

    def get_local(group: Any, key: str) -> Any:
        """Return a member of the group, or None if it is a link or is stored outside the file."""
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            return None
        item = group[key]
        is_external = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        return None if is_external else item

    def load(dataset: Any) -> np.ndarray:
        _check_size(path, 2 * math.prod(dataset.shape) * dataset.dtype.itemsize)
        stored = dataset[()]
        return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored

    def is_numeric(item: Any) -> bool:
        kind = b"" if item is None else item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        return bool(_MATLAB_NUMERIC.fullmatch(kind)) and not item.attrs.get("MATLAB_empty", 0)

    with h5py.File(path, "r") as file:
        numeric = [key for key in file if is_numeric(get_local(file, key))]
        variable = file[_choose_array(path, numeric, name, default_name)]
        if isinstance(variable, h5py.Dataset):
            return load(variable).T  # MATLAB stores arrays in column-major order.
        indptr = load(get_local(variable, "jc")).astype(np.int64)
        shape = (int(variable.attrs["MATLAB_sparse"]), len(indptr) - 1)
        if "data" not in variable:
            return scipy.sparse.csc_array(shape)
        indices = load(get_local(variable, "ir")).astype(np.int64)
        return scipy.sparse.csc_array((load(get_local(variable, "data")), indices, indptr), shape)


def _read_pt(path: Path, name: str | None, default_name: str) -> torch.Tensor:
    if not zipfile.is_zipfile(path):
        raise _FileError(
            f"{path} is damaged or in torch's old format; save it again with torch.save"
        )
    _check_size(path, _unzipped_size(path))
    with zipfile.ZipFile(path) as archive:
        pickles = [entry for entry in archive.namelist() if entry.endswith("data.pkl")]
        if pickles and (start := archive.open(pickles[0]).read(2)) in (b"\x80\x04", b"\x80\x05"):
            raise _FileError(
                f"{path} was saved with pickle protocol {start[1]}, which is not safe to load; "
                "save it again with torch.save, leaving out pickle_protocol"
            )
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise _FileError(f"{path} {_HOLDS_PICKLES}; save a tensor or a dict of them") from None
    entries = content if isinstance(content, dict) else {name or default_name: content}
    tensors = {str(key): value for key, value in entries.items() if torch.is_tensor(value)}
    tensor = tensors[_choose_array(path, tensors, name, default_name)].detach()
    if tensor.layout == torch.strided:
        _check_size(path, tensor.numel() * tensor.element_size())
    else:
        _check_size(path, _BYTES_PER_SPARSE_ROW_OR_COLUMN * sum(tensor.shape))
    return tensor


def _read_mtx(path: Path) -> Any:
    n_rows, n_columns, n_entries, layout, _, _ = scipy.io.mminfo(path)
    if layout == "array":
        _check_size(path, _BYTES_PER_DOUBLE * n_rows * n_columns)
    else:
        _check_size(path, _BYTES_PER_SPARSE_ENTRY * n_entries)
    return _check_sparse(path, scipy.io.mmread(path))


_ARRAY_READERS: dict[str, Any] = {".npy": _read_npy, ".mtx": _read_mtx, ".mm": _read_mtx}
_CONTAINER_READERS = {".npz": _read_npz, ".mat": _read_mat, ".pt": _read_pt, ".pth": _read_pt}
