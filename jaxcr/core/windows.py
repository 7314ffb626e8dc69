"""Integrals of the joint law over a stretch of time, for likelihood rows and for quantities."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcr.core.lifetimes import Lifetimes
from jaxcr.core.numerics import quadrature
from jaxcr.core.numerics.elementary import LOG_ZERO, Time, log_sum, reach, safe_log, total

_PANELS = 32
NODES = _PANELS * quadrature.ORDER
_CERTAIN = 100.0  # an increase of -log S that leaves no survivor worth counting


def log_failing(life: Lifetimes, level: Array, upper: Time, safe: Time) -> Array:
    """log P(failure by `upper` | alive where -log S is `level`). `safe` is any time that evaluates."""
    # A far upper end may overflow, and must then stay out of the derivatives too.
    near = lax.stop_gradient(life).cumulative(lax.stop_gradient(upper)) - level < _CERTAIN
    gain = jnp.where(near, life.cumulative(upper.where(near, safe)) - level, _CERTAIN)
    early = gain < 1
    return safe_log(jnp.where(early, -jnp.expm1(-gain), 1 - jnp.exp(-gain)))


def log_failing_of(life: Lifetimes, among: Sequence[Array], lower: Time, started: Array, upper: Time) -> Array:
    """log P(failure from a cause `among` those marked, by `upper` | alive at `lower`), for each row.

    Where `started` is false the window opens at 0, and `lower` is just a time that evaluates.
    """
    if life.proportional:
        rates = life.log_rates()
        level = jnp.where(started, life.cumulative(lower), 0.0)
        return log_sum(rates, among) - log_sum(rates) + log_failing(life, level, upper, lower)
    axes = jax.tree.map(lambda leaf: 0 if leaf.ndim else None, life)
    return jax.vmap(_one_window, (axes, 0, 0, 0, 0))(life, list(among), lower, started, upper)


def _one_window(life: Lifetimes, among: list[Array], lower: Time, started: Array, upper: Time) -> Array:
    far = reach(life.dtype)
    level = jnp.where(started, life.cumulative(lower), 0.0)
    endless = upper.log > far
    low, high = jnp.where(started, lower.log, -far), jnp.where(endless, far, upper.log)
    centre = lax.stop_gradient(jnp.where(started | endless, lower.log, upper.log))

    def integrand(args: tuple[Lifetimes, Array], s: Array) -> Array:
        life, level = args
        time = Time.from_log(s)
        return s + log_sum(life.log_hazards(time), among) - (life.cumulative(time) - level)

    def doubt(args: tuple[Lifetimes, Array], rule: quadrature.Panels) -> Array:
        life, level = args
        before, after = (life.cumulatives(Time.from_log(end)) for end in (rule.left, rule.right))
        gain = total(jnp.where(member, b - a, 0.0) for member, a, b in zip(among, before, after, strict=True))
        return _log_miss(life, rule) + jnp.log(jnp.fmin(gain, 1.0)) - (total(before) - level)

    inside = quadrature.log_integral(integrand, (life, level), (low, centre, high), _PANELS, doubt)
    outside = _beyond_reach(life, among, level, lower, ~started, endless, inside)
    return log_sum([inside, *outside])


def _beyond_reach(
    life: Lifetimes, among: list[Array], level: Array, safe: Time, early: Array, late: Array, inside: Array
) -> list[Array]:
    """The two ends that the nodes cannot reach. They count only for tiny shapes and very heavy tails."""
    far = jnp.asarray(reach(life.dtype), life.dtype)
    first, last, still = Time.from_log(-far), Time.from_log(far), lax.stop_gradient(life)

    def share(life: Lifetimes, time: Time) -> Array:
        pairs = zip(among, life.cumulatives(time), strict=True)
        return safe_log(total(jnp.where(member, value, 0.0) for member, value in pairs))

    early &= share(still, first) > inside - 35
    left = still.cumulative(last)
    late &= (level - left > inside - 35) & ~(still.cumulative(Time.end(far)) <= left)
    time = last.where(late, safe)
    logs = life.log_hazards(time)
    tail = log_sum(logs, among) - log_sum(logs) - (life.cumulative(time) - level)
    return [
        jnp.where(early, share(life, first.where(early, safe)), LOG_ZERO),
        jnp.where(late, tail, LOG_ZERO),
    ]


def _log_miss(life: Lifetimes, rule: quadrature.Panels) -> Array:
    """The log relative error of each panel on the all-cause density, whose integral is known."""
    before, after = (life.cumulative(Time.from_log(end)) for end in (rule.left, rule.right))
    time = Time.from_log(rule.nodes)
    logs = rule.nodes + log_sum(life.log_hazards(time)) - (life.cumulative(time) - before[:, None])
    exact = -jnp.expm1(-jnp.fmin(after - before, _CERTAIN))
    rounding = 64 * jnp.finfo(life.dtype).eps * (before + exact)
    miss = jnp.abs(jnp.exp(rule.log_integrals(logs)) - exact) - rounding
    return safe_log(jnp.where(miss > 0, jnp.minimum(miss / exact, 1.0), 0.0))


def log_mean_life(life: Lifetimes) -> Array:
    """The log of the integral of S, or inf where the tail is too heavy to have one."""
    far = jnp.asarray(reach(life.dtype), life.dtype)
    still = lax.stop_gradient(life)
    centre = jnp.clip(still.log_time_at(jnp.zeros_like(far)), -far, far)

    def doubt(life: Lifetimes, rule: quadrature.Panels) -> Array:
        before, after = (life.cumulative(Time.from_log(end)) for end in (rule.left, rule.right))
        return _log_miss(life, rule) + jnp.log(jnp.fmin(after - before, 1.0)) + rule.right - before

    inside = quadrature.log_integral(
        lambda life, s: s - life.cumulative(Time.from_log(s)), life, (-far, centre, far), _PANELS, doubt
    )
    # Past the last node a tail that still counts is a power law, whose integral is known.
    heavy = far - still.cumulative(Time.from_log(far)) > centre - 40
    time = Time.from_log(jnp.where(heavy, far, centre))
    excess = jnp.exp(time.log + log_sum(life.log_hazards(time))) - 1
    tail = time.log - life.cumulative(time) - jnp.log(jnp.where(heavy & (excess > 0), excess, 1.0))
    endless = heavy & ~(excess > 0)
    return jnp.where(endless, jnp.inf, log_sum([inside, jnp.where(heavy, tail, LOG_ZERO)]))
