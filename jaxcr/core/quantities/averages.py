"""Means over units, and quantities of the units' mean curves.

Most quantities are linear in the curves, and are then the mean of the units' own values. A hazard, or anything given
survival to an age, is a mean over the units that are still alive. A quantile is a root of the mean survival curve.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcr.core.data.record import Columns
from jaxcr.core.links import Link, loglog, unit
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics.arrays import ByRow, Scalar, Tree, pick
from jaxcr.core.numerics.elementary import LOG_ZERO, Time, safe_log
from jaxcr.core.numerics.roots import find_root
from jaxcr.core.quantities.measures import HAZARD, QUANTILE, Measure, Question

_UNITS_AT_ONCE = 64  # few enough for their derivatives to fit in memory
_HIGHEST_LEVEL = -LOG_ZERO  # stands for an infinite cumulative hazard


class Population(NamedTuple):
    """Units, with a row of `columns` for each, and weights that add up to 1."""

    laws: Callable[[Columns], Lifetimes]
    columns: Columns
    weights: ByRow

    def each(self, function: Callable[[Lifetimes], Tree]) -> Tree:
        return lax.map(lambda columns: function(self.laws(columns)), self.columns, batch_size=_UNITS_AT_ONCE)


def mean_of_units(units: Population, measure: Measure, question: Question) -> Scalar:
    """The mean of the units' own values, on the link scale."""
    values = units.each(lambda life: measure.value(life, question))
    return _mean(measure.link, values, jnp.log(units.weights))


def of_mean_curves(units: Population, measure: Measure, question: Question) -> Scalar:
    """The measure for a unit that is drawn at random, on the link scale."""
    if measure == QUANTILE:
        return _quantile(units, question)
    age = question.argument if measure == HAZARD else question.given
    if age is None:
        return mean_of_units(units, measure, question)
    values, levels = units.each(lambda life: (measure.value(life, question), life.level_at(age)))
    log_shares = jax.nn.log_softmax(jnp.log(units.weights) - _capped(levels))
    # A unit that cannot have reached that age may have no value of its own there.
    gone = (jnp.exp(log_shares) == 0) & (values != jnp.inf)
    return _mean(measure.link, jnp.where(gone, 0.0, values), jnp.where(gone, LOG_ZERO, log_shares))


def _mean(link: Link, values: ByRow, log_shares: ByRow) -> Scalar:
    """The weighted mean, from link scale to link scale, keeping the digits of a chance close to 0 or 1."""
    if link == loglog:
        return -safe_log(_mean_level(jnp.exp(-values), log_shares))
    if link == unit:
        failing = jax.nn.logsumexp(log_shares + jax.nn.log_sigmoid(values))
        return failing - jax.nn.logsumexp(log_shares + jax.nn.log_sigmoid(-values))
    return jax.nn.logsumexp(log_shares + values)  # every other measure of a unit is on the log scale


def _mean_level(levels: ByRow, log_shares: ByRow) -> Scalar:
    """Minus the log of the mean survival, from each unit's -log S."""
    levels = _capped(levels)
    failed = jnp.sum(jnp.exp(log_shares) * -jnp.expm1(-levels))
    early = failed < 0.5
    level = jnp.where(early, -jnp.log1p(-jnp.where(early, failed, 0.0)), -jax.nn.logsumexp(log_shares - levels))
    return jnp.where(level >= _HIGHEST_LEVEL, jnp.inf, level)


def _capped(levels: ByRow) -> ByRow:
    return jnp.where(levels > _HIGHEST_LEVEL, _HIGHEST_LEVEL, levels)


def _quantile(units: Population, question: Question) -> Scalar:
    log_shares, given = jnp.log(units.weights), question.given
    wanted = -jnp.log1p(-question.argument)
    if given is not None:
        wanted += _mean_level(units.each(lambda life: life.level_at(given)), log_shares)

    def gap(log_time: Scalar) -> Scalar:
        levels = units.each(lambda life: life.cumulative(Time.from_log(log_time)))
        return safe_log(_mean_level(levels, log_shares)) - jnp.log(wanted)

    shift = units.laws(pick(units.columns, 0)).laws[0].shift
    return find_root(gap, jnp.zeros_like(wanted) if shift is None else lax.stop_gradient(shift))
