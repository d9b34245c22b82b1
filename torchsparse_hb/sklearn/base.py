"""What the regressors share: reading a table, centring it, and predicting."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ..linalg.model import SparsityModel
from ..solvers.objective import included_units


class Centred(NamedTuple):
    X: np.ndarray
    targets: np.ndarray  # one for each row
    weights: np.ndarray
    feature_means: np.ndarray
    target_means: np.ndarray
    has_intercept: bool
    included: tuple[int, ...]
    is_one_vector: bool  # whether y had one dimension

    def scaled(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that count, each times the root of its weight."""
        rows, roots = self.weights > 0, np.sqrt(self.weights[self.weights > 0])
        return self.X[rows] * roots[:, None], self.targets[:, rows] * roots


class SparseLinearModel(MultiOutputMixin, RegressorMixin, BaseEstimator):
    fit_intercept: bool
    include: Any = None  # for an estimator that was pickled before there was one

    # Other libraries look for these on a model. None changes a fit.
    penalty = "l1"  # `SelectFromModel` then keeps the nonzeros, and not only those above the mean
    max_iter, copy_X = 1, True  # PySINDy's `EnsembleOptimizer` reads them

    def _centred(self, X: Any, y: Any, sample_weight: Any) -> Centred:
        # PySINDy's libraries hold the constant, and it reads a table of coefficients.
        self._for_pysindy = type(X).__name__ == "AxesArray"
        given = X
        X, y = validate_data(
            self, X, y, multi_output=True, y_numeric=True, dtype=[float, np.float32]
        )
        wanted = [] if self.include is None else self.include
        included = included_units(wanted, given, SparsityModel(X.shape[1]))
        weights, targets = _checked_weights(sample_weight, X), np.asarray(y, dtype=X.dtype)
        targets = targets.reshape(len(X), -1).T
        feature_means, target_means = np.zeros_like(X[0]), np.zeros_like(targets[:, 0])
        if has_intercept := self.fit_intercept and not self._for_pysindy:
            feature_means, target_means = _means(X, weights), _means(targets.T, weights)
            X, targets = X - feature_means, targets - target_means[:, None]
        means = feature_means, target_means
        return Centred(X, targets, weights, *means, has_intercept, included, y.ndim == 1)

    def _keep(self, table: Centred, coefficients: np.ndarray, **each: np.ndarray) -> None:
        """Sets the fitted attributes, from values that have a row for each target."""
        pick = 0 if len(coefficients) == 1 and not self._for_pysindy else slice(None)
        intercepts = table.target_means - coefficients @ table.feature_means
        self.coef_ = coefficients[pick]
        self.intercept_ = intercepts[0 if table.is_one_vector else ...]
        for name, values in each.items():
            setattr(self, name, values[pick])

    @property
    def selected_features_(self) -> np.ndarray:
        """The features that any target uses: their names if X had some, and else their numbers."""
        check_is_fitted(self)
        used = np.flatnonzero(np.atleast_2d(self.coef_).any(0))
        return self.feature_names_in_[used] if hasattr(self, "feature_names_in_") else used

    @property
    def complexity(self) -> int:
        """The number of terms in the model, as PySINDy counts them."""
        check_is_fitted(self)
        return int(np.count_nonzero(self.coef_) + np.count_nonzero(self.intercept_))

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc"], reset=False)
        return X @ self.coef_.T + self.intercept_


def _means(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A constant column must centre to exactly zero, or its rounding would be scaled up."""
    rows = table if weights.all() else table[weights > 0]
    sums = np.einsum("i,ij->j", weights[weights > 0], rows, dtype=float)  # leaves BLAS asleep
    means = (sums / weights.sum(dtype=float)).astype(table.dtype)
    return np.where(np.ptp(rows, axis=0) > 0, means, rows[0])


def _checked_weights(sample_weight: Any, X: np.ndarray) -> np.ndarray:
    weights = np.asarray(1 if sample_weight is None else sample_weight, dtype=X.dtype)
    if weights.shape not in ((), (len(X),)):
        raise ValueError(f"sample_weight has shape {weights.shape}, expected ({len(X)},)")
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError("sample_weight must be finite and at least 0, and not all zero weights")
    return np.broadcast_to(weights, len(X))
