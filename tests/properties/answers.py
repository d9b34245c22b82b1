"""The ways in which a user can make a case's call, and the comparison of two answers."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch

import torchsparse_hb as hb
from tests.helpers import TITLES, array
from tests.properties.cases import norms_of
from torchsparse_hb.sklearn import SparseRegressor
from torchsparse_hb.solvers.registry import SOLVERS

PERTURBATIONS = 40


class Answer(NamedTuple):
    x: np.ndarray
    status: np.ndarray
    residual_norm: np.ndarray

    def rows(self, rows):
        return Answer(*(field[rows] for field in self))


def concatenate(answers):
    return Answer(*map(np.concatenate, zip(*answers, strict=True)))


def answer_of(result):
    return Answer(array(result.x.to_dense()), array(result.status), array(result.residual_norm))


def by_function(case):
    per_problem = dict(case.per_problem)
    k = per_problem.pop("k", None)
    A, y = case.A, case.y
    if case.device.type != "cpu":
        A = torch.as_tensor(A).to(case.device) if isinstance(A, np.ndarray) else A
        y = torch.as_tensor(y).to(case.device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hb.NumericalWarning)
        return answer_of(SOLVERS[case.name](A, y, k, **per_problem, **case.options))


def by_module(case):
    module, device = getattr(hb.nn, TITLES[case.name]), case.device
    answers = []
    for row in range(len(case.y)):
        per_problem = {name: values[row] for name, values in case.per_problem.items()}
        y = torch.as_tensor(case.y[row : row + 1], device=device)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hb.NumericalWarning)
            answers.append(
                answer_of(module(case.A, **per_problem, **case.options).to(device).solve(y))
            )
    return concatenate(answers)


def by_estimator(case):
    """The estimator takes only real, dense tables and one k, and it returns no residual."""
    if scipy.sparse.issparse(case.A) or np.iscomplexobj(case.A):
        return by_function(case)
    answers = []
    for row, y in enumerate(case.y):
        per_problem = {name: values[row] for name, values in case.per_problem.items()}
        k = per_problem.pop("k", None)
        model = SparseRegressor(
            k and int(k),
            algorithm=case.name,
            fit_intercept=False,
            solver_options=per_problem | case.options,
            device=str(case.device),
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hb.NumericalWarning)
            x = model.fit(case.A, y.T).coef_[None]
        residual = residual_norms(case.rows([row]), x)
        answers.append(Answer(x, np.ravel(model.status_)[:1], residual))
    return concatenate(answers)


def residual_norms(case, x):
    """Compute them in double precision, without using the library."""
    A = case.A.astype(np.result_type(case.A.dtype, float))
    fitted = (A @ x.reshape(-1, x.shape[-1]).T).T.reshape(case.y.shape)
    return norms_of(case.weight_roots * (case.y - fitted))


def differ(case, first, second, strictness=1):
    """Return whether each problem's answers differ. After divergence only the status counts."""
    change = (first.x - second.x).reshape(-1, first.x.shape[-1]) @ case.merge_copies
    tolerance = (1e-3 if case.eps > 1e-10 else 1e-7) * norms_of(case.y) / strictness
    is_far = ~(norms_of(change.reshape(len(first.x), -1)) <= tolerance)
    return (first.status != second.status) | (is_far & (first.status != hb.Status.DIVERGED))


def is_sensitive_to_rounding(case, row):
    """Return whether errors of a few ulps in y change this problem's answer."""
    copies, rng = case.rows([row] * PERTURBATIONS), np.random.default_rng(0)
    errors = rng.standard_normal(copies.y.shape) / copies.y[0].size ** 0.5 * norms_of(copies.y)[0]
    levels = np.geomspace(0.5, 16, PERTURBATIONS).reshape(-1, *[1] * (errors.ndim - 1))
    y = (copies.y + case.eps * levels * errors).astype(case.y.dtype)
    perturbed = by_function(copies.replace(y=y))
    return differ(copies, perturbed, perturbed.rows([0] * PERTURBATIONS), strictness=4).any()
