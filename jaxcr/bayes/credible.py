"""Summaries of a posterior: exact where a target follows one gamma variable, otherwise from draws."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcr.core.links import Link
from jaxcr.engine.targets import values_at
from jaxcr.exact import rates
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.confidence import Limits, tails
from jaxcr.fitting.estimands import Estimand
from jaxcr.runtime.eager import warn

_GRID = np.linspace(-25.0, 3.0, 1121)  # its sinh gives the offsets, in logs, of a gamma variable from its centre
_FIRST_EVALUATED, _LOWEST_OFFSET = 780, -100.0  # below this node, -5.5, or this offset, a target is not evaluated
_POWER_NOISE = 1e-6  # relative error in a target's power law, when the target needs quadrature
_TAIL_ERROR = 1e-3  # the most that a mean may change, relatively, with where that power is measured
_LEAST_DRAW = 1e-250  # a gamma draw of tiny shape can round to 0, which has no log
_HEAVY = 0.75  # threshold for Hill's tail index, which is 1 where the mean ceases to exist
_MOST_OF_ONE_DRAW = 0.1  # the largest share that one draw may have of the mean behind a LINEX estimate


class Conjugate(NamedTuple):
    """Gamma laws of the rates, as multiples of their estimates: samples by causes.

    Failures of unknown cause add `extra` to the shape of the total, whose shares stay Dirichlet.
    """

    stats: rates.Statistics
    shapes: np.ndarray
    exposures: np.ndarray  # the gammas' rates
    extra: np.ndarray  # by sample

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
            draws = np.maximum(random.gamma(shapes[s], size=points.shape[1:]), _LEAST_DRAW)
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
    conjugate = posteriors.conjugate
    if conjugate is None:
        return None
    members = rates.driving_causes(posteriors.fits, estimand, conjugate.stats)
    law = None if members is None else conjugate.law_of(members)
    if members is None or law is None:
        return None

    def at(logs: np.ndarray) -> np.ndarray:
        factors = np.where(members, (logs - np.log(law[1])[:, None])[:, :, None], 0.0)
        return estimand.link.natural(rates.scaled(posteriors.fits, estimand, conjugate.stats.power, factors), np)

    return _Driven(law[0], at)


def mean(posteriors: Posteriors, estimand: Estimand) -> np.ndarray:
    """The posterior mean. Where the tail is too heavy to have one it is inf; where that is in doubt, NaN."""
    driven = _driven(posteriors, estimand)
    if driven is not None:
        values = _exact_mean(driven)
        if np.isnan(values).any():
            warn(
                f"the posterior mean of {estimand.label} rests on rates too small to compute, and is given as NaN: try "
                "a less vague prior"
            )
        return values
    draws = posteriors.draws(estimand)
    heavy = _heavy(draws, estimand.link)
    if np.any(heavy):
        warn(
            f"the posterior of {estimand.label} has so heavy a tail that its mean may be infinite, and is given as "
            f"NaN; its median is {np.median(draws[heavy][0]):.5g}"
        )
    return np.where(heavy, np.nan, draws.mean(axis=1))


def _heavy(draws: np.ndarray, link: Link) -> np.ndarray:
    """Whether the mean may not exist, by Hill's estimate of the tail's index."""
    if math.isfinite(link.high - link.low):  # a chance has a mean, however skewed it is
        return np.zeros(len(draws), bool)
    largest = np.sort(np.abs(draws - np.median(draws, axis=1, keepdims=True)))[:, -math.isqrt(draws.shape[1]) :]
    return (np.log(largest / largest[:, :1]).mean(axis=1) > _HEAVY) | np.isinf(draws).any(axis=1)


class BayesEstimates(NamedTuple):
    values: np.ndarray  # samples by losses: squared error, and then LINEX with each of its constants
    doubtful: np.ndarray  # by sample: some mean among them may not exist, or rests on very few draws


def estimates(posteriors: Posteriors, estimand: Estimand, linex: Sequence[float]) -> BayesEstimates:
    """Under the loss exp(c d) - c d - 1 of an error d, the estimate is -log E[exp(-c target)] / c."""
    from scipy.special import logsumexp

    driven = _driven(posteriors, estimand)
    draws = posteriors.draws(estimand) if driven is None or len(linex) else np.zeros((len(driven.shape), 0))
    values = [draws.mean(axis=1) if driven is None else _exact_mean(driven)]
    doubtful = _heavy(draws, estimand.link) if driven is None else np.isnan(values[0])
    for constant in linex:
        log_total = logsumexp(-constant * draws, axis=1)
        values.append((math.log(draws.shape[1]) - log_total) / constant)
        doubtful = doubtful | ~(np.max(-constant * draws, axis=1) - log_total < math.log(_MOST_OF_ONE_DRAW))
    return BayesEstimates(np.column_stack(values), doubtful)


def _exact_mean(driven: _Driven) -> np.ndarray:
    """The posterior mean, by the trapezoid rule in the log of the gamma variable. NaN if the lower tail is in doubt.

    A vague prior and no failures put most of the mass below the smallest float. There the target is extrapolated as a
    power of the variable, and has a mean only if that power is above minus the shape.
    """
    shape = driven.shape[:, None]
    centre = np.maximum(shape, 1.0)
    offsets = np.sinh(_GRID) / np.sqrt(centre)
    log_weights = np.log(np.cosh(_GRID)) + shape * offsets - centre * np.expm1(offsets)

    lowest = np.maximum(offsets[:, [_FIRST_EVALUATED]], _LOWEST_OFFSET)
    probes = lowest * np.array([[0.8, 0.9, 1.0]])
    found = driven.at(np.log(centre) + np.hstack([probes, np.maximum(offsets[:, _FIRST_EVALUATED:], lowest)]))
    at_probes, values = np.hsplit(found, [probes.shape[1]])
    slopes = np.diff(np.log(np.abs(at_probes))) / np.diff(probes)
    nearer_power, power = np.where(np.isfinite(slopes), slopes, 0.0).T

    beyond = np.minimum(offsets - lowest, 0.0)
    factors = np.exp(log_weights + power[:, None] * beyond)
    terms = np.where(factors > 0, factors * np.pad(values, [(0, 0), (_FIRST_EVALUATED, 0)], "edge"), 0.0)
    decay, noise = driven.shape + power, _POWER_NOISE * driven.shape
    infinite = decay <= noise
    value = np.where(infinite, np.sign(values[:, 0]) * np.inf, terms.sum(axis=1) / np.exp(log_weights).sum(axis=1))
    tail_share = np.where(infinite, 1.0, np.abs(terms * (beyond < 0)).sum(axis=1) / np.abs(terms).sum(axis=1))
    return np.where(tail_share * np.abs(power - nearer_power) > _TAIL_ERROR * np.abs(decay) + noise, np.nan, value)


def equal_tails(posteriors: Posteriors, estimand: Estimand, level: float) -> Limits:
    driven = _driven(posteriors, estimand)
    if driven is None:
        lower, upper = np.quantile(posteriors.draws(estimand), tails(level), axis=1, method="inverted_cdf")
    else:
        lower, upper = np.sort(driven.quantiles(tails(level)[None, :]), axis=1).T
    return lower, upper


def shortest(posteriors: Posteriors, estimand: Estimand, level: float) -> Limits:
    """The shortest interval of this mass, which for one mode is the set of highest density."""
    driven = _driven(posteriors, estimand)
    if driven is None:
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
