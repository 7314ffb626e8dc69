"""Models H_k = rate_k G(t) with G known: their sufficient statistics, and targets as functions of a rate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Data, Kinds, candidate_counts
from jaxcr.core.likelihood.rows import prepare
from jaxcr.core.model.coordinates import Coordinates, laws_at, reported
from jaxcr.core.model.specification import Model
from jaxcr.core.model.structure import Structure
from jaxcr.core.numerics.arrays import ByCause, Scalar, Vector
from jaxcr.core.solver.tuned import exposure
from jaxcr.engine.programs import Kernel
from jaxcr.engine.targets import values_at
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.estimands import Estimand

_ALL_FAIL = 30.0  # a final -log S that leaves too few survivors to matter
_SAME_VALUES = 1e-7  # of a target's range over the rates tried


def defective(model: Model, last_level: Scalar) -> bool:
    """Whether some units never fail, from -log S at an infinite time."""
    return not model.families[0].proper and bool(np.any(last_level < _ALL_FAIL))


def only_rates(model: Model, kinds: Kinds | None = None) -> bool:
    """Whether the counts and the time on test are sufficient statistics. The caller must rule out windows."""
    preserved = model.preserves(Structure.RATES, kinds and kinds._replace(bounded=False))
    return preserved and bool(model.rates) and len(model.rates) == len(model.names)


class Statistics(NamedTuple):
    """Sufficient statistics by sample. Rates are multiples of the family's H with its rate parameter at 1."""

    failures: np.ndarray
    known: np.ndarray  # samples by causes; a censored unit's eventual cause counts too
    log_rates: np.ndarray  # the estimates, samples by causes; for a cause with no failures, a stand-in
    power: float  # a rate is its parameter to this power
    limit_level: np.ndarray  # the fitted -log S at a given time
    defective: bool  # some units never fail
    expected: np.ndarray  # failures by cause at `log_rates`, given the time on test

    @property
    def shares(self) -> np.ndarray:
        return np.exp(self.log_rates - np.logaddexp.reduce(self.log_rates, axis=1, keepdims=True))


def statistics(fits: Fits, limit: float | None = None) -> Statistics:
    data = fits.data
    kernel = Kernel(_curve, fits.model, layout=fits.batch.layout_for(data.lower.shape[-1]), what="the fitted curve")
    curve = kernel(np.float64(limit or 1.0), data, fits.coordinates, fits.solved.solution.x)
    single = data.weight * (candidate_counts(data.candidates) == 1)
    if len(data.causes) == 1:
        single = single * (data.upper < np.inf)
    return Statistics(
        failures=np.sum(data.weight * (data.upper < np.inf), axis=1),
        known=np.einsum("sr,srk->sk", single, data.candidates),
        log_rates=curve.power[:, None] * curve.free,
        power=float(np.nanmedian(curve.power)),
        limit_level=curve.limit_level,
        defective=defective(fits.model, curve.last_level),
        expected=curve.expected,
    )


class _Curve(NamedTuple):
    power: Scalar
    free: Vector
    limit_level: Scalar
    last_level: Scalar
    expected: ByCause


def _curve(model: Model, limit: Scalar, data: Data, coordinates: Coordinates, x: Vector) -> _Curve:
    life, rows = laws_at(model, coordinates, x, {}), prepare(model, data, float)
    return _Curve(
        power=jnp.asarray(life.families[0].power(life.laws[0].params), life.dtype),
        free=reported(model, coordinates, x),
        limit_level=life.level_at(limit),
        last_level=life.level_at(jnp.inf),
        expected=jnp.stack([exposure(life.only([k]), rows) for k in range(len(model.causes))]),
    )


def scaled(fits: Fits, estimand: Estimand, power: float, log_factors: np.ndarray) -> np.ndarray:
    """The target on its link scale, with the fitted rates times exp(log_factors): (samples, points, causes)."""
    alive = log_factors > -np.inf
    x = fits.solved.solution.x[:, None, :] + np.where(np.isfinite(log_factors), log_factors, 0.0) / power
    values = values_at(fits.model, estimand.target, fits.coordinates, x, alive)
    return np.where(np.isnan(log_factors).any(axis=2), np.nan, values)


def driving_causes(fits: Fits, estimand: Estimand, stats: Statistics) -> np.ndarray | None:
    """Mark the causes (one, or all) whose summed rate determines the target monotonically. None if there are none."""
    causes = len(fits.model.causes)
    first, shares = fits.some(np.zeros(1, int)), stats.shares[0]
    ladder = np.linspace(-3, 3, 25)[:, None]
    others = np.random.default_rng(0).normal(size=(len(ladder), causes))
    for members in [*np.eye(causes, dtype=bool), np.ones(causes, bool)]:
        # Disturb the rates in a way that keeps the members' sum, and see whether the target notices.
        kept = np.log((shares * np.exp(others)) @ members / (shares @ members))[:, None]
        factors = np.stack([ladder * members, ladder * members + others - kept * members]).reshape(1, -1, causes)
        plain, disturbed = scaled(first, estimand, stats.power, factors).reshape(2, -1)
        change = np.diff(plain)
        monotone = np.all(change > 0) or np.all(change < 0)
        if monotone and np.allclose(plain, disturbed, rtol=0, atol=_SAME_VALUES * np.ptp(plain)):
            return members
    return None
