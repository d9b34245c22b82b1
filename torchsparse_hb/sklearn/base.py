"""What the regressors share: reading a table, centring it, and predicting."""

import inspect
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted, validate_data

from ..linalg.model import SparsityModel
from ..solvers.objective import included_units

# Deviations, over the mean, that are only the rounding of a sum such as that of shares.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 4 * 2.0**-23, 16 * 2.0**-52
_SINGLE_RANGE = 1e25  # past it, and below its inverse, a target or a weight needs double precision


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
    include: Any

    # Other libraries look for these on a model. None changes a fit.
    penalty = "l1"  # `SelectFromModel` then keeps the nonzeros, and not only those above the mean
    max_iter, copy_X = 1, True  # PySINDy's `EnsembleOptimizer` reads them

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An estimator that an earlier release pickled gets the defaults of newer parameters."""
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)

    def _centred(self, X: Any, y: Any, sample_weight: Any) -> Centred:
        # PySINDy's libraries hold the constant, and it reads a table of coefficients.
        self._for_pysindy = type(X).__name__ == "AxesArray"
        given, (y, is_measured) = X, _unmasked(X, y)
        X, y = validate_data(
            self, X, y, multi_output=True, y_numeric=True, dtype=[float, np.float32]
        )
        wanted = [] if self.include is None else self.include
        included = included_units(wanted, given, SparsityModel(X.shape[1]))
        weights = _checked_weights(sample_weight, is_measured, len(X))
        has_intercept = self.fit_intercept and not self._for_pysindy
        # An offset would take all the digits of y, were it rounded to those of X first.
        targets = np.asarray(y, np.result_type(X, y, np.float32)).reshape(len(X), -1)
        targets, target_means = _about_the_mean(targets, weights, has_intercept)
        sizes = np.r_[abs(targets).max(0), weights.max()]
        if ((sizes > _SINGLE_RANGE) | ((sizes > 0) & (sizes < 1 / _SINGLE_RANGE))).any():
            X, targets = X.astype(float), targets.astype(float)
        X, feature_means = _about_the_mean(X, weights, has_intercept)
        numbers = targets.T.astype(X.dtype), weights.astype(X.dtype), feature_means
        means = target_means.astype(targets.dtype)
        return Centred(X, *numbers, means, has_intercept, included, y.ndim == 1)

    def _keep(self, table: Centred, coefficients: np.ndarray, **each: np.ndarray) -> None:
        """Sets the fitted attributes, from values that have a row for each target."""
        pick = 0 if len(coefficients) == 1 and not self._for_pysindy else slice(None)
        intercepts = table.target_means - coefficients @ table.feature_means
        intercepts = intercepts.astype(table.target_means.dtype)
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

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R^2, without the samples whose y is masked or whose weight is 0."""
        y, is_measured = _unmasked(X, y)
        if is_measured is None and (sample_weight is None or np.all(sample_weight)):
            return super().score(X, y, sample_weight)
        weights = _checked_weights(sample_weight, is_measured, len(y))
        rows = np.flatnonzero(weights)
        return super().score(_safe_indexing(X, rows), np.asarray(y)[rows], weights[rows])


def _unmasked(X: Any, y: Any) -> tuple[Any, np.ndarray | None]:
    """y with zeros where it is masked, and which samples it has if that is not all."""
    if np.ma.is_masked(X):
        raise ValueError("X has masked entries; fill them in, or drop their rows")
    if not np.ma.is_masked(y):
        return y, None
    masks = np.ma.getmaskarray(y).reshape(len(y), -1)
    if (masks != masks[:, :1]).any():
        raise ValueError("the targets are masked in different samples; fit them one at a time")
    return y.filled(0), ~masks[:, 0]


def _about_the_mean(
    table: np.ndarray, weights: np.ndarray, centres: bool
) -> tuple[np.ndarray, np.ndarray]:
    """With zeros in the rows that do not count, whatever they held, and the means in double.

    A column that is constant but for rounding becomes zero, or that rounding would be scaled up.
    """
    counts = weights > 0
    rows, means = table if counts.all() else table[counts], np.zeros(table.shape[1])
    if not centres and rows is table:
        return table, means
    if not centres:
        return np.where(counts[:, None], table, 0), means
    shares = weights / weights.sum()
    means = np.einsum("i,ij->j", shares[counts], rows, dtype=float)  # leaves BLAS asleep
    where = counts[:, None] & ~_is_constant(rows, means)
    centred = np.subtract(table, means, np.zeros_like(table), where=where)
    rest = np.einsum("i,ij->j", shares, centred, dtype=float)  # the rounding of a large mean
    return np.subtract(centred, rest, centred, where=where), means + rest


def _is_constant(rows: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Fractions that single precision holds exactly were most likely worked out in it."""
    lowest, highest = rows.min(0).astype(float), rows.max(0).astype(float)
    is_constant, spread = lowest == highest, highest / 2 - lowest / 2
    for column in np.flatnonzero(~is_constant & (spread < 4 * _SINGLE_ROUNDING * abs(means))):
        values = rows[:, column]
        if not (values % 1).any() and np.spacing(abs(values).max()) < 1:
            continue  # whole numbers are exact
        with np.errstate(over="ignore"):
            is_single = (values.astype(np.float32) == values).all() and (values % 1).any()
        rounding = _SINGLE_ROUNDING if is_single else _DOUBLE_ROUNDING
        is_constant[column] = (values.astype(float) / means[column]).std() <= rounding
    return is_constant


def _checked_weights(sample_weight: Any, is_measured: np.ndarray | None, count: int) -> np.ndarray:
    weights = np.asarray(1 if sample_weight is None else sample_weight, dtype=float)
    if weights.shape not in ((), (count,)):
        raise ValueError(f"sample_weight has shape {weights.shape}, expected ({count},)")
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError("sample_weight must be finite and at least 0, and not all zero weights")
    if is_measured is not None and not (weights := weights * is_measured).any():
        raise ValueError("y is masked in every sample that has a weight")
    return np.broadcast_to(weights, count)
