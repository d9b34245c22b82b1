"""The design that the folders show, and the paths and names that releases had."""

import ast
import dataclasses
import importlib
import importlib.util
from pathlib import Path

import pytest
import torch

import torchsparse_hb as hb
from torchsparse_hb.core.moved import MOVED
from torchsparse_hb.solvers import solve
from torchsparse_hb.solvers.algorithm import StepSizes, parameters_as
from torchsparse_hb.solvers.algorithms.omp import OMP
from torchsparse_hb.solvers.api import TITLES
from torchsparse_hb.solvers.arguments import Settings, check_problems
from torchsparse_hb.solvers.engine.noise import Noise

PACKAGE = Path(hb.__file__).parent
# A folder may import from those before it, and from none after it.
LAYERS = [
    "core",
    "operators",
    "linalg",
    "native",
    "solvers.engine",
    "solvers.backends",
    "solvers.algorithms",
    "solvers.stepwise",
    "solvers.reconstruct",
    "solvers.recover",
    "solvers.basis_pursuit",
    "learning",
    "studies.design",
    "studies.running",
    "cli",
]


def imports_of(file):
    package = ".".join(file.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}." for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_run_one_way(layer):
    above = [
        *LAYERS[LAYERS.index(layer) + 1 :],
        "studies.parameter_map",
        "studies.phase_transition",
    ]
    forbidden = tuple(f"torchsparse_hb.{name}." for name in above)
    files = list(PACKAGE.joinpath(*layer.split(".")).rglob("*.py"))
    upward = [(f.name, name) for f in files for name in imports_of(f) if name.startswith(forbidden)]
    assert files and not upward


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_a_module_that_moved_keeps_its_old_path(old, new):
    module = importlib.import_module(f"torchsparse_hb.{old}")
    assert module is importlib.import_module(f"torchsparse_hb.{new}")
    assert Path(module.__file__).is_relative_to(PACKAGE)


def test_solvers_keep_the_places_that_they_were_released_in():
    assert hb.solvers.api.hbhtp is hb.hbhtp
    assert hb.solvers.algorithms.stepwise is hb.stepwise


def test_every_solver_is_listed_with_its_module():
    assert {"stepwise", "recover"} <= set(TITLES) <= set(hb.__all__)
    assert set(TITLES.values()) <= set(hb.nn.__all__)


def test_renamed_arguments_and_fields_keep_their_released_names():
    problems = dataclasses.replace(check_problems(torch.eye(3), [0, 2, 0], 1), stages=3)
    assert problems.stages == problems.expected_solves == 3
    systems = []
    solve.over_chunks(
        work=solve.Work(lambda system, chunk, start: systems.append(system)),
        algorithm=OMP(),
        problems=problems,
        settings=Settings(normalize=True),
        only=None,
    )
    (system,) = systems
    assert system.notes is system.workspace
    assert dataclasses.replace(system, notes=None).workspace is None


def test_a_solver_refuses_the_parameters_of_another():
    with pytest.raises(TypeError, match="level"):
        parameters_as(StepSizes, Noise(torch.ones(1, 1)))
