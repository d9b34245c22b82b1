import os
import signal
import threading

import pytest
import torch
from distributed import Client, LocalCluster

import torchsparse_hb as hb
from torchsparse_hb.core.memory import total_memory
from torchsparse_hb.linalg.policy import accelerator_path
from torchsparse_hb.studies.design.problems import Design
from torchsparse_hb.studies.design.trials import Job, Rules
from torchsparse_hb.studies.running import executors
from torchsparse_hb.studies.running.algorithms import resolve_algorithms
from torchsparse_hb.studies.running.batches import Batch
from torchsparse_hb.studies.running.draws import ProblemSampler
from torchsparse_hb.studies.running.executors import LocalRank, assign_device, local_ranks

pytestmark = pytest.mark.usefixtures("no_figures")
SETTINGS = {"n": 64, "deltas": [0.3, 0.6], "trials": 4, "progress": False, "device": "cpu"}
LOOPBACK = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def run(**changes):
    return hb.studies.phase_transition(**SETTINGS | changes)


@pytest.fixture(scope="module")
def client():
    with LocalCluster(n_workers=2, **LOOPBACK) as running, Client(running) as connected:
        yield connected


@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker_and_is_released_afterwards(client, tmp_path):
    mark, parent = tmp_path / "killed", os.getpid()

    def dies_once(A, y, k):
        if os.getpid() != parent and A.shape[0] == 39 and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return hb.htp(A, y, k)

    spread = run(algorithms=["hbhtp", dies_once], scheduler=client.scheduler.address)
    assert mark.exists()
    assert spread.curves == run(algorithms=["hbhtp", dies_once]).curves
    client.wait_for_workers(2)
    assert set(client.run(lambda: len(executors._workers)).values()) == {0}


@pytest.mark.slow
def test_workers_take_one_simulated_gpu_each_and_share_the_cores(client, tmp_path):
    def simulate_two_gpus_and_four_cores():
        import dask.system

        def note(name):
            (tmp_path / f"{name} {torch.get_num_threads()} {os.getpid()}").touch()
            return torch.device("cpu")

        torch.cuda.device_count, executors.resolve_device = (lambda: 2), note
        dask.system.CPU_COUNT = 4

    client.wait_for_workers(2)
    client.run(simulate_two_gpus_and_four_cores)
    with accelerator_path():
        spread = run(algorithms=["hbhtp", "sp"], device="cuda", scheduler=client.scheduler.address)
    devices, threads, processes = zip(*(p.name.split() for p in tmp_path.iterdir()), strict=True)
    assert (sorted(devices), set(threads), len(set(processes))) == (["cuda:0", "cuda:1"], {"2"}, 2)
    assert spread.curves == run(algorithms=["hbhtp", "sp"]).curves


@pytest.mark.slow
def test_losing_the_scheduler_gets_a_message_and_the_study_resumes(tmp_path, monkeypatch):
    running, submit = LocalCluster(n_workers=1, **LOOPBACK), executors.DaskExecutor.submit
    submitted = []

    def submit_then_lose(self, batch):
        submit(self, batch)
        submitted.append(batch)
        if len(submitted) == 5:
            threading.Thread(target=running.close).start()

    monkeypatch.setattr(executors.DaskExecutor, "submit", submit_then_lose)
    with pytest.raises(OSError, match=r"scheduler was lost.*resumes"):
        run(algorithms=["sp"], scheduler=running.scheduler_address, out=tmp_path)
    assert run(algorithms=["sp"], out=tmp_path).curves == run(algorithms=["sp"]).curves


def test_only_workers_that_see_the_same_hardware_share_devices():
    ranks = local_ranks({10: "node a", 9: "node a", 2: "node a", "job-7": "node b"})
    assert ranks == {
        2: LocalRank(0, 3),
        9: LocalRank(1, 3),
        10: LocalRank(2, 3),
        "job-7": LocalRank(0, 1),
    }
    assert [assign_device("auto", ranks[name], 2) for name in (2, 9, 10)] == [
        ("cuda:0", 2),
        ("cuda:1", 1),
        ("cuda:0", 2),
    ]
    assert assign_device("cpu", ranks[9], 2) == ("cpu", 3)


@pytest.mark.parametrize(("matrices", "kept"), [("fresh", 0), ("shared", 2)])
def test_a_worker_caches_only_shared_matrices_within_its_host_memory(matrices, kept):
    design, size = Design(64, 5, matrices=matrices), 4 * 32 * 64
    jobs = tuple(Job("omp", 0.0, 32, 4, trial) for trial in range(5))
    sampler = ProblemSampler(draws_matrices=True, host_memory=4 * 2 * size)
    assert (
        len(
            sampler.draw(
                Batch(design, resolve_algorithms(["omp"], None, Rules()), jobs)
            ).host_matrices
        )
        == 5
    )
    assert sampler.cached_bytes == kept * size


def test_workers_on_one_host_share_its_memory_whatever_their_gpus(monkeypatch):
    shares, worker = [], executors.Worker
    monkeypatch.setattr(executors, "Worker", lambda *a: shares.append(a[3]) or worker(*a))
    monkeypatch.setattr(
        executors,
        "_visible_hardware",
        lambda dask_worker: (dask_worker.name, ("host", (), dask_worker.name)),
    )
    threads = torch.get_num_threads()
    with LocalCluster(
        n_workers=2, processes=False, protocol="tcp", memory_limit=0, **LOOPBACK
    ) as local:
        hb.studies.phase_transition(
            **SETTINGS, algorithms=["omp"], scheduler=local.scheduler_address
        )
    torch.set_num_threads(threads)
    assert set(shares) == {total_memory() // 2}
