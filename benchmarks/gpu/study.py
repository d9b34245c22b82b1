"""Slices of the default study: their times, and where some of their iterations spend them."""

import os
import time
from collections import Counter, defaultdict
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import profiler

from torchsparse_hb import studies
from torchsparse_hb.core.devices import synchronize
from torchsparse_hb.linalg.policy import SWITCH, avoided_methods
from torchsparse_hb.solvers.backends.tensor.driver import Driver
from torchsparse_hb.studies.design.grids import PAPER_N

from ..parts import Rows
from .rows import attempted

_DELTAS = (0.1, 0.5005, 0.901)
_PROFILED, _LISTED = 3, 25  # which iteration of each algorithm's first chunk; and operations


def rows(device: torch.device, is_rehearsal: bool) -> Rows:
    """The last runs the middle delta again, without rounded products."""
    usual = avoided_methods()
    slices = [(delta, usual) for delta in (_DELTAS[1:2] if is_rehearsal else _DELTAS)]
    for delta, avoided in [*slices, (_DELTAS[1], (*usual, "rounded"))]:
        settings = {"n": 48 if is_rehearsal else PAPER_N, "deltas": [delta]}
        label = {"n": settings["n"], "delta": delta, "avoided": ",".join(avoided)}
        with mock.patch.dict(os.environ, {SWITCH: ",".join(avoided)}):
            row = attempted(label, partial(_slice, device, settings))
        yield row


def _slice(device: torch.device, settings: dict[str, Any]) -> dict[str, Any]:
    """Each step ends in a read, so the host's clock times it."""
    advance, profiles = Driver._advance, dict[str, list[dict[str, Any]]]()
    steps, stepping, profiling = Counter[str](), defaultdict[str, float](float), [0.0]

    def watched(driver: Driver, *arguments: Any) -> Any:
        name, began = type(driver.algorithm).__name__, time.perf_counter()
        if name in profiles or arguments[-1] != _PROFILED:
            found = advance(driver, *arguments)
            steps[name] += 1
            stepping[name] += time.perf_counter() - began
            return found
        with profiler.profile(activities=profiler.supported_activities()) as profile:
            found = advance(driver, *arguments)
        profiles[name] = _largest(profile)
        profiling[0] += time.perf_counter() - began
        return found

    began = time.perf_counter()
    with mock.patch.object(Driver, "_advance", watched):
        study = studies.phase_transition(device=str(device), noise=[0], progress=False, **settings)
    synchronize(device)
    return {
        "seconds": time.perf_counter() - began - profiling[0],
        "seconds in steps": sum(stepping.values()),
        "trials": len(study.trials),
        "curves": [{key: row[key] for key in ("algorithm", "rho50")} for row in study.curves],
        "algorithms": [
            {
                "name": name,
                "steps": count,
                "seconds": stepping[name],
                "one step": profiles.get(name),
            }
            for name, count in steps.items()
        ],
    }


def _largest(profile: profiler.profile) -> list[dict[str, Any]]:
    events = [
        {
            "operation": event.key[:80],
            "calls": event.count,
            "host us": round(event.self_cpu_time_total),
            "device us": round(event.self_device_time_total),
        }
        for event in profile.key_averages()
    ]
    return sorted(events, key=lambda event: -event["host us"] - event["device us"])[:_LISTED]
