"""A study reuses stored trials only while nothing that they depend on has changed."""

import dataclasses
import functools
import shutil
import sqlite3
import threading
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsparse_hb as hb
from torchsparse_hb import studies
from torchsparse_hb.solvers import registry
from torchsparse_hb.studies import StoreError

pytestmark = pytest.mark.usefixtures("no_figures")
FIXTURES = Path(__file__).parents[1]
SIZES = {"m": 10, "n": 16, "trials": 2, "progress": False, "device": "cpu"}


def rates(algorithms, out, **changes):
    usual = SIZES | {"ks": [2, 5], "noise": [0], "timed_up_to": 0}
    return studies.success_rate(algorithms=algorithms, out=out, **usual | changes)


def errors(algorithms, out, **changes):
    return studies.noise_curve(algorithms=algorithms, out=out, k=2, snr_db=[30], **SIZES | changes)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def algorithms_run(batches):
    names = {job.algorithm for batch in batches for job in batch.jobs}
    batches.clear()
    return names


@pytest.fixture(autouse=True)
def first_revisions(monkeypatch):
    """Give every solver its first revision, and return a function that sets another."""

    def revise(name, **numbers):
        info = dataclasses.replace(registry.solver_info(name), **numbers)
        monkeypatch.setattr(registry.SOLVERS[name], "info", info)

    names = set(registry.SOLVERS)
    for name in names:
        revise(name, revision=1, tol_revision=0)
    yield revise
    for name in registry.SOLVERS.keys() - names:
        del registry.SOLVERS[name]


@pytest.mark.parametrize("is_registered", [False, True])
def test_a_changed_solver_stops_the_study_until_it_is_rerun_or_kept(
    is_registered, tmp_path, batches_run
):
    step = [1.0]

    def mine(A, y, k, **options):
        return hb.htp(A, y, k, alpha=step[0], **options)

    def run(**options):
        return rates([mine.__name__ if is_registered else mine, "sp"], tmp_path, **options)

    if is_registered:
        hb.solvers.solver("Mine")(mine)
    first = run()
    batches_run.clear()
    assert run().tables == first.tables
    step[0], before = 0.01, contents(tmp_path)
    with pytest.raises(StoreError, match=r"for mine, its code.*rerun='mine'.*keep='mine'"):
        run()
    assert contents(tmp_path) == before

    assert run(keep="mine").tables == first.tables and not batches_run
    assert run().info["settings"]["algorithm mine"]["kept on purpose"]
    step[0] = 0.02
    with pytest.raises(StoreError):
        run()
    redone = run(rerun="mine")
    assert algorithms_run(batches_run) == {"mine", "raw:mine"}
    assert "kept on purpose" not in redone.info["settings"]["algorithm mine"]
    assert first.trials != redone.trials == run().trials
    assert redone.trials == rates(["mine" if is_registered else mine, "sp"], None).trials


@pytest.mark.parametrize("option", ["ensemble", "nonzeros"])
def test_a_change_at_a_size_that_was_not_drawn_yet_is_noticed(option, tmp_path, batches_run):
    powers = {}

    def draw(rng, *shape):
        return rng.standard_normal(shape) ** powers.get(shape, 1)

    def run(algorithms=("sp", "htp"), **options):
        return errors(algorithms, tmp_path, **{option: draw} | options)

    first = run()
    powers[99, 99], before = 3, contents(tmp_path)
    with pytest.raises(StoreError, match=rf"--rerun {option} .*--keep {option} "):
        run()
    with pytest.raises(StoreError, match="seed"):
        run(rerun=option, seed=1)
    assert contents(tmp_path) == before
    batches_run.clear()
    assert run(keep=option).tables == first.tables and not batches_run
    run(["sp"], rerun=option)
    assert algorithms_run(batches_run) == {"sp"}
    draw.__name__ = "renamed"
    run()
    assert algorithms_run(batches_run) == {"htp"}


