"""The noise curve, convergence, the measurements needed, and grids of any parameters."""

import itertools
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import torchsparse_hb as hb
from tests import reference
from torchsparse_hb import studies
from torchsparse_hb.linalg.policy import accelerator_path
from torchsparse_hb.studies.design.problems import Design
from torchsparse_hb.studies.measurements_needed import fewest_measurements

SMALL = {"m": 24, "n": 48, "k": 4, "trials": 8, "progress": False, "dtype": "float64"}
EXPERIMENTS = {
    "noise_curve": partial(studies.noise_curve, **SMALL, snr_db=[15, None]),
    "convergence": partial(studies.convergence, **SMALL, snr_db=30, iterations=4),
    "measurements_needed": partial(
        studies.measurements_needed, n=24, k=3, trials=25, rate=0.7, progress=False, dtype="float64"
    ),
    "parameter_map": partial(
        studies.parameter_map, **SMALL, grid={"keep": ["best", "last"], "max_iter": [1, None]}
    ),
}


def problem(design, m, k, trial, snr_db):
    A = design.matrix(m, 0, trial) / np.float32(m**0.5)
    x, h = design.signal(m, k, trial)
    A, x = (each.astype(np.result_type(x, float)) for each in (A, x))
    return A, x, A @ x + h / np.linalg.norm(h) * np.linalg.norm(A @ x) / 10 ** (snr_db / 20)


def error_of(found, x):
    return np.linalg.norm(found - x) / np.linalg.norm(x)


@pytest.mark.parametrize("ensemble", ["gaussian", "fourier"])
def test_the_noise_curve_equals_a_numpy_loop(ensemble, device):
    study = studies.noise_curve(
        **SMALL,
        snr_db=[12],
        algorithms=["omp"],
        ensemble=ensemble,
        device=device,
        parameters={"omp": {"normalize": False}},
    )
    design, expected = Design(48, 8, ensemble=ensemble).probe(24, 4), []
    for trial in range(8):
        A, x, y = problem(design, 24, 4, trial, 12)
        found, oracle = reference.omp(A, y, 4, 4), 0 * x
        oracle[x != 0] = np.linalg.lstsq(A[:, x != 0], y, rcond=None)[0]
        expected.append((error_of(found, x), error_of(oracle, x), ((found != 0) == (x != 0)).all()))
    (errors, oracles, supports), (row,) = np.transpose(expected), study.errors
    assert row["nmse_db"] == pytest.approx(10 * np.log10(np.mean(errors**2)), abs=1e-4)
    assert row["oracle_db"] == pytest.approx(10 * np.log10(np.mean(oracles**2)), abs=1e-4)
    assert 0 < row["support_rate"] == supports.mean() < 1
    assert row["success_rate"] == np.mean(errors <= 2 * oracles)
    assert row["nmse_low"] < row["nmse_db"] < row["nmse_high"]


def test_the_oracle_matches_its_closed_form_and_hbht_is_within_2_db():
    study = studies.noise_curve(
        snr_db=[30, 90], algorithms=["hbht"], dtype="float64", progress=False
    )
    for row in study.errors:
        expected = 10 * np.log10(10 / (100 - 10 - 1)) - row["snr_db"]
        assert row["oracle_low"] < expected < row["oracle_high"]
        assert row["nmse_db"] < expected + 2


@pytest.mark.parametrize("structure", [{"joint": 3}, {"group_size": 2}, {"nonnegative": True}])
def test_an_answer_on_the_true_support_has_the_oracles_error(structure):
    study = studies.noise_curve(**SMALL, snr_db=[70], algorithms=["sp"], **structure)
    right = study.trials.where(found_support=1)
    assert len(right) > 4
    np.testing.assert_allclose(right.column("error"), right.column("oracle_error"), rtol=1e-6)


def test_basis_pursuit_is_given_the_noise_norm_and_not_k():
    row = studies.noise_curve(**SMALL, snr_db=[20], algorithms=["basis_pursuit"]).trials[0]
    A, x, y = problem(Design(48, 8), 24, 4, 0, 20)
    found = hb.basis_pursuit(A, y, atol=np.linalg.norm(y) * 0.1 / 1.01**0.5).x.numpy()
    assert row["error"] == pytest.approx(error_of(found, x), rel=1e-4)


