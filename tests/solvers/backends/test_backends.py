"""Every operation of the GPU path has a kernel on CUDA and on MPS, by torch's own tables."""

import ast
import functools
import re
from pathlib import Path

import numpy as np
import pytest
import torch
import torchgen
import yaml
from torch.utils._python_dispatch import TorchDispatchMode

import torchsparse_hb as hb
from tests.helpers import ALL, draw, on
from torchsparse_hb.cli import solve
from torchsparse_hb.core.devices import check_backend, storable, with_cholesky
from torchsparse_hb.linalg import factors
from torchsparse_hb.linalg.policy import accelerator_path
from torchsparse_hb.operators import DCT, Coils, Fourier, KSpace, Wavelet
from torchsparse_hb.solvers import arguments

pytestmark = pytest.mark.filterwarnings("ignore::torchsparse_hb.NumericalWarning")
by_todays_tables = pytest.mark.skipif(torch.__version__ < "2.12", reason="MPS needs a later torch")


@functools.cache
def native_functions():
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}


def has_kernel(name, backend):
    entry = native_functions().get(name)
    if entry is None:  # generated from its siblings
        return True
    keys = {key.strip() for keys in entry.get("dispatch", {}) for key in keys.split(",")}
    if backend in keys or any(key.startswith("Composite") for key in keys):
        return True
    if "structured_delegate" in entry:
        return has_kernel(entry["structured_delegate"], backend)
    return backend == "CUDA" if "ufunc_inner_loop" in entry else not keys


