"""What can be checked of GPU behaviour, and of memory, without a GPU."""

import subprocess
import sys

import numpy as np
import pytest
import torch

import torchsparse_hb as hb
from benchmarks.dispatch import OperationLog, per_iteration
from tests.helpers import ALL, draw, on, relative_error
from torchsparse_hb.core.precision import full_precision
from torchsparse_hb.linalg.policy import accelerator_path
from torchsparse_hb.solvers.algorithm import Chunk
from torchsparse_hb.solvers.backends.tensor import driver

pytestmark = pytest.mark.filterwarnings("ignore::torchsparse_hb.NumericalWarning")
LAYOUTS = [(), (4, 1), (4, 3)]


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("matrices", LAYOUTS)
def test_no_tensor_is_made_on_the_default_device(name, matrices, device):
    A, x, y = draw(20, 40, [2, 5, 12], batch=(4, 3), matrices=matrices, noise=0.01)
    A[..., 1] = A[..., 0]
    A, y = on(device, A, y, dtype=torch.float32)
    with torch.device("meta"), OperationLog() as log:
        getattr(hb, name)(A, y, [2, 5, 12], max_iter=4)
        getattr(hb, name)(A, y, [2, 5, 12], max_iter=4, x0=x, normalize=False)
    assert "meta" not in log.devices


def test_the_log_would_see_a_stray_tensor_and_a_synchronisation():
    with torch.device("meta"), OperationLog() as log:
        torch.zeros(2)
        bool(torch.ones(1, device="cpu"))
    assert "meta" in log.devices
    assert log.synchronisations == 1


@pytest.mark.parametrize("name", [name for name in ALL if name != "niht"])  # which backtracks
@pytest.mark.parametrize("own_matrices", [False, True])
def test_gpu_path_synchronises_once_per_iteration_whatever_the_batch(name, own_matrices):
    costs = []
    for count in (200, 800):
        A, _, y = draw(48, 64, 64, batch=(count,), matrices=(count,) * own_matrices)
        with accelerator_path():
            costs.append(per_iteration(getattr(hb, name), *on("cpu", A, y), 8))
    assert costs[0].synchronisations == costs[1].synchronisations == 1
    assert costs[1].operations <= costs[0].operations + 12  # dropping finished problems


@pytest.mark.parametrize("name", ALL)
def test_a_broadcast_matrix_is_never_copied_out(name, device):
    A, _, y = draw(60, 80, 2, batch=(2, 100), matrices=(2, 1))
    A, y = on(device, A, y)
    for matrix in (A, A.expand(2, 100, 60, 80)):
        with OperationLog() as log:
            getattr(hb, name)(matrix, y, 2, max_iter=5)
        assert log.largest_bytes < 200 * 60 * 80 * 8 / 8


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("matrices", [(), (600,)])
@pytest.mark.many
def test_working_memory_stays_within_the_budget(name, matrices, tensor_device):
    A, _, y = draw(40, 64, 8, batch=(600,), matrices=matrices)
    A, y = on(tensor_device, A, y)
    with OperationLog() as log:
        getattr(hb, name)(A, y, 8, max_iter=4, memory_budget=2**20)
    assert log.peak_bytes - 600 * 68 * 8 <= 2**20  # the result is not working memory


@pytest.mark.parametrize(
    "error", [torch.cuda.OutOfMemoryError("injected"), RuntimeError("CUDA error: out of memory")]
)
def test_lack_of_memory_halves_the_chunk(error, monkeypatch, tensor_device):
    A, _, y = draw(40, 80, 8, batch=(64,))
    expected = hb.hbhtp(*on(tensor_device, A, y), 8)
    check, sizes = Chunk.is_out_of_range, []
    run = driver.Driver.run

    def run_and_note(self, system, *rest):
        sizes.append(len(system.y))
        run(self, system, *rest)

    def fail_after_writing_x(*arguments):
        if sizes[-1] > 20:
            raise error
        return check(*arguments)

    monkeypatch.setattr(driver.Driver, "run", run_and_note)
    monkeypatch.setattr(Chunk, "is_out_of_range", fail_after_writing_x)
    found = hb.hbhtp(*on(tensor_device, A, y), 8)
    assert sizes == [64, 32, 16, 16, 16, 16]
    torch.testing.assert_close(found.x, expected.x)


@pytest.mark.parametrize("message", ["out of memory", "something else"])
def test_errors_that_halving_cannot_fix_are_raised(message, monkeypatch):
    def fail(*_):
        raise RuntimeError(message)

    monkeypatch.setattr(driver.Driver, "run", fail)
    with hb.native.kernel("off"), pytest.raises(RuntimeError, match=message):
        hb.hbhtp(np.eye(4), np.ones((3, 4)), 2)


@pytest.mark.parametrize("name", ALL)
def test_autocast_and_low_precision_matmul_are_suspended(name, device):
    A, x, y = draw(120, 160, 4, batch=(50,))
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device.type, dtype=torch.bfloat16):
            found = getattr(hb, name)(*on(device, A, y, dtype=torch.float32), 4)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert relative_error(found.x, x).max() < 1e-4


def test_import_loads_no_optional_package():
    heavy = "{'matplotlib', 'sklearn', 'dask', 'pywt', 'pylops', 'pandas', 'scipy'}"
    code = f"import sys, torchsparse_hb; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_kept_operator_holds_one_preparation_whatever_the_budget():
    A, _, y = draw(40, 64, 4, batch=(6, 2), matrices=(6, 1))
    operator, sizes = hb.operators.Dense(torch.tensor(A)), []
    with accelerator_path(), OperationLog() as log:
        for budget in (2**24, 2**19, 2**18, 2**17, 2**23):
            hb.hbhtp(operator, y, 4, memory_budget=budget)
            sizes.append(log.live_bytes)
    assert max(sizes) <= 1.01 * sizes[0]


@pytest.mark.parametrize(("name", "k"), [("sp", 10), ("cosamp", 7), ("htp", 5)])
def test_singular_fits_make_a_chunk_repeat_only_one_iteration(name, k):
    A, _, y = draw(20, 40, 40, batch=(50,))
    shown = []
    with accelerator_path():
        getattr(hb, name)(
            np.hstack([A, A]), y, k, normalize=False, callback=lambda p: shown.append(p.iteration)
        )
    assert len(shown) - len(set(shown)) == 1


def test_full_precision_lasts_until_the_last_thread_is_done():
    torch.set_float32_matmul_precision("medium")
    first, second = (full_precision(torch.device("cpu")) for _ in range(2))
    try:
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert torch.get_float32_matmul_precision() == "highest"
        second.__exit__(None, None, None)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
