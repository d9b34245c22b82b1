"""From counts of successes to a 50% point with its interval."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

_RESAMPLES = 200  # which fix an interval's width to about a tenth
_QUANTILE = 0.96  # a little over 95%, to err on the wide side with so few resamples
_SHARPEST = 8  # widths to a level of k: no data can tell a sharper curve from a step
# The grid of centres at each zoom, that of widths, and how the latter narrows.
_CENTRES, _WIDTHS, _WIDTH_ZOOM = (33, 9, 9, 9, 9), 7, 2.5


class Transition(NamedTuple):
    rho50: float
    rho_low: float
    rho_high: float


def fit_transition(rho: np.ndarray, successes: np.ndarray, trials: int, step: float) -> Transition:
    """The paper's least-absolute-deviation logistic fit, with a 95% bootstrap interval.

    `step` is 1/m. No data can place the 50% point more finely than between two values of k.
    """
    rates = successes[None] / trials
    if not rates.any():
        return Transition(0.0, 0.0, float(rho[0]))
    if (rates == 1).all():
        return Transition(float(rho[-1]), float(rho[-1]), 1.0)
    centre = float(_best_curves(rho, rates, step, robust=True)[0][0])
    # Resample from the likelihood fit, since the robust one can be a step through noisy data.
    true_centre, true_width = _best_curves(rho, rates, step, robust=False)
    chances = expit((true_centre - rho) / true_width)
    draws = np.random.default_rng(0).binomial(trials, chances, (_RESAMPLES, len(rho))) / trials
    errors = np.abs(_best_curves(rho, draws, step, robust=True)[0] - true_centre)
    reach = max(float(np.quantile(errors, _QUANTILE)), step / 2)
    low, high = centre - reach, centre + reach
    return Transition(*np.clip([centre, low, high], 0, 1).tolist())


def _best_curves(
    rho: np.ndarray, rates: np.ndarray, step: float, robust: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The centre and width of the best logistic curve for each row of `rates`.

    The robust loss has corners and flat stretches, and its optimum may be a perfect step, so this
    zooms in on a grid where a local optimiser would stall.
    """
    span = rho[-1] - rho[0] + step
    narrowest = np.log(step / _SHARPEST)
    centre = np.full(len(rates), (rho[0] + rho[-1]) / 2)
    log_width = np.full(len(rates), (narrowest + np.log(span)) / 2)
    centre_reach, width_reach = span / 2 + step, (np.log(span) - narrowest) / 2
    for points in _CENTRES:
        offsets = np.meshgrid(np.linspace(-1, 1, points), np.linspace(-1, 1, _WIDTHS))
        centres = centre[:, None] + centre_reach * offsets[0].ravel()
        log_widths = np.maximum(log_width[:, None] + width_reach * offsets[1].ravel(), narrowest)
        logits = (centres[..., None] - rho) / np.exp(log_widths)[..., None]
        observed = rates[:, None, :]
        if robust:
            loss = np.abs(expit(logits) - observed).sum(-1)
        else:
            loss = -(observed * log_expit(logits) + (1 - observed) * log_expit(-logits)).sum(-1)
        best = np.arange(len(rates)), loss.argmin(1)
        centre, log_width = centres[best], log_widths[best]
        centre_reach, width_reach = centre_reach * 3 / (points - 1), width_reach / _WIDTH_ZOOM
    return centre, np.exp(log_width)
