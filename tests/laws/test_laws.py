"""The laws, for every registered solver. A new one joins them by being registered."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.sparse

from tests.conftest import NEEDS_GPU, PATHS, ROUTES
from tests.laws import laws
from tests.laws.answers import by_function
from tests.laws.cases import COUNT, FOR_ALL, FOR_EACH_PROBLEM, STRUCTURE, draw_case, options_of
from torchsparse_hb.solvers.api import SOLVERS

NAMES = list(SOLVERS)
ON_A_CPU = ["kernel", "cpu", "gpu-path-on-cpu"]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


@pytest.fixture
def examples(request):
    """For each solver and path. The paths draw different ones."""
    options = request.config.option
    return options.examples or (4 if options.thorough else 1)


@pytest.mark.parametrize("name", NAMES)
def test_every_option_is_drawn(name):
    assert set(options_of(name)) <= {*FOR_EACH_PROBLEM, *FOR_ALL, *STRUCTURE}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("path", ON_A_CPU)
def test_an_answer_depends_only_on_its_problem_and_its_status_is_true(name, path, examples):
    tried = laws.ON_EACH_PATH + laws.ACROSS_PATHS * (path == "kernel")
    excused = 0
    with PATHS[path]():
        for number in range(examples):
            case = draw_case(name, number + 1204 * ON_A_CPU.index(path))
            expected = by_function(case)
            laws.check_truth(case, expected)
            excused += sum(laws.check(law, case, expected=expected) for law in tried)
    assert excused <= len(tried) * (2 + COUNT * examples / 20), "too much is put down to rounding"


@pytest.mark.parametrize("name", ["hbhtp", "sp", "cosamp"])
@pytest.mark.parametrize("route", ROUTES)
def test_the_laws_hold_on_every_route(name, route, examples):
    excused = 0
    for number in range(examples):
        case = draw_case(name, 3 * number + 5001 + list(ROUTES).index(route))
        usual = by_function(case)
        with ROUTES[route]():
            found = by_function(case)
            laws.check_truth(case, found)
            excused += sum(laws.check(law, case, expected=found) for law in laws.ON_EACH_ROUTE)
        excused += laws.check(lambda *_, found=found: found, case, expected=usual)
    assert excused <= len(laws.ON_EACH_ROUTE) * (2 + COUNT * examples / 20)
    with ROUTES[route]():
        laws.check_rounding(name, 5000)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("device", [pytest.param("cuda", marks=NEEDS_GPU)])
def test_a_gpu_gives_the_same_answers(name, device, examples):
    for seed in range(4 * examples):
        case = draw_case(name, seed)
        laws.check_truth(case, by_function(case, device))
        laws.check(lambda case, solve, rng: by_function(case, device), case)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("path", ON_A_CPU)
@pytest.mark.parametrize("m", [300, 5000, pytest.param(200_000, marks=pytest.mark.slow)])
def test_rounding_does_not_grow_with_m(name, path, m):
    with PATHS[path]():
        laws.check_rounding(name, m)
        laws.check_rounding(name, m, values=(0, 0, 0, 1))
        if path == "cpu":
            laws.check_rounding(name, m, form=scipy.sparse.csr_array)


def peaks(names, path, *scenarios, **environment):
    # Freed blocks must go back to the system, or they would count as in use.
    environment = (
        os.environ | environment | {"MALLOC_MMAP_THRESHOLD_": "65536", "OMP_NUM_THREADS": "1"}
    )
    command = [sys.executable, "-m", "tests.laws.peaks", ",".join(names), path, *scenarios]
    printed = subprocess.check_output(
        command, cwd=Path(__file__).parents[2], env=environment, text=True
    )
    found = {
        call: float(ratio) for call, ratio in (line.split(": ") for line in printed.splitlines())
    }
    assert found
    return found


def over_twice_the_budget(found):
    return {call: ratio for call, ratio in found.items() if ratio > 2}


@on_linux
def test_memory_keeps_to_the_budget():
    assert not over_twice_the_budget(
        peaks(["omp", "sp"], "kernel", "wide supports", "kept matrices")
    )


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize("names", [NAMES[first::3] for first in range(3)], ids=",".join)
@pytest.mark.parametrize("path", ["kernel", "gpu-path-on-cpu"])
def test_memory_keeps_to_the_budget_in_every_scenario(names, path):
    assert not over_twice_the_budget(peaks(names, path))


@on_linux
def test_a_call_that_overdraws_its_budget_is_seen():
    found = peaks(["cosamp", "recover"], "kernel", "kept matrices", "many problems", OVERDRAFT="64")
    assert {"cosamp, kept matrices", "recover, many problems"} <= over_twice_the_budget(
        found
    ).keys()
