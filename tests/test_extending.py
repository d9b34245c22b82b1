"""Adding a solver, as the manual says."""

from typing import NamedTuple

import numpy as np
import pytest
import torch

import torchsparse_hb as hb
from tests.helpers import draw, on
from torchsparse_hb.cli import main
from torchsparse_hb.sklearn import SparseRegressor
from torchsparse_hb.solvers import Algorithm, Iterate, registry


class State(NamedTuple):
    current: Iterate
    signature: None = None


class HalfSteps(Algorithm[State]):
    fit_width = 0

    def init(self, system, k, start):
        return State(start.current)

    def step(self, system, k, state, iteration):
        u = state.current.x.add_to(0.5 * system.gradient(state.current))
        return State(system.at(system.model.threshold(u, k)))


def test_a_subclass_gets_the_drivers_stopping():
    result = hb.solvers.run(HalfSteps(), torch.eye(3), [0, 2, 0], 1, {})
    assert result.converged and result.iterations == 17


def test_one_decorator_offers_a_solver_everywhere(tmp_path, monkeypatch, capsys):
    @hb.solvers.solver("Halves")
    def halves(A, y, k, **options):
        return hb.solvers.run(HalfSteps(), A, y, k, options)

    try:
        np.testing.assert_allclose(hb.nn.Halves(np.eye(3), 1)([0, 2, 0]), [0, 2, 0])
        model = SparseRegressor(1, algorithm="halves", fit_intercept=False)
        np.testing.assert_allclose(model.fit(np.eye(3), [0, 2, 0]).coef_, [0, 2, 0])
        study = hb.studies.phase_transition(
            n=32, deltas=[0.9], algorithms=["halves", "stepwise"], trials=2, progress=False
        )
        assert 0 < study.curves[0]["rho50"] < study.curves[1]["rho50"]
        with pytest.raises(SystemExit):
            main(["solve", "--help"])
        assert "halves" in capsys.readouterr().out
    finally:
        del registry.SOLVERS["halves"]


def test_a_built_in_solver_cannot_be_replaced():
    def OMP(A, y, k, **options):
        return hb.htp(A, y, k, **options)

    def mine(A, y, k, **options):
        return hb.htp(A, y, k, **options)

    with pytest.raises(ValueError, match="omp is a built-in solver"):
        hb.solvers.solver("Mine")(OMP)
    with pytest.raises(ValueError, match="is the module of omp"):
        hb.solvers.solver("OMP")(mine)
    assert registry.SOLVERS["omp"] is hb.omp and "mine" not in registry.SOLVERS


class MomentumState(NamedTuple):
    current: Iterate
    previous: object


class MomentumPursuit(Algorithm[MomentumState]):
    """HBHTP as a user would write it, with no signature."""

    def init(self, system, k, start):
        return MomentumState(start.current, start.previous)

    def step(self, system, k, state, iteration):
        x = state.current.x
        u = 1.7 * system.gradient(state.current) + 1.7 * x.dense(system.n)
        u = u - 0.7 * state.previous.dense(system.n)
        return MomentumState(hb.solvers.project(system, system.model.largest(u, k), x), x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_fixed_points_and_cycles_are_found_without_a_signature(dtype, tensor_device):
    A, _, y = draw(40, 80, 6, (60,), noise=0.2, is_complex=dtype.is_complex)
    A, y = on(tensor_device, A, y, dtype=dtype)
    found, expected = hb.solvers.run(MomentumPursuit(), A, y, 6, {}), hb.hbhtp(A, y, 6)
    assert {"FIXED_POINT", "CYCLE"} <= set(expected.status_names)
    assert torch.equal(found.status, expected.status)
    assert (found.iterations - expected.iterations).float().abs().mean() < 1
    torch.testing.assert_close(found.x, expected.x)


class Annealed(NamedTuple):
    current: Iterate
    threshold: object


def thresholded(system, state, k, threshold):
    u = state.current.x.add_to(system.gradient(state.current))
    return system.at(system.model.threshold(u * (u.abs() > threshold), k))


class ThresholdInTheState(Algorithm[Annealed]):
    def __init__(self, is_tensor):
        self.is_tensor = is_tensor

    def init(self, system, k, start):
        return Annealed(start.current, system.y[:, :1] * 0 + 1e4 if self.is_tensor else 1e4)

    def step(self, system, k, state, iteration):
        return Annealed(thresholded(system, state, k, state.threshold), state.threshold / 2)


class ThresholdByIteration(HalfSteps):
    def step(self, system, k, state, iteration):
        return State(thresholded(system, state, k, 1e4 / 2**iteration))


@pytest.mark.parametrize(
    "algorithm", [ThresholdInTheState(True), ThresholdInTheState(False), ThresholdByIteration()]
)
def test_an_x_that_rests_while_a_schedule_moves_is_no_fixed_point(algorithm):
    result = hb.solvers.run(algorithm, torch.eye(3), [0, 2, 0], 1, {})
    assert result.status_names == "CONVERGED" and result.iterations > 12
