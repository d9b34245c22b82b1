import csv
import itertools

import numpy as np
import pytest
import scipy.fft
import torch

import torchsparse_hb as hb
from tests import reference
from torchsparse_hb import studies
from torchsparse_hb.solvers import api
from torchsparse_hb.studies.design.problems import Design
from torchsparse_hb.studies.selection_map import is_tie

SMALL = {"n": 48, "deltas": [0.5], "trials": 4, "progress": False, "device": "cpu"}


@pytest.mark.parametrize("matrices", ["shared", "fresh"])
@pytest.mark.parametrize("name", ["hbhtp", "cosamp"])
def test_trials_equal_a_numpy_loop_on_the_same_problems(name, matrices, device):
    settings = {"dtype": "float64", "matrices": matrices, "seed": 5}
    study = studies.phase_transition(
        **SMALL | {"device": device}, algorithms=[name], noise=[0.001], **settings
    )
    design = Design(48, 4, **settings)
    assert {0, 1} == set(study.trials.column("success"))
    for row in study.trials[::5]:
        A = design.matrix(24, *design.matrix_id(row["k"], row["trial"])) / np.float32(24**0.5)
        x, h = design.signal(24, row["k"], row["trial"])
        A, x = A.astype(float), x.astype(float)
        found = getattr(reference, name)(
            A, A @ x + 0.001 * h / 24**0.5, row["k"], row["iterations"]
        )
        assert row["error"] == pytest.approx(
            np.linalg.norm(found - x) / np.linalg.norm(x), rel=1e-4
        )


def test_matrices_and_signals_follow_their_distributions():
    assert abs(Design(400, 1).matrix(300, 0, 0).std() - 1) < 0.01
    assert set(Design(40, 1, ensemble="rademacher").matrix(30, 0, 0).ravel()) == {-1, 1}
    spectrum = scipy.fft.dct(Design(40, 1, ensemble="dct").matrix(30, 0, 0), norm="ortho") / 40**0.5
    np.testing.assert_allclose(np.sort(spectrum), np.tile(np.eye(40)[-1], (30, 1)), atol=1e-6)
    assert set(Design(40, 1, nonzeros="signs").signal(30, 20, 0)[0]) == {-1, 0, 1}
    assert 0.9 < np.abs(Design(400, 1, nonzeros="uniform").signal(30, 200, 0)[0]).max() <= 1
    assert np.count_nonzero(Design(4000, 1).signal(30, 2000, 0)[0]) == 2000
    replaced = Design(4000, 1, support="with-replacement").signal(30, 2000, 0)[0]
    assert np.count_nonzero(replaced) == pytest.approx(4000 * (1 - np.exp(-0.5)), abs=50)


@pytest.mark.parametrize(
    ("support", "hbhtp", "omp"), [("exact", 194, 123), ("with-replacement", 208, 198)]
)
def test_the_50_percent_points_at_400_by_800_lie_near_independent_numpy_runs(support, hbhtp, omp):
    for name, centre, reach in (("hbhtp", hbhtp, 18), ("omp", omp, 50)):
        rates = studies.success_rate(
            algorithms=[name],
            ks=[centre - reach, centre + reach],
            trials=20,
            noise=[0],
            scalings=["normalized"],
            timed_up_to=0,
            support=support,
            progress=False,
        ).rates.column("success_rate")
        assert rates[0] >= 0.65 and rates[1] <= 0.35


def test_a_problem_does_not_depend_on_what_else_runs():
    alone = studies.phase_transition(**SMALL, algorithms=["htp"])
    mixed = studies.phase_transition(**SMALL | {"deltas": [0.3, 0.5]}, algorithms=["sp", "htp"])
    assert alone.trials == mixed.trials.where(algorithm="htp", delta=0.5)