class Kernels(TorchDispatchMode):
    """Sets apart the steps in double precision, which move to the host where a GPU has none."""

    def __init__(self):
        super().__init__()
        self.kernels, self.single, self.typed = set(), set(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [t for arg in args for t in (arg if isinstance(arg, list) else [arg])]
        tensors = [t for t in tensors if isinstance(t, torch.Tensor)]
        dtypes = {tensor.dtype for tensor in tensors}
        self.kernels.add(name := func.name().removeprefix("aten::"))
        if not dtypes & {torch.float64, torch.complex128}:
            self.single.add(name)
            base = name.partition(".")[0].rstrip("_")
            self.typed |= {(base, torch.complex64)} if torch.complex64 in dtypes else set()
            self.typed |= {(base, tensor.dtype) for tensor in tensors[:1]}
        return func(*args, **(kwargs or {}))


@pytest.fixture(scope="module")
def used():
    A, x, y = draw(16, 32, [2, 5, 12], batch=(4, 3), matrices=(4, 1), noise=0.01)
    A[..., 1] = A[..., 0]
    A, x, y = on("cpu", A, x, y, dtype=torch.float32)
    operators = [DCT(32, range(16)) @ Wavelet(32, "haar"), Fourier(32, range(16))]
    with accelerator_path(), Kernels() as log:
        for matrix in operators:
            hb.htp(matrix, y[0, 0], 2, max_iter=2)
            hb.reconstruct(matrix, y[0], Wavelet((4, 8), "haar"), max_iter=4)
        coils = Coils(x.view(-1, 4, 8)[:2] + 1j, KSpace(torch.arange(32).view(4, 8) % 3 > 0))
        for prior in (hb.priors.Patches((4, 8)), hb.priors.Denoiser(torch.div, (4, 8))):
            hb.reconstruct(coils, coils(x.view(-1, 32)[0]), prior, max_iter=4)
        for matrix in (A, A[0, 0], A[0, 0] + 1j * A[1, 0]):
            for name in ALL:
                getattr(hb, name)(matrix, y, [2, 5, 12], max_iter=3)
                getattr(hb, name)(matrix, y, 4, max_iter=2, x0=x, normalize=False)
            hb.recover(matrix, y[:, :1], 5)
            hb.recover(matrix, y[:, :1])
            weights = y.abs() * (y > -0.3)
            for options in ({"weights": weights}, {"weights": weights[0, 0]}, {"ridge": 0.1}):
                hb.cosamp(matrix, y, 5, max_iter=2, include=[3], **options)
                hb.omp(matrix, y, 2, **options)
            hb.recover(matrix, y[:, :1], weights=weights[:, :1])
            hb.hbhtp(
                matrix, y, 2, nonnegative=True, joint=True, groups=np.arange(32) // 3, max_iter=2
            )
        hb.studies.phase_transition(n=16, deltas=[0.5], trials=2, device="cpu", progress=False)
    return log


def test_the_table_shows_what_is_missing():
    assert not has_kernel("mkldnn_reorder_conv2d_weight", "CUDA")
    assert not has_kernel("linalg_lstsq.out", "MPS")
    assert has_kernel("topk", "MPS")


def test_cuda_has_every_operation(used):
    assert {"topk", "linalg_cholesky_ex"} <= used.kernels
    assert [name for name in used.kernels if not has_kernel(name, "CUDA")] == []


@by_todays_tables
def test_mps_has_every_operation_in_single_precision(used):
    assert [name for name in used.single if not has_kernel(name, "MPS")] == []
    assert not used.single & {"take", "index_copy_"}  # which older releases lack


def complex_operations_of_mps():
    """The list against which torch tests that back end, under the dispatcher's names."""
    source = (Path(torch.__file__).parent / "testing/_internal/common_mps.py").read_text()
    listed = ast.literal_eval(re.search(r"SUPPORTED_COMPLEX_OPS = (\{.*?\})", source, re.S)[1])
    return {name.replace(".", "_").rstrip("_") for name in listed}


# What the dispatcher calls the parts of listed functions, and what only copies or makes a view.
PARTS = {"_fft_c2c", "_conj", "_unsafe_view", "_to_copy", "_local_scalar_dense", "index", "pow"}
PARTS |= {"alias", "copy", "detach", "lift_fresh", "empty_like", "new_empty", "_index_put_impl"}


@by_todays_tables
def test_mps_has_every_complex_operation_but_those_that_move_to_the_host(used):
    wanted = {name for name, dtype in used.typed if dtype == torch.complex64}
    assert wanted - complex_operations_of_mps() - PARTS == {
        "linalg_cholesky_ex",
        "linalg_solve_triangular",
    }


def test_complex_factors_are_made_on_the_host(monkeypatch):
    mps = torch.device("mps")
    assert with_cholesky(mps, torch.complex64).type == "cpu"
    assert with_cholesky(mps, torch.float32) == mps
    monkeypatch.setattr(factors, "with_cholesky", lambda *_: torch.device("meta"))
    with pytest.raises(NotImplementedError, match="meta"):  # on the way back
        factors.factor(torch.eye(2, dtype=torch.complex64)[None])


def test_no_integer_operation_that_mps_lacks_or_gets_wrong(used):
    """Scattered extremes of int64 came in torch 2.13 (pytorch#141948, #184028), and its plain
    minimum could be 0 (#187976)."""
    on_integers = {name for name, dtype in used.typed if dtype in (torch.int32, torch.int64)}
    assert "scatter" in on_integers
    assert not on_integers & {"scatter_reduce", "index_reduce", "amin", "min", "mm", "bmm"}


def test_an_array_in_double_precision_follows_y_to_mps(monkeypatch):
    mps = torch.device("mps")
    monkeypatch.setattr(arguments, "storable", lambda dtype, _: storable(dtype, mps))
    monkeypatch.setattr(arguments, "_precision", arguments._precision.__wrapped__)
    A, x, y = draw(16, 32, 2, batch=(3,))
    y = torch.tensor(y, dtype=torch.float32)

    class Moves(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if any(getattr(arg, "dtype", None) == torch.float64 for arg in args):
                assert func.is_view or func.overloadpacket.__name__ == "_to_copy"
            return func(*args, **(kwargs or {}))

    with accelerator_path(), Moves():
        found = hb.hbht(A, y, 2, x0=x + 0.01 * (x != 0))
    assert found.x.dtype == torch.float32 and found.converged.all()


@by_todays_tables
def test_a_torch_too_old_for_mps_gets_a_message(monkeypatch):
    check_backend(torch.device("mps"))
    monkeypatch.setattr(torch, "__version__", "2.6.0")
    with pytest.raises(ValueError, match=r"upgrade to torch 2\.7"):
        check_backend(torch.device("mps"))
    monkeypatch.setattr(torch, "__version__", "2.11.0")
    check_backend(torch.device("mps"))
    with pytest.raises(ValueError, match=r"complex norms.*upgrade to torch 2\.12"):
        check_backend(torch.device("mps"), is_complex=True)


def test_solve_sends_single_precision_to_mps(monkeypatch, capsys):
    monkeypatch.setattr(solve, "storable", lambda dtype, _: storable(dtype, torch.device("mps")))
    A, y = solve._on_device(np.eye(2), torch.ones(2, dtype=torch.int64), torch.device("cpu"))
    assert A.dtype == y.dtype == torch.float32
    assert "solved in single" in capsys.readouterr().err


def test_the_ric_keeps_within_cudas_batch_limit(monkeypatch):
    sizes, eigvalsh = [], torch.linalg.eigvalsh
    monkeypatch.setattr(torch.linalg, "eigvalsh", lambda a: sizes.append(len(a)) or eigvalsh(a))
    hb.theory.ric(draw(4, 300, 1)[0], 2)
    assert sum(sizes) == 300 * 299 // 2 and max(sizes) < 32_000
