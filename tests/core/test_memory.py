import pytest

from torchsparse_hb.core import memory

V2, V1 = "memory.max", "memory.limit_in_bytes"
NO_LIMIT = 2**63 - 4096
JOB = "system.slice/slurmstepd.scope/job_7"


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {V2: 5000}),
        (f"0::/{JOB}/step_0/task_0", {f"{JOB}/{V2}": 5000, f"{JOB}/step_0/task_0/{V2}": "max"}),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/",
            {
                f"memory/{V1}": NO_LIMIT,
                f"memory/slurm/job_7/{V1}": 5000,
                f"memory/slurm/job_7/step_0/{V1}": 9000,
                f"memory/other/{V1}": 1,
            },
        ),
        ("4:memory:/docker/abc", {f"memory/{V1}": 5000}),
    ],
    ids=["container", "Slurm", "Slurm, version 1", "container, version 1"],
)
def test_the_least_limit_from_the_own_cgroup_upward_counts(groups, files, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, content in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    limits = memory._cgroup_limits
    monkeypatch.setattr(memory, "_cgroup_limits", lambda _: limits(tmp_path))
    assert memory.total_memory() == 5000
    assert limits(tmp_path / "another system") == ()
