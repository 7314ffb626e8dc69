"""The interval methods. Each gives (lower, upper) on the natural scale, for a batch of samples."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcr.bayes import credible
from jaxcr.core.errors import DataError, Status
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.quantities.measures import FAILING, INCIDENCE, SURVIVAL, TIME_LOST
from jaxcr.core.quantities.target import Measured, Target
from jaxcr.core.resampling.outcomes import order_statistics
from jaxcr.engine.targets import Measurer, target_cost
from jaxcr.exact import rates
from jaxcr.exact.laws import exact_limits
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.confidence import Limits, normal_reach, normal_roots, one_sided, tails
from jaxcr.fitting.estimands import Estimand
from jaxcr.intervals import calibration
from jaxcr.resampling.replicates import Replicates
from jaxcr.runtime.items import Chosen

# Warnings that one fit and a fit for each group both give.
LIMIT_NOT_FOUND = "a limit is NaN, because it could not be found; try another method"
IGNORES_LACKING_CAUSE = "this method treats a cause with no failures as impossible; use method='profile'"


@dataclass
class Inputs:
    """What the methods draw on for one target. Estimates are on the link scale."""

    fits: Fits
    estimand: Estimand
    measurer: Measurer
    value: np.ndarray  # by sample
    error: np.ndarray
    level: float  # two-sided, even if only one `side` is wanted
    replicates: Replicates | None = None
    posteriors: credible.Posteriors | None = None
    drop_lacking: bool = False
    side: str = "both"
    unused: Array = 0  # by sample: replicates that the latest method had to leave out
    lost: Array = False  # by sample: so many of those failed that they could have filled a tail
    short: Array = False  # by sample: it wanted a quantile beyond the most extreme replicate

    @property
    def tails(self) -> np.ndarray:
        return tails(self.level)

    def as_asked(self, limits: Limits) -> Limits:
        return one_sided(limits, self.estimand.link, self.side)

    @property
    def is_certain(self) -> bool:
        """Whether the target takes one value whatever the parameters, like survival at time 0."""
        quantity, model = self.estimand.target.quantity, self.fits.model
        if not isinstance(quantity, Measured) or quantity.measure not in (FAILING, INCIDENCE, SURVIVAL, TIME_LOST):
            return False
        time, given = quantity.question.argument, quantity.question.given or 0
        of_all = len(model.causes) == 1 or quantity.measure is FAILING
        proper = np.array([family.proper for family in model.families]) & quantity.question.causes
        return bool(time == given or (time == np.inf and of_all and proper.any()))

    @property
    def boot(self) -> Replicates:
        assert self.replicates is not None
        return self.replicates

    @property
    def tail_size(self) -> float:
        """How many replicates lie beyond each limit."""
        return self.boot.count * float(self.tails[0])

    @functools.cached_property
    def lacking(self) -> np.ndarray:
        """Samples by replicates: those that only lack a cause."""
        return self.boot.solved.solution.status.reshape(len(self.value), -1) == Status.NO_FAILURES

    @functools.cached_property
    def refits(self) -> Limits:
        """Every replicate's estimate and standard error."""
        return self.boot.estimates(self.measurer, self.estimand.target)

    @functools.cached_property
    def draws(self) -> Limits:
        """`refits`, less those that lack a cause if they are to be dropped."""
        value, error = self.refits
        return np.where(self.lacking & self.drop_lacking, np.nan, value), error

    def natural(self, free: np.ndarray) -> np.ndarray:
        return self.estimand.link.natural(free, np)

    def natural_error(self, free: np.ndarray, error: np.ndarray) -> np.ndarray:
        return self.estimand.link.slope(free, np) * error

    def quantiles(self, values: np.ndarray, chances: np.ndarray | None = None) -> Limits:
        """The quantiles of each sample's replicates, leaving out NaN.

        The papers leave out replicates that lack a cause, since such a sample would not have been fitted. If the other
        missing replicates are enough to fill a tail, the limits are unknown, and are NaN.
        """
        missing = np.isnan(values)
        self.unused, self.lost = missing.sum(axis=1), np.sum(missing & ~self.lacking, axis=1) > self.tail_size
        return order_statistics(
            np.where(self.lost[:, None], np.nan, values), self.tails if chances is None else chances
        )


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
    rest = np.flatnonzero(np.isnan(roots).any(axis=1) & np.isfinite(inputs.value))
    if len(rest):
        boot = inputs.boot if len(rest) == len(roots) else inputs.boot.some(rest)
        estimates = boot.estimates(inputs.measurer, inputs.estimand.target)[0]
        drawn = boot.roots(inputs.measurer, inputs.estimand.target, inputs.value[rest], estimates)
        low, high = order_statistics(drawn, inputs.tails)
        roots[rest] = np.where(np.isnan(roots[rest]), np.column_stack([high, low]), roots[rest])
        unused[rest] = np.maximum(unused[rest], np.isnan(drawn).sum(axis=1))
    inputs.unused, inputs.lost = unused, unused > inputs.tail_size
    # No replicate can be held at an infinite estimate. There, and if too many are lost, the limits are the profile's.
    roots[np.isinf(inputs.value) | inputs.lost] = normal_roots(inputs.level)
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
    acceleration = np.zeros_like(bias)
    if inputs.boot.skewed_as_the_estimate:
        scores = inputs.boot.scores(inputs.measurer, inputs.estimand.target)
        scores = scores - scores.mean(axis=1, keepdims=True)
        acceleration = (np.mean(scores**3, axis=1) / np.mean(scores**2, axis=1) ** 1.5 / 6)[:, None]
    shifted = bias + ndtri(inputs.tails)[None, :]
    stretch = 1 - acceleration * shifted
    chances = ndtr(np.where(stretch > 0, bias + shifted / stretch, np.sign(shifted) * np.inf))
    least = 1 / (1 + np.sum(~np.isnan(draws), axis=1, keepdims=True))
    wanted = np.array([inputs.side != "upper", inputs.side != "lower"])
    inputs.short = np.any(((chances < least) | (chances > 1 - least)) & wanted, axis=1)
    return inputs.quantiles(inputs.natural(draws), np.clip(chances, least, 1 - least))