@pytest.mark.parametrize("protocol", ["paper", "adaptive"])
def test_a_users_solver_gets_the_same_problems_and_cannot_modify_them(protocol):
    def my_omp(A, y, k, scribble):
        x = reference.omp(A.numpy(), y.numpy(), k, k)
        A *= scribble
        return x

    study = studies.phase_transition(
        **SMALL,
        algorithms=[my_omp, "omp"],
        parameters={"my_omp": {"scribble": 0}},
        dtype="float64",
        protocol=protocol,
        precision=0.05,
    )
    mine, ours = study.curves
    assert mine == ours | {"algorithm": "my_omp"}


def test_names_stay_text_in_tables_and_figures(tmp_path):
    name = r"=SUM(1,2) $\bad{ <b>"
    study = studies.phase_transition(**SMALL, algorithms={name: "htp", "_x": "iht"}, out=tmp_path)
    with open(tmp_path / "curves.csv") as file:
        rows = list(csv.reader(file))
    assert ",".join(rows[0]) == "algorithm,noise,delta,m,rho50,rho_low,rho_high"
    assert rows[1][0] == "'" + name
    assert studies.load(tmp_path).curves.column("algorithm") == [name, "_x"]
    assert "&lt;b&gt;" in study._repr_html_()
    assert len(study.figures()["phase_transition"].axes[0].get_legend().texts) == 3


def test_success_rate_uses_each_scalings_own_parameters():
    with pytest.warns(UserWarning, match="unless you set it under raw:hbht"):
        study = studies.success_rate(
            m=60,
            n=120,
            ks=[2, 50],
            trials=5,
            noise=[0],
            algorithms=["hbht", "omp"],
            parameters={"hbht": {"alpha": 50}},
            progress=False,
        )
    assert study.rates.where(algorithm="hbht", matrix="raw").column("success_rate") == [1, 0]
    assert study.rates.where(algorithm="hbht", matrix="normalized").column("iterations") == [50, 50]
    assert study.rates.where(algorithm="omp", matrix="raw").column("iterations") == [2, 50]
    assert [row["seconds"] is None for row in study.times] == [True, False]
    assert set(study.figures()) == {"success_raw", "success_normalized", "iterations_and_time"}


@pytest.mark.parametrize("stopping", ["paper", "own"])
def test_every_timed_call_includes_its_own_planning(stopping, monkeypatch):
    clock, solve = [0.0], api.solve
    monkeypatch.setattr("torchsparse_hb.studies.running.timing.time.perf_counter", lambda: clock[0])

    def planned_in_a_second(*call):
        clock[0] += 1
        return solve(*call)

    monkeypatch.setattr(api, "solve", planned_in_a_second)
    solvers = {"htp": "htp", "omp": "omp", "wrapped": lambda A, y, k: hb.htp(A, y, k)}
    study = studies.selection_map(
        **SMALL | {"deltas": [0.9]}, algorithms=solvers, stopping=stopping
    )
    assert study.cells.distinct("algorithm") == list(solvers)
    assert study.cells.distinct("seconds") == [1]


@pytest.mark.parametrize("timing", ["latency", "throughput"])
def test_selection_map_ranks_by_the_clock_and_drops_unreliable_algorithms(timing, monkeypatch):
    clock, order = [0.0], []
    monkeypatch.setattr("torchsparse_hb.studies.running.timing.time.perf_counter", lambda: clock[0])

    def taking(seconds, up_to):
        def solver(A, y, k):
            clock[0] += seconds
            order.append(seconds)
            return hb.hbhtp(A, y, k).x * (k <= up_to)

        return solver

    solvers = {"quick": taking(1, 1), "slow": taking(3, 2), "twin": taking(3.1, 2)}
    study = studies.selection_map(**SMALL | {"deltas": [0.9]}, algorithms=solvers, timing=timing)
    assert [(r["k"], r["fastest"], r["tied"]) for r in study.map] == [
        (1, "quick", ""),
        (2, "slow", "twin"),
    ]
    assert study.cells.where(k=1).column("ratio") == pytest.approx([1, 3, 3.1])
    longest_turn = max(len(list(calls)) for _, calls in itertools.groupby(order))
    assert longest_turn <= (3 if timing == "latency" else 12)  # warm-up included
    figures = study.figures()
    assert all(timing in figure._suptitle.get_text() for figure in figures.values())
    legends = [axes.get_legend().get_texts() for axes in figures["selection_map"].axes]
    assert [[text.get_text() for text in legend] for legend in legends] == [
        ["quick", "slow"],
        ["quick", "slow", "twin"],
    ]


