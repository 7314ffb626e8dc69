"""The kinds of quantity, each as a function of the laws. Each is computed directly on its link scale."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcr.core.likelihood.rows import Window
from jaxcr.core.likelihood.windows import log_by_quadrature, log_failing, log_failing_of
from jaxcr.core.links import Link, correlation, loglog, positive, unit
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import ByCause, Scalar
from jaxcr.core.numerics.elementary import Time, log_sum, safe_log
from jaxcr.core.quantities.mean_lives import log_mean_life, log_restricted_mean


class Question(NamedTuple):
    """What a measure is asked. These are data, so that all quantities of one kind share their compiled code."""

    causes: ByCause  # true for those that it is about
    argument: Scalar  # a time or a share
    given: Scalar | None = None  # an age that the unit is known to have reached


class Range(NamedTuple):
    """The allowed range of a measure's argument."""

    rule: str
    holds: Callable[[Any], Any]  # of a number or an array
    is_time: bool = True


_TIME = Range("t must be a time of 0 or more", lambda t: t >= 0)
_POSITIVE_TIME = Range("t must be a positive, finite time", lambda t: (t > 0) & (t < math.inf))
_SHARE = Range("p must lie strictly between 0 and 1", lambda p: (p > 0) & (p < 1), is_time=False)


class Measure(NamedTuple):
    """A kind of quantity, such as survival or incidence, as a function of the laws."""

    value: Callable[[Lifetimes, Question], Scalar]
    link: Link  # the scale of that value, on which Wald limits are made
    integrates: Callable[[Model], bool] = lambda model: False  # whether it takes a quadrature, and so is slow
    competing: bool = False  # whether the causes that it is not about are still at work
    allowed: Range = _TIME


def _opening(life: Lifetimes, question: Question) -> Scalar:
    """-log S at the age that is given, or else at 0."""
    return 0.0 if question.given is None else life.level_at(question.given)


def _level_gained(life: Lifetimes, question: Question) -> Scalar:
    return life.level_at(question.argument) - _opening(life, question)


def _past(t: Scalar, given: Scalar) -> Scalar:
    """A time after `given`. An empty integral is not used, but its derivatives must still be numbers."""
    return jnp.where(t > given, t, 1.001 * given)


def _window(life: Lifetimes, question: Question) -> Window:
    """The window from the given age, or from 0, to the time that is asked about."""
    t, given, shift = question.argument, question.given, life.laws[0].shift
    if given is not None:
        t = _past(t, given)
    inside = Time.of(jnp.where((t > 0) & (t < jnp.inf), t, 1.0))
    # Any time that evaluates will do for a lower end that is not used.
    lower = inside.where(t < jnp.inf, Time.from_log(0 * inside.log if shift is None else shift))
    if given is not None:
        lower = Time.of(jnp.where(given > 0, given, 1.0)).where(given > 0, lower)
    return Window(
        among=list(question.causes),
        lower=lower,
        started=jnp.bool_(False) if given is None else given > 0,
        upper=inside.where(t < jnp.inf, Time.end(inside.value)),
    )


def _after_the_start(question: Question, log: Scalar) -> Scalar:
    return jnp.where(question.argument > (0 if question.given is None else question.given), log, -jnp.inf)


def _logit(log: Scalar) -> Scalar:
    return log - safe_log(-jnp.expm1(log))


def _failing(life: Lifetimes, question: Question) -> Scalar:
    level = _level_gained(life, question)
    return level + safe_log(-jnp.expm1(-level))


def _incidence(life: Lifetimes, question: Question) -> Scalar:
    if len(life.causes) == 1:
        return _failing(life, question)
    log_chance = log_failing_of(life, _window(life, question), _opening(life, question))
    return _after_the_start(question, _logit(log_chance))


def _share(life: Lifetimes, question: Question) -> Scalar:
    window, opening = _window(life, question), _opening(life, question)
    return _logit(log_failing_of(life, window, opening) - log_failing(life, opening, window.upper, window.lower))


def _time_lost(life: Lifetimes, question: Question) -> Scalar:
    window = _window(life, question)
    log_share_lost = log_by_quadrature(life, window, tapered=True) + _opening(life, question)
    return _after_the_start(question, window.upper.log + log_share_lost)


def _survival(life: Lifetimes, question: Question) -> Scalar:
    return -safe_log(_level_gained(life, question))


def _hazard(life: Lifetimes, question: Question) -> Scalar:
    return log_sum(life.log_hazards(Time.of(question.argument)))


def _quantile(life: Lifetimes, question: Question) -> Scalar:
    level = -jnp.log1p(-question.argument)
    if question.given is not None:
        level = level + life.level_at(question.given)
    return life.log_time_at(jnp.log(level))


def _mean_life(life: Lifetimes, question: Question) -> Scalar:
    return log_mean_life(life, question.given)


def _restricted_mean(life: Lifetimes, question: Question) -> Scalar:
    _, t, given = question
    if given is None:
        return log_restricted_mean(life, t, None)
    return jnp.where(t > given, log_restricted_mean(life, _past(t, given), given), jnp.log(t))


def _kendall_tau(life: Lifetimes, question: Question) -> Scalar:
    return jnp.zeros((), life.dtype) if life.copula is None else jnp.arctanh(life.copula.tau(life.theta))


def _unless_proportional(model: Model) -> bool:
    return len(model.causes) > 1 and not model.proportional


def _always(model: Model) -> bool:
    return True


INCIDENCE = Measure(_incidence, unit, _unless_proportional, competing=True)
FAILING = Measure(_failing, unit)  # from any of the causes at work: 1 - survival
SHARE = Measure(_share, unit, _unless_proportional, competing=True)
TIME_LOST = Measure(_time_lost, positive, _always, competing=True, allowed=_POSITIVE_TIME)
SURVIVAL = Measure(_survival, loglog)
HAZARD = Measure(_hazard, positive, allowed=_POSITIVE_TIME)
QUANTILE = Measure(_quantile, positive, allowed=_SHARE)
MEAN_LIFE = Measure(_mean_life, positive, _always)
KENDALL_TAU = Measure(_kendall_tau, correlation)
RESTRICTED_MEAN = Measure(_restricted_mean, positive, _always, allowed=_POSITIVE_TIME)
