import functools
from math import sqrt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsparse_hb as hb
from tests.helpers import LITERAL, simplex_frame
from torchsparse_hb import theory

ETA = (sqrt(5) + 1) / 2
FRACTION = st.floats(0.02, 0.98)


def test_ric_thresholds_equal_their_closed_forms():
    assert theory.ric_thresholds() == {
        "hbht": pytest.approx({"3k": ETA - 1, "2k": (ETA - 1) / sqrt(3)}),
        "hbhtp": pytest.approx({"3k": 1 / sqrt(3), "2k": 1 / sqrt(7)}),
    }


@given(delta=st.floats(0, 0.7), alpha=st.floats(0.1, 1.8), beta=st.floats(0, 0.5))
@settings(max_examples=300)
def test_conditions_and_constants_equal_the_papers_formulas(delta, alpha, beta):
    hat = sqrt(2 / (1 - delta**2))
    stated = {
        "hbht": (ETA, 2 * (1 + beta) - ETA, ETA, 0),
        "hbhtp": (hat, 1 + 2 * beta - 1 / hat, 1 / hat + 1, sqrt(1 + delta) / (1 - delta)),
    }
    for name, (gain, low, high, projection) in stated.items():
        found = theory.guarantee(name, alpha, beta, delta_3k=delta)
        holds = beta < high / (1 + delta) - 1 and low / (1 - delta) < alpha < high / (1 + delta)
        assert found.holds == holds == (found.reason is None)
        if holds:
            b = gain * (abs(1 - alpha + beta) + alpha * delta)
            tau = np.roots([1, -b, -gain * beta]).max()
            assert found.rate == pytest.approx(tau)
            assert found.noise_gain == pytest.approx(
                (gain * alpha * sqrt(1 + delta) + projection) / (1 - tau)
            )


def test_the_better_order_is_used_and_missing_constants_are_filled_conservatively():
    both = theory.guarantee("hbhtp", 1, 0.05, delta_k=0.02, delta_2k=0.1, delta_3k=0.3)
    assert both.order == "2k"
    assert both.rate < theory.guarantee("hbhtp", 1, 0.05, delta_3k=0.3).rate
    assert both.noise_gain < theory.guarantee("hbhtp", 1, 0.05, delta_2k=0.1).noise_gain
    assert theory.guarantee("hbhtp", 1, 0.05, delta_2k=0.1, delta_3k=0.12).order == "3k"
    assert "neither was given" in theory.guarantee("hbht", 1, 0, delta_k=0.01).reason


def test_only_upper_bounds_certify():
    A = simplex_frame(40)
    assert theory.guarantee("htp", 1, 0, delta_3k=theory.ric_upper_bound(A, 6)).holds
    refused = theory.guarantee("htp", 1, 0, delta_3k=theory.ric_lower_bound(A, 6))
    assert "lower bound certifies nothing" in refused.reason
    with pytest.raises(ValueError, match="no guarantee holds"):
        refused.error_bound(3, 1.0)


def test_the_tuned_parameters_are_covered_only_for_tiny_constants():
    limit = theory.largest_ric("hbhtp", 1.7, 0.7)
    assert 0.004 < limit < 0.0042
    assert theory.guarantee("hbhtp", 1.7, 0.7, delta_3k=0.99 * limit).holds
    assert not theory.guarantee("hbhtp", 1.7, 0.7, delta_3k=1.01 * limit).holds
    assert theory.largest_ric("hbht", 0.6, 0.1) == pytest.approx(1 - (2.2 - ETA) / 0.6)
    assert theory.largest_ric("hbhtp", 2.0, 0.7) is None


@pytest.mark.parametrize("name", ["hbht", "hbhtp"])
def test_the_rule_of_thumb_is_the_region_for_a_perfect_matrix(name):
    ideal = theory.admissible_region(name, delta_3k=0).alpha_range(0.2)
    assert theory.rule_of_thumb(name, 0.2) == pytest.approx(ideal, abs=0.02)


@pytest.mark.parametrize(
    ("arguments", "constants", "message"),
    [
        (("omp", 1, 0), {}, "covers hbht"),
        (("iht", 1, 0.1), {}, "beta = 0"),
        (("hbht", np.nan, 0), {}, "alpha"),
        (("hbht", 1, 0), {"delta_3k": -0.1}, "delta_3k"),
        (("hbht", 1, 0), {"delta_2k": 0.3, "delta_3k": 0.2}, "must not fall"),
    ],
)
def test_bad_arguments_raise(arguments, constants, message):
    with pytest.raises(ValueError, match=message):
        theory.guarantee(*arguments, **constants)


@functools.cache
def matrix_with_constants(kind):
    if kind == "perturbed":
        A, k = simplex_frame(16) + 0.01 * np.random.default_rng(0).standard_normal((15, 16)), 2
        deltas = [theory.ric(A, order) for order in (k, 2 * k, 3 * k)]
    else:
        n, k = kind
        A, deltas = simplex_frame(n), [(s - 1) / (n - 1) for s in (k, 2 * k, 3 * k)]
    return A, k, dict(zip(("delta_k", "delta_2k", "delta_3k"), deltas, strict=True))


