"""BART's command line (Debian's `bart`), as the peer on raw multi-coil scans."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np


def read(name: Path) -> np.ndarray:
    """A (coils, H, W) array from BART's pair of files."""
    sides = [int(side) for side in name.with_suffix(".hdr").read_text().splitlines()[1].split()]
    array = np.fromfile(name.with_suffix(".cfl"), np.complex64).reshape(sides, order="F")
    return np.ascontiguousarray(np.moveaxis(array.reshape(*sides[1:3], -1), 2, 0))


def run(command: str, *arrays: np.ndarray) -> tuple[np.ndarray, float]:
    """Its output for (coils, H, W) inputs, and its seconds."""
    with tempfile.TemporaryDirectory() as folder:
        names = [Path(folder, str(number)) for number in range(len(arrays) + 1)]
        for name, array in zip(names, arrays, strict=False):
            coils, height, width = array.shape
            name.with_suffix(".hdr").write_text(f"# Dimensions\n1 {height} {width} {coils}\n")
            array.astype(np.complex64).transpose(0, 2, 1).tofile(name.with_suffix(".cfl"))
        began = time.perf_counter()
        subprocess.run(["bart", *command.split(), *names], check=True, capture_output=True)
        return read(names[-1]), time.perf_counter() - began