def test_basis_pursuit_matches_the_oracle_when_it_is_given_k():
    refitted = {"algorithms": ["basis_pursuit"], "parameters": {"basis_pursuit": {"k": 4}}}
    assert studies.noise_curve(**SMALL, snr_db=[60], **refitted).errors[0]["success_rate"] == 1


def test_a_diverged_trial_keeps_a_large_error_in_the_history():
    history = studies.convergence(**SMALL, algorithms=["iht"], parameters={"iht": {"alpha": 9}})
    assert history.history[-1]["error_q25"] > 1e3


def test_looser_criteria_accept_noisy_recoveries_that_the_papers_rejects(tmp_path):
    settings = {"m": 40, "n": 80, "ks": [4, 30], "noise": [0.03], "scalings": ["normalized"]}
    settings |= {"algorithms": ["sp"], "trials": 10, "timed_up_to": 0, "progress": False}
    assert studies.success_rate(**settings).rates.column("success_rate") == [0, 0]
    for success in ("oracle", "support", 0.05):
        easy, hard = studies.success_rate(**settings, success=success).rates.column("success_rate")
        assert easy >= 0.8 and hard == 0
    with pytest.raises(ValueError, match="success must be"):
        studies.success_rate(**settings, success=1)


def test_a_zero_answer_fails_however_bad_the_oracle_is():
    settings = {"m": 8, "n": 16, "ks": [2, 12], "noise": [50], "scalings": ["normalized"]}
    nothing = {"zero": lambda A, y, k: 0 * A[0]}
    study = studies.success_rate(
        **settings, algorithms=nothing, success="oracle", trials=3, timed_up_to=0, progress=False
    )
    assert set(study.trials.column("success")) == {0}
    assert set(study.trials.where(k=12).column("oracle_error")) == {None}


def test_own_stopping_lets_a_slow_solver_succeed_after_50_iterations():
    slow = {"m": 40, "n": 80, "k": 2, "algorithms": ["hbht"], "alphas": [0.05], "betas": [0]}
    slow |= {"trials": 10, "progress": False}
    assert studies.parameter_map(**slow).grid[0]["success_rate"] == 0
    own = studies.parameter_map(**slow, stopping="own")
    assert own.grid[0]["success_rate"] >= 0.5 and max(own.trials.column("iterations")) > 100


@pytest.mark.parametrize("parameters", [{}, {"alpha": 0.8}])
def test_with_own_stopping_a_solver_is_called_as_its_users_call_it(parameters, device):
    by_hand = {"hand": partial(hb.htp, max_iter=1000, **parameters), "htp": "htp"}
    settings = SMALL | {"k": 9, "device": device, "parameters": {"htp": parameters}}
    errors = studies.noise_curve(**settings, snr_db=[30], algorithms=by_hand).trials.column("error")
    np.testing.assert_allclose(errors[:8], errors[8:])


def test_the_history_equals_a_numpy_loop(tensor_device):
    def by_hand(A, y, k, callback):
        for count in itertools.count(1):
            if callback(x := reference.hbht(A.numpy(), y.numpy(), k, count)):
                return x

    settings = {"algorithms": ["hbht", by_hand], "parameters": {"hbht": {"normalize": False}}}
    study = studies.convergence(
        **SMALL | {"trials": 5}, **settings, iterations=3, device=tensor_device
    )
    problems = [problem(Design(48, 5), 24, 4, trial, np.inf) for trial in range(5)]
    errors = [[error_of(reference.hbht(A, y, 4, i), x) for A, x, y in problems] for i in (1, 2, 3)]
    for name in ("hbht", "by_hand"):
        start, *rows = study.history.where(algorithm=name)
        found = [[row[f"error_{q}"] for q in ("q25", "median", "q75")] for row in rows]
        np.testing.assert_allclose(found, np.sort(errors)[:, 1:4], rtol=1e-6)
        assert start["error_median"] == 1


