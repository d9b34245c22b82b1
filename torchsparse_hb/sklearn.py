"""A scikit-learn regressor. It needs the `sklearn` extra."""

import math
from typing import Any

import numpy as np
import torch

from .core.devices import resolve_device
from .core.tensors import as_tensor, whole_number
from .solvers.api import solver_named

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("SparseRegressor needs: pip install 'scikit-learn>=1.6'") from error

__all__ = ["SparseRegressor"]


class SparseRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A linear model with few nonzero coefficients, in place of `OrthogonalMatchingPursuit`.

    Args:
        n_nonzero_coefs: by default a tenth of the features, at least 1; "recover" finds it itself.
        algorithm: the name of any solver.
        fit_intercept: whether to centre the data and fit an intercept.
        tol: as in scikit-learn, the squared residual norm at which to stop. With "omp" it
            overrides `n_nonzero_coefs`.
        solver_options: keyword arguments for the solver. Features are scaled to unit norm for
            the search, unless these say {"normalize": False}.
        device: where to solve.

    Attributes:
        coef_: (n_features,) or (n_targets, n_features).
        intercept_, n_iter_, status_: for the target, or for each.
        n_nonzero_coefs_: the number asked for, or None if it was left to `tol` or to "recover".
    """

    def __init__(
        self,
        n_nonzero_coefs: int | None = None,
        *,
        algorithm: str = "hbhtp",
        fit_intercept: bool = True,
        tol: float | None = None,
        solver_options: dict[str, Any] | None = None,
        device: str = "cpu",
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.algorithm = algorithm
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.solver_options = solver_options
        self.device = device

    def fit(self, X: Any, y: Any) -> "SparseRegressor":
        solver, device = solver_named(self.algorithm), resolve_device(self.device)
        X, y = validate_data(
            self, X, y, multi_output=True, y_numeric=True, dtype=[float, np.float32]
        )
        targets = np.asarray(y, dtype=X.dtype).reshape(len(X), -1).T
        k, options = self._stopping(solver.__name__, *X.shape)
        feature_means = X.mean(0) if self.fit_intercept else np.zeros_like(X[0])
        target_means = targets.mean(1) if self.fit_intercept else np.zeros_like(targets[:, 0])
        # A constant feature must centre to exactly zero, or its rounding would be scaled up.
        centred = np.where(np.ptp(X, axis=0) > 0, X - feature_means, 0) if self.fit_intercept else X
        A, b = (as_tensor(a, "X").to(device) for a in (centred, targets - target_means[:, None]))
        with torch.no_grad():
            result = solver(A, b, k, **options | (self.solver_options or {}))

        pick = 0 if len(targets) == 1 else slice(None)
        coefficients = result.x.cpu().numpy()
        self.coef_ = coefficients[pick]
        self.intercept_ = (target_means - coefficients @ feature_means)[0 if y.ndim == 1 else ...]
        self.n_iter_ = result.iterations.cpu().numpy()[pick]
        self.status_ = result.status.cpu().numpy()[pick]
        return self

    def _stopping(
        self, name: str, samples: int, features: int
    ) -> tuple[int | None, dict[str, Any]]:
        k = self.n_nonzero_coefs
        if k is not None and whole_number(k, "n_nonzero_coefs", 1) > features:
            raise ValueError(f"n_nonzero_coefs={k} is more than n_features={features}")
        if k is None and name != "recover":
            k = max(features // 10, 1)
        self.n_nonzero_coefs_ = k
        if self.tol is None:
            return k, {}
        if not self.tol >= 0:
            raise ValueError(f"tol must be at least 0, got {self.tol!r}")
        if name == "recover":
            return k, {"noise_level": math.sqrt(self.tol / samples)}
        if name == "omp":
            k, self.n_nonzero_coefs_ = min(samples, features), None
        return k, {"atol": math.sqrt(self.tol)}

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc"], reset=False)
        return X @ self.coef_.T + self.intercept_
