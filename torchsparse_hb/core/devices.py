"""The device to run on, its name and its memory."""

import os
import platform
import re
from pathlib import Path

import torch


def resolve_device(name: str | torch.device) -> torch.device:
    """The device called `name`, or an error that says what to do without it."""
    name = str(name)
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu|mps|cuda(:\d+)?", name):
        raise ValueError(f"unknown device {name!r}; choose from auto, cpu, cuda, cuda:N, mps")
    device = torch.device(name)
    if device.type == "cuda" and not torch.cuda.is_available():
        raise ValueError(
            "no CUDA GPU is available: use --device cpu, or install a CUDA build of torch "
            "on a machine with an NVIDIA GPU"
        )
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"there is no {name}: use cuda:0 to cuda:{torch.cuda.device_count() - 1}")
    if device.type == "mps" and not torch.backends.mps.is_available():
        raise ValueError("no Apple GPU (mps) is available: use --device cpu")
    return device


def synchronize(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    elif device.type == "mps":
        torch.mps.synchronize()


def hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    model = re.search(r"model name\s*: (.*)", _text("/proc/cpuinfo"))
    name = model[1] if model else platform.processor() or platform.machine()
    threads = torch.get_num_threads()
    return (
        f"{name}, {threads} thread{'s' * (threads > 1)}" if device.type == "cpu" else f"{name}, mps"
    )


def total_memory(device: torch.device | None = None) -> int:
    """Bytes of memory that this process could use at most."""
    if device is not None and device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        physical = 64 * 2**30
    container_limit = _text("/sys/fs/cgroup/memory.max").strip()
    return min(physical, int(container_limit)) if container_limit.isdigit() else physical


def require_memory(size: float, what: str, remedy: str, device: torch.device | None = None) -> None:
    if size > (total := total_memory(device)):
        raise ValueError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory "
            f"and there are {total / 2**30:,.1f} GiB; {remedy}"
        )


def _text(path: str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""