def iterates(name, A, y, k, **options):
    seen = []
    getattr(hb, name)(A, y, k, callback=lambda p: seen.append(p.x[0].numpy()), **LITERAL, **options)
    return np.array(seen)


@given(
    name=st.sampled_from(["hbht", "hbhtp"]),
    kind=st.sampled_from([(12, 2), (30, 3), (60, 5), (200, 2), "perturbed"]),
    where=st.tuples(FRACTION, FRACTION),
    noise=st.sampled_from([0, 0.01, 1]),
    tail=st.sampled_from([0, 0.01, 0.3]),
    order_2k=st.booleans(),
    warm=st.booleans(),
    seed=st.integers(0, 999),
)
@settings(max_examples=300)
def test_every_iterate_obeys_the_bounds(name, kind, where, noise, tail, order_2k, warm, seed):
    A, k, deltas = matrix_with_constants(kind)
    deltas = deltas | ({"delta_3k": None} if order_2k else {})
    region = theory.admissible_region(
        name, delta_2k=deltas["delta_2k"], delta_3k=deltas["delta_3k"]
    )
    beta = where[0] * region.beta_max
    alpha = float(np.interp(where[1], [0, 1], region.alpha_range(beta)))
    guarantee = theory.guarantee(name, alpha, beta, **deltas)
    rng, n = np.random.default_rng(seed), A.shape[1]

    def sparse():
        return rng.standard_normal(n) * (rng.permutation(n) < k)

    x = sparse() + tail * rng.standard_normal(n) / (1 + rng.permutation(n))
    best = np.where(np.abs(x) >= np.sort(np.abs(x))[-k], x, 0)
    errors = noise * rng.standard_normal(len(A)) / sqrt(len(A))
    x0, x1 = (3 * sparse(), 3 * sparse()) if warm else (0 * x, 0 * x)
    y = A @ x + errors
    path = iterates(name, A, y, k, alpha=alpha, beta=beta, x0=x0, x1=x1, max_iter=30)
    steps, norm = np.arange(1, len(path) + 1), np.linalg.norm

    bound = guarantee.error_bound(
        steps, norm(best - x1), norm(y - A @ best), x0_error=norm(best - x0)
    )
    assert (norm(path - best, axis=1) <= bound + 1e-12).all()
    if not warm:
        assert (
            norm(path - x, axis=1) <= guarantee.stability_bound(steps, x, k, norm(errors))
        ).all()
    if name == "hbhtp" and noise == tail == 0:
        most = guarantee.iterations_to_recover(x, initial_error=norm(x - x1), x0_error=norm(x - x0))
        assert norm(path[:most][-1] - x) < 1e-12


def test_stability_bound_and_p_star_match_a_worked_example():
    guarantee = theory.guarantee("htp", 1, 0, delta_k=0.1, delta_2k=0.2, delta_3k=0.3)
    tau, gain = 0.3 * sqrt(2 / 0.96), guarantee.noise_gain
    expected = (1 + 2 * gain * sqrt(1.1)) / 2 * 3 + gain * 0.5 + tau**2 * 5
    assert guarantee.stability_bound(2, [3, 0, -4], k=3, noise=0.5) == pytest.approx(expected)
    assert guarantee.iterations_to_recover([100, 0, 1]) == 7  # log(97.98) / log(1 / 0.433) = 5.5


@pytest.mark.parametrize("name", ["hbht", "hbhtp"])
def test_counterexample_a_dense_start_breaks_the_bound(name):
    A, x = simplex_frame(100), np.eye(100)[0]
    start = x - 1  # the vector of ones is in the null space
    first = iterates(name, A, A @ x + 1e-9, 1, alpha=1, beta=0, x0=start, max_iter=1)[0]
    guarantee = theory.guarantee(name, 1, 0, delta_3k=2 / 99)
    assert np.linalg.norm(first - x) > 3 * guarantee.error_bound(1, np.linalg.norm(start - x))


def test_counterexample_the_formula_for_p_star_can_be_zero():
    delta_2k, x = 1 / 9, np.eye(10)[0]
    guarantee = theory.guarantee("htp", 0.372, 0, delta_2k=delta_2k)
    formula = np.ceil(np.log(sqrt(1 - delta_2k**2)) / np.log(1 / guarantee.rate)) + 1
    assert formula <= 0
    assert guarantee.iterations_to_recover(x) == 1
    A = simplex_frame(10)
    np.testing.assert_allclose(hb.htp(A, A @ x, 1, alpha=0.372, max_iter=1).x, x, atol=1e-12)


def test_plots_show_the_region_and_the_bound():
    study = hb.studies.parameter_map(
        m=20, n=40, alphas=[1, 2], betas=[0, 0.5], trials=2, progress=False
    )
    outline = hb.plots.admissible_region(study, [0.2]).axes[1].lines[0]
    assert max(outline.get_xdata()) == pytest.approx(ETA / 1.2)
    guarantee = theory.guarantee("iht", 1, 0, delta_3k=0.2)
    bound, run = hb.plots.error_bound(guarantee, [2.0, 0.1]).axes[0].lines
    assert list(bound.get_ydata()) == pytest.approx([2, 0.4 * ETA])
    assert list(run.get_ydata()) == [2.0, 0.1]
