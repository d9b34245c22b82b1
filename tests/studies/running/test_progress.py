import re
import sys

import numpy as np
import pytest

from tests.studies.running.simulation import RESULTS, drawn_outcome
from torchsparse_hb import studies
from torchsparse_hb.solvers.registry import solver_info
from torchsparse_hb.studies.design import protocols
from torchsparse_hb.studies.design.fits import Transition
from torchsparse_hb.studies.design.trials import Job
from torchsparse_hb.studies.running import progress, scheduler
from torchsparse_hb.studies.running.progress import rough_duration


def test_the_typical_transitions_match_the_committed_curves():
    curves = [
        row for row in studies.load(RESULTS / "exact").curves if row["algorithm"] != "recover"
    ]
    for row in curves:
        assert (
            abs(
                solver_info(row["algorithm"]).typical_transition_k(row["m"], 4096) / row["m"]
                - row["rho50"]
            )
            < 0.04
        )


@pytest.fixture
def plan(monkeypatch):
    """The plan of the noiseless curves at the paper's size."""

    class Planned(Exception):
        pass

    def stop(self):
        raise Planned(self._plan)

    with monkeypatch.context() as patch, pytest.raises(Planned) as stopped:
        patch.setattr(scheduler.Scheduler, "run", stop)
        studies.phase_transition(noise=[0], device="cpu", progress=False)
    return stopped.value.args[0]


# Each 50% point, of about 500 trials, took these seconds in a real run of the default study.
MEASURED_AT = (82, 592, 957, 2051, 2415, 2780, 3144, 3509)
SECONDS = {
    "hbht": (0.4, 0.4, 1.2, 7.7, 9.7, 14, 16, 21),
    "hbhtp": (1.5, 2.5, 7.9, 38, 57, 109, 182, 287),
    "iht": (0.4, 0.2, 0.5, 2.9, 1.8, 2.4, 2.2, 2.8),
    "htp": (0.4, 0.5, 2.8, 24, 34, 70, 99, 225),
    "sp": (0.4, 4.5, 25, 464, 558, 383, 211, 126),
    "cosamp": (0.4, 8.2, 46, 367, 549, 337, 184, 98),
}


def test_a_trials_estimated_time_is_within_a_factor_of_five(plan):
    for name, times in SECONDS.items():
        for m, seconds in zip(MEASURED_AT[2:], times[2:], strict=True):
            job = Job(name, 0, m, solver_info(name).typical_transition_k(m, 4096), 0)
            assert 1 / 5 < 500 * plan.cpu_seconds(job) / 2 / seconds < 5, job  # on two threads


@pytest.mark.parametrize("slowness", [0.2, 5])
def test_the_time_left_is_nearly_right_after_5_percent_of_a_study(
    slowness, plan, monkeypatch, capsys
):
    known, clock, times = {}, [0.0], []
    monkeypatch.setattr(protocols, "fit_transition", lambda *_: Transition(0, 0, 0))
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    meter = progress.ProgressMeter(plan, enabled=True, is_on_this_cpu=False)
    meter.start(known)
    for task in plan.tasks:
        while missing := task.advance(known):
            for job in missing:
                known[job] = drawn_outcome(job, 4096)
                clock[0] += slowness * np.interp(job.m, MEASURED_AT, SECONDS[job.algorithm]) / 500
        meter.update([task], known)
        meter._print_line()
        left = re.findall(r"([\d:]+) left", capsys.readouterr().err)[-1].split(":")
        times.append((clock[0], np.polyval(list(map(int, left)), 60)))
    elapsed, left = np.array(times).T
    is_midway = (elapsed > clock[0] / 20) & (elapsed < 0.9 * clock[0])
    ratios = left[is_midway] / (clock[0] - elapsed[is_midway])
    assert len(ratios) > 20 and ratios.min() > 0.4 and ratios.max() < 2


@pytest.mark.parametrize(
    ("seconds", "words"),
    [(400, "7 minutes"), (5000, "83 minutes"), (60_000, "17 hours"), (1e6, "12 days")],
)
def test_a_long_duration_is_rounded_to_a_fitting_unit(seconds, words):
    assert rough_duration(seconds) == f"roughly {words}"


def test_trials_that_serve_both_scales_of_matrix_are_counted_once(capsys):
    studies.success_rate(
        m=20, n=40, ks=[1, 5], algorithms=["sp", "htp"], noise=[0], trials=3, timed_up_to=0
    )
    first, *_, last = capsys.readouterr().err.splitlines()
    assert "0 of 18 trials" in first and "18 of 18 trials" in last  # 6 of SP, and 12 of HTP


SMALL = {"m": 20, "n": 40, "ks": [2], "algorithms": ["sp"], "noise": [0], "trials": 3}
SMALL |= {"scalings": ["normalized"], "timed_up_to": 0}


def test_a_log_gets_its_last_line_once(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_INTERVAL", 0)
    studies.success_rate(**SMALL)
    assert capsys.readouterr().err.count("3 of 3 trials") == 1


@pytest.mark.parametrize("is_terminal", [False, True])
@pytest.mark.usefixtures("no_figures")
def test_a_study_that_is_already_finished_has_no_time_left(
    is_terminal, tmp_path, capsys, monkeypatch
):
    studies.success_rate(**SMALL, out=tmp_path, progress=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    studies.success_rate(**SMALL, out=tmp_path)
    shown = capsys.readouterr().err
    assert "00:00 left" in shown and "?" not in shown
    assert is_terminal or len(shown.splitlines()) == 1
