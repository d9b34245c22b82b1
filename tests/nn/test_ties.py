"""A module follows the parameters that it was given, through casts, copies and training."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torchsparse_hb as hb
from torchsparse_hb.operators import Coils, Convolution, Dense, KSpace, Pixels, Wavelet

close = torch.testing.assert_close
VIEWS = {
    "transposed": ((30, 20), lambda W: W.T),
    "sliced": ((25, 70), lambda W: W[3:23, 5:65:2]),
    "filters": ((30, 2, 2, 5), lambda W: W.flatten(1).T),
    "one of several": ((3, 30, 20), lambda W: W[1].mT),
    "wrapped": ((30, 20), lambda W: Dense(W.T)),
}


def network(shape, view_of, dtype=torch.float32, requires_grad=True):
    net, generator = torch.nn.Module(), torch.Generator().manual_seed(0)
    net.W = torch.nn.Parameter(torch.randn(shape, dtype=dtype, generator=generator), requires_grad)
    net.encode = hb.nn.OMP(view_of(net.W), 1)
    return net


def perturbed(net):
    with torch.no_grad():
        net.W += torch.randn(net.W.shape, generator=torch.Generator().manual_seed(1))
    return net


def assert_tied(net, view_of):
    A = view_of(net.W)
    A = getattr(A, "matrix", A)
    x = net.encode(A[:, 7].detach())
    close(x, torch.eye(30, dtype=A.dtype)[7])
    if A.requires_grad:
        assert torch.autograd.grad(x.real.sum(), net.W)[0].any()


@pytest.mark.parametrize("kind", VIEWS)
@pytest.mark.parametrize("requires_grad", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        torch.nn.Module.double,
        lambda net: net.half().float(),
        lambda net: net.to(memory_format=torch.channels_last).double(),
        lambda net: copy.deepcopy(net).double(),
        lambda net: pickle.loads(pickle.dumps(net)),
    ],
)
def test_a_view_of_a_parameter_stays_tied(kind, requires_grad, change):
    shape, view_of = VIEWS[kind]
    net = perturbed(change(network(shape, view_of, requires_grad=requires_grad)))
    assert_tied(net, view_of)
    assert len(list(net.parameters())) == 1


def test_a_conjugate_view_stays_tied():
    net = network((30, 20), lambda W: W.mH, torch.complex64)
    assert_tied(perturbed(copy.deepcopy(net)), lambda W: W.mH)


@pytest.mark.parametrize("kind", ["transposed", "sliced"])
def test_the_state_dict_holds_a_view_under_its_own_name(kind):
    shape, view_of = VIEWS[kind]
    saved, net = perturbed(network(shape, view_of)), network(shape, view_of).double()
    assert sorted(saved.state_dict()) == ["W", "encode.A", "encode.k"]
    net.encode.load_state_dict(saved.encode.state_dict())
    close(view_of(net.W).float(), view_of(saved.W))
    net.load_state_dict(saved.state_dict())
    close(net.W.float(), saved.W)
    assert_tied(perturbed(net), view_of)
    with pytest.raises(RuntimeError, match=r'"A"'):
        net.encode.load_state_dict({"A": torch.ones(2, 2), "k": torch.tensor(1)})
    net.encode.A = torch.eye(3)
    assert net.encode([0, 2, 0]).tolist() == [0, 2, 0]


@pytest.mark.parametrize(
    "view_of", [lambda W: F.normalize(W).T, lambda W: 2 * W.T @ Wavelet(30, "haar")]
)
def test_a_tensor_computed_from_a_parameter_is_refused_once_the_parameter_changes(view_of):
    net = network((30, 20), view_of).double()
    assert net.encode(torch.ones(20)).any()
    with pytest.raises(RuntimeError, match="computed from a parameter"):
        perturbed(net).encode(torch.ones(20))


@pytest.mark.slow
def test_a_compiled_module_refuses_a_stale_tensor():
    net = network((30, 20), lambda W: W.T.contiguous())
    encode = torch.compile(net.encode, backend="eager")
    assert encode(torch.ones(20)).any() and perturbed(net)
    with pytest.raises(RuntimeError, match="computed from a parameter"):
        encode(torch.ones(20))


def test_a_loaded_matrix_and_a_view_inside_an_operator_are_not_stale():
    net, saved = (network((30, 20), lambda W: W.T.contiguous()) for _ in range(2))
    net.load_state_dict(saved.state_dict())
    assert_tied(net, lambda W: W.T)
    net = perturbed(network((30, 20), lambda W: W.T @ Dense(torch.eye(30))))
    assert_tied(net, lambda W: W.T)


@pytest.mark.parametrize("requires_grad", [True, False])
@pytest.mark.parametrize("make", [lambda W: Convolution(30, W[0] if W.ndim > 1 else W), Coils])
def test_an_operator_follows_its_parameter(make, requires_grad):
    net = network((2, 30) if make is Coils else (5,), make, requires_grad=requires_grad)
    for _ in range(2):
        x = torch.eye(30, dtype=net.W.dtype)[7]
        close(net.encode(make(net.W.detach().clone())(x)), x)
        perturbed(net.double())


@pytest.mark.parametrize("name", ["omp", "hbht"])
@pytest.mark.parametrize(
    ("shape", "dtype", "make"),
    [
        ((3,), torch.float64, lambda W: Convolution(16, W)),
        ((2, 3), torch.complex128, lambda W: Convolution((4, 4), W, "periodic")),
        ((2, 16), torch.float64, lambda W: Coils(W, Pixels(np.arange(16) % 4 > 0))),
        ((2, 4, 4), torch.complex128, lambda W: Coils(W, KSpace(np.eye(4) == 0))),
        ((12, 16), torch.float64, lambda W: Coils(np.ones((1, 16)), W)),
        ((3,), torch.float64, lambda W: Convolution(16, W) @ Wavelet(16, "haar")),
    ],
)
def test_gradients_reach_the_parameters_of_operators(name, shape, dtype, make):
    generator = torch.Generator().manual_seed(0)
    W = torch.randn(shape, dtype=dtype, generator=generator).requires_grad_()
    y = torch.randn(make(W).shape[0], dtype=dtype, generator=generator)

    def outputs(W):
        return make(W).adjoint(y), getattr(hb, name)(make(W), y, 2, max_iter=2, keep="last").x

    assert torch.autograd.gradcheck(outputs, W, fast_mode=True)


def test_gradients_reach_a_layer_inside_a_users_operator():
    class Layer(hb.operators.Operator):
        def __init__(self):
            super().__init__((6, 9), torch.float32)
            self.layer = torch.nn.Linear(9, 6, bias=False)

        def _forward(self, x):
            return self.layer(x)

        def _adjoint(self, y):
            return y @ self.layer.weight

    A, y = Layer(), torch.arange(6.0)
    W = A.layer.weight
    close(
        *(torch.autograd.grad(hb.omp(form, y, 2).x.sum(), W)[0] for form in (A, W)),
        atol=1e-3,
        rtol=1e-3,
    )


def test_a_dense_operator_notices_an_in_place_change_to_its_matrix():
    A = torch.eye(8)
    kept = Dense(A)
    for column in (0, 7):
        assert hb.omp(kept, torch.eye(8)[[0] * 8], 1).support[:, column].all()
        A.copy_(A.flip(1))


@pytest.mark.parametrize("title", hb.nn.__all__)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.filterwarnings("ignore:stepwise suits")
def test_a_half_precision_network_runs_forward_and_backward(title, dtype):
    decoder = torch.nn.Linear(300, 300, bias=False)
    decoder.weight.data = torch.eye(300)
    net = torch.nn.Sequential(getattr(hb.nn, title)(decoder.weight, 257.0), decoder).to(dtype)
    y = (torch.arange(300) < 257).to(dtype)
    close(net(y), y, atol=0.02, rtol=0)
    net(y).sum().backward()
    assert decoder.weight.grad.dtype == dtype
    assert net[0](y.float()).dtype == torch.float32


@pytest.mark.parametrize("title", ["Recover", "Stepwise"])
def test_modules_need_k_only_where_their_functions_do(title):
    y = torch.eye(20)[3] - torch.eye(20)[8]
    close(getattr(hb.nn, title)(torch.eye(20))(y), y)
    with pytest.raises(TypeError, match="k, the number of nonzeros"):
        hb.nn.OMP(torch.eye(20))


HOLDERS = {
    "product": lambda W: W.T @ hb.operators.DCT(16),
    "side by side": lambda W: hb.operators.SideBySide(W[:, :5], W[:, 5:]),
    "convolution": lambda W: hb.operators.Convolution(24, W[1, :3]),
    "complex": lambda W: hb.operators.Coils(torch.view_as_complex(W.view(2, 4, 24, 2))),
    "complex matrix": lambda W: torch.view_as_complex(W.view(16, 12, 2)).mH,
}


def reloaded(net):
    torch.save(net, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("kind", HOLDERS)
@pytest.mark.parametrize("change", [copy.deepcopy, reloaded, torch.nn.Module.double])
def test_a_view_inside_an_operator_follows_its_parameter(kind, change):
    net = torch.nn.Module()
    net.W = torch.nn.Parameter(torch.randn(16, 24, generator=torch.Generator().manual_seed(0)))
    net.decode = hb.nn.OMP(HOLDERS[kind](net.W), 2)
    net = change(net)
    with torch.no_grad():
        net.W.mul_(2).add_(0.1)
    A = HOLDERS[kind](net.W)
    y = torch.linspace(-1, 2, A.shape[0], dtype=net.W.dtype)
    found, expected = net.decode(y), hb.omp(A, y, 2).x
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(x.abs().sum(), net.W) for x in (found, expected))
    )
