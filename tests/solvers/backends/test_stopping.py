import numpy as np
import pytest
import torch

import torchsparse_hb as hb
from tests import reference
from tests.helpers import ALL, LITERAL, array, draw, on
from torchsparse_hb import Status

pytestmark = pytest.mark.filterwarnings("ignore::torchsparse_hb.NumericalWarning")


def residual_history(solver, A, y, k, **options):
    norms = []
    result = solver(A, y, k, callback=lambda p: norms.append(float(p.residual_norm)), **options)
    return result, np.array(norms)


def test_tolerances_are_unsquared_and_stop_at_the_first_iterate_that_meets_them():
    A, _, y = draw(60, 100, 5)
    y = 1000 * y
    _, norms = residual_history(hb.hbht, A, y, 5)
    assert hb.hbht(A, y, 5, tol=1e-3).iterations == 1 + np.argmax(norms <= 1e-3 * np.linalg.norm(y))
    assert hb.hbht(A, y, 5, atol=1e-3).iterations == 1 + np.argmax(norms <= 1e-3)


def test_best_and_last_iterates(device):
    A, _, y = draw(40, 100, 40, seed=3)
    best, norms = residual_history(hb.hbhtp, *on(device, A, y), 12, max_iter=9)
    last = hb.hbhtp(*on(device, A, y), 12, max_iter=9, keep="last")
    assert norms.min() < norms[-1]
    assert np.linalg.norm(y - A @ array(best.x)) == pytest.approx(norms.min())
    assert np.linalg.norm(y - A @ array(last.x)) == pytest.approx(norms[-1])


@pytest.mark.parametrize("name", ["hbhtp", "htp", "sp", "cosamp", "hbht"])
@pytest.mark.many
def test_fixed_points_and_cycles_are_real(name, device):
    A, _, y = draw(24, 60, 7, batch=(30,), noise=0.03)
    found = getattr(hb, name)(*on(device, A, y), 7, **LITERAL)
    definition = getattr(reference, name)
    assert (found.status == Status.FIXED_POINT).any()
    for i, (status, steps) in enumerate(zip(found.status, found.iterations.tolist(), strict=True)):
        if status in (Status.FIXED_POINT, Status.CYCLE):
            later = (definition(A, y[i], 7, steps + j) for j in range(1, 13))
            same = [np.allclose(x, array(found.x[i]), atol=1e-9) for x in later]
            assert all(same) if status == Status.FIXED_POINT else any(same) and not all(same)


def test_cycles_are_found():
    A, _, y = draw(24, 60, 7, batch=(30,), noise=0.03)
    assert (hb.htp(A, y, 7, alpha=3.0).status == Status.CYCLE).any()
    assert hb.iht([[1.0]], [1.0], 1, alpha=2.0).status == Status.CYCLE


def test_divergence_is_a_status_with_one_warning(device):
    A, x, y = draw(60, 100, 4, batch=(3,))
    with pytest.warns(hb.NumericalWarning, match="2 diverged") as caught:
        found = hb.iht(*on(device, A, y), 4, alpha=[50.0, 0.7, 1e200])
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert found.status.tolist() == [Status.DIVERGED, Status.CONVERGED, Status.DIVERGED]
    assert found.x.isfinite().all()
    np.testing.assert_allclose(array(found.x[1]), x[1], atol=1e-9)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.beyond_kernel(lambda case: True)
def test_a_callback_stops_chosen_problems_and_they_then_cost_nothing(name, device):
    A, _, y = draw(60, 100, 8, batch=(4,), noise=0.1)
    seen = []

    def stop_odd_problems(progress):
        seen.append(sorted(progress.problems.tolist()))
        return progress.problems % 2 == 1

    found = getattr(hb, name)(*on(device, A, y), 8, max_iter=2, callback=stop_odd_problems)
    assert seen == [[0, 1, 2, 3], [0, 2]]
    assert found.iterations.tolist() == [2, 1, 2, 1]
    assert (found.status[1::2] == Status.STOPPED).all()


@pytest.mark.parametrize("name", ALL)
def test_an_exact_start_takes_no_iteration(name):
    A, x, y = draw(30, 60, 5)
    found = getattr(hb, name)(A, y, 5, x0=x)
    assert found.iterations == 0
    torch.testing.assert_close(found.x, torch.tensor(x))


def test_result_describes_itself():
    A, _, y = draw(60, 100, 4, batch=(3,))
    assert "3 converged" in repr(hb.hbhtp(A, y, 4))
