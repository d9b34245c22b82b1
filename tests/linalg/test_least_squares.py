import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import draw
from torchsparse_hb.linalg.least_squares import project
from torchsparse_hb.linalg.matrices import Matrices
from torchsparse_hb.linalg.policy import Policy, Storage
from torchsparse_hb.linalg.sensing import MatrixSensing
from torchsparse_hb.linalg.sparse import Sparse, Support, top, union
from torchsparse_hb.linalg.system import System

STORAGES = [Storage(False, False), Storage(True, False), Storage(True, True)]


def fit_leading_columns(A, y, sizes, dtype, storage, accelerator=False):
    policy = Policy(accelerator, 2**30, dtype)
    matrices = Matrices.prepare(torch.tensor(A, dtype=dtype)[None], False, storage)
    system = System.of(MatrixSensing(matrices, policy), torch.tensor(y, dtype=dtype), policy)
    system.notes.deferring = False
    columns = torch.arange(max(sizes)).repeat(len(y), 1)
    support = Support(columns, columns < torch.tensor(sizes)[:, None])
    return project(system, support, Sparse.zero(system.y)).x.values.numpy()


def assert_equals_gelsd(found, A, y, sizes, tol):
    for values, measurements, size in zip(found, y, sizes, strict=True):
        expected = scipy.linalg.lstsq(A[:, :size], measurements, 1e-10, lapack_driver="gelsd")[0]
        assert np.linalg.norm(values[:size] - expected) <= tol * np.linalg.norm(expected)
        assert not values[size:].any()


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-4), (torch.float64, 1e-10)])
@pytest.mark.parametrize("defect", ["none", "duplicate", "zero", "low rank"])
def test_narrow_square_wide_and_singular_supports(storage, accelerator, dtype, tol, defect):
    A, _, y = draw(20, 40, 40, batch=(6,))
    if defect == "low rank":
        A = A[:, :7] @ A[:7]
    elif defect != "none":
        A[:, 4] = A[:, 2] * (defect == "duplicate")
    sizes = [3, 10, 19, 20, 21, 35]
    found = fit_leading_columns(A, y, sizes, dtype, storage, accelerator)
    assert_equals_gelsd(found, A, y, sizes, tol)


@pytest.mark.parametrize("accelerator", [False, True])
def test_refinement_keeps_single_precision_accurate_near_a_square_support(accelerator):
    A, x, _ = draw(400, 394, 394, batch=(2,))
    found = fit_leading_columns(A, x @ A.T, [394, 394], torch.float32, STORAGES[2], accelerator)
    assert_equals_gelsd(found, A, x @ A.T, [394, 394], 2e-5)


@pytest.mark.parametrize("closeness", [1.0, 0.1, 0.01])
def test_coherent_columns_are_not_left_to_cg(closeness):
    A, x, _ = draw(300, 60, 60, batch=(100,))
    A[:, 1] = A[:, 0] + closeness * A[:, 1]
    found = fit_leading_columns(A, x @ A.T, [60] * 100, torch.float32, STORAGES[2])
    assert_equals_gelsd(found, A, x @ A.T, [60] * 100, 2e-5)


@given(n=st.sampled_from([256, 300, 509, 1024]), k=st.integers(1, 60), seed=st.integers(0, 99))
def test_screened_top_k_equals_a_sort(n, k, seed):
    scores = np.random.default_rng(seed).random((300, n))
    found = top(torch.tensor(scores), k, Policy(False, 2**30, torch.float64), ordered=True)
    np.testing.assert_array_equal(found, np.argsort(-scores)[:, :k])


@given(*[st.lists(st.integers(0, 9), unique=True, min_size=2)] * 2)
def test_union_equals_the_set_union(first, second):
    def all_but_last(columns):
        return Support(torch.tensor([columns]), torch.arange(len(columns))[None] < len(columns) - 1)

    merged = union(all_but_last(first), all_but_last(second), 10)
    assert sorted(merged.columns[merged.valid].tolist()) == sorted({*first[:-1], *second[:-1]})


@pytest.mark.parametrize("defect", ["none", "duplicate", "ill-conditioned"])
def test_complement_route_on_narrow_square_and_wide_supports(defect, monkeypatch):
    monkeypatch.setattr(Policy, "uses_complement", lambda *_: True)
    A, _, y = draw(50, 64, 64, batch=(5,))
    if defect == "duplicate":
        A[:, 4] = A[:, 2]
    elif defect == "ill-conditioned":
        A[:, 4] = A[:, 2] + 1e-4 * A[:, 4]
    A, sizes = A.astype(np.float32).astype(float), [35, 49, 50, 51, 63]
    found = fit_leading_columns(A, y, sizes, torch.float32, Storage(True, True, True))
    assert_equals_gelsd(found, A, y, sizes, 1e-4)


@pytest.mark.parametrize("size", [520, 900, 1030])
def test_large_blocks_by_every_route_that_the_policy_picks(size):
    A, _, y = draw(1000, 1100, 1100, batch=(1,))
    for storage in (Storage(True, True, True), Storage(False, False)):
        found = fit_leading_columns(A, y, [size], torch.float32, storage)
        assert_equals_gelsd(found, A, y, [size], 1e-4)
