"""Finding the kernel's build for this processor, and the switch that turns it off."""

import contextlib
import contextvars
import ctypes
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..core.context import set_to
from .recipe import VARIANTS, digest
from .trial import solves_a_known_problem

SWITCH, TRITON = "TORCHSPARSE_HB_KERNEL", "triton"
_CHOICES = ("auto", "off", TRITON, *VARIANTS)
_SUFFIXES = (".so", ".dylib", ".dll", ".pyd")
_REMEDY = "install a wheel for your platform, or pip install this package with GCC or Clang at hand"
_chosen = contextvars.ContextVar("kernel", default="")


class Loaded(NamedTuple):
    library: ctypes.CDLL | None
    story: str  # which build it is, or why there is none


SWITCHED_OFF = Loaded(None, f"the kernel is switched off, by {SWITCH} or hb.native.kernel")


@contextlib.contextmanager
def kernel(choice: str) -> Iterator[None]:
    """Choose the compiled code that solves, inside a `with` block.

    Args:
        choice: "off" for tensor operations, "auto", or one build of the CPU's kernel: "portable",
            "avx2" or "avx512". All but "off" use Triton on a GPU. "triton" also gives it CPU
            tensors, if TRITON_INTERPRET=1 is set.

    Yields:
        Nothing. The earlier choice returns at the end of the block.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> with hb.native.kernel("off"):
        ...     hb.htp(torch.eye(3), [0, 2, 0], k=1).selected
        [1]
    """
    _load(choice)
    with set_to(_chosen, choice):
        yield


def chosen() -> str:
    return _chosen.get() or os.environ.get(SWITCH) or "auto"


def is_off(choice: str) -> bool:
    return choice.lower() in ("off", "0", "false", "no")


def current() -> Loaded:
    return _load(chosen())


def describe() -> str:
    """Say whether the compiled kernel or tensor operations solve on a CPU, and why.

    Returns:
        One line of text, as `torchsparse-hb info` prints it.

    Examples:
        >>> import torchsparse_hb as hb
        >>> "kernel" in hb.native.describe()
        True
    """
    library, story = current()
    return f"{'compiled kernel' if library else 'tensor operations'}: {story}"


@functools.cache
def _load(choice: str) -> Loaded:
    if is_off(choice):
        return SWITCHED_OFF
    if choice not in _CHOICES:
        raise ValueError(f"unknown kernel {choice!r} ({SWITCH}); choose from {', '.join(_CHOICES)}")
    portable = _open("portable")
    if portable.library is None:
        return portable
    runnable = [
        name for name in VARIANTS if VARIANTS[name][0] <= portable.library.hb_vector_bytes()
    ]
    if choice in ("auto", TRITON):
        return next(found for found in map(_open, reversed(runnable)) if found.library)
    if choice not in runnable:
        raise ValueError(
            f"this processor cannot run the {choice} kernel, only {', '.join(runnable)}"
        )
    return _open(choice)


@functools.cache
def _open(variant: str) -> Loaded:
    # A checkout on sys.path hides the installed package, whose build serves if the sources agree.
    folders = [
        Path(__file__).parent,
        *(Path(entry, *__name__.split(".")[:-1]) for entry in sys.path),
    ]
    reason = f"no kernel was built; {_REMEDY}"
    for folder in folders:
        for path in sorted(folder.glob(f"kernel_{variant}.*")):
            if path.suffix not in _SUFFIXES:
                continue
            try:
                return Loaded(bind(path.resolve()), f"the {variant} build, from {path}")
            except (OSError, AttributeError, MemoryError) as error:
                reason = f"{error}; {_REMEDY}"
    return Loaded(None, reason)


def bind(path: Path) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    library.hb_digest.restype = ctypes.c_uint64
    if library.hb_digest() != digest():
        raise OSError(f"{path} was built from other sources")
    library.hb_storage_bytes.restype = ctypes.c_int64
    library.hb_end.restype = None
    if not solves_a_known_problem(library):
        raise OSError(f"{path} gave a wrong answer to a known problem, so it is not used")
    return library
