"""The arguments that all studies share."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any, TypedDict

import torch

from ...core.tensors import checked_int
from .ensembles import matrix_distribution
from .problems import Design
from .trials import Rules


class StudyOptions(TypedDict, total=False):
    """The keyword arguments that every study takes; docs/studies.md describes them."""

    seed: int
    dtype: str
    support: str
    matrices: str
    ensemble: Any
    nonzeros: str | Callable[..., Any]
    nonnegative: bool
    joint: int
    group_size: int
    success: float | str
    stopping: str
    device: str | torch.device
    kernel: str
    memory_budget: int | None
    out: str | os.PathLike[str] | None
    rerun: str | Sequence[str]
    keep: str | Sequence[str]
    workers: int | None
    scheduler: str | None
    progress: bool


def resolve_design(
    options: StudyOptions, n: int | None, default_n: int, pool: int, relative_noise: bool = False
) -> Design:
    """Check the options' names and build the design. A fixed matrix overrides `default_n`."""
    if unknown := sorted(set(options) - set(StudyOptions.__annotations__)):
        valid = ", ".join(StudyOptions.__annotations__)
        raise TypeError(f"this study has no argument {unknown[0]!r}; all studies take {valid}")
    fields = {design_field.name for design_field in dataclasses.fields(Design)}
    given: dict[str, Any] = {name: value for name, value in options.items() if name in fields}
    ensemble = given["ensemble"] = matrix_distribution(options.get("ensemble", "gaussian"))
    if n is None:
        n = ensemble.shape[1] if ensemble.shape else default_n
    return Design(n, pool, **given, has_relative_noise=relative_noise)


def resolve_m(design: Design, m: int | None, default_m: int) -> int:
    """Check that the ensemble has m rows. A fixed matrix overrides `default_m`."""
    is_fixed = design.ensemble.shape is not None
    if m is None:
        m = design.max_rows if is_fixed else default_m
    if checked_int(m, "m", 1) > design.max_rows:
        limit = "the rows of the ensemble, " if is_fixed else "n = "
        raise ValueError(f"m must be at most {limit}{design.max_rows}, got {m}")
    return int(m)


def resolve_k(design: Design, k: Any, m: int) -> int:
    if checked_int(k, "k", 1) > min(m, design.n):
        raise ValueError(f"k must be at most m = {m} and n = {design.n}, got {k}")
    return int(k)


def resolve_rules(options: StudyOptions, **defaults: Any) -> Rules:
    given = {name: value for name, value in options.items() if name in ("success", "stopping")}
    arguments: dict[str, Any] = defaults | given
    return Rules(**arguments)