def test_one_message_names_every_change_and_a_refused_rerun_loses_nothing(tmp_path):
    names = {"a": "htp", "b c": "sp", "d": "iht"}
    errors(names, tmp_path)
    changed, before = {name: {"max_iter": 1} for name in names}, contents(tmp_path)
    with pytest.raises(StoreError, match=r"is now 1.*--keep a 'b c' \(keep=\['a', 'b c'\]"):
        errors(names, tmp_path, parameters=changed, rerun="d")
    with pytest.raises(ValueError, match="both rerun and keep"):
        errors(names, tmp_path, rerun="a", keep=["a"])
    with pytest.raises(ValueError, match="keep names 'ensemble'"):
        errors(names, tmp_path, keep="ensemble")
    assert contents(tmp_path) == before


def test_rerun_allows_new_parameters_and_keeps_the_rest_of_a_shared_batch(tmp_path):
    timed = {"algorithms": ["htp", "sp"], "timed_up_to": 4, "out": tmp_path}
    first, changed = rates(**timed), {"parameters": {"htp": {"max_iter": 1}}}
    with pytest.raises(StoreError, match="--rerun htp"):
        rates(**timed, **changed)
    with pytest.raises(ValueError, match="rerun names 'hpt'"):
        rates(**timed, **changed, rerun=["hpt"])
    second = rates(**timed, **changed, rerun=["htp"])
    assert second.trials.where(algorithm="sp") == first.trials.where(algorithm="sp")
    assert set(second.trials.where(algorithm="htp").column("iterations")) == {1}


def test_parameters_are_compared_by_value(tmp_path, batches_run):
    def run(**parameters):
        return rates(["sp"], tmp_path, parameters={"sp": parameters}).tables

    weights = torch.full([10], 0.5)
    first = run(max_iter=np.int64(30), include=(1,), weights=weights)
    batches_run.clear()
    assert run(max_iter=30, include=np.array([1]), weights=weights.numpy()) == first
    assert not batches_run and repr(weights + 1e-6) == repr(weights)
    with pytest.raises(StoreError, match="its weights"):
        run(max_iter=30, include=[1], weights=weights + 1e-6)


def test_writing_out_a_default_changes_nothing(tmp_path):
    first = errors(["hbhtp", short], tmp_path).tables
    written = {"hbhtp": {"beta": 0.7}, "short": {"steps": 1}}
    assert errors(["hbhtp", short], tmp_path, parameters=written).tables == first
    assert errors(["hbhtp", short], tmp_path).tables == first
    for other in ({"beta": 0.6}, {"alpha": 1.7}, {"max_iter": None}):
        with pytest.raises(StoreError, match=f"its {next(iter(other))}"):
            errors(["hbhtp"], tmp_path, parameters={"hbhtp": other})


def test_a_rerun_does_not_use_what_a_helper_cached_before_the_edit(tmp_path):
    gains = [1.0]
    gain = functools.lru_cache(lambda: gains[0])

    def mine(A, y, k):
        return gain() * hb.sp(A, y, k).x

    errors([mine], tmp_path)
    gains[0] = 0.0
    assert errors([mine], tmp_path, rerun="mine").trials.column("error") == [1, 1]


def test_the_message_names_a_file_that_has_changed(tmp_path):
    def mine(A, y, k, folder):
        return hb.sp(A, y, k).x * float((folder / "gain.txt").read_text())

    given = {"mine": {"folder": tmp_path}}
    (tmp_path / "gain.txt").write_text("1")
    errors([mine], tmp_path / "out", parameters=given)
    (tmp_path / "gain.txt").write_text("2")
    with pytest.raises(StoreError, match=r"the file \S*gain.txt"):
        errors([mine], tmp_path / "out", parameters=given)


