"""Run the kernel's tests under the address and undefined-behaviour sanitizers.

The build treats compiler warnings as errors.
"""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
COPY = ROOT / "build" / "sanitized"
NATIVE = COPY / "torchsparse_hb" / "native"
WARNINGS = ["-Wall", "-Wextra", "-Wshadow=local", "-Werror"]
SANITIZERS = ["-O1", "-UNDEBUG", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def main():
    shutil.rmtree(COPY, ignore_errors=True)
    shutil.copytree(ROOT / "torchsparse_hb", NATIVE.parent, ignore=shutil.ignore_patterns("*.so"))
    recipe = runpy.run_path(NATIVE / "recipe.py")
    cpu = Path("/proc/cpuinfo").read_text()
    builds = []
    for name in recipe["VARIANTS"]:
        command = [
            "g++",
            *recipe["compiler_flags"](name),
            *WARNINGS,
            NATIVE / "src" / f"{name}.cpp",
        ]
        output = [*SANITIZERS, "-fPIC", "-shared", "-o", NATIVE / f"kernel_{name}.so"]
        runs_here = name == "portable" or name in cpu
        builds.append(subprocess.Popen([*command, *(output if runs_here else ["-fsyntax-only"])]))
    if any([build.wait() for build in builds]):
        return 1
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    # Python does not free everything at exit, so leaks would be reported without end.
    environment = {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    environment |= {"OMP_NUM_THREADS": "1", "EXPECTED_KERNEL": str(NATIVE)}
    tests = ["-q", "-s", "-o", f"pythonpath={COPY} {ROOT}", "tests/native/test_kernel.py"]
    return subprocess.call(
        [sys.executable, "-m", "pytest", *tests], cwd=ROOT, env=os.environ | environment
    )


if __name__ == "__main__":
    sys.exit(main())
