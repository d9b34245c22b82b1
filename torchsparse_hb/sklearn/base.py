"""The base class of the regressors, which checks and centres a table, and predicts."""

import inspect
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted, validate_data

from ..linalg.model import SparsityModel
from ..solvers.objective import included_units

FEATURES_PER_COEFFICIENT = 10  # This sets the default sparsity, as in scikit-learn.
# A column is constant if its standard deviation is at most this share of its mean. A sum of
# percentages, for example, varies by so much from rounding alone.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 4 * 2.0**-23, 16 * 2.0**-52
_SINGLE_RANGE = 1e25  # A target or weight above this, or below its inverse, needs double precision.
# A column is zero but for rounding if most of its values have no more than so many significant
# bits, and all are tiny: beside the table's largest entry, and beside 1, since counts have few too.
_ROUNDING_BITS, _ROUNDED_SHARE = 7, 0.75
_TINY_IN_TABLE, _TINY = 2.0**-14, 2.0**-6


class CentredTable(NamedTuple):
    """The checked inputs of `fit`, with their means subtracted if there is an intercept."""

    X: np.ndarray  # (samples, features)
    targets: np.ndarray  # (targets, samples)
    weights: np.ndarray
    feature_means: np.ndarray
    target_means: np.ndarray
    has_intercept: bool
    included: tuple[int, ...]
    is_y_1d: bool

    def weighted(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the samples of positive weight, each times the square root of that weight."""
        rows = self.weights > 0
        roots = np.sqrt(self.weights[rows])
        return self.X[rows] * roots[:, None], self.targets[:, rows] * roots


class SparseLinearModel(MultiOutputMixin, RegressorMixin, BaseEstimator):
    fit_intercept: bool
    include: Any

    # Other libraries look for these on a model. None changes a fit.
    penalty = "l1"  # `SelectFromModel` then keeps the nonzeros, and not only those above the mean.
    max_iter, copy_X = 1, True  # PySINDy's `EnsembleOptimizer` reads them.

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An estimator that an earlier release pickled gets the defaults of newer parameters."""
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)

    def _check_and_centre(self, X: Any, y: Any, sample_weight: Any) -> CentredTable:
        # PySINDy supplies the constant as a feature, and expects `coef_` to have two dimensions.
        self._for_pysindy = type(X).__name__ == "AxesArray"
        has_intercept = self.fit_intercept and not self._for_pysindy
        named_X = X
        y, is_measured = _unmask(X, y)
        X, y = validate_data(
            self, X, y, multi_output=True, y_numeric=True, dtype=[float, np.float32]
        )
        include = [] if self.include is None else self.include
        included = included_units(include, named_X, SparsityModel(X.shape[1]))
        weights = _check_weights(sample_weight, is_measured, len(X))

        # y is centred before it is rounded to the dtype of X, or an offset would take its digits.
        targets = np.asarray(y, np.result_type(X, y, np.float32)).reshape(len(X), -1)
        targets, target_means = _centre(targets, weights, has_intercept)
        if _needs_double_precision(targets, weights):
            X, targets = X.astype(float), targets.astype(float)
        X, feature_means = _centre(_without_rounding_columns(X, weights), weights, has_intercept)
        return CentredTable(
            X=X,
            targets=targets.T.astype(X.dtype),
            weights=weights.astype(X.dtype),
            feature_means=feature_means,
            target_means=target_means.astype(targets.dtype),
            has_intercept=has_intercept,
            included=included,
            is_y_1d=y.ndim == 1,
        )

    def _set_fitted(self, table: CentredTable, coef: np.ndarray, **others: np.ndarray) -> None:
        """Set `coef_`, `intercept_` and other attributes, from arrays with a row per target."""
        index = 0 if len(coef) == 1 and not self._for_pysindy else slice(None)
        intercepts = table.target_means - coef @ table.feature_means
        intercepts = intercepts.astype(table.target_means.dtype)
        self.coef_ = coef[index]
        self.intercept_ = intercepts[0] if table.is_y_1d else intercepts
        for name, values in others.items():
            setattr(self, name, values[index])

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
        # NumPy 1 would round a scalar intercept to the dtype of the array that it is added to.
        return X @ self.coef_.T + np.atleast_1d(self.intercept_)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R^2, without the samples whose y is masked or whose weight is 0."""
        y, is_measured = _unmask(X, y)
        if is_measured is None and (sample_weight is None or np.all(sample_weight)):
            return super().score(X, y, sample_weight)
        weights = _check_weights(sample_weight, is_measured, len(y))
        rows = np.flatnonzero(weights)
        return super().score(_safe_indexing(X, rows), np.asarray(y)[rows], weights[rows])


def _unmask(X: Any, y: Any) -> tuple[Any, np.ndarray | None]:
    """Return y with zeros where it is masked, and the mask of measured samples if any are not."""
    if np.ma.is_masked(X):
        raise ValueError("X has masked entries; fill them in, or drop their rows")
    if not np.ma.is_masked(y):
        return y, None
    masks = np.ma.getmaskarray(y).reshape(len(y), -1)
    if (masks != masks[:, :1]).any():
        raise ValueError("the targets are masked in different samples; fit them one at a time")
    return y.filled(0), ~masks[:, 0]


def _needs_double_precision(targets: np.ndarray, weights: np.ndarray) -> bool:
    magnitudes = np.append(abs(targets).max(0), weights.max())
    is_tiny = (magnitudes > 0) & (magnitudes < 1 / _SINGLE_RANGE)
    return bool((is_tiny | (magnitudes > _SINGLE_RANGE)).any())


def _without_rounding_columns(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Zero the columns that are zero but for rounding, such as a total less the sum of its parts.

    Size alone cannot tell them from features in small units. But cancellation leaves only the last
    few bits of its operands, while a measurement in any unit fills its digits.
    """
    rows = X if weights.all() else X[weights > 0]
    magnitudes = np.maximum(rows.max(0), -rows.min(0)).astype(float)
    is_tiny = (magnitudes > 0) & (magnitudes <= min(_TINY, _TINY_IN_TABLE * magnitudes.max()))
    # Rounding errors have both signs, unlike an indicator or a count that was divided by 128.
    is_tiny &= (rows.max(0) > 0) & (rows.min(0) < 0)
    is_rounding = np.zeros_like(is_tiny)
    for column in np.flatnonzero(is_tiny):
        values = rows[:, column]
        mantissas, _ = np.frexp(values[values != 0])
        has_few_bits = np.ldexp(mantissas, _ROUNDING_BITS) % 1 == 0
        is_rounding[column] = has_few_bits.mean() >= _ROUNDED_SHARE
    return np.where(is_rounding, 0, X) if is_rounding.any() else X


