"""Least squares on a support, compared with LAPACK."""

import numpy as np
import pytest
import scipy.linalg
import torch

from tests.helpers import draw
from torchsparse_hb.linalg.batched import BatchedMatrix
from torchsparse_hb.linalg.least_squares import project
from torchsparse_hb.linalg.matrices import Matrices, Scaling
from torchsparse_hb.linalg.policy import Policy, Storage
from torchsparse_hb.linalg.sparse import Sparse, Support
from torchsparse_hb.linalg.system import System

STORAGES = [Storage(False, False), Storage(True, False), Storage(True, True)]


def fit_leading_columns(A, y, sizes, dtype, storage, accelerator=False):
    policy = Policy(accelerator, 2**30, dtype)
    matrices = Matrices.prepare(torch.tensor(A, dtype=dtype)[None], Scaling(False), storage)
    system = System.of(BatchedMatrix(matrices, policy), torch.tensor(y, dtype=dtype), policy)
    system.workspace.deferring = False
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
def test_fits_of_any_shape_and_rank_match_lapack(storage, accelerator, dtype, tol, defect):
    A, _, y = draw(20, 40, 40, batch=(6,))
    if defect == "low rank":
        A = A[:, :7] @ A[:7]
    elif defect == "duplicate":
        A[:, 4] = A[:, 2]
    elif defect == "zero":
        A[:, 4] = 0
    sizes = [3, 10, 19, 20, 21, 35]
    found = fit_leading_columns(A, y, sizes, dtype, storage, accelerator)
    assert_equals_gelsd(found, A, y, sizes, tol)


@pytest.mark.parametrize("accelerator", [False, True])
def test_refinement_keeps_single_precision_accurate_near_a_square_support(accelerator):
    A, x, _ = draw(400, 394, 394, batch=(2,))
    found = fit_leading_columns(A, x @ A.T, [394, 394], torch.float32, STORAGES[2], accelerator)
    assert_equals_gelsd(found, A, x @ A.T, [394, 394], 2e-5)


@pytest.mark.parametrize("closeness", [1.0, 0.1, 0.01])
def test_coherent_columns_keep_their_accuracy(closeness):
    A, x, _ = draw(300, 60, 60, batch=(100,))
    A[:, 1] = A[:, 0] + closeness * A[:, 1]
    found = fit_leading_columns(A, x @ A.T, [60] * 100, torch.float32, STORAGES[2])
    assert_equals_gelsd(found, A, x @ A.T, [60] * 100, 2e-5)
