"""What only a second kind of device shows. `make test-cuda` runs these on the simulated GPU."""

import copy

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.ndimage import gaussian_filter
from torch.utils._python_dispatch import TorchDispatchMode

import torchsparse_hb as hb
from tests.conftest import GPU, IS_SIMULATED, NEEDS_GPU
from tests.helpers import draw, on, relative_error
from torchsparse_hb import operators
from torchsparse_hb.linalg.policy import accelerator_path

pytestmark = NEEDS_GPU


@pytest.mark.skipif(not IS_SIMULATED, reason="it tests the pretence")
def test_the_simulated_gpu_refuses_what_cuda_refuses():
    there = torch.ones(2, 2, device=GPU)
    for wrong in (
        lambda: there + torch.ones(2),
        lambda: there + torch.ones(2, device="cuda"),
        lambda: there[:, :, None] @ there[:, None],  # which needs a C compiler
        lambda: there.long() @ there.long(),
        lambda: torch.randn(2, device=GPU, generator=torch.Generator()),
        lambda: np.asarray(there),
    ):
        with pytest.raises((RuntimeError, TypeError)):
            wrong()
    terms, places = torch.randn(999).to(GPU), torch.zeros(999, dtype=torch.int64, device=GPU)
    assert len({float(there[0, :1].scatter_add(0, places, terms)) for _ in range(9)}) > 1


def picture(side):
    steps, random = torch.arange(side), torch.Generator().manual_seed(0)
    image = (steps[:, None] + 2 * steps) // 5 % 2 + 0.1 * torch.randn(side, side, generator=random)
    return image, operators.Pixels(torch.rand(side, side, generator=random) < 0.6)


def test_a_denoiser_in_numpy_gets_the_host_and_one_in_torch_the_gpu():
    (image, sampling), seen = picture(16), set()
    blurring = hb.priors.Denoiser(lambda x, sigma: gaussian_filter(x, 0.7), (16, 16))
    found, expected = (
        hb.reconstruct(sampling, y, blurring, max_iter=6).x for y in (image.to(GPU), image)
    )
    torch.testing.assert_close(found.cpu(), expected, atol=1e-3, rtol=0)
    noting = hb.priors.Denoiser(lambda x, sigma: seen.add(x.device) or x, (16, 16))
    hb.reconstruct(sampling, image.to(GPU), noting, max_iter=2)
    assert seen == {GPU}


def test_an_operator_and_a_solver_in_numpy_work_beside_a_gpu():
    A, x, y = draw(30, 50, 3, batch=(2,))
    pair = operators.FunctionPair(
        lambda x: np.asarray(x) @ A.T, lambda y: np.asarray(y) @ A, A.shape
    )
    assert relative_error(hb.hbhtp(pair, *on(GPU, y), 3).x, x).max() < 1e-9

    def least_norm(A, y, k):
        return np.linalg.lstsq(A, y, rcond=None)[0]

    options = {"n": 12, "deltas": [1.0], "trials": 2, "noise": [0], "progress": False}
    study = hb.studies.phase_transition(algorithms=[least_norm], device=str(GPU), **options)
    assert np.mean(study.trials.column("success")) > 0.8


def test_sums_over_repeated_places_come_out_the_same_every_time():
    (image, sampling), prior = picture(24), hb.priors.Patches((24, 24))
    answers = [hb.reconstruct(sampling, image.to(GPU), prior, max_iter=5).x for _ in range(2)]
    assert torch.equal(*answers)
    A, like = scipy.sparse.csr_array(draw(200, 30, 1)[0]), image.double().to(GPU)
    assert torch.equal(*(operators.as_operator(A)._norms(like) for _ in range(2)))


@pytest.fixture
def matmul():
    if not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("this torch has only the older switch")
    yield torch.backends.cuda.matmul
    torch.set_float32_matmul_precision("highest")
    for owner in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
        owner.fp32_precision = "none"


def seen_in_a_solve(read):
    seen = []
    hb.hbhtp(*on(GPU, torch.eye(3), torch.ones(3)), 1, callback=lambda _: seen.append(read()))
    return seen[0]


def test_a_precision_that_was_inherited_still_is_after_a_solve(matmul):
    matmul.fp32_precision, torch.backends.fp32_precision = "none", "tf32"
    assert seen_in_a_solve(lambda: matmul.fp32_precision) == "ieee"
    assert matmul.fp32_precision == "tf32"
    torch.backends.fp32_precision = "ieee"
    assert matmul.fp32_precision == "ieee"


