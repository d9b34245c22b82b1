"""Some of a call's problems as a solver's step sees them: scaled, and each with its start."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ....core.tensors import binary_scale, norm
from ....core.transfers import as_index
from ....linalg.batched import BatchedMatrix, MatrixFree
from ....linalg.matrices import Scaling, normalizing_weights
from ....linalg.policy import Policy
from ....linalg.sparse import Count, Sparse, take
from ....linalg.system import System
from ...algorithm import AnyAlgorithm, Chunk, Start
from ...problems import Problems
from .adjusting import adjusted


def chunk_of(
    algorithm: AnyAlgorithm,
    problems: Problems,
    rows: np.ndarray,
    shared: BatchedMatrix | MatrixFree,
    scaling: Scaling,
    policy: Policy,
) -> tuple[System, Chunk, Start]:
    k = problems.k[rows]
    index, each = as_index(np.array([rows, k]), problems.y.device).unbind()
    operator = adjusted(shared, problems, scaling, policy, index)
    y, parameters, starts = take((problems.y, problems.parameters, problems.starts), index)
    scale = binary_scale(y)
    y = y / scale
    finite = norm(y.detach()) < torch.inf
    if torch.is_grad_enabled():  # one problem's NaN must not reach a shared matrix's gradient
        y = torch.where(finite[:, None], y, 0)
    if below := operator.shape[0] - operator.measured:  # a ridge's rows ask for zeros
        y = F.pad(y.unflatten(1, (problems.model.channels, -1)), (0, below)).flatten(1)
    system = System.of(operator, y, policy, problems.model)
    system.workspace.needs_exact_gradient = algorithm.fit_width == 0
    points = [_as_start(x / scale, system) for x in starts] or [Sparse.zero(y)]
    if not scaling.normalize and (weights := operator.every_weight()) is not None:
        parameters = algorithm.rescaled(parameters, weights[:, :1].detach())
    chunk = Chunk(index, Count(each, int(k.min()), int(k.max())), scale, finite)
    return system, chunk, Start(system.at(points[-1]), points[0], parameters)


def _as_start(x: Tensor, system: System) -> Sparse:
    """A dense starting point on the solver's scale, its nonzeros in decreasing order."""
    if (weights := system.operator.every_weight()) is not None:
        x = x * normalizing_weights(weights).repeat(1, system.model.channels)
    return system.model.sparse(x)
