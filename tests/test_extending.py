"""Adding a solver, as the manual says."""

from typing import NamedTuple

import numpy as np
import pytest
import torch

import torchsparse_hb as hb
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
