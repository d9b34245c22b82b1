import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from torchsparse_hb import studies
from torchsparse_hb.cli import main
from torchsparse_hb.studies import phase_transition
from torchsparse_hb.studies.running import runner, scheduler

SCRIPTS = Path(__file__).parents[2] / "scripts"
TINY = ["--preset", "quick", "--n", "40", "--trials", "2"]
RUNS = {
    "phase_transition": (["--deltas", "0.3", "0.6", "--noise", "0", "0.001"], ["phase_transition"]),
    "success_rate": (["--m", "20"], ["iterations_and_time", "success_normalized", "success_raw"]),
    "selection_map": (["--deltas", "0.9"], ["selection_map", "time_against_rho", "time_ratios"]),
    "parameter_map": (["--m", "20", "--alphas", "1", "2"], ["parameter_map"]),
    "noise_curve": (["--m", "20", "-k", "2", "--snr-db", "20", "inf"], ["noise_curve"]),
    "convergence": (["--m", "20", "-k", "2", "--ensemble", "fourier"], ["convergence"]),
    "measurements_needed": (["-k", "2", "--snr-db", "30"], ["measurements_needed"]),
}


@pytest.mark.parametrize("script", RUNS)
@pytest.mark.many
def test_each_script_writes_figures_that_plot_redraws(script, tmp_path, monkeypatch, capsys):
    flags, figures = RUNS[script]
    flags = [*TINY, *flags, "--algorithms", "hbhtp", "hbht", "--out", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", [script, *flags])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(SCRIPTS / f"{script}.py"), run_name="__main__")
    printed = capsys.readouterr()
    assert "hbhtp" in printed.out
    assert "left" in printed.err
    for pattern in ("*.png", "*.pdf", "store.sqlite"):
        for path in tmp_path.glob(pattern):
            path.unlink()
    assert main(["plot", str(tmp_path)]) == 0
    for kind in ("png", "pdf"):
        assert sorted(path.stem for path in tmp_path.glob(f"*.{kind}")) == figures


def test_the_quick_preset_has_noise_that_leaves_easy_problems_recoverable(tmp_path, capsys):
    flags = ["--preset", "quick", "--algorithms", "sp", "htp", "--timed-up-to", "0"]
    assert main(["success-rate", *flags, "--out", str(tmp_path)]) == 0
    rates = studies.load(tmp_path).rates
    noisy = rates.where(noise=0.0036, algorithm="sp", matrix="raw")
    assert min(row["success_rate"] for row in noisy if row["k"] in (9, 13)) >= 0.9
    printed = capsys.readouterr().out
    assert f"of {len(rates)} rows" in printed
    assert len(printed.splitlines()) < 20


def test_a_users_solver_and_its_parameters_can_be_given_as_flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my_solvers.py").write_text("def nothing(A, y, k, fill):\n    return A[0] * fill\n")
    flags = [
        "--algorithms",
        "my_solvers:nothing",
        "htp",
        "--set",
        "nothing.fill=0",
        "htp.max_iter=1",
    ]
    assert main(["phase-transition", *TINY, "--deltas", "0.5", *flags]) == 0
    trials = studies.load("results/phase-transition-quick").trials
    assert set(trials.where(algorithm="nothing").column("error")) == {1}
    assert set(trials.where(algorithm="htp").column("iterations")) == {1}


def test_two_settings_of_one_solver_run_on_a_matrix_from_a_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("A.csv", np.random.default_rng(0).standard_normal((21, 30)), header="by me")
    Path("laws.py").write_text("def ones(rng, k):\n    return [1] * k\n")
    flags = "--preset quick --ensemble A.csv --skip-lines 2 --nonzeros laws:ones -k 3 --out out"
    flags += " --algorithms a_1=htp lam=0.5=htp --set lam=0.5.max_iter=1 --grid alpha=0.5,1 --latex"
    assert main(["parameter-map", *flags.split(), "--success", "1e-2", "--stopping", "own"]) == 0
    assert "A.csv: line 2 is left out" in capsys.readouterr().err
    study = studies.load("out")
    assert (study.info["settings"]["m"], study.info["settings"]["success"]) == (20, 0.01)
    assert set(study.trials.where(algorithm="lam=0.5").column("iterations")) == {1}
    assert max(study.trials.where(algorithm="a_1").column("iterations")) > 1
    assert r"a\_1 & $3$ & $0.5$" in Path("out/grid.tex").read_text()
    again = flags.replace("0.5,1 --latex", "0.25").split()
    assert main(["parameter-map", *again, "--success", "1e-2", "--stopping", "own"]) == 0
    assert r"a\_1 & $3$ & $0.25$" in Path("out/grid.tex").read_text()


def test_an_error_in_a_users_solver_is_shown_with_its_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("buggy.py").write_text("def solve(A, y, k):\n    return int('x')\n")
    assert main(["noise-curve", "--trials", "1", "--algorithms", "buggy:solve"]) == 2
    assert 'buggy.py", line 2' in capsys.readouterr().err


def test_an_edited_solver_resumes_only_with_rerun_or_keep(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(studies.Study, "save_figures", lambda *_: [])

    def errors(fill, *flags):
        Path("edited.py").write_text(f"def solve(A, y, k):\n    return A[0] * {fill}\n")
        sys.modules.pop("edited", None)
        if main(["noise-curve", "--trials", "1", "--algorithms", "edited:solve", *flags]) == 0:
            return set(studies.load("results/noise-curve").trials.column("error"))

    assert errors(0) == {1} and errors(9) is None
    assert re.search("--rerun solve.*--keep solve", capsys.readouterr().err)
    assert errors(9, "--keep", "solve") == {1} != errors(9, "--rerun", "solve")


@pytest.mark.parametrize("command", [*(name.replace("_", "-") for name in RUNS), "plot"])
def test_the_help_has_no_flags_for_files_and_ends_with_a_valid_example(
    command, capsys, monkeypatch
):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    text = capsys.readouterr().out
    assert not re.search("mask|coils|--skip-lines|--decimal", text)
    program, *example = text.splitlines()[-1].split()
    assert (program, example[0]) == ("torchsparse-hb", command)

    def stop(*_):
        raise KeyboardInterrupt

    # Every argument has been checked by the time that a folder is opened.
    monkeypatch.setattr(runner, "Store", stop)
    monkeypatch.setattr(studies, "load", stop)
    assert main(example) == 130


def test_tables_saved_again_by_a_spreadsheet_still_load(tmp_path):
    phase_transition(n=40, deltas=[0.5], algorithms=["htp"], trials=2, out=tmp_path, progress=False)
    path, before = tmp_path / "curves.csv", studies.load(tmp_path).curves
    text = path.read_text().replace(",", ";").replace(".", ",")
    path.write_text("My curves\r\n" + text, encoding="utf-16")
    assert studies.load(tmp_path).curves == before
    path.write_text(text.replace(";20;", ";twenty;"))
    with pytest.raises(ValueError, match=r"curves\.csv, line 2"):
        studies.load(tmp_path)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_cuda_without_a_gpu_stops_with_one_line(capsys):
    assert main(["phase-transition", "--device", "cuda"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "--device cpu" in line


def test_the_default_run_is_all_of_figure_4_and_says_that_it_is_long(monkeypatch, capsys, tmp_path):
    plans = []

    def stop(self):
        plans.append(self._plan)
        self._meter.start({})
        raise KeyboardInterrupt

    monkeypatch.setattr(scheduler.Scheduler, "run", stop)
    assert main(["phase-transition", "--device", "cpu", "--out", str(tmp_path)]) == 130
    message = capsys.readouterr().err
    assert re.search(r"roughly \d+ (hours|days) on this CPU", message)
    assert "--preset quick, --protocol adaptive, --noise 0, fewer --deltas" in message
    assert (plans[0].design.n, len(plans[0].tasks)) == (4096, 25 * (6 + 6 + 2))
    curves = {next(iter(task.expected))[:2] for task in plans[0].tasks}
    assert {name for name, noise in curves if noise == 0.005} == {"hbht", "hbhtp"}
    assert {noise for _, noise in curves} == {0, 0.001, 0.005}
    assert main(["phase-transition", "--preset", "quick", "--out", str(tmp_path / "quick")]) == 130
    assert "Quicker" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["phase-transition", *TINY, "--set", "alpha=1"], "NAME.ARG=VALUE"),
        (["phase-transition", *TINY, "--algorithms", "no_such_module:f"], "cannot load"),
        (["parameter-map", *TINY, "--m", "20", "--algorithms", "omp"], "hbhtp, hbht"),
        (["plot", "nowhere"], "study.json"),
        (["convergence", "--algorithms", "htp", "htp"], "a=htp b=htp"),
        (["convergence", "--skip-lines", "1"], "only for --ensemble FILE"),
        (["noise-curve", "--algorithms", "basis_pursuit", "--joint", "2"], "no option joint"),
    ],
)
def test_bad_study_arguments_are_explained(arguments, message, capsys):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err


def test_info_shows_the_methods_that_are_avoided(monkeypatch, capsys):
    monkeypatch.setenv("TORCHSPARSE_HB_AVOID", "panels,double")
    assert main(["info"]) == 0
    assert "TORCHSPARSE_HB_AVOID: panels, double" in capsys.readouterr().out
    monkeypatch.setenv("TORCHSPARSE_HB_AVOID", "panel")
    assert main(["info"]) == 2
    assert "names 'panel'; choose from" in capsys.readouterr().err
