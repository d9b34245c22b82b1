"""Suspending autocast and reduced-precision matmul, whose 1e-3 errors would defeat recovery."""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import Any

import torch

_BY_BACKEND = hasattr(torch.backends, "fp32_precision")  # from torch 2.9 on
_SWITCHES = {"cuda": torch.backends.cuda, "cpu": torch.backends.mkldnn} if _BY_BACKEND else {}


class _Suspension:
    """The settings belong to the process, so the last thread to leave restores them."""

    def __init__(self) -> None:
        self._users, self._restore = 0, contextlib.ExitStack()
        self._make_lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._make_lock)

    def _make_lock(self) -> None:
        self._lock = threading.Lock()

    def enter(self, kind: str) -> None:
        with self._lock:
            self._users += 1
            own = _SWITCHES.get(kind, _SWITCHES.get("cpu"))
            if own is None or own.matmul.fp32_precision not in ("ieee", "none"):
                self._suspend()

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._restore.close()

    def _suspend(self) -> None:
        """Both the older switch and the newer ones, since torch raises if they disagree."""
        older = "highest"
        with contextlib.suppress(RuntimeError):  # as it does here, if they already do
            older = torch.get_float32_matmul_precision()
        for backend in _SWITCHES.values():
            self._restore.callback(setattr, backend.matmul, "fp32_precision", _own(backend.matmul))
            backend.matmul.fp32_precision = "ieee"
        if older != "highest":
            torch.set_float32_matmul_precision("highest")
            self._restore.callback(torch.set_float32_matmul_precision, older)


def _own(matmul: Any) -> str:
    """Its setting, or "none" if it inherits that. Torch shows only what "none" stands for."""
    shown, matmul.fp32_precision = matmul.fp32_precision, "none"
    return "none" if matmul.fp32_precision == shown else shown


_SUSPENSION = _Suspension()


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    kind = device.type
    is_cast = kind in ("cpu", "cuda", "mps") and torch.is_autocast_enabled(kind)
    _SUSPENSION.enter(kind)
    try:
        with torch.autocast(kind, enabled=False) if is_cast else contextlib.nullcontext():
            yield
    finally:
        _SUSPENSION.leave()
