import re

import numpy as np
import pytest

from benchmarks.simulated_study import RESULTS, drawn_outcome
from torchsparse_hb import studies
from torchsparse_hb.linalg.costs import CARD, CPU
from torchsparse_hb.studies.design import protocols
from torchsparse_hb.studies.design.expectations import usual_limit
from torchsparse_hb.studies.design.fits import Transition
from torchsparse_hb.studies.design.trials import Job
from torchsparse_hb.studies.phase_transition import default_plan
from torchsparse_hb.studies.running import progress
from torchsparse_hb.studies.running.forecast import Forecast, roughly


def test_the_usual_limits_follow_the_committed_curves():
    curves = [
        row for row in studies.load(RESULTS / "exact").curves if row["algorithm"] != "recover"
    ]
    for row in curves:
        assert abs(usual_limit(row["algorithm"], row["m"], 4096) / row["m"] - row["rho50"]) < 0.04


@pytest.mark.parametrize(("rates", "accelerator"), [(CPU, False), (CARD, True)])
def test_trials_are_weighed_by_solver_and_size(rates, accelerator):
    forecast = Forecast(default_plan(), rates, accelerator)

    def seconds(job):
        """Beyond what the host spends on any trial."""
        return forecast.seconds(job) - forecast.seconds(job._replace(algorithm="iht", m=82, k=1))

    large = seconds(Job("sp", 0, 2597, 1260, 0))
    assert large > 10 * seconds(Job("iht", 0, 2597, 180, 0))
    assert large > (10 if accelerator else 500) * seconds(Job("sp", 0, 82, 14, 0))
    assert large > 5 * seconds(Job("sp", 0, 2597, 650, 0))


@pytest.mark.parametrize("slowness", [0.2, 1, 5])
def test_after_a_twentieth_the_time_left_is_within_a_factor_of_two(slowness, monkeypatch):
    """The clock follows a count of arithmetic, of which the forecast knows nothing."""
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
                widths = (
                    np.array(
                        {"sp": [2, 1], "cosamp": [2.6], "hbhtp": [1], "htp": [1]}.get(
                            job.algorithm, []
                        )
                    )
                    * job.k
                )
                flops = (
                    2 * job.m * 4096
                    + (np.minimum(widths, 4096 - widths) ** 3 / 3 + 200 * widths**2).sum()
                )
                clock[0] += slowness * known[job].iterations * flops / 1e11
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
