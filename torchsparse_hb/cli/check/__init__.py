"""The `check` subcommand: whether a device gives right answers, and how fast."""

import platform
import time
import warnings
from typing import Any

import torch

from ... import native
from ..._version import __version__
from ...core.devices import hardware, resolve_device
from ...core.memory import amount, total_memory
from ...linalg.costs import CARD, CPU, Rates
from ...linalg.policy import SWITCH, avoided_routes, is_accelerator
from ...linalg.rates import measured_rates
from ...solvers.result import NumericalWarning
from ...studies.phase_transition import default_plan
from ...studies.running.forecast import Forecast, roughly
from ..study_options import DEVICE_HELP
from .answers import answer_checks
from .fused import report_triton
from .routes import route_checks
from .verdict import Check, Verdict

_RATES = {
    "product": ("matrix products", 1e-9, "GFLOP/s"),
    "rounded": ("rounded products", 1e-9, "GFLOP/s"),
    "factor": ("Cholesky factors", 1e-9, "GFLOP/s"),
    "double": ("double precision", 1e-9, "GFLOP/s"),
    "memory": ("memory", 1e-9, "GB/s"),
    "launch": ("an operation", 1e6, "us"),
    "wait": ("a read", 1e6, "us"),
}


def add_command(commands: Any) -> None:
    summary = "hold a device's answers against double precision on the CPU, and measure its rates"
    parser = commands.add_parser("check", help=summary, description=summary)
    parser.add_argument("--device", default="auto", help=DEVICE_HELP)
    parser.set_defaults(run=_run)


def _run(arguments: dict[str, Any]) -> int:
    device, began = resolve_device(arguments["device"]), time.monotonic()
    _describe(device)
    print(f"\n{'':6}{'check':34}{'error':>9}{'limit':>9}")
    failed = [
        check for check in (*answer_checks(device), *route_checks(device)) if not _passes(check)
    ]
    print()
    speed = Check("rates", 0, lambda: _report_speed(device))
    if (verdict := _attempt(speed)).note:
        print(f"The rates could not be measured: {verdict.note}")
        failed.append(speed)
    names = [check.name for check in failed] + ["Triton"] * (not report_triton(device))
    outcome = f"FAILED: {'; '.join(names)}" if names else "All passed"
    print(f"\n{outcome} ({time.monotonic() - began:.0f} s).")
    if routes := dict.fromkeys(check.route for check in failed if check.route):
        print(f"To go around those routes, set {SWITCH}={','.join((*avoided_routes(), *routes))}")
    return 1 if names else 0


def _describe(device: torch.device) -> None:
    print(f"torchsparse_hb {__version__}, torch {torch.__version__}")
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    print(f"Device: {device}, {hardware(device)}, {amount(total_memory(device))}")
    if device.type == "cuda":
        capability = ".".join(map(str, torch.cuda.get_device_capability(device)))
        print(f"CUDA: {torch.version.cuda or torch.version.hip}, compute capability {capability}")
    print(f"CPU path: {native.describe().partition(', from ')[0]}")
    print(f"Routes avoided: {', '.join(avoided_routes()) or 'none'}")


def _passes(check: Check) -> bool:
    if check.route in avoided_routes():
        print(f"{'skip':6}{check.name}")
        return True
    error, note = _attempt(check)
    passed = error <= check.limit  # which NaN is not
    line = f"{'ok' if passed else 'FAIL':6}{check.name:34}{error:9.1e}{check.limit:9.0e}  {note}"
    print(line.rstrip(), flush=True)
    return passed


def _attempt(check: Check) -> Verdict:
    """A device's own errors can be of any kind, and each belongs in the report."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)
            return check.run()
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        return Verdict(float("nan"), f"{type(error).__name__}: {first_line}")


def _report_speed(device: torch.device) -> Verdict:
    accelerator = is_accelerator(device)
    measured, model = measured_rates(device), CARD if accelerator else CPU
    print(f"{'rate':20}{'measured':>12}{'cost model':>12}")
    for field, found, assumed in zip(Rates._fields, measured, model, strict=True):
        title, factor, unit = _RATES[field]
        if found:  # a device with no matrix units has no rounded rate
            print(f"{title:20}{found * factor:12,.1f}{assumed * factor:12,.1f}  {unit}")
    seconds = Forecast(default_plan(), measured, accelerator).total()
    print(f"\nAt those rates, the default phase-transition study takes {roughly(seconds)}.")
    return Verdict(0)
