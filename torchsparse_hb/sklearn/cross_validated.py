"""`SparseRegressorCV`: forward selection, with its size and ridge chosen by cross-validation."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.model_selection import check_cv
from torch import Tensor

from ..core.devices import resolve_device, with_double_precision
from ..core.precision import full_precision
from ..core.tensors import as_tensor, binary_scale, whole_number
from ..solvers.algorithms.heavy_ball import htp
from ..solvers.settings import default_tol
from .base import Centred, SparseLinearModel
from .splits import Splits

# These were chosen on the tuning tables of docs/tables.md.
_RIDGES = (0, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)
_PATIENCE = 15  # sizes past the best, or half as many again as it has
_MOST_FEATURES = 200


class Choice(NamedTuple):
    errors: np.ndarray  # (ridges, sizes, folds)
    ridge: float
    columns: list[int]


class SparseRegressorCV(SparseLinearModel):
    """A linear model with few features and a ridge, both chosen by cross-validation.

    Every fold and ridge runs forward selection, as one batch. The least mean error on the
    held-out samples wins. The ridge applies to features of unit norm, so their units do not matter.

    Args:
        cv: as in scikit-learn: None for 5 folds, a number, a splitter, or (train, test) pairs.
        ridges: those to try; by default 0, and 13 from 1e-6 to 30.
        max_size: the most features. Given, every size up to it is tried. By default the paths end
            once they have stopped improving, or at 200.
        include: features that are always in the model: numbers, names or a mask.
        fit_intercept: whether to fit an intercept, which has no ridge.
        device: where to solve.

    Attributes:
        coef_: (n_features,) or (n_targets, n_features). Each target makes its own choice.
        intercept_: for the target, or for each.
        n_nonzero_coefs_: the chosen size.
        ridge_: the chosen ridge.
        selected_features_: the names of the chosen features if X had names, or else their numbers.
        ridges_: the ridges that were tried.
        sizes_: the sizes that were tried.
        mse_path_: (ridges, sizes, folds) mean squared errors on the held-out samples. With several
            targets, those come first, and sizes that one did not reach have NaN.
        n_iter_: the number of sizes that were tried.

    Examples:
        >>> import numpy as np
        >>> from torchsparse_hb.sklearn import SparseRegressorCV
        >>> X = np.random.default_rng(0).normal(size=(60, 20))
        >>> model = SparseRegressorCV().fit(X, 3 * X[:, 7] - X[:, 12] + 5)
        >>> model.coef_[[7, 12]].round(3)
        array([ 3., -1.])
    """

    def __init__(
        self,
        *,
        cv: Any = None,
        ridges: Any = None,
        max_size: int | None = None,
        include: Any = None,
        fit_intercept: bool = True,
        device: str = "cpu",
    ) -> None:
        self.cv = cv
        self.ridges = ridges
        self.max_size = max_size
        self.include = include
        self.fit_intercept = fit_intercept
        self.device = device

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> "SparseRegressorCV":
        """`groups` label the samples, for a splitter such as `GroupKFold`."""
        table, device = self._centred(X, y, sample_weight), resolve_device(self.device)
        if self.max_size is not None:
            whole_number(self.max_size, "max_size", max(1, len(table.included)))
        self.ridges_ = _checked_ridges(_RIDGES if self.ridges is None else self.ridges)
        splits = Splits(check_cv(self.cv).split(table.X, np.asarray(y), groups), table.weights)
        place = with_double_precision(device)
        features, targets = (as_tensor(array, "X").to(place, torch.float64) for array in table[:2])
        features = features / binary_scale(features, 0)  # so that their squares are safe
        with torch.no_grad(), full_precision(place):
            choices = [self._choose(splits, features, target, table) for target in targets]
        self.sizes_ = np.arange(max(choice.errors.shape[1] for choice in choices))
        errors = np.full(
            (len(choices), len(self.ridges_), len(self.sizes_), len(splits) - 1), np.nan
        )
        for row, choice in zip(errors, choices, strict=True):
            row[:, : choice.errors.shape[1]] = choice.errors
        A, b = table.scaled()
        fits = [_fitted(A, *each, table.included) for each in zip(b, choices, strict=True)]
        coefficients = np.stack(fits).astype(A.dtype)
        self._keep(
            table,
            coefficients,
            mse_path_=errors,
            ridge_=np.array([choice.ridge for choice in choices]),
            n_nonzero_coefs_=np.count_nonzero(coefficients, axis=1),
            n_iter_=np.array([choice.errors.shape[1] for choice in choices]),
        )
        return self

    def _choose(self, splits: Splits, X: Tensor, y: Tensor, table: Centred) -> Choice:
        y = y / (scale := binary_scale(y))
        sums = splits.tested[:-1] @ torch.stack([y.square(), torch.ones_like(y)], 1).cpu().numpy()
        squares, totals = y.new_tensor(sums).T
        rounding = default_tol(torch.float32 if table.X.dtype == np.float32 else torch.float64)
        floor = rounding**2 * float((squares / totals).nanmean())
        least, errors, columns = len(table.included), [], []
        most = max(least, self.max_size or _MOST_FEATURES)
        best: tuple[float, int, int] = (math.inf, least, 0)
        constant, ridges = torch.full_like(y, table.has_intercept), y.new_tensor(self.ridges_)
        steps = splits.paths((X, y, constant), ridges, table.included, rounding)
        for size, step in enumerate(steps):
            errors.append(step.squares[:-1] / totals[:, None])
            columns.append(step.column[-1])
            if size >= least:
                error, ridge = errors[-1].nanmean(0).clamp_min(floor).min(0)
                best = min(best, (float(error), size, int(ridge)))
            is_past_best = size >= best[1] + max(_PATIENCE, best[1] // 2)
            if size == most or (is_past_best and self.max_size is None):
                break
        _, size, place = best
        chosen = torch.stack(columns)[: size + 1, place]
        path = torch.stack(errors).permute(2, 0, 1) * scale.square()
        return Choice(path.cpu().numpy(), self.ridges_[place], chosen[chosen >= 0].tolist())


def _fitted(A: np.ndarray, y: np.ndarray, choice: Choice, included: tuple[int, ...]) -> np.ndarray:
    """A path to an exact fit can pass columns that the fit does not need. They are left out."""
    x, columns = np.zeros(A.shape[1]), np.array(choice.columns, int)
    tol, unit = default_tol(as_tensor(y, "y").dtype), abs(y).max(initial=0) or 1.0
    y = y.astype(float) / unit  # so that its squares are safe
    least = tol * np.linalg.norm(y)
    while len(columns):
        chosen = A[:, columns].astype(float)
        values = htp(chosen, y, len(columns), ridge=choice.ridge).x.numpy()
        needed = (np.linalg.norm(chosen * values, axis=0) > least) | np.isin(columns, included)
        if needed.all():
            x[columns] = values * unit
            break
        columns = columns[needed]
    return x


def _checked_ridges(given: Any) -> np.ndarray:
    ridges = np.atleast_1d(as_tensor(given, "ridges").cpu().numpy())
    is_list = ridges.ndim == 1 and len(ridges) > 0 and not np.iscomplexobj(ridges)
    if not (is_list and (np.isfinite(ridges) & (ridges >= 0)).all()):
        raise ValueError(f"ridges must be a list of finite numbers of at least 0, got {given!r}")
    return ridges.astype(float)
