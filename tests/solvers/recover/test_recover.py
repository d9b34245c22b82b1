import numpy as np
import pytest
import torch

import torchsparse_hb as hb
from benchmarks.dispatch import OperationLog
from tests import reference
from tests.helpers import array, draw, on, relative_error
from torchsparse_hb import Status


def success_rate_of(result, x):
    return (relative_error(result.x, x) <= 1e-3).mean()


@pytest.mark.parametrize("knows_k", [True, False])
@pytest.mark.parametrize(("signs", "k"), [(False, 108), (True, 78)])
@pytest.mark.many
def test_it_recovers_many_more_nonzeros_than_hbhtp(knows_k, signs, k, device):
    A, x, _ = draw(200, 400, k, batch=(12,))
    x = np.sign(x) if signs else x
    A, y = on(device, A, x @ A.T, dtype=torch.float32)
    assert success_rate_of(hb.hbhtp(A, y, k), x) <= 0.35
    assert success_rate_of(hb.recover(A, y, k if knows_k else None), x) >= 0.75


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("matrices", [(), (4, 1)])
def test_with_k_the_residual_is_never_above_hbhtps(noise, matrices, device):
    k = np.array([0, 3, 18, 25, 38])
    A, _, y = on(device, *draw(40, 80, k, batch=(4, 5), matrices=matrices, noise=noise))
    found = hb.recover(A, y, k, noise_level=noise or None)
    assert (found.residual_norm <= hb.hbhtp(A, y, k).residual_norm).all()
    assert (array(found.support.sum(-1)) <= k).all()
    torch.testing.assert_close(
        found.residual_norm, (y - (A @ found.x[..., None])[..., 0]).norm(dim=-1)
    )


@pytest.mark.parametrize("noise", [0, 0.002])
def test_problems_that_hbhtp_solves_get_no_more_work(noise):
    A, _, y = draw(100, 200, 10, batch=(20,), noise=noise)
    assert torch.equal(hb.recover(A, y, 10).iterations, hb.hbhtp(A, y, 10).iterations)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("m", [60, 150])
def test_without_k_the_exact_support_is_found(dtype, m, device):
    A, x, y = draw(m, 100, [1, 5, 20], batch=(2, 3), matrices=(2, 1), is_complex=dtype.is_complex)
    found = hb.recover(*on(device, A, y, dtype=dtype))
    assert found.converged.all()
    np.testing.assert_array_equal(array(found.support), x != 0)


@pytest.mark.parametrize("m", [4, 12, 60])
@pytest.mark.parametrize("noise_level", [None, 0.0, 1e-3])
def test_a_signal_that_is_not_sparse_is_never_reported_as_recovered(m, noise_level):
    A, _, y = draw(m, 2 * m, 2 * m, batch=(20,))
    found = hb.recover(A, y, noise_level=noise_level)
    assert (found.support.sum(1) < m).all()
    assert (found.status == Status.UNCONFIRMED).all()


@pytest.mark.parametrize("knows_noise", [False, True])
def test_under_noise_the_error_is_near_that_of_the_true_support(knows_noise):
    sigma = 10**-1.5 * 0.2**0.5
    A, x, y = draw(200, 400, 40, batch=(20,), noise=sigma)
    oracle = np.array([reference.fit(A, b, np.flatnonzero(v)) for b, v in zip(y, x, strict=True)])
    found = hb.recover(A, y, noise_level=sigma if knows_noise else None)
    assert np.median(relative_error(found.x, x)) < 1.5 * np.median(
        relative_error(torch.tensor(oracle), x)
    )
    assert (found.converged == knows_noise).all()


@pytest.mark.parametrize("n", [256, 8192], ids=["written out", "matrix-free"])
def test_it_recovers_from_small_and_large_operators(n):
    A = hb.operators.DCT(n, np.random.default_rng(0).permutation(n)[: n // 2])
    x = draw(1, n, n // 4, batch=(2,))[1]
    assert success_rate_of(hb.recover(A, A(x)), x) == 1


@pytest.mark.parametrize("k", [None, 20])
def test_extreme_scales_nan_repeated_columns_and_empty_batches_are_handled(k, device):
    A, x, y = draw(50, 80, 20, batch=(5,))
    scales = np.array([[1e-12], [1e12], [0], [np.nan], [1]])
    A, y = on(device, np.hstack([A, 0 * A[:, :1], A[:, :3]]), y * scales, dtype=torch.float32)
    with pytest.warns(hb.NumericalWarning) as caught, torch.device("meta"), OperationLog() as log:
        found = hb.recover(A, y, k)
    assert "meta" not in log.devices
    assert [warning.filename for warning in caught] == [__file__]
    assert found.status.tolist() == [0, 0, 0, Status.NON_FINITE, 0]
    assert relative_error(found.x[[0, 1, 4], :80], (x * scales)[[0, 1, 4]]).max() < 1e-3
    assert not found.x[2].any()
    assert hb.recover(A, y[:0], k).x.shape == (0, 84)
    assert not hb.recover(0 * A, y[4], k).x.any()


def test_tiny_problems_are_solved_and_a_negative_noise_level_is_refused():
    np.testing.assert_allclose(hb.recover([[10, 0], [0, 1]], [1, 2], 1).x, [0, 2])
    np.testing.assert_allclose(hb.recover(np.eye(4), [0, 3, 0, 0]).x, [0, 3, 0, 0])
    assert not hb.recover([[1.0, 2.0]], [3.0]).converged  # any one column fits one measurement
    with pytest.raises(ValueError, match="noise_level"):
        hb.recover(np.eye(2), [1, 2], noise_level=-1)


def test_it_runs_in_the_studies_with_and_without_k():
    study = hb.studies.success_rate(
        m=40,
        n=80,
        ks=[8, 39],
        trials=4,
        noise=[0],
        scalings=["raw"],
        timed_up_to=0,
        algorithms={"given": "recover", "unknown": "recover"},
        parameters={"unknown": {"k": None}},
        progress=False,
    )
    assert study.rates.column("success_rate") == [1, 0, 1, 0]


def test_the_noise_of_a_complex_measurement_is_shared_by_its_two_parts():
    A, x, _ = draw(40, 60, 4, (12,), is_complex=True)
    noise = draw(40, 60, 0, (12,), noise=0.01, is_complex=True, seed=1)[2]
    y, levels = abs(x) @ A.T + noise, 0.01 * np.geomspace(0.3, 30, 12)
    found = hb.recover(A, y, nonnegative=True, noise_level=levels)
    stacked = np.r_[A.real, A.imag], np.c_[y.real, y.imag]
    for factor in (1, 2**-0.5, 0.5):
        other = hb.recover(*stacked, nonnegative=True, noise_level=factor * levels)
        is_same = torch.allclose(found.x, other.x) and torch.equal(found.status, other.status)
        assert is_same == (factor == 2**-0.5)
