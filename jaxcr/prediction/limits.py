"""Prediction limits for a count of failures and for their cost, from the moments at each draw of the parameters."""

import numpy as np

from jaxcr.prediction.fleet import Moments
from jaxcr.runtime.seeds import stream

_FUTURES = 20_000  # simulated for a cost's limits; the chance beyond a 2.5% point is then off by about 0.001


def count_limit(moments: Moments, chance: float, units: float) -> np.ndarray:
    """The least count whose averaged cdf reaches that chance.

    Given a draw, the count is taken as binomial with the right mean and variance. That is exact for identical units.
    """
    from scipy.special import betainc

    each = np.clip(np.where(moments.mean > 0, moments.squares / moments.mean, 0.5), 1e-12, 1.0)
    trials = moments.mean / each
    low, high = np.full(moments.mean.shape[1:], -1.0), np.full(moments.mean.shape[1:], np.ceil(units))
    while np.any(high - low > 1):
        middle = np.ceil((low + high) / 2)
        short = trials > middle + 1e-9
        above = np.where(short, betainc(middle + 1, np.where(short, trials - middle, 1.0), each), 0.0)
        reached = 1 - above.mean(axis=0) >= chance
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.where(np.isnan(moments.mean).any(axis=0), np.nan, high)


def total_cost_limits(moments: Moments, costs: np.ndarray, chances: np.ndarray, seed: int) -> np.ndarray:
    """Quantiles of the total cost of the failures, as chances by horizons, from simulated futures.

    Given a draw, the causes' counts are taken as multinomial. They have the right means, and the number of trials gives
    the cost its right variance. That is exact for identical units.
    """
    draws, _, horizons = moments.mean.shape
    limits = np.full((len(chances), horizons), np.nan)
    for horizon in np.flatnonzero(~np.isnan(moments.mean).any(axis=(0, 1))):
        mean, squares = moments.mean[..., horizon], moments.squares[..., horizon]
        by_cause = mean[:, : len(costs)]
        matched = np.divide(mean[:, -1] ** 2, squares[:, -1], out=np.zeros(draws), where=squares[:, -1] > 0)
        trials = np.ceil(np.maximum(matched, by_cause.sum(axis=1)) * (1 - 1e-9)).clip(min=1)
        shares = by_cause / np.maximum(trials, by_cause.sum(axis=1))[:, None]
        shares = np.column_stack([shares, np.zeros(draws)])  # NumPy gives the last place, no failure, what is left
        random = np.random.default_rng(stream(seed, 2))
        counts = random.multinomial(trials.astype(np.int64), shares, (-(-_FUTURES // draws), draws))
        limits[:, horizon] = np.quantile(counts[..., :-1] @ costs, chances, method="inverted_cdf")
    return limits