def _exact(inputs: Inputs) -> Limits:
    bound = None if rates.only_rates(inputs.fits.model) else exact_bound(inputs)
    return bound or exact_limits(inputs.fits, inputs.estimand, inputs.level)


def exact_bound(inputs: Inputs) -> Limits | None:
    """`bounds_after_no_failures`, if that applies to every sample."""
    applies, bounds = bounds_after_no_failures(inputs)
    return (bounds[:, 0], bounds[:, 1]) if applies.all() else None


def bounds_after_no_failures(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """Which samples the classical zero-failure bound applies to, in any model, and a row of limits for each.

    The likelihood ratio is then the chance of seeing no failure. The bound is where that equals the tail probability.
    """
    applies = _rests_on_no_failures(inputs)
    if not applies.any():
        return applies, np.zeros((0, 2))
    roots = np.tile(np.sqrt(-2 * np.log(inputs.tails[0])) * np.array([1.0, -1.0]), (applies.sum(), 1))
    fits, measurer = inputs.fits.some(np.flatnonzero(applies)), dataclasses.replace(inputs.measurer, order=2)
    return applies, inputs.natural(fits.limits(measurer, inputs.estimand.target, roots).value)


def _rests_on_no_failures(inputs: Inputs) -> np.ndarray:
    """By sample: whether the target is at the end of its range only because some causes certainly had no failure."""
    data, solution = inputs.fits.data, inputs.fits.solved.solution
    rests = ~solution.alive.all(axis=1) & np.isinf(inputs.value) & (not data.kinds.truncated)
    samples = np.flatnonzero(rests)
    if len(samples):
        failed = (data.weight[samples] > 0) & (data.upper[samples] < np.inf)
        suspected = (data.candidates[samples] & failed[..., None] & ~solution.alive[samples, None]).any(axis=(1, 2))
        coordinates = Chosen(inputs.fits.coordinates, samples)
        with_every_cause = inputs.measurer.expand(inputs.estimand.target, coordinates, solution.x[samples])
        rests[samples] = ~suspected & np.isfinite(with_every_cause.value)
    return rests


def _credible(inputs: Inputs) -> Limits:
    assert inputs.posteriors is not None
    return credible.equal_tails(inputs.posteriors, inputs.estimand, inputs.level)


def _hpd(inputs: Inputs) -> Limits:
    if inputs.side != "both":  # with one end fixed, there is only one interval of that mass
        return _credible(inputs)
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
