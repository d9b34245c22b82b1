"""Build wheels that hold the compiled kernel, for every platform at once: `make wheels`.

The kernel links against neither Python nor torch, so Zig's Clang can build it for any of them.
"""

import argparse
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import lief

ROOT = Path(__file__).parents[1]
NATIVE = Path("torchsparse_hb/native")
RECIPE = runpy.run_path(str(ROOT / NATIVE / "recipe.py"))
EXPORTS = {
    f"hb_{name}"
    for name in ["digest", "vector_bytes", "storage_bytes", "run", "start", "wait", "end"]
}


class Platform(NamedTuple):
    target: str  # as Zig names it
    suffix: str
    system_libraries: tuple[str, ...]  # how the names begin of those that every such machine has


_GLIBC = ("libc.so", "libm.so", "libpthread.so", "libdl.so", "ld-linux")
_MACOS, _WINDOWS = ("/usr/lib/libSystem",), ("KERNEL32", "ntdll", "api-ms-win-crt-")
PLATFORMS = {
    "manylinux_2_28_x86_64": Platform("x86_64-linux-gnu.2.28", "so", _GLIBC),
    "manylinux_2_28_aarch64": Platform("aarch64-linux-gnu.2.28", "so", _GLIBC),
    "macosx_11_0_arm64": Platform("aarch64-macos.11.0", "dylib", _MACOS),
    "macosx_10_15_x86_64": Platform("x86_64-macos.10.15", "dylib", _MACOS),
    "win_amd64": Platform("x86_64-windows-gnu", "dll", _WINDOWS),
}


def python(*arguments: object, folder: Path = ROOT) -> None:
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")


def compiled(platform: Platform, variant: str, folder: Path) -> Path:
    library = folder / platform.target / f"kernel_{variant}.{platform.suffix}"
    library.parent.mkdir(exist_ok=True)
    flags = [*RECIPE["compiler_flags"](variant), "-DNDEBUG", "-shared", "-fPIC", "-s"]
    source = ROOT / NATIVE / "src" / f"{variant}.cpp"
    python("-m", "ziglang", "c++", "-target", platform.target, *flags, source, "-o", library)
    check(library, platform)
    return library


def check(library: Path, platform: Platform) -> None:
    """It must export the whole interface, and need nothing that its platform may lack."""
    binary: Any = lief.parse(str(library))
    if binary is None:
        raise SystemExit(f"{library} is not a library")
    exports = {function.name.removeprefix("_") for function in binary.exported_functions}
    if missing := EXPORTS - exports:
        raise SystemExit(f"{library} does not export {', '.join(sorted(missing))}")
    needed = [str(getattr(each, "name", each)) for each in binary.libraries]
    needed = [name for name in needed if not name.endswith(library.name)]  # a dylib names itself
    if foreign := [name for name in needed if not name.startswith(platform.system_libraries)]:
        raise SystemExit(f"{library} needs {', '.join(foreign)}")
    print(f"{platform.target}: {library.name} needs {', '.join(needed)}", flush=True)


def without_kernel(folder: Path) -> Path:
    """The unpacked wheel of the Python files. Without setup.py, nothing is compiled."""
    source, skip = folder / "source", shutil.ignore_patterns("kernel_*.*so", "__pycache__")
    shutil.copytree(ROOT / "torchsparse_hb", source / "torchsparse_hb", ignore=skip)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    python("-c", "from setuptools import build_meta; build_meta.build_wheel('..')", folder=source)
    python("-m", "wheel", "unpack", "--dest", folder / "unpacked", *folder.glob("*.whl"))
    return next((folder / "unpacked").iterdir())


def pack(unpacked: Path, tag: str, libraries: list[Path], out: Path) -> None:
    own = Path(shutil.copytree(unpacked, unpacked.with_name(tag)))
    for library in libraries:
        shutil.copy(library, own / NATIVE)
    (metadata,) = own.glob("*.dist-info/WHEEL")
    text = metadata.read_text().replace("py3-none-any", f"py3-none-{tag}")
    metadata.write_text(text.replace("Root-Is-Purelib: true", "Root-Is-Purelib: false"))
    python("-m", "wheel", "pack", "--dest-dir", out, own)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--platforms", nargs="+", choices=PLATFORMS, default=list(PLATFORMS))
    parser.add_argument("--out", type=Path, default=ROOT / "dist", help="default: dist")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(os.cpu_count()) as pool:
        folder = Path(name)
        builds = {
            tag: [
                pool.submit(compiled, PLATFORMS[tag], variant, folder)
                for variant in RECIPE["variants_for"](PLATFORMS[tag].target.partition("-")[0])
            ]
            for tag in arguments.platforms
        }
        unpacked = without_kernel(folder)
        for tag, libraries in builds.items():
            pack(unpacked, tag, [each.result() for each in libraries], arguments.out.resolve())
    print(f"The wheels are in {arguments.out}.")


if __name__ == "__main__":
    main()
