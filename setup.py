"""Builds the compiled kernel. If that fails the install goes on, and the tensor path serves."""

import os
import platform
import runpy
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel

NATIVE = Path("torchsparse_hb/native")
RECIPE = runpy.run_path(str(NATIVE / "recipe.py"))


class AnyPython(bdist_wheel):
    """The kernel links against neither Python nor torch, so one wheel serves all their versions."""

    def get_tag(self):
        return "py3", "none", super().get_tag()[2]


def kernel(variant):
    return Extension(
        f"torchsparse_hb.native.kernel_{variant}",
        [(NATIVE / "src" / f"{variant}.cpp").as_posix()],
        depends=[path.as_posix() for path in sorted(NATIVE.rglob("*.h"))],
        extra_compile_args=RECIPE["compiler_flags"](variant),
        extra_link_args=["-pthread"],
        language="c++",
        optional=True,
        py_limited_api=True,
    )


setup(
    ext_modules=[kernel(name) for name in RECIPE["variants_for"](platform.machine())],
    cmdclass={"bdist_wheel": AnyPython},
    options={"build_ext": {"parallel": os.cpu_count() or 1}},
)
