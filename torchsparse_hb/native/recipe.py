"""How the kernel is built. setup.py runs this file alone, so it cannot import the package."""

import zlib
from pathlib import Path
from typing import NamedTuple


class Variant(NamedTuple):
    vector_bytes: int
    flags: list[str]


SOURCES = Path(__file__).parent / "src"
VARIANTS = {  # from the narrowest vectors to the widest
    "portable": Variant(16, []),
    "avx2": Variant(32, ["-mavx2", "-mfma"]),
    "avx512": Variant(64, ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq"]),
}


def variants_for(machine: str) -> list[str]:
    return list(VARIANTS) if machine.lower() in ("x86_64", "amd64") else ["portable"]


def digest() -> int:
    """Return a checksum of the headers, which is the same on every platform."""
    paths = sorted(SOURCES.rglob("*.h"), key=Path.as_posix)
    texts = (path.read_bytes().replace(b"\r", b"") for path in paths)
    return zlib.crc32(b"".join(texts))


def compiler_flags(variant: str) -> list[str]:
    # -ffast-math would delete the checks for NaN, and -march=native would suit only one machine.
    numerics = [
        "-O2",
        "-ftree-vectorize",
        "-g0",
        "-ffp-contract=fast",
        "-fno-math-errno",
        "-fno-wrapv",
    ]
    # src/machine/threads.h explains why exceptions are disabled.
    linkage = ["-std=c++17", "-fno-exceptions", "-pthread", "-fvisibility=hidden"]
    return [*numerics, *linkage, f"-DHB_DIGEST={digest()}", *VARIANTS[variant].flags]
