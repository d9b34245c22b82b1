"""The GPU's schedule fills the device and changes no table."""

import re
import sys
import threading
from collections import Counter
from functools import partial
from unittest import mock

import pytest
import torch

from benchmarks.dispatch import LaunchCount, SimulatedGPU
from tests.studies.running.simulation import simulate
from torchsparse_hb import studies
from torchsparse_hb.cli import main
from torchsparse_hb.linalg.policy import accelerator_path
from torchsparse_hb.studies.design import protocols
from torchsparse_hb.studies.design.grids import PAPER_DELTAS
from torchsparse_hb.studies.design.problems import Design
from torchsparse_hb.studies.design.trials import Job
from torchsparse_hb.studies.running import batches, progress, scheduler, worker
from torchsparse_hb.studies.running.algorithms import StudyAlgorithm

pytestmark = pytest.mark.usefixtures("no_figures")
QUIET = {"device": "cpu", "progress": False, "dtype": "float64"}
PLANE = {"n": 32, "deltas": [0.3, 0.45, 0.6], "trials": 3, "noise": [0, 0.001]}
STUDIES = {
    "paper": partial(studies.phase_transition, **PLANE | {"deltas": [0.5]}),
    "fresh": partial(
        studies.phase_transition, **PLANE, matrices="fresh", algorithms=["htp", "omp"]
    ),
    "adaptive": partial(
        studies.phase_transition,
        **PLANE,
        protocol="adaptive",
        precision=0.12,
        algorithms={"hbhtp": "hbhtp", "htp": "htp", "short": "htp"},
        parameters={"hbhtp": {"beta": 0.3}, "short": {"max_iter": 2}},
    ),
    "rates": partial(studies.success_rate, m=20, n=40, trials=12, ks=[2, 6], timed_up_to=0),
    "map": partial(studies.parameter_map, m=20, n=40, trials=12, alphas=[0.5, 1.5]),
}


def verdicts(study):
    """Return the fields of a study's trials that rounding does not affect."""
    return [
        (*(row[name] for name in ("algorithm", "noise", "m", "k", "trial", "success")), steps)
        for row in study.trials
        for steps in [row["iterations"] * row["success"]]
    ]


@pytest.mark.parametrize("name", STUDIES)
def test_the_gpu_path_gives_the_same_tables_in_half_the_batches(name, batches_run):
    on_cpu = STUDIES[name](**QUIET)
    calls = len(batches_run)
    with accelerator_path():
        merged = STUDIES[name](**QUIET)
    assert verdicts(merged) == verdicts(on_cpu)
    assert next(iter(merged.tables.values())) == next(iter(on_cpu.tables.values()))
    assert len(batches_run) - calls <= calls / 2


def test_running_only_likely_trials_ahead_changes_no_table(monkeypatch, batches_run):
    monkeypatch.setattr(scheduler, "_IDLE_FLOPS", 0)
    settings = PLANE | QUIET | {"algorithms": ["hbhtp", "htp"]}
    with accelerator_path():
        ahead = studies.phase_transition(**settings)
    assert (
        len(ahead.trials) < sum(len(batch.jobs) for batch in batches_run) < 1.3 * len(ahead.trials)
    )
    assert verdicts(ahead) == verdicts(studies.phase_transition(**settings))


@pytest.mark.parametrize("name", STUDIES)
def test_splitting_long_batches_changes_no_table(name, monkeypatch, batches_run):
    whole = STUDIES[name](**QUIET)
    calls = len(batches_run)
    monkeypatch.setattr(batches, "_MAX_BATCH_SECONDS", 0)
    assert verdicts(STUDIES[name](**QUIET)) == verdicts(whole)
    assert max(len(batch.jobs) for batch in batches_run[calls:]) <= torch.get_num_threads()


def test_a_cpu_splits_a_long_sweep_into_the_same_batches_after_a_resume():
    design, algorithms = Design(4096, 10), {"sp": StudyAlgorithm("sp", {})}
    sweep = [Job("sp", 0, 2051, k, trial) for k in range(900, 950) for trial in range(10)]

    def cut(wanted, accelerator=False):
        parts = batches.split_into_batches(
            wanted, design, algorithms, accelerator, lambda job: job.k / 225
        )
        return [batch.jobs for batch in parts]

    with mock.patch.object(torch, "get_num_threads", lambda: 2):
        parts = cut(sweep)
        assert cut([job for job in sweep if job not in parts[0] + parts[1]]) == parts[2:]
        assert cut(sweep, accelerator=True) == [tuple(sweep)]
    assert max(map(len, parts)) == 30
    in_order = [job for part in parts for job in part]
    assert in_order == sorted(sweep, key=lambda job: job.trial)  # one matrix after another


def test_a_small_study_runs_a_thousand_trials_at_once():
    with accelerator_path(), LaunchCount() as count:
        studies.phase_transition(n=96, deltas=[0.55], algorithms=["hbhtp", "htp"], **QUIET)
    assert max(count.batches) >= 1000
    assert len(count.batches) <= 50


def test_the_full_size_schedule_fills_a_gpu_and_wastes_little():
    counts = simulate(24 * 2**30, deltas=PAPER_DELTAS[10:15], noise=[0, 0.001]).counts()
    assert counts["calls"] <= 600 * 5 / 25 + 30  # the first delta has no neighbour to learn from
    assert counts["middle chunk"] >= 500
    assert counts["largest chunk"] >= 1900  # four curves share a call here, and five in Fig. 4
    assert 0 < counts["run ahead in vain"] <= 0.2
    assert counts["draws per matrix"] == 1


