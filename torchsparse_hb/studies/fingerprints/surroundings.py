"""What a function's strings name outside the program: files, variables and the command line."""

import hashlib
import os
import sys
from collections.abc import Set
from pathlib import Path

_SOURCE_SUFFIXES = (".py", ".ipynb")  # Code counts by its bytecode, and so without its comments.
_BYTES_PER_READ = 2**20


def named_files(texts: Set[str]) -> list[str]:
    """Return the files that the texts name, alone or inside a folder that others of them name."""
    files: list[str] = []
    folders, seen = [""], {os.getcwd()}
    for folder in folders:  # The list grows as folders are found.
        for text in sorted(texts):
            path = os.path.join(folder, text.lstrip("/\\")) if folder else text
            if os.path.isfile(path):
                if not path.endswith(_SOURCE_SUFFIXES):
                    files.append(path)
                path = os.path.dirname(path)  # Data often lie beside `__file__`.
            if os.path.isdir(path) and (real := os.path.realpath(path)) not in seen:
                seen.add(real)
                folders.append(path)
    return files


def process_settings(words: Set[str]) -> list[object]:
    """Return the environment variables and the command line, as far as code may read them."""
    settings: list[object] = []
    if words & {"environ", "getenv"}:
        settings += sorted(item for item in os.environ.items() if item[0] in words)
    if words & {"argv", "parse_args", "parse_known_args"}:
        settings.append(sys.argv[1:])
    return settings


def hash_of_file(path: str) -> str:
    digest = hashlib.sha256()
    with Path(path).open("rb") as file:
        while block := file.read(_BYTES_PER_READ):
            digest.update(block)
    return digest.hexdigest()
