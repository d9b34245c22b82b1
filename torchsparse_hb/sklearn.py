"""A scikit-learn regressor. It needs the `sklearn` extra."""

import math
import warnings
from typing import Any

import numpy as np
import torch

from .core.devices import resolve_device, storable
from .core.tensors import as_tensor, whole_number
from .solvers.api import FINDS_K, solver_named
from .solvers.structure import group_numbers

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("SparseRegressor needs: pip install 'scikit-learn>=1.6'") from error

__all__ = ["SparseRegressor"]

_FEATURES_PER_COEFFICIENT = 10  # by default, as in scikit-learn's OMP
_ROUNDING = 1e-6  # by which a squared residual may pass `tol` without a warning


class SparseRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A linear model with few nonzero coefficients, in place of `OrthogonalMatchingPursuit`.

    Args:
        n_nonzero_coefs: by default a tenth of the features, at least 1. "stepwise" and
            "recover" find it themselves.
        algorithm: the name of any solver.
        fit_intercept: whether to centre the data and fit an intercept.
        tol: as in scikit-learn, the squared residual norm at which to stop. With "omp" it
            overrides `n_nonzero_coefs`. One that is not reached warns.
        positive: whether the coefficients are at least 0.
        joint: whether all targets use the same features.
        groups: a label for each feature. Groups enter whole, and `n_nonzero_coefs` counts them.
        solver_options: keyword arguments for the solver. Features are scaled to unit norm for
            the search, unless these say {"normalize": False}.
        device: where to solve.

    Attributes:
        coef_: (n_features,) or (n_targets, n_features).
        intercept_, n_iter_, status_: for the target, or for each.
        n_nonzero_coefs_: the number asked for, or None if it was left to `tol` or to the solver.
    """

    def __init__(
        self,
        n_nonzero_coefs: int | None = None,
        *,
        algorithm: str = "hbhtp",
        fit_intercept: bool = True,
        tol: float | None = None,
        positive: bool = False,
        joint: bool = False,
        groups: Any = None,
        solver_options: dict[str, Any] | None = None,
        device: str = "cpu",
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.algorithm = algorithm
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.positive = positive
        self.joint = joint
        self.groups = groups
        self.solver_options = solver_options
        self.device = device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "SparseRegressor":
        solver, device = solver_named(self.algorithm), resolve_device(self.device)
        # PySINDy's libraries hold the constant, and it reads a table of coefficients.
        self._for_pysindy = type(X).__name__ == "AxesArray"
        X, y = validate_data(
            self, X, y, multi_output=True, y_numeric=True, dtype=[float, np.float32]
        )
        weights = _checked_weights(sample_weight, X)
        X, targets = X[weights > 0], np.asarray(y, dtype=X.dtype).reshape(len(X), -1)[weights > 0].T
        weights = weights[weights > 0]
        k, options = self._stopping(solver.__name__, *X.shape)
        feature_means, target_means = np.zeros_like(X[0]), np.zeros_like(targets[:, 0])
        if self.fit_intercept and not self._for_pysindy:
            feature_means, target_means = np.average(X, 0, weights), np.average(targets, 1, weights)
            # A constant feature must centre to exactly zero, or its rounding would be scaled up.
            X = np.where(np.ptp(X, axis=0) > 0, X - feature_means, 0)
        rows = X * np.sqrt(weights)[:, None], (targets - target_means[:, None]) * np.sqrt(weights)
        A, b = (as_tensor(a, "X") for a in rows)
        A, b = (t.to(storable(t.dtype, device)).to(device) for t in (A, b))
        structure = {"nonnegative": self.positive, "joint": self.joint, "groups": self.groups}
        options |= {name: v for name, v in structure.items() if v is not None and v is not False}
        with torch.no_grad():
            result = solver(A, b, k, **options | (self.solver_options or {}))
        self._warn_if_over_tol(result.residual_norm.cpu().numpy() ** 2)

        pick = 0 if len(targets) == 1 and not self._for_pysindy else slice(None)
        coefficients = result.x.to_dense().cpu().numpy()
        self.coef_ = coefficients[pick]
        self.intercept_ = (target_means - coefficients @ feature_means)[0 if y.ndim == 1 else ...]
        self.n_iter_ = result.iterations.expand(len(targets)).cpu().numpy()[pick]
        self.status_ = result.status.expand(len(targets)).cpu().numpy()[pick]
        return self

    @property
    def complexity(self) -> int:
        """The number of terms in the model, as PySINDy counts them."""
        check_is_fitted(self)
        return int(np.count_nonzero(self.coef_) + np.count_nonzero(self.intercept_))

    def _warn_if_over_tol(self, squares: np.ndarray) -> None:
        if self.tol is not None and (missed := squares > self.tol * (1 + _ROUNDING)).any():
            warnings.warn(
                f"tol={self.tol:g} was not reached for {missed.sum()} of {missed.size} target(s): "
                f"the squared residual is up to {squares.max():.3g}; raise tol or n_nonzero_coefs",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _stopping(
        self, name: str, samples: int, features: int
    ) -> tuple[int | None, dict[str, Any]]:
        k = self.n_nonzero_coefs
        if k is not None and whole_number(k, "n_nonzero_coefs", 1) > features:
            raise ValueError(f"n_nonzero_coefs={k} is more than n_features={features}")
        if self.groups is not None:
            features = int(group_numbers(self.groups, features).max()) + 1
        if k is None and name not in FINDS_K:
            k = max(features // _FEATURES_PER_COEFFICIENT, 1)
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


def _checked_weights(sample_weight: Any, X: np.ndarray) -> np.ndarray:
    weights = np.asarray(1 if sample_weight is None else sample_weight, dtype=X.dtype)
    if weights.shape not in ((), (len(X),)):
        raise ValueError(f"sample_weight has shape {weights.shape}, expected ({len(X)},)")
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError("sample_weight must be finite and at least 0, and not all zero weights")
    return np.broadcast_to(weights, len(X))
