"""These parts of `recover` are tested alone, since its later stages would hide their faults."""

import numpy as np
import torch

from tests.helpers import draw
from torchsparse_hb.linalg.model import SparsityModel
from torchsparse_hb.solvers.arguments import check_problems
from torchsparse_hb.solvers.recover.coherence import Coherence
from torchsparse_hb.solvers.recover.prior import SpikeAndSlab


def test_parallel_columns_count_only_for_problems_whose_y_correlates_with_them():
    A = np.eye(60)
    A[:, 1] = A[:, 0] + 0.1 * A[:, 1]
    problems = check_problems(A, (A[:, [0, 30]]).T[None], 1)
    assert Coherence(problems, 2**20).is_low(torch.ones(2).bool()).tolist() == [False, True]
    A, _, y = draw(60, 90, 3, (1, 2))
    assert Coherence(check_problems(A, y, 3), 2**20).is_low(torch.ones(2).bool()).all()


def test_an_included_entry_is_not_shrunk_as_if_it_might_be_zero():
    one = torch.ones(1, 1)
    prior = SpikeAndSlab(0.01 * one[None], 0 * one[None], one[None])
    posterior, _ = prior.denoise(
        0.1 * one.expand(1, 4), 0.01 * one, SparsityModel(4, included=(2,)), True
    )
    np.testing.assert_allclose(posterior[0][0, 2], 0.1 / 1.01, rtol=1e-5)
    assert posterior[0][0, [0, 1, 3]].max() < 1e-3
