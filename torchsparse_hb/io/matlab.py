"""Variables of a MATLAB v7.3 file, which is HDF5, by h5py."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

_NUMERIC = re.compile(r"double|single|logical|u?int(8|16|32|64)")


def read_variable(
    path: Path, choose: Callable[[list[str]], str], check_size: Callable[[float], None]
) -> Any:
    import h5py

    def own(group: Any, name: str) -> Any:
        """Links and storage outside the file are not followed."""
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            return None
        item = group[name]
        outside = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        return None if outside else item

    def values(dataset: Any) -> np.ndarray:
        check_size(2 * math.prod(dataset.shape) * dataset.dtype.itemsize)
        stored = dataset[()]
        return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored

    def is_numeric(item: Any) -> bool:
        kind = b"" if item is None else item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        return bool(_NUMERIC.fullmatch(kind)) and not item.attrs.get("MATLAB_empty", 0)

    with h5py.File(path, "r") as file:
        variable = file[choose([name for name in file if is_numeric(own(file, name))])]
        if isinstance(variable, h5py.Dataset):
            return values(variable).T  # MATLAB stores columns first
        starts = values(own(variable, "jc")).astype(np.int64)
        shape = (int(variable.attrs["MATLAB_sparse"]), len(starts) - 1)
        if "data" not in variable:
            return scipy.sparse.csc_array(shape)
        rows = values(own(variable, "ir")).astype(np.int64)
        return scipy.sparse.csc_array((values(own(variable, "data")), rows, starts), shape)
