"""Each route to least squares against LAPACK, and the choice among them."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsparse_hb as hb
from benchmarks.counts.prices import Bill
from benchmarks.dispatch import OperationLog
from tests.conftest import ROUTES
from tests.helpers import draw, on, relative_error
from torchsparse_hb.linalg import least_squares as ladder
from torchsparse_hb.linalg import tiling
from torchsparse_hb.linalg.factors import Block, factor_of
from torchsparse_hb.linalg.least_squares import LADDER, least_squares
from torchsparse_hb.linalg.matrices import Matrices, Scaling
from torchsparse_hb.linalg.model import SparsityModel
from torchsparse_hb.linalg.policy import SWITCH, Policy, Storage
from torchsparse_hb.linalg.routes import iterative
from torchsparse_hb.linalg.sensing import MatrixSensing
from torchsparse_hb.linalg.sparse import Sparse, Support
from torchsparse_hb.linalg.system import System

ITERATIVE = ["products", "shifted", "complement"]
DTYPES = {torch.float32: 2e-5, torch.complex64: 2e-5, torch.float64: 1e-11, torch.complex128: 1e-11}


def system_for(A, y, owners, dtype, insisted=(), budget=2**30):
    """A is (T, m, n), and y is (B, L, m)."""
    policy = Policy(True, budget, dtype, insisted=insisted)
    matrices = Matrices.prepare(torch.tensor(A).to(dtype), Scaling(False), Storage(True, True))
    sensing = MatrixSensing.owned(matrices, policy, np.asarray(owners))
    model = SparsityModel(A.shape[2], y.shape[1])
    system = System.of(sensing, torch.tensor(y).to(dtype).flatten(1), policy, model)
    system.workspace.deferring = False
    return system


def errors(system, columns, sizes):
    """Against the minimum-norm fit of the rounded data."""
    support = Support(
        torch.tensor(columns), torch.arange(columns.shape[1]) < torch.tensor(sizes)[:, None]
    )
    fit = least_squares(system, system.model.in_every_channel(support), Sparse.zero(system.y))
    found = fit.x.values.unflatten(1, (columns.shape[1], -1)).numpy()
    matrices = system.sensing.of_each_problem(system.sensing.matrices.raw).expand(
        len(sizes), -1, -1
    )
    rows = zip(matrices, system.by_channel(system.y), found, columns, sizes, strict=True)
    shares = []
    for A, y, values, chosen, size in rows:
        A, y = (t.numpy().astype(complex if t.is_complex() else float) for t in (A, y))
        expected = scipy.linalg.lstsq(A[:, chosen[:size]], y.T, 1e-6, lapack_driver="gelsd")[0]
        assert not values[size:].any()
        shares.append(np.linalg.norm(values[:size] - expected) / np.linalg.norm(expected))
    return np.array(shares)


def shuffled(count, n, seed=0):
    return np.random.default_rng(seed).random((count, n)).argsort(1)


@pytest.mark.parametrize("route", [*ITERATIVE, "cholesky"])
@pytest.mark.parametrize("panels", [(), ("panels",)])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("channels", "budget"), [(1, 2**30), (3, 2**21)])
def test_a_route_vouches_for_narrow_and_wide_supports(route, panels, dtype, channels, budget):
    sizes, owners = [1, 9, 30, 31, 44, 84, 90, 100, 17], [2, 0, 1, 1, 0, 2, 2, 0, 1]
    A, _, _ = draw(60, 100, 1, matrices=(3,), is_complex=dtype.is_complex)
    y = draw(60, 100, 100, batch=(9, channels), is_complex=dtype.is_complex, seed=1)[2]
    A[1, :, 5] = 0
    budget *= dtype.itemsize // 4
    system = system_for(A, y, owners, dtype, (route, *panels), budget)
    assert errors(system, shuffled(9, 100), sizes).max() < DTYPES[dtype]
    assert system.workspace.tried == {route: 9}


@pytest.mark.parametrize("route", ["shifted", "complement"])
def test_nearly_square_supports_need_no_double_precision(route):
    sizes = [290, 297, 299, 300, 301, 303, 310] * 2
    A, _, y = draw(300, 420, 420, batch=(14, 1), matrices=(1,))
    system = system_for(A, y, [0] * 14, torch.float32, (route,))
    assert errors(system, shuffled(14, 420), sizes).max() < 2e-4
    assert system.workspace.tried["double"] <= 1


@pytest.mark.parametrize(("n", "size"), [(403, 60), (403, 170), (803, 170), (803, 600)])
@pytest.mark.parametrize("unit", [1e-4, 1, 3e3])
def test_rounded_products_cost_no_accuracy_and_few_more_products(n, size, unit):
    A, _, y = draw(301, n, n, batch=(6, 2))
    A, y = np.stack([A * unit, A[::-1] / 7]), y * np.geomspace(1e-6, 1e6, 6)[:, None, None]
    found = {}
    for route in ("products", "rounded"):
        system = system_for(A, y, [0, 1, 1, 0, 1, 1], torch.float32, (route,))
        with Bill() as bill:
            worst = errors(system, shuffled(6, n), [size] * 5 + [size - 9]).max()
        assert system.workspace.tried == {route: 6}
        found[route] = worst, bill.flops
    (error, full), (rounded_error, mixed) = found.values()
    assert rounded_error < 2 * error < 3e-6
    assert 0.75 * mixed.total() < mixed[torch.float16] and mixed.total() < 1.15 * full.total()


@pytest.mark.parametrize("kind", ["positive", "small columns", "one vast column"])
def test_what_half_precision_cannot_hold_moves_down_the_ladder(kind):
    A, _, _ = draw(200, 300, 1)
    A[:, 4] = A[:, 1] - A[:, 2]
    if kind == "positive":
        A = abs(A) + 1
    elif kind == "small columns":
        A[:, :100] *= 3e-4
    else:
        A[:, -1] *= 1e6
    y = np.random.default_rng(0).standard_normal((3, 1, 100)) @ A[:, :100].T
    system = system_for(A[None], y, [0] * 3, torch.float32, ("rounded",))
    assert errors(system, np.tile(np.arange(100), (3, 1)), [100] * 3).max() < 1e-4
    assert system.workspace.tried["rounded"] == 3


def spoilt(A, defect, closeness):
    A = A.copy()
    if defect == "pair":
        A[:, 4] = A[:, 2] + closeness * A[:, 4]
    elif defect == "sum":
        A[:, 4] = (A[:, 1] - A[:, 2] + A[:, 3]) / 3**0.5 + closeness * A[:, 4]
    else:
        A[4] = A[2] + closeness * A[4]
    return A


@pytest.mark.parametrize("route", [*ITERATIVE, "rounded"])
@pytest.mark.parametrize("defect", ["pair", "sum", "rows"])
@pytest.mark.parametrize("closeness", [1e-1, 1e-2, 1e-3, 1e-4, 0])
def test_a_dependence_that_y_hides_is_found(route, defect, closeness):
    size = 190 if defect == "rows" else 40
    A, x, _ = draw(120, 200, 200, batch=(6, 1))
    A = spoilt(A, defect, closeness)
    system = system_for(A[None], x[..., :size] @ A[:, :size].T, [0] * 6, torch.float32, (route,))
    assert errors(system, np.tile(np.arange(size), (6, 1)), [size] * 6).max() < 5e-4


def test_without_the_witness_it_would_not_be(monkeypatch):
    monkeypatch.setattr(iterative, "_witness", lambda length, *_: torch.zeros(1, 1, length))
    with pytest.raises(AssertionError):
        test_a_dependence_that_y_hides_is_found("products", "sum", 1e-4)


@given(st.integers(1, 40), st.integers(1, 12), st.integers(0, 99), st.booleans())
def test_panels_of_any_width_solve_as_one_piece_does(side, width, seed, is_complex):
    A, _, _ = draw(80, 50, 1, is_complex=is_complex, seed=seed)
    A[:, 3] = 0
    gram, columns = torch.tensor(A.T @ A.conj()), torch.tensor(shuffled(3, 50, seed)[:, :side])
    chosen = Support(columns, torch.arange(side) < torch.tensor([[side], [side // 2], [1]]))
    b = gram[7:9, columns].transpose(0, 1) * chosen.valid[:, None]
    blocks = gram[columns[:, :, None], columns[:, None]]
    diagonal = blocks.diagonal(dim1=1, dim2=2).real
    block = Block(lambda i, j: blocks[:, i, j].clone(), diagonal.clone, chosen.valid)
    whole, panels = (factor_of(block, each) for each in (None, width))
    torch.testing.assert_close(panels.solve(b), whole.solve(b))
    torch.testing.assert_close(panels.pivot, whole.pivot)


@given(st.integers(2, 7), st.integers(0, 99))
def test_the_cut_into_runs_is_the_cheapest(nodes, seed):
    table = np.random.default_rng(seed).random((nodes, nodes))

    def cost(path):
        return sum(table[pair] for pair in itertools.pairwise(path))

    inner = (c for size in range(nodes) for c in itertools.combinations(range(1, nodes - 1), size))
    least = min(cost([0, *stops, nodes - 1]) for stops in inner)
    assert cost(tiling._shortest_path(table)) == pytest.approx(least)


def full_size(m, count, budget=2**34, avoided=()):
    def blank(*shape):
        return torch.empty(shape, device="meta")

    policy, n = Policy(True, budget, torch.float32, avoided=avoided), 4096
    matrices = Matrices(blank(1, m, n), None, blank(1), blank(1, n), blank(1, n, m), blank(1, n, n))
    system = System.of(MatrixSensing(matrices, policy), blank(count, m), policy)
    system.workspace.deferring = False
    return system


def chosen_routes(system, size):
    sizes = np.full(len(system.y), size)
    return {
        route.name for route, _ in tiling.Tiling.for_sizes(system, sizes, None, LADDER[0]).tiles
    }


@pytest.mark.parametrize(
    ("m", "size", "count", "route"),
    [
        (3000, 100, 2000, "cholesky"),
        (3000, 1750, 2, "cholesky"),
        (4000, 1500, 2000, "rounded"),
        (3000, 2880, 200, "complement"),
        (3000, 3500, 200, "complement"),
        (1400, 1400, 200, "shifted"),
    ],
)
def test_the_cost_model_chooses_by_size_and_by_company(m, size, count, route):
    assert chosen_routes(full_size(m, count), size) == {route}
    assert route not in chosen_routes(full_size(m, count, avoided=(route,)), max(size, 128))


def test_a_route_that_keeps_failing_is_given_up():
    system = full_size(4000, 2000)
    for route in ("rounded", "products"):
        assert chosen_routes(system, 1500) == {route}
        system.workspace.tried[route] = system.workspace.failed[route] = 2000
    assert chosen_routes(system, 1500) == {"cholesky"}


def test_products_are_rounded_only_where_that_is_meant():
    assert chosen_routes(full_size(4000, 2000, avoided=("rounded",)), 1500) == {"products"}
    assert chosen_routes(full_size(4000, 2000, avoided=("products",)), 1500) == {"cholesky"}
    others = ("cholesky", "complement", "shifted")
    assert chosen_routes(full_size(3000, 2000, avoided=others), 2800) == {"products"}
    assert "rounded" not in chosen_routes(full_size(4000, 2000, budget=2**26), 1500)


def test_a_small_card_does_without_the_inverses():
    assert "complement" not in chosen_routes(full_size(3000, 200, budget=2**28), 3500)


@pytest.mark.parametrize("route", [*ITERATIVE, "rounded", "cholesky"])
def test_the_cost_model_is_near_the_bill(route):
    A, _, y = draw(500, 800, 800, batch=(60, 1), matrices=(1,))
    size = 250 if route in ("products", "rounded") else 460
    system = system_for(A, y, [0] * 60, torch.float32, (route,))
    support = Support(torch.tensor(shuffled(60, 800)[:, :size]))
    ((found, tile),) = tiling.Tiling.of(system, support, LADDER[0]).tiles
    with Bill() as bill:
        found.fit(system, support, tile)
    assert 0.5 < bill.total / found.seconds(tile.costs, tile.load) < 2


def test_tiles_neither_copy_matrices_nor_wait_for_the_device():
    A, _, y = draw(60, 100, 100, batch=(96, 1), matrices=(8,))
    waits = []
    for budget in (2**20, 2**18):
        system = system_for(A, y[:, :1], np.arange(96) % 8, torch.float32, budget=budget)
        support = Support(torch.tensor(shuffled(96, 100)[:, :40]))
        assert len(tiling.Tiling.of(system, support, LADDER[0]).tiles) >= 2**21 // budget
        with Bill() as bill:
            least_squares(system, support, Sparse.zero(system.y))
        waits.append(bill.seconds["waits"])
    with OperationLog() as log:
        least_squares(system, support, Sparse.zero(system.y))
    assert waits[0] == waits[1]
    assert log.largest_bytes < 2 * 100 * 100 * 4


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("k", [70, 130])
def test_every_route_keeps_to_the_budget(route, k, monkeypatch):
    A, _, y = draw(200, 300, 300, batch=(2, 60), matrices=(2, 1))
    taken, fit_tile = set(), ladder._fit_tile
    monkeypatch.setattr(ladder, "_fit_tile", lambda *a: taken.add(a[0].name) or fit_tile(*a))
    A, y = on("cpu", A, y, dtype=torch.float32)
    with ROUTES[route](), OperationLog() as log:
        hb.sp(A, y, k, max_iter=2, memory_budget=2**23)
    assert route.replace("panels", "cholesky") in taken
    assert log.peak_bytes <= 2**23


@pytest.mark.parametrize("route", ROUTES)
def test_derivatives_pass_whatever_the_route(route):
    A, x, y = draw(40, 60, 10, batch=(3,))
    A, y = on("cpu", A, y)
    with ROUTES[route](), torch.autograd.forward_ad.dual_level():
        dual = hb.hbhtp(A, torch.autograd.forward_ad.make_dual(y, y), 10).x
        assert relative_error(torch.autograd.forward_ad.unpack_dual(dual).tangent, x).max() < 1e-9


def test_the_switch_avoids_routes_and_names_its_choices(monkeypatch):
    A, x, y = draw(40, 60, 6, batch=(30,))
    with hb.native.kernel("off"):
        monkeypatch.setenv(SWITCH, "Cholesky, double, momentum")  # the last is of earlier releases
        monkeypatch.setattr(torch.linalg, "cholesky_ex", None)
        assert relative_error(hb.sp(A, y, 6).x, x).max() < 1e-10
        monkeypatch.setenv(SWITCH, "product")
        with pytest.raises(ValueError, match=f"{SWITCH} names 'product'; choose from products"):
            hb.sp(A, y, 6)
