"""Making a case's call in each way that a user can, and telling whether two answers agree."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch

import torchsparse_hb as hb
from tests.helpers import array
from tests.properties.cases import sizes
from torchsparse_hb.sklearn import SparseRegressor
from torchsparse_hb.solvers.api import SOLVERS, TITLES

SHAKES = 40


class Answer(NamedTuple):
    x: np.ndarray
    status: np.ndarray
    residual_norm: np.ndarray

    def rows(self, rows):
        return Answer(*(field[rows] for field in self))


def joined(answers):
    return Answer(*map(np.concatenate, zip(*answers, strict=True)))


def answer_of(result):
    return Answer(array(result.x.to_dense()), array(result.status), array(result.residual_norm))


def by_function(case):
    each, A, y = dict(case.each), case.A, case.y
    if case.device.type != "cpu":
        A = torch.as_tensor(A).to(case.device) if isinstance(A, np.ndarray) else A
        y = torch.as_tensor(y).to(case.device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hb.NumericalWarning)
        return answer_of(SOLVERS[case.name](A, y, each.pop("k", None), **each, **case.options))


def by_module(case):
    module, device = getattr(hb.nn, TITLES[case.name]), case.device
    answers = []
    for row in range(len(case.y)):
        each = {name: values[row] for name, values in case.each.items()}
        y = torch.as_tensor(case.y[row : row + 1], device=device)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hb.NumericalWarning)
            answers.append(answer_of(module(case.A, **each, **case.options).to(device).solve(y)))
    return joined(answers)


def by_estimator(case):
    """It takes real, dense tables, one k, and no residual comes back."""
    if scipy.sparse.issparse(case.A) or np.iscomplexobj(case.A):
        return by_function(case)
    answers = []
    for row, y in enumerate(case.y):
        each = {name: values[row] for name, values in case.each.items()}
        k = each.pop("k", None)
        model = SparseRegressor(
            k and int(k),
            algorithm=case.name,
            fit_intercept=False,
            solver_options=each | case.options,
            device=str(case.device),
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hb.NumericalWarning)
            x = model.fit(case.A, y.T).coef_[None]
        residual = residual_norms(case.rows([row]), x)
        answers.append(Answer(x, np.ravel(model.status_)[:1], residual))
    return joined(answers)


def residual_norms(case, x):
    """In double precision, with nothing of the library's."""
    A = case.A.astype(np.result_type(case.A.dtype, float))
    return sizes(case.roots * (case.y - (A @ x.reshape(-1, x.shape[-1]).T).T.reshape(case.y.shape)))


def differ(case, first, second, strictness=1):
    """For each problem. A run that diverged has no answer to compare."""
    change = (first.x - second.x).reshape(-1, first.x.shape[-1]) @ case.merged
    room = (1e-3 if case.eps > 1e-10 else 1e-7) * sizes(case.y) / strictness
    far = ~(sizes(change.reshape(len(first.x), -1)) <= room)
    return (first.status != second.status) | (far & (first.status != hb.Status.DIVERGED))


def hangs_on_rounding(case, row, answer):
    """Whether errors in y of a few units in the last place change this problem's answer."""
    copies, rng = case.rows([row] * SHAKES), np.random.default_rng(0)
    errors = rng.standard_normal(copies.y.shape) / copies.y[0].size ** 0.5 * sizes(copies.y)[0]
    levels = np.geomspace(0.5, 16, SHAKES).reshape(-1, *[1] * (errors.ndim - 1))
    shaken = by_function(copies.but(y=(copies.y + case.eps * levels * errors).astype(case.y.dtype)))
    return differ(copies, shaken, shaken.rows([0] * SHAKES), strictness=4).any()
