"""Exact sampling laws of estimated rates, and the intervals that invert them."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcr.core.data.record import Label, cause_label
from jaxcr.core.errors import DataError, FitError
from jaxcr.core.families.record import Params
from jaxcr.core.model import structure
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, pick
from jaxcr.core.schemes.base import Scheme
from jaxcr.core.schemes.independent import Complete
from jaxcr.core.schemes.masked import Masked
from jaxcr.exact import rates
from jaxcr.exact.time_on_test import Fixed, Joint, Limited
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.census import census
from jaxcr.fitting.confidence import Limits
from jaxcr.fitting.estimands import Estimand
from jaxcr.fitting.truth import true_laws, true_values
from jaxcr.runtime.eager import eager

_FURTHEST_LOG_FACTOR = 25.0  # a limit further than this from the estimated rate is taken not to exist


def _refuse(reason: str) -> FitError:
    return FitError(f"no exact law applies: {reason}. Use method='calibrated' or method='profile' instead.")


class Design(NamedTuple):
    on_test: np.ndarray  # the units on test before each planned failure
    limit: float | None
    at_least: int  # failures to wait for even after the limit

    def joint(self, level: float) -> Joint:
        """The joint law of the failures and the time on test, given the cumulative hazard at the time limit."""
        return Fixed(len(self.on_test)) if self.limit is None else Limited(self.on_test, level, self.at_least)


def _design(model: Model, scheme: Scheme, masked: bool) -> Design:
    if not rates.only_rates(model):
        raise _refuse(
            "each hazard must be an unknown multiple of one known curve (exponential, or Weibull or Burr XII with "
            "the other parameters fixed), with no covariates, copula or masking by cause"
        )
    schedule = scheme.schedule()
    if schedule is None:
        raise _refuse(f"none is known for the scheme {type(scheme).__name__}")
    removals, limit, at_least = schedule
    if masked and limit is not None:
        raise _refuse("with unknown causes, the number of failures must be fixed in advance")
    steps = np.asarray(removals) + 1
    return Design(np.cumsum(steps[::-1])[::-1], limit, at_least)


def fitted_design(fits: Fits) -> tuple[Design, rates.Statistics]:
    counts = census(pick(fits.data, 0))
    plain = structure.Structure.RATES in structure.of_rows(fits.data.kinds._replace(bounded=False))
    if counts.narrowed or counts.revealed or counts.windows or counts.late or not plain:
        raise _refuse("the data have candidate sets, windows, truncation or known causes of censored units")
    if fits.scheme is None and counts.censored:
        raise _refuse(
            "some units are censored, and the law depends on how they were censored; read the data with their scheme="
        )
    if np.any(fits.data.weight % 1):
        raise _refuse("some weights are not whole numbers of units")
    scheme = fits.scheme or Complete(int(counts.units))
    if scheme.n != counts.units:
        raise DataError(f"the scheme has {scheme.n} units, but the data have {counts.units:g}")
    design = _design(fits.model, scheme, bool(counts.unknown) or isinstance(scheme, Masked))
    if not fits.solved.solution.alive.all():
        raise _refuse("a cause has no failures, and only its own rate has an exact bound")
    stats = rates.statistics(fits, design.limit)
    if stats.defective:
        raise _refuse("under this model some units never fail")
    return design, stats


def _mixture(joint: Joint, share: float, hidden: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean life is estimated as W / m. Return each possible m, and its chance for each count of failures."""
    from scipy.special import gammaln, xlog1py, xlogy

    known = joint.counts[:, None] - hidden
    own = np.arange(1, known.max() + 1)
    rest = np.maximum(known - own, 0)
    logs = gammaln(known + 1) - gammaln(own + 1) - gammaln(rest + 1) + xlogy(own, share) + xlog1py(rest, -share)
    chances = np.where(own <= known, np.exp(logs), 0.0)
    return own * joint.counts[-1] / known[-1], chances / (joint.moment(0) @ chances.sum(axis=1))


@dataclass(frozen=True)
class ExactLaw:
    """The law of an estimator, given that its cause has at least one known failure. Made by `exact_law`."""

    of: str
    truth: float
    mean: float
    variance: float
    _total_rate: float
    _joint: Joint
    _mixture: tuple[np.ndarray, np.ndarray]

    @property
    def bias(self) -> float:
        return self.mean - self.truth

    def cdf(self, x: ArrayLike) -> Array:
        """P(estimate <= x), to an absolute error of about 1e-12."""
        return self._at(x, self._cdf)

    def pdf(self, x: ArrayLike) -> Array:
        """The density of the estimate."""
        return self._at(x, self._pdf)

    @eager
    def _at(self, x: ArrayLike, function: Callable[[float], float]) -> Array:
        values = [0.0 if each <= 0 else function(each) for each in np.ravel(x).astype(float)]
        return np.reshape(values, np.shape(x))[()]

    def _cdf(self, x: float) -> float:
        divisors, chances = self._mixture
        life = 1 / x if self.of == "rate" else x
        below = float(np.clip(np.sum(chances * self._joint.below(divisors * life * self._total_rate)), 0, 1))
        return 1 - below if self.of == "rate" else below

    def _pdf(self, x: float) -> float:
        divisors, chances = self._mixture
        w = divisors * (1 / x if self.of == "rate" else x) * self._total_rate
        return 0.0 if x == math.inf else float(np.sum(chances * self._joint.density(w) * w / x))

    def __repr__(self) -> str:
        return f"ExactLaw({self.of}: truth={self.truth:.6g}, mean={self.mean:.6g}, variance={self.variance:.6g})"


