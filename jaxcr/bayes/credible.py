"""Summaries of a posterior: exact where a target follows one gamma variable, otherwise from draws."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcr.exact import rates
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.estimands import Estimand
from jaxcr.fitting.levels import Limits, tails
from jaxcr.fitting.measuring import values_at
from jaxcr.runtime.eager import warn


class Conjugate(NamedTuple):
    """Gamma laws of the rates, as multiples of their estimates: samples by causes.

    Failures of unknown cause add `extra` to the shape of the total, whose shares stay Dirichlet.
    """

    stats: rates.Statistics
    shapes: np.ndarray
    exposures: np.ndarray
    extra: np.ndarray

    def law_of(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The shape and rate of the members' summed rate, as a multiple of its estimate, if it is gamma."""
        if members.sum() == 1 and not self.extra.any():
            return self.shapes @ members, self.exposures @ members
        exposures = self.exposures / self.stats.shares
        if members.all() and np.allclose(exposures, exposures[:, :1], rtol=1e-9, atol=0):
            return self.shapes.sum(axis=1) + self.extra, exposures[:, 0]
        return None


@dataclass(frozen=True)
class Posteriors:
    """The posteriors of a batch of samples: conjugate, or given as draws of the coordinates."""

    fits: Fits
    conjugate: Conjugate | None
    count: int
    streams: list[np.ndarray]
    chain: np.ndarray | None = None

    @functools.cached_property
    def points(self) -> np.ndarray:
        """Samples by draws by coordinates."""
        if self.conjugate is None:
            assert self.chain is not None
            return self.chain
        stats, shapes, exposures, extra = self.conjugate
        points = np.empty((len(shapes), self.count, shapes.shape[1]))
        for s, words in enumerate(self.streams):
            random = np.random.default_rng(words)
            draws = random.gamma(shapes[s], size=points.shape[1:])
            draws *= 1 + random.gamma(extra[s], size=(self.count, 1)) / draws.sum(axis=1, keepdims=True)
            points[s] = self.fits.solved.solution.x[s] + np.log(draws / exposures[s]) / stats.power
        return points

    def draws(self, estimand: Estimand) -> np.ndarray:
        return estimand.link.natural(
            values_at(self.fits.model, estimand.target, self.fits.coordinates, self.points), np
        )


class _Driven(NamedTuple):
    """A target that is a monotone function of one gamma variable."""

    shape: np.ndarray
    at: Callable[[np.ndarray], np.ndarray]  # from the logs of unit-rate gamma values

    def quantiles(self, chances: np.ndarray) -> np.ndarray:
        from scipy.special import gammaincinv

        return self.at(np.log(gammaincinv(self.shape[:, None], chances)))


def _driven(posteriors: Posteriors, estimand: Estimand) -> _Driven | None:
    if (conjugate := posteriors.conjugate) is None:
        return None
    members = rates.driving_causes(posteriors.fits, estimand, conjugate.stats)
    if members is None or (law := conjugate.law_of(members)) is None:
        return None

    def at(logs: np.ndarray) -> np.ndarray:
        factors = np.where(members, (logs - np.log(law[1])[:, None])[:, :, None], 0.0)
        return estimand.link.natural(rates.scaled(posteriors.fits, estimand, conjugate.stats.power, factors), np)

    return _Driven(law[0], at)


def mean(posteriors: Posteriors, estimand: Estimand) -> np.ndarray:
    """The posterior mean. Where the tail is too heavy to have one it is inf or, if only draws show that, NaN."""
    if (driven := _driven(posteriors, estimand)) is not None:
        return _exact_mean(driven)
    draws = posteriors.draws(estimand)
    if np.any(heavy := _heavy(draws)):
        warn(
            f"the posterior of {estimand.label} has so heavy a tail that its mean may be infinite, and is given as "
            f"NaN; its median is {np.median(draws[heavy][0]):.5g}"
        )
    return np.where(heavy, np.nan, draws.mean(axis=1))


