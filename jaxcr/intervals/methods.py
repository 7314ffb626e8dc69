"""The interval methods. Each gives (lower, upper) on the natural scale, for a batch of samples."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcr.bayes import credible
from jaxcr.core.coordinates import Coordinates
from jaxcr.core.errors import DataError, Status
from jaxcr.core.model import Model
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.target import Target
from jaxcr.exact.laws import exact_limits
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.estimands import Estimand
from jaxcr.fitting.levels import Limits, normal_reach, normal_roots, tails
from jaxcr.fitting.measuring import Measurer, target_cost
from jaxcr.intervals import calibration
from jaxcr.resampling.replicates import Replicates


@dataclass
class Inputs:
    """What the methods draw on for one target. Estimates are on the link scale."""

    fits: Fits
    estimand: Estimand
    measurer: Measurer
    value: np.ndarray  # by sample
    error: np.ndarray
    level: float
    replicates: Replicates | None = None
    posteriors: credible.Posteriors | None = None
    drop_lacking: bool = False
    unused: Array = 0  # by sample: replicates that the latest method had to leave out
    short: Array = False  # by sample: it wanted a quantile beyond the most extreme replicate

    @property
    def tails(self) -> np.ndarray:
        return tails(self.level)

    @property
    def boot(self) -> Replicates:
        assert self.replicates is not None
        return self.replicates

    @functools.cached_property
    def refits(self) -> Limits:
        """Every replicate's estimate and standard error."""
        return self.boot.estimates(self.measurer, self.estimand.target)

    @functools.cached_property
    def draws(self) -> Limits:
        """`refits`, less those that lack a cause if they are to be dropped."""
        value, error = self.refits
        lacking = self.boot.solved.solution.status.reshape(value.shape) == Status.NO_FAILURES
        return np.where(lacking & self.drop_lacking, np.nan, value), error

    def natural(self, free: np.ndarray) -> np.ndarray:
        return self.estimand.link.natural(free, np)

    def natural_error(self, free: np.ndarray, error: np.ndarray) -> np.ndarray:
        return self.estimand.link.slope(free, np) * error

    def quantiles(self, values: np.ndarray, chances: np.ndarray | None = None) -> Limits:
        """The (count + 1) p-th order statistics of each row, interpolated, leaving out NaN."""
        ordered, count = np.sort(values, axis=1), np.sum(~np.isnan(values), axis=1, keepdims=True)
        self.unused = values.shape[1] - count[:, 0]
        rank = (count + 1) * (self.tails[None, :] if chances is None else chances)
        rank = np.where(np.abs(rank - np.round(rank)) < 1e-9, np.round(rank), rank)
        reached = (rank >= 1) & (rank <= count)
        rank = np.where(reached, rank, 1.0)
        below, above = (np.take_along_axis(ordered, f(rank).astype(int) - 1, 1) for f in (np.floor, np.ceil))
        mixed = np.where((below == above) | np.isinf(below), below, below + rank % 1 * (above - below))
        low, high = np.where(reached, mixed, np.nan).T
        return low, high


def _wald(inputs: Inputs) -> Limits:
    reach = normal_reach(inputs.level) * inputs.error
    return inputs.natural(inputs.value - reach), inputs.natural(inputs.value + reach)


def _wald_natural(inputs: Inputs) -> Limits:
    reach = normal_reach(inputs.level) * inputs.natural_error(inputs.value, inputs.error)
    return inputs.natural(inputs.value) - reach, inputs.natural(inputs.value) + reach


def _between_roots(inputs: Inputs, roots: np.ndarray) -> Limits:
    lower, upper = inputs.natural(inputs.fits.limits(inputs.measurer, inputs.estimand.target, roots).value).T
    return lower, upper


def _profile(inputs: Inputs) -> Limits:
    return _between_roots(inputs, np.tile(normal_roots(inputs.level), (len(inputs.value), 1)))


def _calibrated(inputs: Inputs) -> Limits:
    roots, unused = calibration.at_the_limits(inputs.boot, inputs.measurer, inputs.estimand.target, inputs.level)
    if len(rest := np.flatnonzero(np.isnan(roots).any(axis=1) & np.isfinite(inputs.value))):
        boot = inputs.boot if len(rest) == len(roots) else inputs.boot.some(rest)
        estimates = boot.estimates(inputs.measurer, inputs.estimand.target)[0]
        low, high = inputs.quantiles(boot.roots(inputs.measurer, inputs.estimand.target, inputs.value[rest], estimates))
        roots[rest] = np.where(np.isnan(roots[rest]), np.column_stack([high, low]), roots[rest])
        unused[rest] = np.maximum(unused[rest], inputs.unused)
    # No replicate can be held at an infinite estimate, so there the root is left as the profile has it.
    roots[np.isinf(inputs.value)] = normal_roots(inputs.level)
    inputs.unused = unused
    return _between_roots(inputs, roots)


