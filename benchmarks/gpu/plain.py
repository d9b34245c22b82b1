"""HBHTP as a user would write it in torch, with no checks, scaling or statuses."""

import torch
from torch import Tensor

from torchsparse_hb.solvers.algorithms.heavy_ball import PAPER_PARAMETERS


def plain_hbhtp(A: Tensor, y: Tensor, k: int, tol: float = 1e-5, most: int = 50) -> Tensor:
    """For unit-norm columns. A is (m, n), or (B, m, n) with a matrix for each row of y."""

    def times(rows: Tensor, matrices: Tensor) -> Tensor:
        return rows @ matrices if A.ndim == 2 else rows[:, None].bmm(matrices)[:, 0]

    (alpha, beta), gram, correlation = PAPER_PARAMETERS["hbhtp"], A.mT @ A, times(y, A)
    owner = () if A.ndim == 2 else (torch.arange(len(y), device=y.device)[:, None, None],)
    x = previous = torch.zeros_like(correlation)
    residual, goal = y, tol * y.norm(dim=1)
    for _ in range(most):
        u = x + alpha * times(residual, A) + beta * (x - previous)
        chosen = u.abs().topk(k).indices
        lower = torch.linalg.cholesky_ex(gram[(*owner, chosen[:, :, None], chosen[:, None])]).L
        values = torch.cholesky_solve(correlation.gather(1, chosen)[:, :, None], lower)
        previous, x = x, torch.zeros_like(x).scatter_(1, chosen, values[:, :, 0])
        residual = y - times(x, A.mT)
        if (residual.norm(dim=1) <= goal).all():
            break
    return x
