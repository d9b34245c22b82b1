"""How much memory there is, and what happens when it runs out."""

import contextlib
import contextvars
import functools
import os
import re
from pathlib import Path

import torch

from .context import set_to

_ASSUMED_MEMORY = 64 * 2**30  # generous, since it only decides what is refused at once
CPU_BUDGET = 2**30  # holds the Gram matrix at the paper's n = 4096, and fits any laptop
MOST_BUDGET = 2**60  # so that sums of bytes stay within 64 bits
LEAST_BUDGET = 2**20  # lack of memory halves a budget down to this, and is then an error
_SHORTAGE_SIGNS = (
    *("out of memory", "can't allocate memory", "alloc_failed", "bad_alloc"),
    # CUDA's libraries make their handles and plans outside torch's allocator, and name no cause.
    *("create(handle)", "create(&handle)", "cufft_internal_error"),
)
_caller_retries = contextvars.ContextVar("caller_retries", default=False)


def total_memory(device: torch.device | None = None) -> int:
    """Bytes of memory that this process could use at most."""
    if device is not None and device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        physical = _ASSUMED_MEMORY
    return min([physical, *_cgroup_limits(Path("/"))])


@functools.cache
def _cgroup_limits(root: Path) -> tuple[int, ...]:
    """A container or a Slurm job may limit any group from this process's own up to the top."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        lines = []
    top, limits = root / "sys/fs/cgroup", []
    for line in [*lines, "0::/", "0:memory:/"]:
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, or 2
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int((top / controllers / folder / name).read_text()))
    return tuple(limits)


def free_memory(device: torch.device) -> int | None:
    """Bytes that a GPU could hand out now, its allocator's idle blocks included; None on a CPU."""
    if device.type == "cuda":
        idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free = torch.cuda.mem_get_info(device)[0]
        if torch.cuda.get_device_properties(device).is_integrated:
            # That is then the host's memory, less the page cache, and the host needs its half.
            free = min(max(free, _available_on_host(Path("/"))), total_memory()) // 2
        return free + idle
    if device.type == "mps":
        return max(1, torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory())
    return None


def _available_on_host(root: Path) -> int:
    """What Linux could hand out by emptying its caches, or 0 on another system."""
    try:
        found = re.search(r"MemAvailable:\s*(\d+) kB", (root / "proc/meminfo").read_text())
    except OSError:
        return 0
    return 1024 * int(found[1]) if found else 0


def amount(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.2f} MiB"


def require_memory(size: float, what: str, remedy: str, device: torch.device | None = None) -> None:
    if size > (total := total_memory(device)):
        raise ValueError(
            f"{what} needs {amount(size)} of memory and there are {amount(total)}; {remedy}"
        )


def can_retry(error: BaseException) -> bool:
    """Whether it is a shortage of memory, and no caller further up wants to know of it."""
    is_shortage = isinstance(error, MemoryError | torch.cuda.OutOfMemoryError) or any(
        sign in str(error).lower() for sign in _SHORTAGE_SIGNS
    )
    return is_shortage and not _caller_retries.get()


def retried_by_caller() -> contextlib.AbstractContextManager[None]:
    """Let a shortage through, to a caller that will remember it for its later calls."""
    return set_to(_caller_retries, True)
