"""`SparseRegressor`: any solver as a scikit-learn regressor."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning

from ..core.devices import resolve_device, storable
from ..core.tensors import as_tensor, checked_int
from ..solvers.registry import solver_info, solver_named
from ..solvers.structure import group_numbers
from .base import FEATURES_PER_COEFFICIENT, SparseLinearModel

_TOL_SLACK = 1e-6  # A squared residual may exceed `tol` by this fraction without a warning.


class SparseRegressor(SparseLinearModel):
    """A linear model with few nonzero coefficients, in place of `OrthogonalMatchingPursuit`.

    Args:
        n_nonzero_coefs: the number of nonzeros; by default a tenth of the features, at least 1,
            plus those that are included. "stepwise" and "recover" find it themselves.
        algorithm: the name of any solver.
        fit_intercept: whether to centre the data and fit an intercept.
        tol: as in scikit-learn, the squared residual norm at which to stop. With "omp" it
            overrides `n_nonzero_coefs`. If it is not reached, there is a warning.
        positive: whether the coefficients are at least 0.
        joint: whether all targets use the same features.
        groups: a label for each feature. Groups enter whole, and `n_nonzero_coefs` counts them.
        ridge: the weight of ||coef||^2, for features of unit norm. "recover" takes none.
        include: features that are always in the model: numbers, names or a mask.
            `n_nonzero_coefs` counts them.
        solver_options: keyword arguments for the solver. Features are scaled to unit norm for
            the search, unless these say {"normalize": False}.
        device: where to solve.

    Attributes:
        coef_: (n_features,) or (n_targets, n_features).
        intercept_: the intercept of the target, or of each target.
        n_iter_: the number of iterations, likewise.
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
        solver = solver_named(self.algorithm)
        device = resolve_device(self.device)
        table = self._check_and_centre(X, y, sample_weight)
        A, targets = (as_tensor(array, "X") for array in table.weighted())
        k = self.n_nonzero_coefs_ = self._sparsity(solver.__name__, A.shape[1], table.included)
        options = self._options(solver.__name__, len(A), table.included)
        A, targets = (t.to(storable(t.dtype, device)).to(device) for t in (A, targets))
        with torch.no_grad():
            result = solver(A, targets, k, **options)
        self._warn_if_over_tol(result.residual_norm.cpu().square().numpy())
        self._set_fitted(
            table,
            result.x.to_dense().cpu().numpy(),
            n_iter_=result.iterations.expand(len(targets)).cpu().numpy(),
            status_=result.status.expand(len(targets)).cpu().numpy(),
        )
        return self

    def _sparsity(self, solver_name: str, features: int, included: tuple[int, ...]) -> int | None:
        """Return k, or None if it is left to `tol` or to the solver."""
        k = self.n_nonzero_coefs
        if k is not None and checked_int(k, "n_nonzero_coefs", 1) > features:
            raise ValueError(f"n_nonzero_coefs={k} is more than n_features={features}")
        if self.groups is not None:  # k then counts groups.
            features = int(group_numbers(self.groups, features).max()) + 1
        if solver_info(solver_name).takes_k_steps and self.tol is not None:
            return None
        if k is None and not solver_info(solver_name).finds_k:
            return min(max(features // FEATURES_PER_COEFFICIENT, 1) + len(included), features)
        return k

    def _options(self, solver_name: str, samples: int, included: tuple[int, ...]) -> dict[str, Any]:
        """Return the solver's options. Defaults are left out, since not all solvers take all."""
        options: dict[str, Any] = {}
        if self.tol is not None:
            if not self.tol >= 0:
                raise ValueError(f"tol must be at least 0, got {self.tol!r}")
            if solver_info(solver_name).noise_argument == "noise_level":
                options["noise_level"] = math.sqrt(self.tol / samples)
            else:
                options["atol"] = math.sqrt(self.tol)
        structure = {"nonnegative": self.positive, "joint": self.joint, "groups": self.groups}
        for name, value in structure.items():
            if value is not None and value is not False:
                options[name] = value
        if self.ridge != 0:
            options["ridge"] = self.ridge
        if included:
            options["include"] = included
        return options | (self.solver_options or {})

    def _warn_if_over_tol(self, squares: np.ndarray) -> None:
        if self.tol is not None and (missed := squares > self.tol * (1 + _TOL_SLACK)).any():
            warnings.warn(
                f"tol={self.tol:g} was not reached for {missed.sum()} of {missed.size} target(s): "
                f"the squared residual is up to {squares.max():.3g}; raise tol or n_nonzero_coefs",
                ConvergenceWarning,
                stacklevel=3,
            )
