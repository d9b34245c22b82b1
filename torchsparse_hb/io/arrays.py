"""Reading and writing arrays by file extension. Sizes are checked before anything is loaded."""

import contextlib
import csv
import io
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

from .atomic import atomic_write
from .cells import TextHints
from .columns import LabelledArray, parse_table
from .grid import Grid, split_text
from .lines import check_size, read_bytes, read_lines
from .matlab import read_mat
from .report import ParseReport
from .workbook import read_sheet

OUTPUT_SUFFIXES = (".npy", ".mat", ".csv")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_REFUSED_SUFFIXES = {".xls", ".ods", ".pkl", ".pickle", ".h5", ".hdf5", ".json", ".parquet"}
_HOLDS_PICKLES = "it holds pickled objects, which are never loaded"

_BYTES_PER_SPARSE_ENTRY = 32  # This and the next cover all the forms that a sparse matrix takes.
_BYTES_PER_SPARSE_ROW_OR_COLUMN = 64
_BYTES_PER_XML_BYTE = 10

Choose = Callable[[Collection[str]], str]  # It picks one of the names in a file.


def read_labelled_array(path: Path, name: str | None, hints: TextHints) -> LabelledArray:
    """Read a dense or sparse array. Among several, `name` picks one, or else `hints.array_name`."""
    report = ParseReport(hints)
    with naming_file(path):
        if (grid := read_grid(path, name, report)) is not None:
            return parse_table(grid, report)
        choose = partial(_choose_array, name=name, default_name=hints.array_name)
        with _explaining_damage(path):
            array = _BINARY_READERS[_format(path)](path, choose)
            if scipy.sparse.issparse(array):
                check_size(_BYTES_PER_SPARSE_ROW_OR_COLUMN * sum(array.shape))
                if hasattr(array, "check_format"):
                    array.check_format(full_check=True)
        if not isinstance(array, torch.Tensor) and array.dtype.kind not in "biufc":
            raise ValueError(f"it holds {array.dtype}, not numbers")
    return LabelledArray(array, report)


def read_grid(
    path: Path, name: str | None, report: ParseReport, min_cells: int | None = None
) -> Grid | None:
    """Read the cells of text, or of a sheet as `read_sheet` does. Return None for other files."""
    suffix = _format(path)
    if not path.is_file():
        raise ValueError("no such file")
    if path.stat().st_size == 0:
        raise ValueError("the file is empty")
    if suffix in _REFUSED_SUFFIXES:
        raise ValueError(f"{suffix} files are not read; save it as .csv, .npy or .mat")
    if suffix in _WORKBOOK_SUFFIXES:
        choose = partial(_choose_array, name=name, default_name=report.hints.array_name)
        with _explaining_damage(path):
            check_size(_BYTES_PER_XML_BYTE * _unzipped_size(path))
            return read_sheet(path, choose, report, min_cells)
    if name is not None and suffix not in (".npz", ".mat", ".pt", ".pth"):
        raise ValueError(f"it holds one unnamed array, so there is no {name!r} to choose")
    return None if suffix in _BINARY_READERS else split_text(read_lines(path), report)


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


def _format(path: Path) -> str:
    return ".mtx" if path.name.lower().endswith((".mtx.gz", ".mtx.bz2")) else path.suffix.lower()


@contextlib.contextmanager
def naming_file(path: Path) -> Iterator[None]:
    """Put the file's name before the message of an error."""
    try:
        yield
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


@contextlib.contextmanager
def _explaining_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise ValueError(f"reading it needs {error.name}: pip install {error.name}") from None
    except Exception as error:  # The parsers raise a dozen types for a damaged file.
        raise ValueError(f"cannot read this {_format(path)} file: {error}") from None


def _unzipped_size(path: Path) -> int:
    with zipfile.ZipFile(path) as archive:
        return sum(entry.file_size for entry in archive.infolist())


def _choose_array(names: Collection[str], name: str | None, default_name: str) -> str:
    """Pick the wanted name, or the field of a struct that has it, or else the only name."""
    wanted = name or default_name
    found = [wanted] if wanted in names else [n for n in names if n.endswith(f".{wanted}")]
    if name is None and not found:
        found = list(names)
    if len(found) == 1:
        return found[0]
    flag = {"A": "--matrix-name", "y": "--measurements-name"}.get(default_name)
    listed = ", ".join(names) or "none at all"
    remedy = f"choose one of {listed} with {flag}" if flag and names else f"it has {listed}"
    raise ValueError(f"no single array is named {wanted!r}; {remedy}")


def _load_npy(file: IO[bytes]) -> np.ndarray:
    npy = np.lib.format
    with file:
        if npy.read_magic(file) == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(file)
        else:
            shape, _, dtype = npy.read_array_header_2_0(file)
        if dtype.hasobject:
            raise ValueError(f"{_HOLDS_PICKLES}; save plain numbers")
        check_size(math.prod(shape) * dtype.itemsize)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _read_npz(path: Path, choose: Choose) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = [file.removesuffix(".npy") for file in archive.namelist() if file.endswith(".npy")]
        is_scipy_sparse = {"format", "shape", "data"} <= set(names)
        if not is_scipy_sparse:
            return _load_npy(archive.open(f"{choose(names)}.npy"))
        for member in names:  # SciPy would load them without checking their sizes.
            _load_npy(archive.open(f"{member}.npy"))
    return scipy.sparse.load_npz(path)


def _read_pt(path: Path, choose: Choose) -> torch.Tensor:
    if not zipfile.is_zipfile(path):
        raise ValueError("it is damaged or in torch's old format; save it again with torch.save")
    check_size(_unzipped_size(path))
    with zipfile.ZipFile(path) as archive:
        pickles = [entry for entry in archive.namelist() if entry.endswith("data.pkl")]
        if pickles and (start := archive.open(pickles[0]).read(2)) in (b"\x80\x04", b"\x80\x05"):
            raise ValueError(
                f"it was saved with pickle protocol {start[1]}, which is not safe to load; "
                "save it again with torch.save, leaving out pickle_protocol"
            )
    try:
        tensor = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(f"{_HOLDS_PICKLES}; save a tensor or a dict of them") from None
    if isinstance(tensor, dict):
        entries = {str(k): v for k, v in tensor.items() if torch.is_tensor(v) or k in ("A", "y")}
        tensor = entries[choose(entries)]
    if not isinstance(tensor, torch.Tensor):
        raise ValueError(f"it holds a {type(tensor).__name__}; save a tensor or a dict of them")
    if tensor.layout == torch.strided:
        check_size(tensor.numel() * tensor.element_size())
    else:
        check_size(_BYTES_PER_SPARSE_ROW_OR_COLUMN * sum(tensor.shape))
    return tensor.detach()


def _read_mtx(path: Path, _choose: Choose) -> Any:
    content = read_bytes(path, bytes_per_cell=0)
    n_rows, n_columns, n_entries, layout, _, _ = scipy.io.mminfo(io.BytesIO(content))
    check_size(8 * n_rows * n_columns if layout == "array" else _BYTES_PER_SPARSE_ENTRY * n_entries)
    return scipy.io.mmread(io.BytesIO(content))


_BINARY_READERS: dict[str, Callable[[Path, Choose], Any]] = {
    ".npy": lambda path, _: _load_npy(path.open("rb")),
    ".npz": _read_npz,
    ".mat": read_mat,
    ".pt": _read_pt,
    ".pth": _read_pt,
    ".mtx": _read_mtx,
    ".mm": _read_mtx,
}
