"""Operators of PyLops, whose flags and dtypes do not always say what they are."""

import numpy as np
import pytest
import scipy.sparse.linalg

import torchsparse_hb as hb

pylops = pytest.importorskip("pylops")
FFT, Restriction = pylops.signalprocessing.FFT, pylops.Restriction
KEPT = np.sort(np.random.default_rng(0).choice(33, 24, replace=False))


def sliding_window_fft():
    dims = pylops.signalprocessing.sliding1d.sliding1d_design(88, 32, 4, 32)[1]
    return pylops.signalprocessing.Sliding1D(FFT(32).H, dims, 88, 32, 4, tapertype="cosine")


def real_filter_with_complex_dtype():
    gains = np.exp(2j * np.pi * np.random.default_rng(1).random(33))
    gains[[0, -1]] = 1
    spectrum = FFT(64, real=True)
    rows = Restriction(64, np.r_[KEPT, KEPT[:20] + 33])
    return rows @ spectrum.H @ pylops.Diagonal(gains, dtype=complex) @ spectrum


def unflagged_real_fft():
    known = Restriction(33, KEPT, dtype=complex) @ FFT(64, real=True)
    return scipy.sparse.linalg.LinearOperator(
        known.shape, known.matvec, known.rmatvec, dtype=complex
    )


@pytest.mark.parametrize("name", ["omp", "recover"])
@pytest.mark.parametrize(
    ("make", "values"),
    [
        (sliding_window_fft, [1j, 2, 1 - 1j]),
        (real_filter_with_complex_dtype, [1, 2, -1]),
        (unflagged_real_fft, [1, 2, -1]),
        (lambda: Restriction(33, KEPT, dtype=complex) @ FFT(64, real=True), [1, 2, -1]),
    ],
)
def test_complex_linear_operators_and_those_with_real_unknowns_are_solved(make, values, name):
    A, x = make(), np.zeros(make().shape[1], np.array(values).dtype) * 1.0
    x[[5, 41, 60]] = values
    np.testing.assert_allclose(getattr(hb, name)(A, A @ x, 3).x, x, atol=1e-8)


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda: FFT(64, real=True).H, "real and imaginary parts"),
        (lambda: Restriction(64, KEPT) @ FFT(64, real=True).H, "real and imaginary parts"),
        (lambda: Restriction(33, KEPT) @ FFT(64, real=True), 'dtype="complex128"'),
        (lambda: Restriction(64, KEPT) @ FFT(64), 'dtype="complex128"'),
    ],
)
@pytest.mark.filterwarnings("ignore:Casting complex")
def test_unsupported_operators_raise_with_a_remedy(make, remedy):
    with pytest.raises(ValueError, match=remedy):
        hb.omp(make(), np.ones(make().shape[0]), 2)


def test_an_operator_with_no_adjoint_can_still_be_applied():
    A = scipy.sparse.linalg.LinearOperator((3, 3), lambda x: 1j * x, dtype=complex)
    np.testing.assert_allclose(hb.operators.as_operator(A)(np.ones(3)), 1j)
