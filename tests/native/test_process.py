"""The kernel within a process: signals, forks, threads, loading, and running without it."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import textwrap
import threading
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchsparse_hb as hb
from tests.helpers import draw
from torchsparse_hb.cli import main
from torchsparse_hb.native import loader
from torchsparse_hb.solvers.algorithms.heavy_ball import HBHTP
from torchsparse_hb.solvers.arguments import check_problems
from torchsparse_hb.solvers.backends import cpu
from torchsparse_hb.solvers.settings import Settings

ROOT = Path(__file__).parents[2]


def test_ctrl_c_ends_a_call_that_would_take_days():
    A, _, y = draw(300, 600, 600, batch=(64,))
    # The timer's thread can run only if the kernel has released the GIL.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        hb.hbhtp(A, y, 200, alpha=3.0, max_iter=10**9)
    signal.signal(signal.SIGINT, previous)
    assert hb.hbhtp(A, A[:, 0], 1).converged


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_kernel_works_after_a_fork(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    A, x, y = draw(40, 80, 3, batch=(300,))
    hb.omp(A, y, 3)
    if (child := os.fork()) == 0:
        signal.alarm(20)
        os._exit(int(np.median(np.abs(hb.omp(A, y, 3).x.numpy() - x).max(1)) > 1e-9))
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("choice", ["auto", "off"])
def test_threads_that_share_a_dense_use_one_preparation_and_get_one_answer(choice):
    A, _, y = (part.astype(np.float32) for part in draw(250, 300, 300, batch=(4,)))
    together = threading.Barrier(4)

    def solve(matrix):
        together.wait()
        with hb.native.kernel(choice):
            return hb.htp(matrix, y, 280, max_iter=1).x, matrix._cached(
                "token", torch.ones(1), object
            )

    expected = hb.htp(A, y, 280, max_iter=1).x
    with ThreadPoolExecutor(4) as pool:
        for _ in range(8):
            answers, tokens = zip(*pool.map(solve, [hb.operators.Dense(A)] * 4), strict=True)
            torch.testing.assert_close(
                torch.stack(answers), expected.expand(4, -1, -1), atol=1e-3, rtol=0
            )
            assert len(set(tokens)) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")
@pytest.mark.slow
def test_a_memory_shortage_shrinks_the_scratch_or_raises_but_never_aborts():
    script = """
        import os, resource, numpy as np, torch, torchsparse_hb as hb
        torch.set_num_threads(1)
        A = np.random.default_rng(0).standard_normal((600, 900), dtype="f4")
        y = np.tile((A[:, :200] + A[:, 200:400]).T, (2, 1))
        hb.omp(A, y[:2], 600, tol=1e-4)
        torch.get_num_threads = lambda: 4
        for room in (0, 1, 2, 4, 6, 8, 9, 10, 12, 16, 20, 32, 64):  # MiB
            if (child := os.fork()) == 0:
                size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
                resource.setrlimit(resource.RLIMIT_AS, (size + (room << 20),) * 2)
                try:
                    os._exit(int(hb.omp(A, y, 600, tol=1e-4).status.numpy().any()))
                except (MemoryError, RuntimeError):
                    os._exit(2)
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)"""
    exit_codes = subprocess.check_output(
        [sys.executable, "-c", textwrap.dedent(script)], text=True
    ).split()
    assert set(exit_codes) <= {"0", "2"} and exit_codes[-5:] == ["0"] * 5


def test_info_says_which_path_is_in_use_and_why(capsys, monkeypatch):
    assert main(["info"]) == 0
    assert "CPU path: compiled kernel" in capsys.readouterr().out
    monkeypatch.setenv(loader.SWITCH, "off")
    assert main(["info"]) == 0
    assert "tensor operations: the kernel is switched off" in capsys.readouterr().out
    monkeypatch.setenv(loader.SWITCH, "fast")
    assert main(["info"]) == 2
    assert "choose from auto, off" in capsys.readouterr().err


def test_a_build_of_other_sources_is_not_used(monkeypatch):
    monkeypatch.setattr(loader, "digest", lambda: 0)
    library, description = loader._open.__wrapped__("portable")
    assert library is None and "built from other sources" in description


@pytest.mark.parametrize("field", ["y", "k", "matrices"])
def test_a_build_that_gets_a_known_problem_wrong_is_not_used(field, monkeypatch):
    zeros, execute = np.zeros(1000), loader.execute

    def misread(library, call, is_short):
        setattr(call, field, type(getattr(call, field))(zeros.ctypes.data))
        execute(library, call, is_short)

    assert loader._open.__wrapped__("portable").library
    monkeypatch.setattr(loader, "execute", misread)
    library, description = loader._open.__wrapped__("portable")
    assert library is None and "wrong answer" in description


@pytest.mark.parametrize("suffix", ["dll", "dylib"])
def test_the_libraries_of_other_platforms_are_found(suffix, tmp_path, monkeypatch):
    built = Path(loader._open("portable").description.partition("from ")[2])
    shutil.copy(built, tmp_path / f"kernel_portable.{suffix}")
    monkeypatch.setattr(loader, "__file__", str(tmp_path / "loader.py"))
    assert loader._open.__wrapped__("portable").description.endswith(suffix)


@pytest.mark.parametrize("solver", [hb.hbhtp, hb.stepwise, hb.recover])
def test_a_missing_kernel_is_mentioned_once_and_only_where_it_costs_time(solver, monkeypatch):
    A, _, y = draw(20, 40, 2, batch=(3,))
    clock, step = itertools.count(), [0]
    monkeypatch.setattr(loader, "_open", lambda _: loader.Loaded(None, "the remedy"))
    monkeypatch.setattr(loader, "_load", loader._load.__wrapped__)
    monkeypatch.setattr(cpu, "_seconds_without_kernel", 0.0)
    monkeypatch.setattr(
        "torchsparse_hb.solvers.solve.time",
        SimpleNamespace(perf_counter=lambda: step[0] * next(clock)),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver(A, y, 2)
        step[0] = 0.7
        for _ in range(5):
            hb.niht(A, y, 2)
            hb.hbhtp(A, y, 2, callback=lambda _: None)
            with hb.native.kernel("off"):
                solver(A, y, 2)
        assert not caught
        for _ in range(8):
            solver(A, y, 2)
    assert [warning.filename for warning in caught] == [__file__]
    assert "the remedy" in str(caught[0].message)


def test_without_a_compiler_the_package_installs_and_solves(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    skip = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "torchsparse_hb", source / "torchsparse_hb", ignore=skip)
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    without = os.environ | {"CC": "no-such-compiler", "CXX": "no-such-compiler"}
    subprocess.run([sys.executable, "-c", build], cwd=source, env=without, check=True)
    (wheel,) = tmp_path.glob("*-py3-none-*.whl")
    zipfile.ZipFile(wheel).extractall(site)

    # The first line is printed as installed. For the second, it hides a package that has a kernel.
    script = f"""if 1:
        import sys, torchsparse_hb as hb
        print(hb.__file__, hb.native.describe(), hb.htp([[1.0, 0], [0, 1]], [0, 2], 1).x.tolist())
        sys.path.append({str(ROOT)!r})
        print(hb.native.loader._open.__wrapped__("portable").description)"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=site, text=True)
    first, second = printed.splitlines()
    assert str(site) in first and "no kernel was built" in first and first.endswith("[0.0, 2.0]")
    assert second.startswith(f"the portable build, from {ROOT}")


@pytest.mark.parametrize(
    ("threads", "count", "compiled"), [(2, 1, True), (16, 2, False), (16, 5, True)]
)
def test_a_few_large_problems_are_left_to_torchs_threads(threads, count, compiled, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    problems = check_problems(torch.zeros(1, 1).expand(2000, 4000), torch.zeros(count, 2000), 900)
    assert cpu.Kernel().supports(HBHTP(), problems, Settings(normalize=True)) == compiled
