"""Finished problems that keep their rows, and what the GPU path asks of the host."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsparse_hb as hb
from benchmarks.cases import Problems
from benchmarks.dispatch import LaunchCount
from benchmarks.gpu.plain import plain_hbhtp
from tests.helpers import ALL, draw, on
from torchsparse_hb.core.devices import read
from torchsparse_hb.linalg.policy import Policy, accelerator_path
from torchsparse_hb.solvers import Algorithm, Iterate
from torchsparse_hb.solvers.result import StopNear

pytestmark = pytest.mark.filterwarnings("ignore::torchsparse_hb.NumericalWarning")


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("kind", ["best", "last", "study"])
def test_idle_rows_change_no_answer(name, kind, tensor_device, monkeypatch):
    k = np.arange(24) // 2
    A, x, y = draw(30, 60, k, batch=(24,), noise=0.02 * (np.arange(24) % 2)[:, None])
    y[5] = np.nan
    A, x, y = on(tensor_device, A, x, y)
    options = {"keep": kind} if kind != "study" else {"callback": StopNear(x, 0.1)}
    options |= {"alpha": np.where(k == 7, 1e40, 1.1)} if name in ("iht", "hbht") else {}
    answers = []
    for drops in (True, False):
        monkeypatch.setattr(Policy, "drops_finished", lambda *_, drops=drops: drops)
        answers.append(getattr(hb, name)(A, y, k, max_iter=20, **options))
    assert len(answers[0].iterations.unique()) > 2
    for field in ("x", "iterations", "residual_norm", "status"):
        torch.testing.assert_close(*(getattr(each, field) for each in answers), equal_nan=True)


def test_finished_rows_are_dropped_once_they_are_half_of_the_chunk_or_much_work():
    def batches(m, n, count):
        A, _, y = draw(m, n, k := 1 + np.arange(count) % (m // 3), batch=(count,))
        with hb.native.kernel("off"), LaunchCount() as log:
            result = hb.hbhtp(A, y, k, max_iter=6)
        assert len(result.iterations.unique()) > 2
        return sorted(set(log.batches), reverse=True)

    small, large = batches(12, 24, 40), batches(240, 480, 400)
    assert len(small) > 1 and all(2 * after <= before for before, after in pairwise(small))
    assert any(2 * after > before for before, after in pairwise(large))


def test_a_users_algorithm_never_meets_a_problem_that_has_ended():
    class State(NamedTuple):
        current: Iterate
        signature: None = None

    class Halving(Algorithm):
        def init(self, system, k, start):
            return State(start.current)

        def step(self, system, k, state, iteration):
            sizes.append(len(system.y))
            u = state.current.x.add_to(0.5 * system.gradient(state.current))
            return State(system.at(system.model.threshold(u, k)))

    sizes = []
    with accelerator_path():
        found = hb.solvers.run(Halving(), np.eye(2), [[1, 0], [4, 0]], 1, {"atol": 0.3})
    assert found.iterations.tolist() == [2, 4] and sizes == [2, 2, 1, 1]


def test_the_readmes_example_sends_under_three_times_the_operations_of_plain_torch():
    problems, counts = Problems.draw(256, 1024, np.full(1000, 32)), []
    for solver in (hb.hbhtp, hb.hbhtp, plain_hbhtp):  # the first fills caches
        with accelerator_path(), LaunchCount() as log:
            solver(*on("cpu", problems.A, problems.y), 32)
        counts.append(log.launches)
    assert counts[1] < 3 * counts[2]


@given(st.permutations([torch.bool, torch.int64, torch.float32, torch.float64]), st.integers(0, 5))
def test_one_read_brings_vectors_of_every_type(dtypes, length):
    table = torch.arange(30).view(10, 3) - 4
    vectors = {str(d): table.to(d)[: length + place, 1] for place, d in enumerate(dtypes)}
    for name, found in read(vectors, at_once=True).items():
        np.testing.assert_array_equal(found, vectors[name].numpy(), strict=True)
