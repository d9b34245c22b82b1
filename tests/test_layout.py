"""The design that the folders show."""

import ast
import importlib
import importlib.util
from pathlib import Path

import pytest
import torch

import torchsparse_hb as hb
from torchsparse_hb.solvers.algorithm import StepSizes, parameters_as
from torchsparse_hb.solvers.api import TITLES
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


def test_every_solver_is_listed_with_its_module():
    assert {"stepwise", "recover"} <= set(TITLES) <= set(hb.__all__)
    assert set(TITLES.values()) <= set(hb.nn.__all__)


def test_a_solver_refuses_the_parameters_of_another():
    with pytest.raises(TypeError, match="level"):
        parameters_as(StepSizes, Noise(torch.ones(1, 1)))