def test_drawing_and_fitting_run_in_background_threads(monkeypatch):
    threads = {"signal": [], "fit_transition": []}
    for owner, name in ((Design, "signal"), (protocols, "fit_transition")):

        def recording(*arguments, original=getattr(owner, name), seen=threads[name]):  # noqa: B008
            seen.append(threading.current_thread() is threading.main_thread())
            return original(*arguments)

        monkeypatch.setattr(owner, name, recording)
    with accelerator_path():
        studies.phase_transition(**PLANE | QUIET, algorithms=["htp", "iht"])
    assert not any(threads["fit_transition"])
    assert sum(threads["signal"]) < len(threads["signal"]) / 2


# At n = 64 a matrix in double precision is 2,048 times smaller than one of the paper's in single.
SCALED = {"n": 64, "deltas": [0.9], "algorithms": ["htp", "cosamp"], "trials": 3} | QUIET
SCALED["parameters"] = {name: {"max_iter": 4} for name in SCALED["algorithms"]}
GIB = 2**30 // 2048


@pytest.fixture(scope="module")
def unlimited():
    return studies.phase_transition(**SCALED)


@pytest.mark.parametrize(
    ("size", "has_budget", "halved"),
    [*((size, True, False) for size in (4, 6, 8, 12, 24, 80)), (4, False, False), (4, True, True)],
)
def test_any_amount_of_gpu_memory_gives_the_same_tables(
    size, has_budget, halved, unlimited, monkeypatch
):
    gpu, draws, draw = SimulatedGPU(size * GIB), Counter(), Design.matrix

    def counted(self, *coordinates):
        draws[coordinates] += 1
        return draw(self, *coordinates)

    def another_program_starts(self, tasks, known):
        gpu.capacity = size * GIB // 2 if halved else gpu.capacity

    monkeypatch.setattr(Design, "matrix", counted)
    monkeypatch.setattr(progress.ProgressMeter, "update", another_program_starts)
    with accelerator_path(), gpu:
        study = studies.phase_transition(**SCALED, memory_budget=size * GIB if has_budget else None)
    assert verdicts(study) == verdicts(unlimited)
    assert set(draws.values()) == {1}
    assert (gpu.shortages > 0) == (halved or not has_budget)


@pytest.mark.parametrize("has_budget", [False, True])
def test_a_gpu_too_small_for_one_trial_is_refused_with_the_memory_needed(has_budget, unlimited):
    with accelerator_path(), SimulatedGPU(30_000), pytest.raises(ValueError) as refusal:
        studies.phase_transition(**SCALED, memory_budget=30_000 if has_budget else None)
    needed = int((float(re.search(r"needs ([\d.]+) MiB", str(refusal.value))[1]) + 0.01) * 2**20)
    if has_budget:
        with accelerator_path(), SimulatedGPU(needed):
            assert (
                studies.phase_transition(**SCALED, memory_budget=needed).curves == unlimited.curves
            )


def test_the_memory_budget_flag_accepts_units(tmp_path, capsys):
    command = ["phase-transition", "--device", "cpu", "--out", str(tmp_path), "--memory-budget"]
    for text, read_as in (("2MiB", "2.00"), ("2m", "2.00"), ("2 MB", "1.91"), ("1e6", "0.95")):
        assert main([*command, text]) == 2
        assert f"only {read_as} MiB" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main([*command, "lots"])


@pytest.mark.parametrize("name", ["paper", "rates", "map"])
def test_a_log_gets_a_few_lines_that_count_trials(name, capsys):
    algorithms = ["hbhtp"]
    study = STUDIES[name](device="cpu", algorithms=algorithms)
    log = capsys.readouterr().err
    assert "\r" not in log and len(log.splitlines()) <= 4
    assert f"{len(study.trials):,} of {len(study.trials):,} trials" in log.splitlines()[-1]


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    STUDIES["map"](device="cpu")
    assert re.search(r"\r.*100%.*528 of 528 trials", capsys.readouterr().err)


def test_the_time_left_after_a_resume_counts_only_the_work_left(tmp_path, capsys, monkeypatch):
    settings = {"m": 20, "n": 40, "ks": [2], "trials": 5, "scalings": ["raw"], "timed_up_to": 0}
    settings["matrices"] = "fresh"  # so that the first trials prepare nothing for the others
    rates = partial(studies.success_rate, **settings, algorithms=["sp"], out=tmp_path)
    rates(noise=[0, 1, 2, 3, 4], progress=False)
    clock, update = [0.0], progress.ProgressMeter.update

    def a_minute_later(*arguments):
        clock[0] += 60
        update(*arguments)

    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(progress.ProgressMeter, "update", a_minute_later)
    rates(noise=[0, 1, 2, 3, 4, 5, 6, 7])
    assert "30 of 40 trials, 01:00 elapsed, 02:00 left" in capsys.readouterr().err


def test_a_cpu_whitens_each_shared_matrix_once(monkeypatch):
    whitened, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda gram: whitened.append(len(gram)) or eigh(gram))
    monkeypatch.setattr(worker, "CPU_BUDGET", 2**22)  # as tight as the real one is at n = 4096
    search = {"protocol": "adaptive", "precision": 0.05, "trials": 4}
    studies.phase_transition(n=200, deltas=[0.7], algorithms=["htp", "recover"], **search, **QUIET)
    assert sum(whitened) == 4
