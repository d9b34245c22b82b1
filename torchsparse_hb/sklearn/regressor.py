"""`SparseRegressor`: any solver as a scikit-learn regressor."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning

from ..core.devices import resolve_device, storable
from ..core.tensors import as_tensor, whole_number
from ..solvers.api import FINDS_K, solver_named
from ..solvers.structure import group_numbers
from .base import SparseLinearModel

_FEATURES_PER_COEFFICIENT = 10  # by default, as in scikit-learn's OMP
_ROUNDING = 1e-6  # by which a squared residual may pass `tol` without a warning


class SparseRegressor(SparseLinearModel):
    """A linear model with few nonzero coefficients, in place of `OrthogonalMatchingPursuit`.

    Args:
        n_nonzero_coefs: by default a tenth of the features, at least 1, beside those that are
            included. "stepwise" and "recover" find it themselves.
        algorithm: the name of any solver.
        fit_intercept: whether to centre the data and fit an intercept.
        tol: as in scikit-learn, the squared residual norm at which to stop. With "omp" it
            overrides `n_nonzero_coefs`. One that is not reached warns.
        positive: whether the coefficients are at least 0.
        joint: whether all targets use the same features.
        groups: a label for each feature. Groups enter whole, and `n_nonzero_coefs` counts them.
        ridge: the weight of ||coef||^2, for features of unit norm. "recover" takes none.
        include: features that are always in the model, and count: numbers, names or a mask.
        solver_options: keyword arguments for the solver. Features are scaled to unit norm for
            the search, unless these say {"normalize": False}.
        device: where to solve.

    Attributes:
        coef_: (n_features,) or (n_targets, n_features).
        intercept_: for the target, or for each.
        n_iter_: the iterations, likewise.
        status_: the `Status`, likewise.
        n_nonzero_coefs_: the number asked for, or None if it was left to `tol` or to the solver.
        selected_features_: the names of the chosen features if X had names, or else their numbers.

    Examples:
        >>> import numpy as np
        >>> from torchsparse_hb.sklearn import SparseRegressor
        >>> X = np.random.default_rng(0).normal(size=(60, 20))
        >>> model = SparseRegressor(2).fit(X, 3 * X[:, 7] - X[:, 12] + 5)
        >>> model.coef_[[7, 12]].round(6), round(float(model.intercept_), 6)
        (array([ 3., -1.]), 5.0)
    """

    ridge: float = 0.0  # for an estimator that was pickled before there was one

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
        ridge: float = 0.0,
        include: Any = None,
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
        self.ridge = ridge
        self.include = include
        self.solver_options = solver_options
        self.device = device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "SparseRegressor":
        solver, device = solver_named(self.algorithm), resolve_device(self.device)
        table = self._centred(X, y, sample_weight)
        A, b = (as_tensor(array, "X") for array in table.scaled())
        k, options = self._stopping(solver.__name__, len(A), A.shape[1], len(table.included))
        A, b = (t.to(storable(t.dtype, device)).to(device) for t in (A, b))
        structure = {"nonnegative": self.positive, "joint": self.joint, "groups": self.groups}
        options |= {name: v for name, v in structure.items() if v is not None and v is not False}
        options |= {"ridge": self.ridge} if self.ridge != 0 else {}
        options |= {"include": table.included} if table.included else {}
        with torch.no_grad():
            result = solver(A, b, k, **options | (self.solver_options or {}))
        self._warn_if_over_tol(result.residual_norm.cpu().square().numpy())
        self._keep(
            table,
            result.x.to_dense().cpu().numpy(),
            n_iter_=result.iterations.expand(len(b)).cpu().numpy(),
            status_=result.status.expand(len(b)).cpu().numpy(),
        )
        return self

    def _warn_if_over_tol(self, squares: np.ndarray) -> None:
        if self.tol is not None and (missed := squares > self.tol * (1 + _ROUNDING)).any():
            warnings.warn(
                f"tol={self.tol:g} was not reached for {missed.sum()} of {missed.size} target(s): "
                f"the squared residual is up to {squares.max():.3g}; raise tol or n_nonzero_coefs",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _stopping(
        self, name: str, samples: int, features: int, included: int
    ) -> tuple[int | None, dict[str, Any]]:
        k = self.n_nonzero_coefs
        if k is not None and whole_number(k, "n_nonzero_coefs", 1) > features:
            raise ValueError(f"n_nonzero_coefs={k} is more than n_features={features}")
        if self.groups is not None:
            features = int(group_numbers(self.groups, features).max()) + 1
        if k is None and name not in FINDS_K:
            k = min(max(features // _FEATURES_PER_COEFFICIENT, 1) + included, features)
        self.n_nonzero_coefs_ = k
        if self.tol is None:
            return k, {}
        if not self.tol >= 0:
            raise ValueError(f"tol must be at least 0, got {self.tol!r}")
        if name == "recover":
            return k, {"noise_level": math.sqrt(self.tol / samples)}
        if name == "omp":
            k = self.n_nonzero_coefs_ = None
        return k, {"atol": math.sqrt(self.tol)}