def test_rerun_can_replace_an_ensemble_by_another_kind(tmp_path):
    def draw(rng, m, n):
        return rng.random((m, n))

    errors(["sp"], tmp_path, ensemble=draw)
    for ensemble in ("dct", draw):
        with pytest.raises(StoreError, match="ensemble"):
            errors(["sp"], tmp_path, ensemble=ensemble)
        fresh = errors(["sp"], None, ensemble=ensemble).tables
        assert errors(["sp"], tmp_path, ensemble=ensemble, rerun="ensemble").tables == fresh
        assert errors(["sp"], tmp_path, ensemble=ensemble).tables == fresh


def test_a_solver_that_cannot_be_inspected_runs_and_resumes_only_on_purpose(tmp_path):
    lock = threading.Lock()

    def locked(A, y, k):
        with lock:
            return hb.sp(A, y, k)

    first = errors([locked], tmp_path)
    for _ in range(2):
        with pytest.raises(StoreError, match=r"cannot be checked.*lock"):
            errors([locked], tmp_path)
        assert errors([locked], tmp_path, keep="locked").tables == first.tables


def test_a_solver_with_state_resumes_from_the_state_in_which_it_began(tmp_path):
    def make():
        rng = np.random.default_rng(0)
        return lambda A, y, k: rng.random(A.shape[1])

    guess = make()
    first = errors({"guess": guess}, tmp_path)
    with pytest.raises(StoreError, match="a value that it uses"):
        errors({"guess": guess}, tmp_path)
    assert errors({"guess": make()}, tmp_path).tables == first.tables


def test_a_new_revision_stops_only_the_studies_that_it_affects(tmp_path, first_revisions):
    def wrapped(A, y, k):
        return hb.omp(A, y, k)

    paper, own, users = (tmp_path / name for name in ("paper", "own", "users"))
    rates(["omp", "sp"], paper), errors(["omp", "sp"], own), errors([wrapped], users)
    first_revisions("omp", tol_revision=1)
    rates(["omp", "sp"], paper)
    with pytest.raises(StoreError, match=r"for omp, its answers differ.*rerun='omp'.*keep='omp'"):
        errors(["omp", "sp"], own)
    with pytest.raises(StoreError, match="rerun='wrapped'"):
        errors([wrapped], users)
    first_revisions("omp", revision=2)
    with pytest.raises(StoreError, match="rerun='omp'"):
        rates(["omp", "sp"], paper)
    assert rates(["omp", "sp"], paper, rerun="omp").tables == rates(["omp", "sp"], paper).tables


def restored(name, tmp_path, extra=""):
    """Return a copy of a folder that an earlier release wrote."""
    folder = shutil.copytree(FIXTURES / name, tmp_path / name)
    db = sqlite3.connect(folder / "store.sqlite")
    db.executescript((folder / "store.sql").read_text() + extra)
    db.close()
    return folder


def has_its_tables(folder):
    tables = (FIXTURES / folder.name).glob("*.csv")
    return all((folder / path.name).read_bytes() == path.read_bytes() for path in tables)


def short(A, y, k, steps=1):
    return hb.htp(A, y, k, max_iter=steps).x


@pytest.mark.filterwarnings("ignore:the alpha given")
def test_format_2_resumes_our_solvers_and_asks_about_a_users(tmp_path, batches_run):
    @hb.solvers.solver("LongSteps")
    def long_steps(A, y, k, **options):
        return hb.htp(A, y, k, alpha=1.5, **options)

    def run(names, **options):
        given = {"htp": {"alpha": 0.5}, "sp": {"include": [1]}, "positive": {"nonnegative": True}}
        given = {name: v for name, v in (given | {"short": {"steps": 2}}).items() if name in names}
        return rates(names, folder, parameters=given, timed_up_to=2, **options)

    folder = restored("format_2", tmp_path)
    assert len(studies.load(folder).trials) == 50 and studies.load(folder).figures()
    ours = {"htp": "htp", "sp": "sp", "positive": "omp"}
    both, before = ours | {"short": short, "long_steps": "long_steps"}, contents(folder)
    with pytest.raises(StoreError, match=r"no fingerprint.*--keep short long_steps"):
        run(both)
    assert contents(folder) == before
    run(ours)
    with pytest.raises(StoreError, match=r"--rerun long_steps .*--keep long_steps"):
        run(both, keep="short")
    run(both, keep=["short", "long_steps"])
    assert not batches_run
    for name in ("times.csv", "trials.csv"):
        assert (folder / name).read_bytes() == before[name]


