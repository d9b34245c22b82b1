import re

import numpy as np
import pytest
import torch

from benchmarks.counts.simulated_study import RESULTS, drawn_outcome
from torchsparse_hb import native, studies
from torchsparse_hb.linalg.costs import CARD, CPU
from torchsparse_hb.studies.design import protocols
from torchsparse_hb.studies.design.expectations import usual_limit
from torchsparse_hb.studies.design.fits import Transition
from torchsparse_hb.studies.design.trials import Job
from torchsparse_hb.studies.phase_transition import default_plan
from torchsparse_hb.studies.running import forecast, progress
from torchsparse_hb.studies.running.forecast import Forecast, roughly


def test_the_usual_limits_follow_the_committed_curves():
    curves = [
        row for row in studies.load(RESULTS / "exact").curves if row["algorithm"] != "recover"
    ]
    for row in curves:
        assert abs(usual_limit(row["algorithm"], row["m"], 4096) / row["m"] - row["rho50"]) < 0.04


@pytest.mark.parametrize(("rates", "accelerator"), [(CPU, False), (CARD, True)])
def test_trials_are_weighed_by_solver_and_size(rates, accelerator):
    predict = Forecast(default_plan(), rates, accelerator).seconds

    def seconds(job):
        """Beyond what the host spends on any trial."""
        return predict(job) - predict(job._replace(algorithm="iht", m=82, k=1))

    large = seconds(Job("sp", 0, 2597, 1260, 0))
    assert large > 10 * seconds(Job("iht", 0, 2597, 180, 0))
    assert large > (10 if accelerator else 500) * seconds(Job("sp", 0, 82, 14, 0))
    assert large > 5 * seconds(Job("sp", 0, 2597, 650, 0))


@pytest.mark.parametrize(("build", "measured"), [("auto", "kernel"), ("off", "products")])
def test_the_first_estimate_follows_the_path_that_will_run(build, measured, monkeypatch):
    if measured == "kernel" and "compiled" not in native.describe():
        pytest.skip("no kernel was built")

    def total(kernel, products):
        monkeypatch.setattr(forecast, "best_time", lambda *_: 0.01 * kernel)
        monkeypatch.setattr(forecast, "product_rate", lambda _: 1e11 / products)
        return Forecast(default_plan(), CPU, False).measured_on(torch.device("cpu")).total()

    with native.kernel(build):
        usual, slower = total(1, 1), {"kernel": total(3, 1), "products": total(1, 3)}
    assert 2.5 < slower.pop(measured) / usual <= 3
    assert list(slower.values()) == [usual]


# What each 50% point, of about 500 trials, took in a real run of the default study.
MEASURED_AT = (82, 592, 957, 2051, 2415, 2780, 3144, 3509)
SECONDS = {
    "hbht": (0.4, 0.4, 1.2, 7.7, 9.7, 14, 16, 21),
    "hbhtp": (1.5, 2.5, 7.9, 38, 57, 109, 182, 287),
    "iht": (0.4, 0.2, 0.5, 2.9, 1.8, 2.4, 2.2, 2.8),
    "htp": (0.4, 0.5, 2.8, 24, 34, 70, 99, 225),
    "sp": (0.4, 4.5, 25, 464, 558, 383, 211, 126),
    "cosamp": (0.4, 8.2, 46, 367, 549, 337, 184, 98),
}


@pytest.mark.parametrize("slowness", [0.2, 1, 5])
def test_after_a_twentieth_the_time_left_is_within_a_factor_of_two(slowness, monkeypatch):
    plan, known, clock, said = default_plan(), {}, [0.0], []
    monkeypatch.setattr(protocols, "fit_transition", lambda *_: Transition(0, 0, 0))
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    plan.tasks[:] = [task for task in plan.tasks if next(iter(task.expected)).noise == 0]
    meter = progress.Meter(plan, True, False, None)
    meter.start(known)
    for task in plan.tasks:
        while missing := task.advance(known):
            for job in missing:
                known[job] = drawn_outcome(job, 4096)
                clock[0] += slowness * np.interp(job.m, MEASURED_AT, SECONDS[job.algorithm]) / 500
        meter.update([task], known)
        left = re.search(r"([\d:]+) left", meter._times())[1].split(":")
        said.append((clock[0], np.polyval(list(map(int, left)), 60)))
    elapsed, left = np.array(said).T
    ratios = (left / (clock[0] - elapsed + 1e-9))[
        (elapsed > clock[0] / 20) & (elapsed < 0.9 * clock[0])
    ]
    assert len(ratios) > 20 and ratios.min() > 0.5 and ratios.max() < 2


@pytest.mark.parametrize(
    ("seconds", "words"),
    [(400, "7 minutes"), (5000, "83 minutes"), (60_000, "17 hours"), (1e6, "12 days")],
)
def test_a_long_time_is_put_roughly(seconds, words):
    assert roughly(seconds) == f"roughly {words}"


def test_trials_that_serve_both_scales_of_matrix_are_counted_once(capsys):
    studies.success_rate(
        m=20, n=40, ks=[1, 5], algorithms=["sp", "htp"], noise=[0], trials=3, timed_up_to=0
    )
    first, *_, last = capsys.readouterr().err.splitlines()
    assert "0 of 18 trials" in first and "18 of 18 trials" in last  # 6 of SP, and 12 of HTP