def _heavy(draws: np.ndarray) -> np.ndarray:
    """By Hill's estimate of the tail's index; at 1 there is no mean."""
    largest = np.sort(np.abs(draws - np.median(draws, axis=1, keepdims=True)))[:, -math.isqrt(draws.shape[1]) :]
    return (np.log(largest / largest[:, :1]).mean(axis=1) > 0.75) | np.isinf(draws).any(axis=1)


class BayesEstimates(NamedTuple):
    values: np.ndarray  # samples by losses: squared error, and then LINEX with each of its constants
    doubtful: np.ndarray  # by sample: some mean among them may not exist, or rests on very few draws


def estimates(posteriors: Posteriors, estimand: Estimand, linex: Sequence[float]) -> BayesEstimates:
    """Under the loss exp(c d) - c d - 1 of an error d, the estimate is -log E[exp(-c target)] / c."""
    from scipy.special import logsumexp

    driven = _driven(posteriors, estimand)
    draws = posteriors.draws(estimand) if driven is None or len(linex) else np.zeros((len(driven.shape), 0))
    values = [draws.mean(axis=1) if driven is None else _exact_mean(driven)]
    doubtful = _heavy(draws) if driven is None else np.zeros(len(draws), bool)
    for constant in linex:
        log_total = logsumexp(-constant * draws, axis=1)
        values.append((math.log(draws.shape[1]) - log_total) / constant)
        doubtful = doubtful | ~(np.max(-constant * draws, axis=1) - log_total < math.log(0.1))
    return BayesEstimates(np.column_stack(values), doubtful)


def _exact_mean(driven: _Driven) -> np.ndarray:
    shape, grid = driven.shape[:, None], np.linspace(-5.5, 3.0, 341)
    offsets = np.maximum(np.sinh(grid) / np.sqrt(shape), -100.0)
    weights = np.cosh(grid) * np.exp(shape * (offsets - np.expm1(offsets)))
    terms = np.where(weights > 0, weights * driven.at(np.log(shape) + offsets), 0.0)
    value = terms.sum(axis=1) / weights.sum(axis=1)
    return np.where(np.abs(terms[:, 0]) > 1e-3 * np.abs(terms).max(axis=1), np.sign(value) * np.inf, value)


def equal_tails(posteriors: Posteriors, estimand: Estimand, level: float) -> Limits:
    if (driven := _driven(posteriors, estimand)) is None:
        lower, upper = np.quantile(posteriors.draws(estimand), tails(level), axis=1, method="inverted_cdf")
    else:
        lower, upper = np.sort(driven.quantiles(tails(level)[None, :]), axis=1).T
    return lower, upper


def shortest(posteriors: Posteriors, estimand: Estimand, level: float) -> Limits:
    """The shortest interval of this mass, which for one mode is the set of highest density."""
    if (driven := _driven(posteriors, estimand)) is None:
        draws = np.sort(posteriors.draws(estimand), axis=1)
        span = min(int(np.ceil(level * draws.shape[1])), draws.shape[1] - 1)
        first = np.argmin(np.nan_to_num(draws[:, span:] - draws[:, :-span], nan=np.inf), axis=1)
        rows = np.arange(len(draws))
        return draws[rows, first], draws[rows, first + span]
    rows, grid = np.arange(len(driven.shape)), np.linspace(0, 1, 9)
    low, high = np.zeros(len(rows)), np.full(len(rows), 1 - level)
    for _ in range(13):  # each pass narrows the mass left below the interval fourfold
        below = low[:, None] + (high - low)[:, None] * grid
        chances = np.minimum(np.hstack([below, below + level]), 1 - 1e-16)
        ends = driven.quantiles(chances).reshape(len(rows), 2, -1)
        best = np.argmin(np.nan_to_num(np.abs(ends[:, 1] - ends[:, 0]), nan=np.inf), axis=1)
        low, high = below[rows, np.maximum(best - 1, 0)], below[rows, np.minimum(best + 1, len(grid) - 1)]
    lower, upper = np.sort(ends[rows, :, best], axis=1).T
    return lower, upper
