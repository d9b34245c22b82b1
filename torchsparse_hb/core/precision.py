"""Suspending autocast and reduced-precision matmul, whose 1e-3 errors would defeat recovery."""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import Any

import torch


class _MatmulSwitch:
    """The setting belongs to the process, so the last thread to leave is the one to restore it."""

    def __init__(self, backend: Any) -> None:
        self._backend, self._users = backend, 0
        self._restore = contextlib.ExitStack()
        self._make_lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._make_lock)

    def _make_lock(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            # From torch 2.9 on, reading the older switch can raise once the newer one has been set.
            if hasattr(torch.backends, "fp32_precision"):
                if (setting := self._backend.matmul.fp32_precision) not in ("ieee", "none"):
                    self._backend.matmul.fp32_precision = "ieee"
                    self._restore.callback(setattr, self._backend.matmul, "fp32_precision", setting)
            elif (setting := torch.get_float32_matmul_precision()) != "highest":
                torch.set_float32_matmul_precision("highest")
                self._restore.callback(torch.set_float32_matmul_precision, setting)

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._restore.close()


_ON_HOST = _MatmulSwitch(torch.backends.mkldnn)
# Before torch 2.9 one setting serves every device.
_ON_CUDA = (
    _MatmulSwitch(torch.backends.cuda) if hasattr(torch.backends, "fp32_precision") else _ON_HOST
)


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    with contextlib.ExitStack() as restore:
        if device.type in ("cpu", "cuda", "mps") and torch.is_autocast_enabled(device.type):
            restore.enter_context(torch.autocast(device.type, enabled=False))
        restore.enter_context(_ON_CUDA if device.type == "cuda" else _ON_HOST)
        yield
