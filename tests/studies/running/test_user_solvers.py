"""A user's solver runs to its own end, is labelled, and never gets stale results."""

import json
import random
import sqlite3
from collections import namedtuple

import numpy as np
import pytest
import torch

import torchsparse_hb as hb
from torchsparse_hb import studies
from torchsparse_hb.solvers import Algorithm, project, registry, run, solver
from torchsparse_hb.studies.running import algorithms

pytestmark = pytest.mark.usefixtures("no_figures")
State = namedtuple("State", "current signature", defaults=[None])
KNOBS = {}  # A hash of a function's source does not see these.


class Growing(Algorithm):
    """HTP on a support that grows by one in every `slowness` steps."""

    max_iter = 200

    def __init__(self, slowness=1):
        self.slowness = slowness

    def init(self, system, k, start):
        return State(start.current)

    def step(self, system, k, state, iteration):
        u = state.current.x.add_to(KNOBS["step"] * system.gradient(state.current))
        size = k.each.clamp_max(1 + iteration // self.slowness)
        return State(project(system, system.model.largest(u, size), state.current.x))


def plain(A, y, k):
    return hb.htp(A, y, k, alpha=KNOBS["step"]).x


@pytest.fixture(autouse=True)
def growing():
    KNOBS["step"] = 1.0

    @solver("Growing")
    def growing(A, y, k, slowness=1, **options):
        return run(Growing(slowness), A, y, k, {"max_iter": 10 * slowness} | options)

    yield growing
    del registry.SOLVERS["growing"]


def rates(algorithms, **changes):
    usual = {"m": 32, "n": 64, "ks": [4, 12], "noise": [0], "scalings": ["normalized"], "trials": 6}
    usual |= {"timed_up_to": 0, "progress": False}
    return studies.success_rate(algorithms=algorithms, **usual | changes)


@pytest.mark.parametrize("mine", ["growing", plain])
def test_a_change_outside_a_solvers_source_is_detected_and_rerun_keeps_other_trials(
    mine, tmp_path, batches_run
):
    both = {"algorithms": {"mine": mine, "sp": "sp"}, "scalings": ["raw", "normalized"]}
    first = rates(**both, out=tmp_path)
    assert rates(**both, out=tmp_path).tables == first.tables
    KNOBS["step"], before = 0.01, (tmp_path / "store.sqlite").read_bytes()
    with pytest.raises(studies.StoreError, match=r"mine no longer repeats.*--rerun mine"):
        rates(**both, out=tmp_path)
    assert (tmp_path / "store.sqlite").read_bytes() == before
    batches_run.clear()
    redone = rates(**both, out=tmp_path, rerun="mine")
    assert {job.algorithm for batch in batches_run for job in batch.jobs} == {"mine", "raw:mine"}
    assert first.rates != redone.rates == rates(**both).rates == rates(**both, out=tmp_path).rates


def test_an_edit_that_changes_few_trials_is_detected(tmp_path):
    def rarely(A, y, k):
        return hb.sp(A, y, k).x * (KNOBS["step"] if y[0] > 2 * y.std() else 1)

    rates([rarely], ks=[2], trials=150, out=tmp_path)
    KNOBS["step"] = 0.5
    with pytest.raises(studies.StoreError, match=r" \d of 1\d\d differ"):
        rates([rarely], ks=[2], trials=150, out=tmp_path)


def test_failing_at_the_default_max_iter_gets_a_warning():
    with pytest.warns(UserWarning, match="slow failed at the default limit of 50"):
        rates({"slow": lambda A, y, k: hb.iht(A, y, k, alpha=0.01, max_iter=50)}, stopping="own")


def test_rerun_allows_new_parameters_and_keeps_the_rest_of_a_shared_batch(tmp_path):
    timed = {"algorithms": ["htp", "sp"], "timed_up_to": 4, "out": tmp_path}
    first, changed = rates(**timed), {"parameters": {"htp": {"max_iter": 1}}}
    with pytest.raises(studies.StoreError, match="--rerun htp"):
        rates(**timed, **changed)
    with pytest.raises(ValueError, match="rerun names 'hpt'"):
        rates(**timed, **changed, rerun=["hpt"])
    second = rates(**timed, **changed, rerun=["htp"])
    assert second.trials.where(algorithm="sp") == first.trials.where(algorithm="sp")
    assert set(second.trials.where(algorithm="htp").column("iterations")) == {1}


def test_a_trial_that_is_sensitive_to_rounding_does_not_stop_a_resume(tmp_path):
    def sensitive(A, y, k):
        wobble = torch.frac(y.double().abs().sum() * 1e7 * KNOBS["step"]).item()
        return hb.sp(A, y, k).x if k < 30 else A[0] * wobble

    rates([sensitive], ks=[1, 2, 3, 30], trials=2, out=tmp_path)
    KNOBS["step"] = 1 + 1e-7
    assert len(rates([sensitive], ks=[1, 2, 3, 30], trials=2, out=tmp_path).trials) == 8


@pytest.mark.parametrize(("swing", "resumes"), [(0.002, False), (0.008, True), (0.1, True)])
def test_rounding_excuses_a_trial_if_any_two_nudged_runs_disagree(swing, resumes, tmp_path):
    def swinging(A, y, k):
        if k < 4:
            return hb.sp(A, y, k).x
        # The trial's own y, from a batch and alone, gets the middle; nudged ones get either side.
        place = KNOBS["seen"].setdefault(y.numpy().tobytes(), len(KNOBS["seen"]))
        error = KNOBS["step"] * (1 + (place > 1) * swing * (-1) ** place)
        return hb.sp(A, y, k).x * (1 + error)

    def study(step):
        KNOBS.update(step=step, seen={})
        return rates([swinging], ks=[1, 2, 3, 4], trials=1, out=tmp_path).trials

    stored = study(1.0)
    if resumes:
        assert study(1.05) == stored
    else:
        with pytest.raises(studies.StoreError, match="1 of 4 differ"):
            study(1.05)


@pytest.mark.parametrize("draw", [random.random, np.random.rand, lambda: torch.rand(()).item()])
def test_global_random_numbers_are_seeded_for_each_trial(draw, tmp_path):
    def guess(A, y, k):
        return torch.full_like(A[0], draw())

    def first_after(action):
        random.seed(1), np.random.seed(1), torch.manual_seed(1)
        action()
        return draw()

    assert first_after(lambda: rates([guess], ks=[4], out=tmp_path)) == first_after(list)
    assert rates([guess], out=tmp_path).trials == rates([guess]).trials


def test_a_resume_names_unseeded_random_numbers_as_a_possible_cause(tmp_path):
    def guess(A, y, k):
        return KNOBS.setdefault("rng", np.random.default_rng(0)).random(64)

    rates([guess], out=tmp_path)
    with pytest.raises(studies.StoreError, match="random numbers"):
        rates([guess], out=tmp_path)


def test_a_registered_solver_runs_to_its_own_end_and_on_raw_matrices_too():
    slowly = {"parameters": {"growing": {"slowness": 20}}, "scalings": ["normalized", "raw"]}
    normalized, raw = rates(["growing"], ks=[4], **slowly).rates
    assert normalized["success_rate"] == 1 > raw["success_rate"]
    assert normalized["iterations"] > 60


def test_a_registered_solver_keeps_the_stopping_of_format_1_until_it_is_rerun(tmp_path):
    slowly = {"ks": [4], "parameters": {"growing": {"slowness": 20}}, "out": tmp_path}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(algorithms.StudyAlgorithm, "is_builtin", True)  # as format 1 assumed
        stored = rates(["growing"], **slowly)
    with sqlite3.connect(tmp_path / "store.sqlite") as db:
        (text,) = db.execute(
            "SELECT value FROM settings WHERE name = 'algorithm growing'"
        ).fetchone()
    db.close()
    assert json.loads(text) == {"solver": "growing", "slowness": 20}
    for _ in range(2):
        with pytest.warns(UserWarning, match="--rerun growing"):
            assert rates(["growing"], **slowly).tables == stored.tables
    assert max(stored.trials.column("iterations")) == 50
    assert rates(["growing"], **slowly, rerun="growing").rates[0]["success_rate"] == 1


def test_a_misspelt_parameter_gets_a_list_of_the_valid_ones(growing):
    with pytest.raises(TypeError, match=r"'slownes'.*growing also takes slowness"):
        growing(torch.eye(2), [1, 0], 1, slownes=2)
    with pytest.raises(TypeError, match=r"'lamda'; it takes lam$"):
        rates({"f": lambda A, y, k, lam=1: y}, parameters={"f": {"lamda": 2}})


def test_times_name_their_backend_and_the_kernel_can_be_switched_off(tmp_path):
    timed = {"algorithms": {"htp": "htp", "g": "growing", "p": plain, "z": lambda A, y, k: A[0]}}
    timed |= {"timed_up_to": 4, "trials": 2, "device": "cpu"}
    study = rates(**timed, out=tmp_path)
    assert study.times.column("backend") == ["kernel", "tensor", "kernel + python", "python"]
    assert studies.load(tmp_path).times.column("backend") == study.times.column("backend")
    title = study.figures()["iterations_and_time"].axes[1].get_title()
    assert "kernel: HTP; tensor: g" in title
    assert rates(**timed, kernel="off").times[0]["backend"] == "tensor"
    with pytest.raises(studies.StoreError, match="kernel"):
        rates(**timed, kernel="off", out=tmp_path)


@pytest.mark.parametrize(("size", "selected"), [(1, [2]), (np.int32(2), [1, 2]), (9, [0, 1, 2])])
@pytest.mark.parametrize("step", ["largest", "threshold", "prune"])
def test_a_users_step_can_give_a_supports_size_as_an_integer(size, selected, step, tensor_device):
    class Fixed(Growing):
        def step(self, system, k, state, iteration):
            model, u = system.model, system.correlation
            chosen = getattr(model, step)(model.sparse(u) if step == "prune" else u, size)
            return State(project(system, getattr(chosen, "support", chosen), state.current.x))

    A = torch.eye(3, device=tensor_device)
    assert run(Fixed(), A, [1, 2, 3.0], 2, {"max_iter": 1}).selected == selected
