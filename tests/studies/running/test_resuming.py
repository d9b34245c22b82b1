"""Nothing is lost to an interruption, a full disk, a dead worker or a mistake."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
import warnings
from pathlib import Path

import pytest

from torchsparse_hb import studies
from torchsparse_hb.linalg.policy import accelerator_path
from torchsparse_hb.studies import StoreError
from torchsparse_hb.studies.running import worker
from torchsparse_hb.studies.running.store import Store

pytestmark = pytest.mark.usefixtures("no_figures")
SETTINGS = {"n": 64, "deltas": [0.3, 0.6], "algorithms": ["hbhtp", "sp"], "trials": 4}
FLAGS = ["--n", "64", "--deltas", "0.3", "0.6", "--algorithms", "hbhtp", "sp", "--trials", "4"]
COMMAND = [sys.executable, "-m", "torchsparse_hb", "phase-transition", "--device", "cpu", *FLAGS]


def run(out, **changes):
    return studies.phase_transition(**SETTINGS | changes, out=out, progress=False, device="cpu")


def tables(folder):
    return [(folder / name).read_bytes() for name in ("curves.csv", "trials.csv")]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uninterrupted")
    run(folder)
    return folder


@pytest.fixture
def finished(uninterrupted, tmp_path):
    return Path(shutil.copytree(uninterrupted, tmp_path / "copy"))


@pytest.mark.parametrize(("sent", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
@pytest.mark.many
def test_a_killed_or_interrupted_run_resumes(sent, code, uninterrupted, tmp_path):
    process = subprocess.Popen(
        [*COMMAND, "--out", tmp_path],
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    store = tmp_path / "store.sqlite"
    while process.poll() is None and not (store.exists() and store.stat().st_size > 25_000):
        time.sleep(0.002)
    process.send_signal(sent)
    assert process.wait() == code
    run(tmp_path)
    assert tables(tmp_path) == tables(uninterrupted)


def test_a_full_disk_gets_a_message_and_resumes(uninterrupted, tmp_path, batches_run):
    resource = pytest.importorskip("resource")
    stopped = subprocess.run(
        [*COMMAND, "--out", tmp_path],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},  # the limit would cut cached modules
        capture_output=True,
        text=True,
    )
    assert stopped.returncode == 2
    assert "the same command resumes" in stopped.stderr
    resumed = run(tmp_path)
    assert tables(tmp_path) == tables(uninterrupted)
    assert 0 < sum(len(batch.jobs) for batch in batches_run) < len(resumed.trials)


def test_the_adaptive_protocol_resumes_from_any_point(tmp_path):
    adaptive = {"protocol": "adaptive", "precision": 0.05}
    run(tmp_path, **adaptive)
    expected = tables(tmp_path)
    for kept in (70, 33, 1):
        with sqlite3.connect(tmp_path / "store.sqlite") as db:
            assert db.execute("DELETE FROM units WHERE id > ?", (kept,)).rowcount
        db.close()
        run(tmp_path, **adaptive)
        assert tables(tmp_path) == expected


def test_adding_algorithms_and_deltas_reuses_the_stored_trials(finished, batches_run):
    run(finished)
    assert batches_run == []
    run(finished, algorithms=["htp", "hbhtp"], deltas=[0.3, 0.5])
    done = {(job.algorithm, job.m) for batch in batches_run for job in batch.jobs}
    assert done == {("htp", 20), ("htp", 32), ("hbhtp", 32)}


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"n": 60},
        {"protocol": "adaptive"},
        {"parameters": {"hbhtp": {"alpha": 1.0}}},
        {"success": "oracle"},
        {"seed": 1, "rerun": "sp"},
    ],
)
def test_conflicting_settings_are_refused_and_leave_the_folder_unchanged(finished, change):
    before = contents(finished)
    with pytest.raises(StoreError, match="holds a study with"):
        run(finished, **change)
    assert contents(finished) == before


def test_a_second_writer_is_refused(finished):
    first = Store(finished, [])
    with pytest.raises(StoreError, match="in use by another run"):
        run(finished)
    first.close()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[: len(data) // 2], "is damaged"),
        (lambda data: b"not a database" * 100, "is damaged"),
        (lambda data: data.replace(b'"sp",0.0,39', b'"sp",0.0,38', 1), "checksum"),
        (lambda data: data[:63] + b"\x09" + data[64:], "format 9"),
        (lambda data: b"", "missing or empty"),
    ],
)
def test_a_damaged_store_is_refused_and_left_unchanged(finished, damage, message):
    store = finished / "store.sqlite"
    store.write_bytes(damage(store.read_bytes()))
    before = contents(finished)
    with pytest.raises(StoreError, match=message):
        run(finished)
    assert contents(finished) == before


def test_a_folder_of_format_1_still_opens(tmp_path, batches_run, tensor_device):
    folder = shutil.copytree(Path(__file__).parents[1] / "format_1", tmp_path / "old")
    with sqlite3.connect(folder / "store.sqlite") as db:
        db.executescript((folder / "store.sql").read_text())
    db.close()
    stored = studies.load(folder)
    assert "phase_transition" in stored.figures()
    again = run(folder, n=16, deltas=[0.5], algorithms=["htp"], trials=2)
    assert batches_run == []
    assert again.trials.column("success") == stored.trials.column("success")
    assert tables(folder) == tables(Path(__file__).parents[1] / "format_1")
    with pytest.raises(StoreError, match='stopping = "paper"'):
        run(folder, n=16, deltas=[0.5], algorithms=["htp"], trials=2, stopping="own")


def test_local_workers_give_the_same_curves(uninterrupted, tmp_path):
    run(tmp_path, workers=2)
    assert tables(tmp_path)[0] == tables(uninterrupted)[0]


def test_the_gpu_path_resumes_a_store_of_the_cpu_path(finished, uninterrupted, batches_run):
    with sqlite3.connect(finished / "store.sqlite") as db:
        assert db.execute("DELETE FROM units WHERE id > 12").rowcount
    db.close()
    with accelerator_path():
        run(finished)
    assert {batch.m for batch in batches_run} == {20, 39}
    assert ("hbhtp", 20) not in {
        (job.algorithm, job.m) for batch in batches_run for job in batch.jobs
    }
    assert tables(finished)[0] == tables(uninterrupted)[0]


def test_times_from_two_devices_get_a_warning(tmp_path, monkeypatch):
    def timed_on(name, algorithms):
        monkeypatch.setattr(worker, "hardware", lambda device: name)
        settings = {"n": 64, "deltas": [0.3], "trials": 2, "device": "cpu", "progress": False}
        return studies.selection_map(algorithms=algorithms, out=tmp_path, **settings)

    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        timed_on("a laptop", ["htp"])
        timed_on("a server", ["htp"])  # nothing new is timed
    with pytest.warns(RuntimeWarning, match="times from a laptop and from a server") as caught:
        timed_on("a server", ["htp", "sp"])
    assert caught[0].filename == __file__
    assert studies.load(tmp_path).info["timed_on"] == ["a laptop", "a server"]
