"""Reading a text file, which may be compressed, as a list of lines."""

import bz2
import gzip
import zipfile
import zlib
from pathlib import Path
from typing import Any

from ..core.memory import require_memory

# A short file fits many code pages. Digits are the same in all, and Latin-1 takes any byte.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_CHAOS_THRESHOLD = 100.0  # By default, charset_normalizer rejects text that is mostly digits.
_CHUNK_BYTES = 2**20
_COPIES = 5  # The text is held as bytes, as a string, as lines and as cells.
BYTES_PER_CELL = 80  # This is what a Python string takes beyond its characters.


def check_size(size: float) -> None:
    require_memory(size, "reading it", "the file is too large or its header is damaged")


def read_bytes(path: Path, bytes_per_cell: int = BYTES_PER_CELL) -> bytes:
    """Read and decompress a file, and stop as soon as it is too large to be parsed in memory."""
    openers: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".zip": _open_only_member}
    chunks = []
    size = 0
    try:
        with openers.get(path.suffix.lower(), open)(path, "rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                n_separators = len(chunk) - len(chunk.translate(None, b",;|\t\n"))
                size += _COPIES * len(chunk) + bytes_per_cell * n_separators
                check_size(size)
                chunks.append(chunk)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"not a readable {path.suffix} file: {error}") from None
    return b"".join(chunks)


def _open_only_member(path: Path, _mode: str) -> Any:
    with zipfile.ZipFile(path) as archive:
        # macOS adds a folder of metadata to an archive.
        names = [n for n in archive.namelist() if n[-1] != "/" and not n.startswith("__MACOSX/")]
        if len(names) != 1:
            raise ValueError(f"the archive holds {len(names)} files; unpack the one to be read")
        return archive.open(names[0])


def read_lines(path: Path) -> list[str]:
    import charset_normalizer  # It is imported late so that a study can run from a bare checkout.

    matches = charset_normalizer.from_bytes(
        read_bytes(path),
        threshold=_CHAOS_THRESHOLD,
        cp_isolation=_ENCODINGS,
        preemptive_behaviour=False,
    )
    # Matches are ranked by how much they look like prose, which a table does not. So UTF-8 wins.
    utf_8 = (match for match in matches if match.encoding == "utf_8" and "\0" not in str(match))
    match = next(utf_8, matches.best())
    if match is None or "\0" in (text := str(match)):
        raise ValueError(f"{path.name} is not text, nor text compressed as .gz, .bz2 or .zip")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n")
    return lines if lines[-1] else lines[:-1]
