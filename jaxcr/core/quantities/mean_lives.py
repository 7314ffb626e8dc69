"""Areas under the survival curve. With a `given` age, each is the mean age for a unit that has reached it."""

import jax.numpy as jnp
from jax import lax

from jaxcr.core.families.generators import has_threshold
from jaxcr.core.likelihood.ends import UNSEEN
from jaxcr.core.likelihood.windows import PanelCurves, level_on, log_integral
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics.arrays import Array, Scalar
from jaxcr.core.numerics.elementary import LOG_ZERO, Time, log_sum, reach, safe_log
from jaxcr.core.numerics.panels import Panels, Survey
from jaxcr.core.numerics.quadrature import Span


def log_restricted_mean(life: Lifetimes, until: Scalar, given: Scalar | None) -> Scalar:
    return _from_age(life, _log_area(life, _span(life, given, jnp.log(until))), given)


def log_mean_life(life: Lifetimes, given: Scalar | None) -> Scalar:
    """Infinite where the tail is too heavy to have a mean."""
    far = jnp.asarray(reach(life.dtype), life.dtype)
    span = _span(life, given, far)
    # Past the last node a tail that still counts is a power law, whose integral is known.
    heavy = far - lax.stop_gradient(life).cumulative(Time.from_log(far)) > span.centre - UNSEEN - 5
    time = Time.from_log(jnp.where(heavy, far, span.centre))
    excess = jnp.exp(time.log + log_sum(life.log_hazards(time))) - 1
    tail = time.log - life.cumulative(time) - jnp.log(jnp.where(heavy & (excess > 0), excess, 1.0))
    area = log_sum([_log_area(life, span), jnp.where(heavy, tail, LOG_ZERO)])
    return jnp.where(heavy & ~(excess > 0), jnp.inf, _from_age(life, area, given))


def _span(life: Lifetimes, given: Scalar | None, high: Scalar) -> Span:
    """The span of log time to integrate over, centred where the cumulative hazard has grown by 1."""
    still, low = lax.stop_gradient(life), jnp.asarray(-reach(life.dtype), life.dtype)
    level = jnp.ones_like(low)
    if given is not None:
        low, level = jnp.maximum(safe_log(given), low), level + still.level_at(given)
    return Span(low, jnp.clip(still.log_time_at(jnp.log(level)), low, high), high)


def _log_area(life: Lifetimes, span: Span) -> Scalar:
    def log_integrand(life: Lifetimes, panels: Panels) -> Array:
        return panels.nodes - level_on(life, panels)

    def survey(life: Lifetimes, panels: Panels) -> Survey:
        curves = PanelCurves.on(life, panels).all_causes
        before, after = curves.opening, curves.closing
        most = jnp.log(jnp.fmin(after - before, 1.0)) + panels.right - before  # how much S can vary, times the width
        if any(map(has_threshold, life.families)):  # the panels just after one are far narrower than their times
            most += jnp.log(jnp.minimum(panels.right - panels.left, 1.0))
        return Survey(panels.nodes - curves.level, curves.log_miss(panels) + most)

    return log_integral(log_integrand, life, span, survey)


def _from_age(life: Lifetimes, log_area: Scalar, given: Scalar | None) -> Scalar:
    return log_area if given is None else log_sum([safe_log(given), log_area + life.level_at(given)])
