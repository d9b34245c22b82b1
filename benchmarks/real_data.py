"""The figures of docs/operators.md: `python -m benchmarks.real_data [PART ...]`."""

import gzip
import resource
import time
from typing import Any

import numpy as np
import pylops
import pywt
import torch
from matplotlib import cbook
from sklearn.linear_model import LassoCV, OrthogonalMatchingPursuit, OrthogonalMatchingPursuitCV

import torchsparse_hb as hb
from torchsparse_hb.operators import DCT, Adjoint, Fourier, Wavelet

from .recovery import SEED, Rows, run_parts


def snr(found: Any, truth: np.ndarray) -> float:
    return float(20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(np.asarray(found) - truth)))


def large_dct() -> Rows:
    """HBHTP at m = n/4 and k = 10,000 n / 2^20 in single precision; the median of three runs."""
    for power in range(17, 21):
        n, rng = 2**power, np.random.default_rng(SEED)
        k, rows = 10_000 * n // 2**20, rng.permutation(n)[: n // 4]
        x = torch.from_numpy(rng.standard_normal(n, dtype=np.float32) * (rng.permutation(n) < k))
        y, times = DCT(n, rows)(x), []
        for _ in range(3):
            began = time.perf_counter()
            result = hb.hbhtp(DCT(n, rows), y, k)
            times.append(time.perf_counter() - began)
        yield {
            "n": f"2^{power}",
            "iterations": int(result.iterations),
            "error": float((result.x - x).norm() / x.norm()),
            "seconds": sorted(times)[1],
            "ns / (n log2 n)": 1e9 * sorted(times)[1] / (n * power),
            "peak MB of the process": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        }


def ecg() -> Rows:
    """SNR in dB from 400 Gaussian measurements of 1024 samples, DCT basis, five matrices."""
    trace, basis = pywt.data.ecg().astype(float), Adjoint(DCT(1024))
    scores: dict[str, list[float]] = {}
    for seed in range(5):
        sensing = np.random.default_rng(SEED + seed).standard_normal((400, 1024)) / 20
        y, A = sensing @ trace, sensing @ basis
        dense = DCT(1024)(sensing).numpy()
        plain = {"fit_intercept": False}
        found = {
            "hb.recover, no k": hb.recover(A, y).x,
            "hb.hbhtp, k = 100": hb.hbhtp(A, y, 100).x,
            "hb.omp, k = 100": hb.omp(A, y, 100).x,
            "scikit-learn OMP, k = 100": OrthogonalMatchingPursuit(n_nonzero_coefs=100, **plain)
            .fit(dense, y)
            .coef_,
            "scikit-learn OMP, cross-validated": OrthogonalMatchingPursuitCV(max_iter=250, **plain)
            .fit(dense, y)
            .coef_,
            "scikit-learn lasso, cross-validated": LassoCV(max_iter=5000, **plain)
            .fit(dense, y)
            .coef_,
        }
        for name, x in found.items():
            scores.setdefault(name, []).append(snr(basis(x), trace))
    for name, values in scores.items():
        yield {"solver": name, "mean": float(np.mean(values))} | dict(
            zip("12345", values, strict=True)
        )


def mri() -> Rows:
    """SNR in dB of the 256 x 256 slice from a third of its Fourier samples, in db4 wavelets."""
    with gzip.open(str(cbook.get_sample_data("s1045.ima.gz", asfileobj=False))) as file:
        image = np.frombuffer(file.read(), ">u2").astype(np.float32)
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(256)] * 2)).ravel()
    chance = 1 / (0.02 + radius) ** 2  # low frequencies hold most of an image
    rows = np.random.default_rng(SEED).choice(
        256**2, 256**2 // 3, replace=False, p=chance / chance.sum()
    )
    sampling, basis = Fourier((256, 256), rows), Wavelet((256, 256), "db4", levels=4)
    A, y = sampling @ basis, sampling(image)
    peer = pylops.FunctionOperator(
        lambda x: A(x).numpy(), lambda r: A.adjoint(r).numpy(), *A.shape, dtype="complex64"
    )
    found = {
        "zero filling": A.adjoint(y),
        "hb.hbhtp, k = 6000": hb.hbhtp(A, y, 6000).x,
        "hb.htp, k = 6000": hb.htp(A, y, 6000).x,
        "hb.hbht, k = 6000, normalize=False": hb.hbht(A, y, 6000, normalize=False).x,
        "hb.niht, k = 6000": hb.niht(A, y, 6000).x,
        "hb.recover, k = 6000": hb.recover(A, y, 6000).x,
        "hb.recover, no k": hb.recover(A, y).x,
    }
    for eps in (0.1, 0.3, 1, 3):
        found[f"PyLops FISTA, eps = {eps}"] = pylops.optimization.sparsity.fista(
            peer, y.numpy(), niter=200, eps=eps, alpha=1.0
        )[0]
    for name, x in found.items():
        yield {"solver": name, "SNR": snr(basis(x).real, image)}


if __name__ == "__main__":
    run_parts([large_dct, ecg, mri])
