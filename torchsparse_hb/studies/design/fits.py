"""The logistic fit that turns counts of successes into a 50% point with an interval."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

_RESAMPLES = 200  # These fix an interval's width to about a tenth.
_QUANTILE = 0.96  # It is a little over 95%, to err on the wide side with so few resamples.
_MAX_SHARPNESS = 8  # No data can tell a curve narrower than an eighth of a level from a step.
# Each round of the grid search tries so many centres, each with so many widths.
_CENTRES_BY_ROUND, _WIDTHS_PER_ROUND = (33, 9, 9, 9, 9), 7
_WIDTH_ZOOM = 2.5  # The range of log widths shrinks by this factor in each round.


class Transition(NamedTuple):
    """The rho = k / m at which half of the trials succeed, with its 95% interval."""

    rho50: float
    rho_low: float
    rho_high: float


def fit_transition(rho: np.ndarray, successes: np.ndarray, trials: int, step: float) -> Transition:
    """Fit the paper's logistic curve by least absolute deviation, with a bootstrap interval.

    `successes` counts those of the `trials` at each `rho`. `step` is 1/m, and the interval is at
    least that wide, since no data can place the 50% point between two values of k.
    """
    rates = successes[None] / trials
    if not rates.any():
        return Transition(0.0, 0.0, float(rho[0]))
    if (rates == 1).all():
        return Transition(float(rho[-1]), float(rho[-1]), 1.0)
    centres, _ = _fit_logistic(rho, rates, step, robust=True)
    centre = float(centres[0])

    # The resamples come from the maximum-likelihood fit, as the robust one can be a sharp step.
    model_centre, model_width = _fit_logistic(rho, rates, step, robust=False)
    probabilities = expit((model_centre - rho) / model_width)
    resampled = np.random.default_rng(0).binomial(trials, probabilities, (_RESAMPLES, len(rho)))
    resampled_centres, _ = _fit_logistic(rho, resampled / trials, step, robust=True)
    errors = np.abs(resampled_centres - model_centre)
    radius = max(float(np.quantile(errors, _QUANTILE)), step / 2)
    return Transition(*np.clip([centre, centre - radius, centre + radius], 0, 1).tolist())


def _fit_logistic(
    rho: np.ndarray, rates: np.ndarray, step: float, robust: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Fit expit((centre - rho) / width) to each row of `rates`. Return the centres and widths.

    The loss is the absolute deviation if `robust`, and otherwise the negative log-likelihood. The
    former has corners and flat stretches, and its optimum may be a perfect step. A local optimiser
    would stall there, so this searches a grid, and then ever finer grids around the best point.
    """
    span = rho[-1] - rho[0] + step
    min_log_width = np.log(step / _MAX_SHARPNESS)
    centre = np.full(len(rates), (rho[0] + rho[-1]) / 2)
    log_width = np.full(len(rates), (min_log_width + np.log(span)) / 2)
    centre_radius = span / 2 + step
    width_radius = (np.log(span) - min_log_width) / 2
    observed = rates[:, None, :]
    for count in _CENTRES_BY_ROUND:
        centre_offsets, width_offsets = np.meshgrid(
            np.linspace(-1, 1, count), np.linspace(-1, 1, _WIDTHS_PER_ROUND)
        )
        centres = centre[:, None] + centre_radius * centre_offsets.ravel()
        log_widths = log_width[:, None] + width_radius * width_offsets.ravel()
        log_widths = np.maximum(log_widths, min_log_width)
        logits = (centres[..., None] - rho) / np.exp(log_widths)[..., None]  # (rows, grid, rho)
        if robust:
            loss = np.abs(expit(logits) - observed).sum(-1)
        else:
            loss = -(observed * log_expit(logits) + (1 - observed) * log_expit(-logits)).sum(-1)
        best = np.arange(len(rates)), loss.argmin(1)
        centre, log_width = centres[best], log_widths[best]
        centre_radius = centre_radius * 3 / (count - 1)  # That is 1.5 spacings of this grid.
        width_radius = width_radius / _WIDTH_ZOOM
    return centre, np.exp(log_width)