@pytest.mark.parametrize("mute", ["recover", lambda A, y, k: A[0], lambda A, y, k, **_: A[0]])
def test_convergence_refuses_a_solver_that_shows_no_iterate(mute):
    with pytest.raises(ValueError, match="callback"):
        studies.convergence(**SMALL, algorithms=[mute])


def searched(succeeds, least=5, most=200, rate=0.9, trials=100):
    search, answer = fewest_measurements(least, most, rate, trials), None
    try:
        while True:
            answer = [succeeds(m) for m, _ in search.send(answer)]
    except StopIteration as end:
        return end.value


@given(st.integers(0, 210))
def test_the_search_finds_a_sharp_step(step):
    assert set(searched(lambda m: m >= step)) == {max(step, 5) if step <= 200 else None}


@pytest.mark.parametrize("width", [1, 4, 15])
def test_the_interval_covers_the_true_number_of_measurements(width):
    rng, truth = np.random.default_rng(0), 60 + np.ceil(width * np.log(9))
    needs = [searched(lambda m: rng.random() < expit((m - 60) / width)) for _ in range(60)]
    assert np.mean([low <= truth <= (high or 200) for _, low, high in needs]) >= 0.88
    assert abs(np.median([need.m for need in needs]) - truth) <= 1 + width / 3


def test_measurements_needed_sorts_by_m_and_puts_a_failing_solver_last():
    def from_rows(least):
        return lambda A, y, k: hb.omp(A, y, k).x * (len(A) >= least)

    own = {"never": from_rows(99), "late": from_rows(27), "early": from_rows(19)}
    study = studies.measurements_needed(n=32, k=1, algorithms=own, trials=40, progress=False)
    assert [tuple(row.values()) for row in study.needs] == [
        ("early", 19, 19, 19),
        ("late", 27, 27, 27),
        ("never", None, None, None),
    ]


@pytest.mark.parametrize("solver", ["htp", hb.htp])
def test_a_cell_of_any_grid_equals_a_run_with_its_parameters(solver):
    shared = SMALL | {"algorithms": {"a": solver}}
    grid = {"alpha": np.array([0.1, 1.5]), "max_iter": [1, 20]}
    study = studies.parameter_map(**shared, grid=grid)
    assert len(set(study.grid.column("success_rate"))) > 1
    del shared["k"]
    for row in study.grid:
        cell = {name: row[name] for name in grid}
        once = {"ks": [4], "noise": [0], "scalings": ["normalized"], "timed_up_to": 0}
        alone = studies.success_rate(**shared, **once, parameters={"a": cell})
        assert study.trials.where(**cell).column("error") == alone.trials.column("error")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": {"lam": [1]}}, "no argument 'lam'"),
        ({"grid": {"k": [1]}}, "cannot vary 'k'"),
        ({"grid": {"alpha": []}}, "values of alpha"),
        ({"grid": {"alpha": [torch.nan]}}, "values of alpha"),
        ({"grid": {"alpha": [1]}, "betas": [0]}, "not both"),
        ({"grid": {"alpha": range(1, 999), "beta": range(999)}}, "at most 100,000"),
        ({"grid": {"alpha": [1]}, "parameters": {"hbht": {"alpha": 1}}}, "from its grid"),
    ],
)
def test_a_wrong_grid_is_refused(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        studies.parameter_map(**SMALL, **change)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_each_study_resumes_loads_and_is_the_same_on_the_gpu_path(name, tmp_path, batches_run):
    run = partial(
        EXPERIMENTS[name], algorithms=["hbhtp", "htp"], device="cpu", ensemble="circulant"
    )
    first = run(out=tmp_path)
    batches_run.clear()
    assert run(out=tmp_path).tables == first.tables and not batches_run
    with accelerator_path():
        merged = run()
    loaded, main = studies.load(tmp_path), next(iter(first.tables))
    assert loaded.trials.column("success") == merged.trials.column("success")
    for column in first.tables[main][0]:
        found, expected = (each.tables[main].column(column) for each in (loaded, first))
        assert found == expected or np.allclose(found, expected, rtol=1e-5, atol=0)
    assert "circulant matrices" in loaded.figures()[name]._suptitle.get_text()
    assert b"/Type3" not in (tmp_path / f"{name}.pdf").read_bytes()