def test_the_older_switches_can_be_read_during_a_solve_and_come_back(matmul):
    matmul.allow_tf32 = True
    assert seen_in_a_solve(lambda: matmul.allow_tf32) is False and matmul.allow_tf32
    torch.set_float32_matmul_precision("medium")
    assert seen_in_a_solve(torch.get_float32_matmul_precision) == "highest"
    assert torch.get_float32_matmul_precision() == "medium"


@pytest.mark.parametrize(
    "message",
    [
        "cusolver error: CUSOLVER_STATUS_INTERNAL_ERROR, when calling `cusolverDnCreate(handle)`",
        "CUDA error: CUBLAS_STATUS_NOT_INITIALIZED when calling `cublasCreate(handle)`",
    ],
)
@pytest.mark.parametrize("count", [1, 8])
def test_a_library_that_finds_no_room_for_its_handle_is_tried_again(message, count):
    class FailsOnce(TorchDispatchMode):
        errors = [RuntimeError(message)]  # noqa: RUF012 (the class is made anew each time)

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func is torch.ops.aten.linalg_cholesky_ex.default and self.errors:
                raise self.errors.pop()
            return func(*args, **(kwargs or {}))

    A, x, y = draw(30, 40, 2, batch=(count,))
    with FailsOnce():
        found = hb.hbhtp(*on(GPU, A, y), 2)
    assert not FailsOnce.errors and relative_error(found.x, x).max() < 1e-9


def operator():
    return torch.randn(12, 16, generator=torch.Generator().manual_seed(0))


OPERATORS = {
    "matrix times basis": lambda: operator() @ operators.Wavelet(16, "haar"),
    "side by side": lambda: operators.SideBySide(operator(), torch.eye(12)),
    "adjoint": lambda: operators.Adjoint(operator().T),
    "nested": lambda: operators.DCT(12) @ operators.SideBySide(operator() @ operators.DCT(16)),
    "sparse": lambda: operators.as_operator(scipy.sparse.csr_array(operator().numpy())),
    "sparse tensor": lambda: operators.as_operator(operator().to_sparse()) @ operators.DCT(16),
    "convolution": lambda: operators.Convolution(16, torch.tensor([0.2, 1, 0.1])),
    "coils": lambda: operators.Coils(operator()[:2].view(2, 4, 4) + 1j),
    "parameter": lambda: torch.nn.Parameter(operator()) @ operators.DCT(16),
}


@pytest.mark.parametrize("kind", OPERATORS)
def test_every_operator_moves_with_its_module_and_back(kind):
    A = OPERATORS[kind]()
    y, module = A(torch.eye(A.shape[1])[:3]).detach(), hb.nn.HBHTP(A, k=2)
    expected = module(y).detach()
    moved = copy.deepcopy(module).to(GPU)
    assert {tensor.device for tensor in moved.A._tensors()} == {GPU}
    torch.testing.assert_close(moved(y.to(GPU)).detach().cpu(), expected, atol=1e-4, rtol=0)
    torch.testing.assert_close(moved.cpu()(y).detach(), expected)


@pytest.mark.parametrize("view", [lambda W: W, lambda W: W.flatten().view(12, 16)])
def test_a_parameter_in_an_operator_is_still_shared_after_a_move(view):
    net = torch.nn.Module()
    net.W = torch.nn.Parameter(operator())
    net.decode = hb.nn.OMP(view(net.W) @ operators.DCT(16), k=2)
    net.to(GPU).decode(torch.ones(12, device=GPU)).sum().backward()
    assert net.W.grad.device == GPU and net.W.grad.any()


@pytest.mark.parametrize("factor", [1, 2])
def test_an_adjoint_is_checked_where_its_functions_work(factor):
    A = operator().to(GPU)
    pair = operators.FunctionPair(lambda x: x @ A.T, lambda y: factor * y @ A, A.shape, A.dtype)
    if factor == 1:
        assert operators.check_adjoint(pair) < 1e-5
    else:
        with pytest.raises(ValueError, match="does not match"):
            operators.check_adjoint(pair)


@pytest.mark.parametrize(
    ("study", "settings"),
    [
        ("phase_transition", {"n": 48, "deltas": [0.3, 0.8], "trials": 2}),
        ("success_rate", {"m": 16, "n": 32, "trials": 2, "timed_up_to": 0}),
        ("parameter_map", {"m": 16, "n": 32, "trials": 2}),
    ],
)
def test_a_study_gives_the_verdicts_of_a_cpu(study, settings):
    def verdicts(device):
        run = getattr(hb.studies, study)(device=device, progress=False, dtype="float64", **settings)
        return np.array(run.trials.column("success"))

    with accelerator_path():
        expected = verdicts("cpu")
    assert np.mean(verdicts(str(GPU)) != expected) < 0.01
    assert 0 < expected.mean() < 1
