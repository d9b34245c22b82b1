import numpy as np
import pytest
import scipy.optimize
from scipy.special import expit

from benchmarks.quality.coverage import coverage, simulate
from torchsparse_hb.studies.design.fits import fit_transition
from torchsparse_hb.studies.design.grids import PAPER_DELTAS, measurements, sparsity_levels
from torchsparse_hb.studies.design.protocols import adaptive_protocol, paper_protocol


def test_grids_are_exact():
    assert len(PAPER_DELTAS) == 25
    assert [PAPER_DELTAS[i] for i in (4, 5, 8, 13, 24)] == [0.1, 0.1445, 0.278, 0.5005, 0.99]
    assert measurements(0.14, 50) == 7
    assert measurements(0.1 + 0.2, 1000) == 300
    assert sparsity_levels(50) == list(range(1, 51))


def test_the_fit_is_the_least_absolute_deviation_one():
    rho = np.arange(150, 201) / 400
    counts = np.random.default_rng(0).binomial(10, expit((0.44 - rho) / 0.015))

    def loss(gamma):
        return np.abs(expit(gamma[0] * (1 - gamma[1] * rho)) - counts / 10).sum()

    best = scipy.optimize.differential_evolution(loss, [(5, 100), (2, 2.7)], seed=0, tol=1e-6)
    assert fit_transition(rho, counts, 10, 1 / 400).rho50 == pytest.approx(1 / best.x[1], abs=5e-4)


@pytest.mark.parametrize(
    "protocol", [lambda: paper_protocol(400, 10), lambda: adaptive_protocol(400, 0.01)]
)
@pytest.mark.parametrize("last_success", [0, 200, 400])
def test_the_protocols_handle_a_perfect_step_and_no_transition(protocol, last_success):
    found, _ = simulate(protocol(), lambda k: k <= last_success, np.random.default_rng(0))
    assert found.rho50 == pytest.approx(last_success / 400, abs=0.012)
    assert found.rho_low <= found.rho50 <= found.rho_high
    assert 0 < found.rho_high - found.rho_low <= 0.021 or last_success == 400


def test_the_papers_sweep_has_at_most_51_levels():
    protocol, rng = paper_protocol(2000, 10), np.random.default_rng(0)
    wanted = next(protocol)
    while len(wanted) == 10:
        wanted = protocol.send([rng.random() < expit((900 - k) / 30) for k, _ in wanted])
    levels = sorted({k for k, _ in wanted})
    assert (len(levels), len(wanted)) == (51, 510)
    assert levels[0] < 900 < levels[-1]


@pytest.mark.parametrize(("m", "width"), [(400, 0.012), (2048, 0.006)])
@pytest.mark.slow
def test_intervals_cover_a_known_50_percent_point(m, width):
    paper, paper_trials = coverage(lambda: paper_protocol(m, 10), m, width, 60)
    adaptive, adaptive_trials = coverage(lambda: adaptive_protocol(m, 0.01), m, width, 100)
    assert min(paper, adaptive) >= 0.88  # three standard errors below 0.95
    assert adaptive_trials * (8 if m == 2048 else 3) < paper_trials