def _centre(
    table: np.ndarray, weights: np.ndarray, has_intercept: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the table less its weighted column means, and those means in double precision.

    Without an intercept the means count as 0. Rows of weight 0 become zero, whatever they held. So
    does a column that is constant but for rounding, since normalising would magnify that rounding.
    """
    is_used = weights > 0
    if not has_intercept:
        if not is_used.all():
            table = np.where(is_used[:, None], table, 0)
        return table, np.zeros(table.shape[1])
    rows = table if is_used.all() else table[is_used]
    shares = weights / weights.sum()
    # Unlike a matrix product, `einsum` does not wake BLAS threads that would compete with ours.
    means = np.einsum("i,ij->j", shares[is_used], rows, dtype=float)
    is_kept = is_used[:, None] & ~_constant_columns(rows, means)
    centred = np.subtract(table, means, out=np.zeros_like(table), where=is_kept)
    # A second pass removes the rounding error of a large mean.
    correction = np.einsum("i,ij->j", shares, centred, dtype=float)
    return np.subtract(centred, correction, out=centred, where=is_kept), means + correction


def _constant_columns(rows: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return the mask of the columns that are constant, exactly or to within rounding."""
    lowest, highest = rows.min(0).astype(float), rows.max(0).astype(float)
    is_constant = lowest == highest
    half_range = highest / 2 - lowest / 2  # Halving first avoids overflow.
    is_nearly_constant = ~is_constant & (half_range < 4 * _SINGLE_ROUNDING * abs(means))
    for column in np.flatnonzero(is_nearly_constant):
        values = rows[:, column]
        has_fractions = (values % 1).any()
        if not has_fractions and np.spacing(abs(values).max()) < 1:
            continue  # These whole numbers are exact, so their differences are real.
        # Fractions that single precision holds exactly were most likely computed in it.
        with np.errstate(over="ignore"):
            is_single = has_fractions and (values.astype(np.float32) == values).all()
        rounding = _SINGLE_ROUNDING if is_single else _DOUBLE_ROUNDING
        is_constant[column] = (values.astype(float) / means[column]).std() <= rounding
    return is_constant


def _check_weights(sample_weight: Any, is_measured: np.ndarray | None, count: int) -> np.ndarray:
    weights = np.asarray(1 if sample_weight is None else sample_weight, dtype=float)
    if weights.shape not in ((), (count,)):
        raise ValueError(f"sample_weight has shape {weights.shape}, expected ({count},)")
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError("sample_weight must be finite and at least 0, and not all zero weights")
    if is_measured is not None:
        weights = weights * is_measured
        if not weights.any():
            raise ValueError("y is masked in every sample that has a weight")
    return np.broadcast_to(weights, count)
