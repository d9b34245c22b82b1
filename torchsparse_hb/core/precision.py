"""Suspending autocast and reduced-precision matmul, whose 1e-3 errors would defeat recovery."""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import Any

import torch

# From torch 2.9, each back end has a setting for matmul, in addition to the global one.
_BACKENDS = {}
if hasattr(torch.backends, "fp32_precision"):
    _BACKENDS = {"cuda": torch.backends.cuda, "cpu": torch.backends.mkldnn}


class _MatmulPrecisionGuard:
    """Holds float32 matmul at full precision for as long as any thread is inside.

    The settings belong to the whole process, so only the last thread to leave restores them.
    """

    def __init__(self) -> None:
        self._entry_count = 0
        self._restore = contextlib.ExitStack()
        self._make_lock()
        if hasattr(os, "register_at_fork"):  # another thread may hold the lock during a fork
            os.register_at_fork(after_in_child=self._make_lock)

    def _make_lock(self) -> None:
        self._lock = threading.Lock()

    def enter(self, device_type: str) -> None:
        with self._lock:
            self._entry_count += 1
            backend = _BACKENDS.get(device_type, _BACKENDS.get("cpu"))
            if backend is None or backend.matmul.fp32_precision not in ("ieee", "none"):
                self._set_full_precision()

    def leave(self) -> None:
        with self._lock:
            self._entry_count -= 1
            if self._entry_count == 0:
                self._restore.close()

    def _set_full_precision(self) -> None:
        """Change the global setting and each back end's, since torch raises if they disagree."""
        try:
            global_setting = torch.get_float32_matmul_precision()
        except RuntimeError:  # they disagree already, so leave the global setting alone
            global_setting = "highest"
        for backend in _BACKENDS.values():
            setting = _explicit_setting(backend.matmul)
            self._restore.callback(setattr, backend.matmul, "fp32_precision", setting)
            backend.matmul.fp32_precision = "ieee"
        if global_setting != "highest":
            torch.set_float32_matmul_precision("highest")
            self._restore.callback(torch.set_float32_matmul_precision, global_setting)


def _explicit_setting(matmul: Any) -> str:
    """Return a back end's `fp32_precision`, or "none" if it is inherited. This overwrites it.

    Torch reports only the effective value. So we write "none", and see if that value changes.
    """
    effective = matmul.fp32_precision
    matmul.fp32_precision = "none"
    return "none" if matmul.fp32_precision == effective else effective


_GUARD = _MatmulPrecisionGuard()


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast and reduced-precision matmul, such as TF32, inside the block."""
    device_type = device.type
    has_autocast = device_type in ("cpu", "cuda", "mps") and torch.is_autocast_enabled(device_type)
    _GUARD.enter(device_type)
    try:
        if has_autocast:
            with torch.autocast(device_type, enabled=False):
                yield
        else:
            yield
    finally:
        _GUARD.leave()