@eager
def exact_law(model: Model, params: Params, scheme: Scheme, cause: Label, *, of: str = "mean_life") -> ExactLaw:
    """The exact law of the estimate of a cause's "rate", or of its reciprocal "mean_life".

    The model must be H_k = rate_k G(t) with G known, and mean life is on the scale of G. The scheme may
    be `Complete`, `TypeI`, `TypeII`, `Hybrid` or `Progressive`. One with no time limit may be wrapped in
    `Masked(..., count=)`.

    params: the true rates, by name.

    >>> import jaxcr as cr
    >>> scheme = cr.schemes.Masked(cr.schemes.Complete(10), count=1)
    >>> law = cr.exact_law(cr.Model("exponential", [1, 2]), {"1.rate": 1, "2.rate": 0.5}, scheme, 1)
    >>> round(law.bias, 4)
    0.0742
    """
    if of not in ("mean_life", "rate") or cause_label(cause) not in model.causes:
        raise DataError(f"give of='mean_life' or 'rate', and a cause among {', '.join(model.causes)}")
    hidden = scheme.count if isinstance(scheme, Masked) else 0
    if hidden is None or (isinstance(scheme, Masked) and scheme.reveal):
        raise _refuse("a Masked scheme must have count=, and no share= or reveal=")
    design = _design(model, scheme, hidden > 0)
    if hidden >= len(design.on_test):
        raise DataError("at least one failure's cause must be left unmasked")
    life = true_laws(model, true_values(model, params, scheme))
    if rates.defective(model, life.level_at(jnp.inf)):
        raise _refuse("under this model some units never fail")
    multiples = np.exp(np.array(life.log_rates()))
    own, total = float(multiples[model.causes.index(cause_label(cause))]), float(multiples.sum())
    joint = design.joint(float(life.level_at(design.limit or 1.0)))
    divisors, chances = _mixture(joint, own / total, hidden)
    sign = -1 if of == "rate" else 1
    first, second = (float(joint.moment(k) @ (chances @ (divisors * total) ** -k)) for k in (sign, 2 * sign))
    variance = second - first**2 if second < math.inf else math.inf
    return ExactLaw(of, own**-sign, first, variance, total, joint, (divisors, chances))


def exact_limits(fits: Fits, estimand: Estimand, level: float) -> Limits:
    """Invert the law of the rate that drives the target, with the other rates at their estimates."""
    alive = fits.solved.solution.alive
    stats = fitted_design(fits)[1] if alive.all() else _statistics_with_no_failures(fits)
    members = rates.driving_causes(fits, estimand, stats)
    if members is None:
        raise _refuse(f"{estimand.label} is not a monotone function of one cause's rate, or of the total rate")
    if (alive & members).any():
        factors = _factors(*fitted_design(fits), members, level)
        changes = np.where(members, factors[:, :, None], 0.0)
    else:  # the chance of no failure, given the time on test, is exp(-expected)
        failed = (fits.data.weight > 0) & (fits.data.upper < np.inf)
        if fits.data.candidates[failed][:, members].any():
            raise _refuse("the cause has no known failure, but some failures of unknown cause may be due to it")
        upper = np.log(-math.log((1 - level) / 2) / (stats.expected @ members))
        changes = np.where(members, np.column_stack([upper - np.inf, upper])[:, :, None], 0.0)
    ends = rates.scaled(fits, estimand, stats.power, changes)
    ends = estimand.link.natural(ends, np)
    rising = np.diff(rates.scaled(fits.some(np.arange(1)), estimand, stats.power, np.outer([0, 1], members)[None])) > 0
    return (ends[:, 0], ends[:, 1]) if rising else (ends[:, 1], ends[:, 0])


def _statistics_with_no_failures(fits: Fits) -> rates.Statistics:
    _design(fits.model, Complete(1), masked=False)  # the model must be one of rates; the scheme does not matter
    if fits.data.kinds.truncated:
        raise _refuse("the data are truncated on the right")
    return rates.statistics(fits)


def _factors(design: Design, stats: rates.Statistics, members: np.ndarray, level: float) -> np.ndarray:
    factors = np.empty((len(stats.failures), 2))
    for s, (failures, known) in enumerate(zip(stats.failures, stats.known, strict=True)):
        share = known @ members / known.sum()
        hidden = 0 if members.all() else int(failures - known.sum())
        limit_level = float(stats.limit_level[s]) if design.limit else 0.0
        factors[s] = _rate_factors(design, int(failures), hidden, float(share), limit_level, level)
    return factors


def _rate_factors(
    design: Design, failures: int, hidden: int, share: float, limit_level: float, level: float
) -> tuple[float, float]:
    """The logs of the factors that take the estimated rate to its limits; -inf if the lower one is 0."""
    from scipy.optimize import brentq

    @functools.cache
    def below(log_factor: float) -> float:
        """The chance of an estimated mean life no longer than the one observed."""
        own = share * math.exp(log_factor)
        total = own + (1 - share)
        joint = design.joint(limit_level * total)
        divisors, chances = _mixture(joint, own / total, hidden)
        return float(np.sum(chances * joint.below(divisors * total / share)))

    def crossing(chance: float) -> float:
        way = 1 if below(0.0) < chance else -1
        near, far = 0.0, way * 1.5 / math.sqrt(share * failures)
        while (below(far) - chance) * way < 0:
            if abs(far) > _FURTHEST_LOG_FACTOR:
                return -math.inf if way < 0 and chance < 0.5 else math.nan
            near, far = far, 1.6 * far
        return float(brentq(lambda value: below(value) - chance, near, far, xtol=1e-11))

    return crossing((1 - level) / 2), crossing((1 + level) / 2)
