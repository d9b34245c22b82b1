"""Saves one of everything that users can save: `python write.py OUT.pt`.

Run it once for each release, with that release on the path, and never regenerate its file.
Names that a release does not have are left out.
"""

import inspect
import sys

import numpy as np
import torch

import torchsparse_hb as hb
import torchsparse_hb.sklearn

RANDOM = torch.Generator().manual_seed(0)
A = torch.randn(12, 16, generator=RANDOM) / 12**0.5
Y = torch.stack([A[:, 1] - 2 * A[:, 7], A[:, 3] + A[:, 12]])


def operators():
    kinds, mask = hb.operators, torch.arange(16) % 4 > 0
    makers = {
        "DCT": lambda: kinds.DCT(16, torch.arange(12)),
        "Fourier": lambda: kinds.Fourier(16, torch.arange(12)),
        "Wavelet": lambda: A @ kinds.Wavelet(16, "haar"),
        "Pixels": lambda: kinds.Pixels(mask) @ kinds.DCT(16),
        "Convolution": lambda: kinds.Convolution(16, torch.tensor([0.2, 1, 0.1])),
        "Coils": lambda: kinds.Coils(A[:2].reshape(2, 4, 4) + 1j),
        "SideBySide": lambda: kinds.SideBySide(A, torch.eye(12)),
        "Adjoint": lambda: kinds.Adjoint(A.T),
        "Dense": lambda: kinds.Dense(A) @ kinds.DCT(16),
        "as_operator": lambda: kinds.as_operator(A.to_sparse()) @ kinds.DCT(16),
    }
    return {name: make() for name, make in makers.items() if hasattr(kinds, name)}


def modules():
    made = {title: getattr(hb.nn, title)(A, 2) for title in dir(hb.nn) if title in TITLES}
    made["with steps"] = hb.nn.HBHTP(torch.nn.Parameter(A.clone()), 2, alpha=1.2, max_iter=9)
    made["unrolled, not normalized"] = hb.nn.UnrolledHBHT(A, 2, 3, normalize=False)
    if "groups" in inspect.signature(hb.nn.UnrolledHBHT).parameters:
        made["unrolled, groups"] = hb.nn.UnrolledHBHT(A, 2, 3, groups=np.arange(16) // 2)
        made["groups"] = hb.nn.OMP(A, 2, groups=np.arange(16) // 2, nonnegative=True)
    made |= {f"on {name}": hb.nn.OMP(operator, 2) for name, operator in operators().items()}
    for name, module in made.items():
        y = Y if isinstance(module.A, torch.Tensor) else module.A(torch.eye(module.A.shape[1])[:2])
        yield (
            name,
            {"module": module, "state": module.state_dict(), "y": y, "x": module(y).detach()},
        )


def results():
    names = [name for name in ("hbhtp", "stepwise", "recover") if hasattr(hb, name)]
    for name in names:
        result = getattr(hb, name)(A, Y, 2)
        path = getattr(result, "path", None)
        yield name, {"result": result, "x": result.x.clone(), "path": path and path.x(1)}


def estimators():
    X, y = A.double().numpy(), Y[0].double().numpy()
    makers = {
        "SparseRegressor": lambda kind: kind(2),
        "SparseRegressorCV": lambda kind: kind(cv=3),
        "DictionaryLearner": lambda kind: kind(4, random_state=0),
    }
    for name in hb.sklearn.__all__ if hasattr(hb.sklearn, "__all__") else ["SparseRegressor"]:
        estimator = makers[name](getattr(hb.sklearn, name)).fit(X, y)
        use = "predict" if hasattr(estimator, "predict") else "transform"
        yield name, {"estimator": estimator, "use": use, "output": getattr(estimator, use)(X)}


TITLES = "HBHTP HBHT HTP IHT OMP SP CoSaMP NIHT CGIHT Stepwise Recover BasisPursuit UnrolledHBHT"
TITLES = TITLES.split()

if __name__ == "__main__":
    saved = {"A": A, "Y": Y, "modules": dict(modules()), "results": dict(results())}
    saved["estimators"] = dict(estimators())
    if hasattr(hb, "learn_dictionary"):
        saved["learned"] = hb.learn_dictionary(A.T, 4, 1, passes=1, progress=False)
    torch.save(saved, sys.argv[1])