def test_format_2_asks_about_a_users_ensemble_and_nonzeros(tmp_path, batches_run):
    folder = restored("format_2_ensemble", tmp_path)
    own = {"ensemble": lambda rng, m, n: np.eye(m, n), "nonzeros": lambda rng, k: np.ones(k)}
    with pytest.raises(StoreError, match=r"no fingerprint.*--keep ensemble nonzeros"):
        errors(["sp"], folder, **own)
    errors(["sp"], folder, **own, keep=["ensemble", "nonzeros"])
    assert not batches_run and has_its_tables(folder)


@pytest.mark.parametrize(
    ("name", "stored", "given", "resumes"),
    [
        ("max_iter", "np.int64(30)", 30, True),
        ("include", "(1, 2)", [1, 2], True),
        ("include", "array([1, 2])", np.array([1, 2]), True),
        ("include", "tensor([1, 2])", [1, 3], False),
        ("ridge", "tensor(0.5000)", torch.tensor(0.50001), False),
    ],
)
def test_a_parameter_of_format_2_is_reused_only_if_its_repr_shows_it(
    name, stored, given, resumes, tmp_path
):
    identity = f'{{"solver": "sp", "{name}": "{stored}"}}'
    update = f"UPDATE settings SET value = '{identity}' WHERE name = 'algorithm sp';"
    folder = restored("format_2", tmp_path, update)
    if resumes:
        assert len(rates(["sp"], folder, parameters={"sp": {name: given}}).trials) == 8
    else:
        with pytest.raises(StoreError, match=f"its {name}"):
            rates(["sp"], folder, parameters={"sp": {name: given}})


# The second case is that folder after a release of format 2 has resumed it.
@pytest.mark.parametrize(
    "extra",
    ["", "PRAGMA user_version = 2; INSERT INTO runs SELECT 2, started, versions FROM runs;"],
)
def test_non_negative_omp_of_format_1_is_not_reused_silently(extra, tmp_path, batches_run):
    folder = restored("format_1_nonnegative", tmp_path, extra)
    options = {"nonnegative": True, "scalings": ["normalized"]}
    rates(["sp"], folder, **options)  # This raises the format, and must not hide the revision.
    with pytest.raises(StoreError, match=r"for omp, its answers differ"):
        rates(["omp", "sp"], folder, **options)
    rates(["omp", "sp"], folder, **options, keep="omp")
    assert not batches_run and has_its_tables(folder)


@pytest.mark.slow
def test_a_notebook_resumes_after_its_kernel_restarts(tmp_path):
    nbformat, nbclient = map(pytest.importorskip, ("nbformat", "nbclient"))
    define = """
import torch, torchsparse_hb as hb
torch.manual_seed(0)
net, names = torch.nn.Linear(16, 16), {"a", "bc", "def"}
class Steps:
    count = 3
def mine(A, y, k):
    return net(hb.htp(A, y, k, max_iter=Steps.count + len(names)).x)
"""
    study = "hb.studies.noise_curve(m=10, n=16, k=2, trials=2, algorithms=[mine], out='out');"

    def execute(*cells):
        notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
        nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()

    execute(define, study)
    refused = f"Steps.count = 4\nimport pytest\nwith pytest.raises(hb.studies.StoreError): {study}"
    execute("earlier = 1", "# A comment.\n" + define, study, refused)