def test_figures_are_saved_to_a_folder_that_is_not_there_yet(tmp_path):
    paths = studies.phase_transition(**SMALL, algorithms=["htp"]).save_figures(tmp_path / "a" / "b")
    assert [path.read_bytes()[1:4] for path in paths] == [b"PNG", b"PDF"]


def test_times_within_two_standard_errors_tie():
    best = {"seconds": 1.0, "seconds_error": 0.01}
    assert is_tie(best, {"seconds": 1.3, "seconds_error": 0.2})
    assert not is_tie(best, {"seconds": 1.3, "seconds_error": 0.02})


def test_a_parameter_map_cell_equals_a_run_with_those_parameters():
    shared = {
        "m": 30,
        "n": 60,
        "trials": 10,
        "algorithms": ["hbhtp"],
        "dtype": "float64",
        "progress": False,
    }
    grid = studies.parameter_map(**shared, k=12, alphas=[0.2, 1.7], betas=[0, 0.7]).grid
    assert len(set(grid.column("success_rate"))) > 1
    for row in grid:
        steps = {"hbhtp": {"alpha": row["alpha"], "beta": row["beta"]}}
        rates = studies.success_rate(
            **shared, ks=[12], noise=[0], scalings=["normalized"], parameters=steps
        ).rates
        assert rates[0]["success_rate"] == row["success_rate"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"deltas": [1.5]}, "each delta"),
        ({"deltas": []}, "each delta"),
        ({"noise": [-1]}, "noise"),
        ({"trials": 0}, "trials"),
        ({"seed": -1}, "seed"),
        ({"algorithms": ["hbthp"]}, "choose from .*hbhtp"),
        ({"algorithms": ["htp", "htp"]}, "distinct"),
        ({"parameters": {"htp": {"beta": 1}}}, "no argument 'beta'"),
        ({"parameters": {"omp": {}}}, "runs only"),
        ({"ensemble": "toeplitz"}, "choose from gaussian"),
        ({"device": "gpu"}, "choose from auto"),
        ({"n": 10**7}, r"needs [\d,.]+ GiB"),
        ({"sed": 1}, "no argument 'sed'"),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(change, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        studies.phase_transition(**SMALL | change, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("study", "sizes"),
    [
        *((name, {"trials": 10**10}) for name in studies.__all__[3:] if name != "load"),
        ("selection_map", {"trials": 10**10, "timing": "throughput"}),
        ("success_rate", {"trials": 10**6}),
        ("success_rate", {"ks": range(1, 10**10)}),
        ("noise_curve", {"snr_db": itertools.count()}),
        ("noise_curve", {"n": 10**12, "group_size": 2}),
        ("noise_curve", {"joint": 10**10}),
        ("noise_curve", {"workers": 10**6}),
        ("convergence", {"iterations": 10**10}),
        ("parameter_map", {"grid": {"max_iter": range(10**10)}}),
        ("parameter_map", {"alphas": range(1, 10**4), "betas": range(10**4)}),
    ],
)
def test_absurd_sizes_are_refused_with_their_limit(study, sizes):
    with pytest.raises(ValueError, match=r"at most \d+,\d\d\d"):
        getattr(studies, study)(**sizes)


def test_an_answer_with_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"expected \(48,\)"):
        studies.phase_transition(**SMALL, algorithms={"bad": lambda A, y, k: torch.zeros(3)})