def _percentile(inputs: Inputs) -> Limits:
    return inputs.quantiles(inputs.natural(inputs.draws[0]))


def _basic(inputs: Inputs) -> Limits:
    low, high = _percentile(inputs)
    return 2 * inputs.natural(inputs.value) - high, 2 * inputs.natural(inputs.value) - low


def _pivot(inputs: Inputs, value: np.ndarray, error: np.ndarray, draws: np.ndarray, errors: np.ndarray) -> Limits:
    """The upper quantile of the pivot sets the lower limit; three of the papers have this mirrored."""
    low, high = inputs.quantiles(np.where(errors > 0, (draws - value[:, None]) / errors, np.nan))
    return value - error * high, value - error * low


def _studentized(inputs: Inputs) -> Limits:
    lower, upper = _pivot(inputs, inputs.value, inputs.error, *inputs.draws)
    return inputs.natural(lower), inputs.natural(upper)


def _studentized_natural(inputs: Inputs) -> Limits:
    draws = (inputs.natural(inputs.draws[0]), inputs.natural_error(*inputs.draws))
    return _pivot(inputs, inputs.natural(inputs.value), inputs.natural_error(inputs.value, inputs.error), *draws)


def _bca(inputs: Inputs) -> Limits:
    """Efron (1987), with the acceleration from the skewness of the replicates' scores."""
    from scipy.special import ndtr, ndtri

    draws, value = inputs.draws[0], inputs.value[:, None]
    tied = np.isclose(draws, value, rtol=1e-10, atol=1e-10)
    below = np.sum((draws < value) & ~tied, axis=1) + tied.sum(axis=1) / 2
    bias = ndtri(below / np.sum(~np.isnan(draws), axis=1))[:, None]
    scores = inputs.boot.scores(inputs.measurer, inputs.estimand.target)
    scores = scores - scores.mean(axis=1, keepdims=True)
    acceleration = (np.mean(scores**3, axis=1) / np.mean(scores**2, axis=1) ** 1.5 / 6)[:, None]
    shifted = bias + ndtri(inputs.tails)[None, :]
    stretch = 1 - acceleration * shifted
    chances = ndtr(np.where(stretch > 0, bias + shifted / stretch, np.sign(shifted) * np.inf))
    least = 1 / (1 + np.sum(~np.isnan(draws), axis=1, keepdims=True))
    inputs.short = np.any((chances < least) | (chances > 1 - least), axis=1)
    return inputs.quantiles(inputs.natural(draws), np.clip(chances, least, 1 - least))


def _exact(inputs: Inputs) -> Limits:
    return exact_limits(inputs.fits, inputs.estimand, inputs.level)


def _credible(inputs: Inputs) -> Limits:
    assert inputs.posteriors is not None
    return credible.equal_tails(inputs.posteriors, inputs.estimand, inputs.level)


def _hpd(inputs: Inputs) -> Limits:
    assert inputs.posteriors is not None
    return credible.shortest(inputs.posteriors, inputs.estimand, inputs.level)


class Method(NamedTuple):
    source: str  # the verb whose result it needs
    limits: Callable[[Inputs], Limits]
    parametric: bool = False  # whether its replicates must come from the fitted model
    profiles: bool = False  # whether it maximises the likelihood with the target held
    robust: bool = False  # whether it holds with sampling weights and clusters


# For each source, the first is the default.
METHODS = {
    "wald": Method("fit", _wald, robust=True),
    "wald-natural": Method("fit", _wald_natural, robust=True),
    "profile": Method("fit", _profile, profiles=True),
    "exact": Method("fit", _exact),
    "percentile": Method("bootstrap", _percentile, robust=True),
    "studentized": Method("bootstrap", _studentized),
    "studentized-natural": Method("bootstrap", _studentized_natural),
    "basic": Method("bootstrap", _basic, robust=True),
    "bca": Method("bootstrap", _bca, robust=True),
    "calibrated": Method("bootstrap", _calibrated, parametric=True, profiles=True),
    "credible": Method("posterior", _credible),
    "hpd": Method("posterior", _hpd),
}


def default_method(source: str) -> str:
    return next(name for name, method in METHODS.items() if method.source == source)


def find_method(name: str) -> Method:
    if name not in METHODS:
        raise DataError(f"no interval method {name!r}: choose from {', '.join(METHODS)}")
    return METHODS[name]


def measurer_for(
    model: Model, coordinates: Coordinates, methods: Sequence[str], targets: Sequence[Target], points: int
) -> Measurer:
    """One way to evaluate these targets for all the methods. It starts compiling their programs."""
    profiles = any(METHODS[name].profiles for name in methods)
    measurer = Measurer(model, 2 if profiles else 1 if methods else 0, points)
    kinds = {target.kind: target for target in targets if profiles or not target.is_parameter}
    for target in sorted(kinds.values(), key=lambda target: -target_cost(model, target)):
        measurer.prepare(target, coordinates)
    return measurer
