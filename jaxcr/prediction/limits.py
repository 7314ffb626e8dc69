"""Prediction limits for a count of failures and for their cost, from the moments at each draw of the parameters."""

from typing import NamedTuple

import numpy as np

from jaxcr.core.numerics.arrays import pick
from jaxcr.prediction.fleet import Moments
from jaxcr.runtime.seeds import stream

_GUIDES = 100  # draws, evenly spread, that give a first guess of a limit
_FUTURES = 20_000  # simulated for a cost's limits; the chance beyond a 2.5% point is then off by about 0.001


def count_limit(moments: Moments, chance: float, units: float) -> np.ndarray:
    """The least count at which the cdf, averaged over the draws, reaches that chance.

    Given a draw, the count is taken as binomial with the right mean and variance. That is exact for identical units.
    """
    shape, draws = moments.mean.shape[1:], len(moments.mean)
    mean, squares = (np.ascontiguousarray(each.reshape(draws, -1).T) for each in moments)  # figures by draws
    each = np.clip(np.where(mean > 0, squares / mean, 0.5), 1e-12, 1.0)
    laws, guess = _Binomials(mean / each, each), None
    if draws > 2 * _GUIDES:
        ranks = (2 * np.arange(_GUIDES) + 1) * draws // (2 * _GUIDES)
        guides = np.argsort(mean, axis=1)[:, ranks]
        guess = _least_count(_Binomials(*(np.take_along_axis(x, guides, 1) for x in laws)), chance, units, None)
    return np.where(np.isnan(mean).any(axis=1), np.nan, _least_count(laws, chance, units, guess)).reshape(shape)


class _Binomials(NamedTuple):
    """Figures by draws. The trials need not be whole."""

    trials: np.ndarray
    chance: np.ndarray

    def cdf(self, counts: np.ndarray) -> np.ndarray:
        """By figure, averaged over the draws."""
        from scipy.special import betainc

        counts = counts[:, None]
        short = self.trials > counts + 1e-9
        above = betainc(counts + 1, np.where(short, self.trials - counts, 1.0), self.chance)
        return 1 - np.where(short, above, 0.0).mean(axis=1)


def _least_count(laws: _Binomials, chance: float, units: float, guess: np.ndarray | None) -> np.ndarray:
    """By bisection. Given a `guess`, it first steps away from that, in doubling steps, until it passes the answer."""
    low, high = np.full(len(laws.trials), -1.0), np.full(len(laws.trials), np.ceil(units))
    reach = 0.0
    while np.any(high - low > 1):
        open_, middle = high - low > 1, np.ceil((low + high) / 2)
        if guess is not None:
            middle = np.clip(np.clip(middle, guess - reach, guess + reach), low + 1, high - 1)
            reach = max(2 * reach, 1.0)
        reached = pick(laws, open_).cdf(middle[open_]) >= chance
        low[open_] = np.where(reached, low[open_], middle[open_])
        high[open_] = np.where(reached, middle[open_], high[open_])
    return high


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
        shares = np.column_stack([shares, np.zeros(draws)])  # for no failure; NumPy gives it the remaining chance
        random = np.random.default_rng(stream(seed, 2))
        counts = random.multinomial(trials.astype(np.int64), shares, (-(-_FUTURES // draws), draws))
        limits[:, horizon] = np.quantile(counts[..., :-1] @ costs, chances, method="inverted_cdf")
    return limits
