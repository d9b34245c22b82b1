"""How the kernel is built. Builds run this file alone, so it imports nothing of the package."""

import zlib
from pathlib import Path

SOURCES = Path(__file__).parent / "src"
# From the narrowest up: the bytes in a vector, and the flags.
VARIANTS = {
    "portable": (16, []),
    "avx2": (32, ["-mavx2", "-mfma"]),
    "avx512": (64, ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq"]),
}


def variants_for(machine: str) -> list[str]:
    return list(VARIANTS) if machine.lower() in ("x86_64", "amd64") else ["portable"]


def digest() -> int:
    paths = sorted(SOURCES.rglob("*.h"), key=Path.as_posix)  # in one order on every platform
    texts = (path.read_bytes().replace(b"\r", b"") for path in paths)
    return zlib.crc32(b"".join(texts))


def compiler_flags(variant: str) -> list[str]:
    # Not -ffast-math, which deletes checks for NaN, nor -march=native, which suits one machine.
    numerics = [
        "-O2",
        "-ftree-vectorize",
        "-g0",
        "-ffp-contract=fast",
        "-fno-math-errno",
        "-fno-wrapv",
    ]
    # No exceptions: see src/machine/threads.h.
    linkage = ["-std=c++17", "-fno-exceptions", "-pthread"]
    linkage += ["-fvisibility=hidden", f"-DHB_DIGEST={digest()}"]
    return [*numerics, *linkage, *VARIANTS[variant][1]]
