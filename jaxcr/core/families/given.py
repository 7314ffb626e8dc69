"""From whichever function a paper gives to the cumulative hazard and the log hazard."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.families import density, integrated
from jaxcr.core.families.record import Curve, Family, Formula, Params
from jaxcr.core.links import Link
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import LOG_ZERO, Time, float_type, safe_log, total
from jaxcr.core.numerics.roots import find_root
from jaxcr.core.printed import number, steps
from jaxcr.core.printed.functions import INCOMPLETE
from jaxcr.core.printed.walk import Node, evaluate
from jaxcr.core.printed.wide import Wide, log_of_zero

SYMBOLS = {"cumulative_hazard": "H", "cdf": "F", "survival": "S", "density": "f", "hazard": "h", "quantile": "Q"}
_INCOMPLETE_NODES = 32  # the cost, in array elements, of an incomplete function

Support = tuple[float, float]
Curves = Callable[[Time, Params], Any]  # one curve, or a tuple of them
Fields = dict[str, Any]  # of a `Family`


def from_formula(
    name: str,
    function: Formula,
    given: str,
    links: Mapping[str, Link],
    support: Support = (0.0, np.inf),
    log_hazard: Formula | None = None,
) -> Family:
    """Make a family from one function. Under `jit`, each curve is traced once for all the causes."""

    def formula(t: Array, params: Params) -> Array:
        return function(t, **{key: params[key] for key in links})

    stated = log_hazard and _curve(lambda time, p: _value(evaluate(lambda t, p: log_hazard(t, **p), time, p)))
    if given == "hazard":
        fields = _by_hazard(formula, stated, support)
    elif given == "density":
        fields = _by_density(formula, support)
    else:
        fields = _by_quantile(formula) if given == "quantile" else _by_closed_form(formula, given, support)
    if "both" in fields:
        both = _within(support, fields["both"], (0.0, LOG_ZERO), (np.inf, LOG_ZERO))
        fields = {"cumulative": _one_of(both, 0), "log_hazard": _one_of(both, 1), **fields}
        fields["both"] = None if stated else both
    fields["cumulative"] = _within(support, fields["cumulative"], 0.0, np.inf)
    fields["log_hazard"] = _within(support, stated or fields["log_hazard"], LOG_ZERO, LOG_ZERO)
    ends = [end for end in support if 0 < end < np.inf]
    made = Family(name, links, formula="", support=support, kinks=lambda params: list(ends), **fields)
    return dataclasses.replace(made, nodes=made.nodes * _nodes(formula, links))


def _nodes(formula: Callable[[Array, Params], Array], links: Mapping[str, Link]) -> int:
    with contextlib.suppress(Exception):  # a formula that cannot be traced is explained when it is first used
        traced = jax.make_jaxpr(formula)(np.ones(2, np.float32), dict.fromkeys(links, np.float32(1)))
        return _INCOMPLETE_NODES if steps.names_in(traced.jaxpr).intersection(INCOMPLETE) else 1
    return 1


def _one_of(curves: Curves, place: int) -> Curve:
    return lambda time, params: curves(time, params)[place]


def _curve(function: Curves) -> Curves:
    """Make a curve accept times and parameters of any shapes that broadcast."""

    @jax.jit
    def curve(time: Time, params: Params) -> Any:
        dtype = float_type(time, params)
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((time, params))))

        def spread(x: Array) -> Array:
            return jnp.broadcast_to(jnp.asarray(x, dtype), shape)

        time = Time(spread(time.value), spread(time.log)).within_reach
        params = {name: spread(x) if jnp.ndim(x) else jnp.asarray(x, dtype) for name, x in params.items()}
        return jax.tree.map(spread, steps.pruned(function)(time, params))

    return curve


def _within(support: Support, curves: Curves, before: Any, after: Any) -> Curves:
    """The curves, with these values outside the support. An infinite one becomes a finite H that no unit survives."""
    low, high = support
    if support == (0.0, np.inf):
        return curves

    def bounded(time: Time, params: Params) -> Any:
        early, late = time.value <= low, time.value >= high
        middle = (low + high) / 2 if high < np.inf else 2 * low

        def chosen(inside: Array, before: float, after: float) -> Array:
            return jnp.where(early, before, jnp.where(late, min(after, -log_of_zero(inside)), inside))

        inside = Time(middle, math.log(middle)).where(early | late, time)
        return jax.tree.map(chosen, curves(inside, params), before, after)

    return bounded


def _value(node: Node) -> Array:
    return node.marked(node.held.whole.value)


def _level(node: Node) -> Array:
    """H, with a tiny negative value set to 0: where F is a difference, rounding can give one near the start."""
    value = _value(node)
    return jnp.where((value < 0) & (value > -16 * jnp.finfo(jnp.result_type(value)).eps), 0.0, value)


def _log(wide: Wide) -> Array:
    """The log of a `Wide`, with `LOG_ZERO` where it is not positive, as in `safe_log`."""
    log = wide.log
    return jnp.where((wide.factor <= 0) | (log < LOG_ZERO), LOG_ZERO, log)


def _log_curve(formula: Callable[[Array, Params], Array]) -> Curve:
    def log(time: Time, params: Params) -> Array:
        node = evaluate(formula, time, params)
        return node.marked(_log(node.held.whole))

    return _curve(log)


def _by_closed_form(formula: Callable[[Array, Params], Array], given: str, support: Support) -> Fields:
    def level(time: Time, params: Params) -> Node:
        if given == "cumulative_hazard":
            return evaluate(formula, time, params)
        alive = evaluate(formula if given == "survival" else lambda t, p: 1 - formula(t, p), time, params)
        negative = alive.held.whole.value < -1e3 * jnp.finfo(time.log.dtype).eps  # by more than rounding
        undefined = negative if alive.undefined is None else negative | alive.undefined
        return Node(-number.log(alive.held), True, undefined)

    def changing(time: Time, params: Params) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The part of H that changes with time. Where H levels off, that keeps the hazard from underflowing."""
        node = level(time, params)
        rest, zero = node.held.parts[1], jnp.zeros_like(time.log)
        exponent = zero if rest.exponent is None else rest.exponent + zero
        return (rest.factor + zero, exponent), (_level(node), node.marked(zero))

    def both(time: Time, params: Params) -> tuple[Array, Array]:
        curve = steps.pruned(lambda time: changing(time, params))
        in_log_time = Time(time.value, jnp.ones_like(time.log))
        (factor, exponent), slopes, (value, marks) = jax.jvp(curve, (time,), (in_log_time,), has_aux=True)
        return value, _log(Wide(slopes[0] + factor * slopes[1], exponent - time.log)) + marks

    def cdf(t: Array, **params: Array) -> Array:
        low, high = support
        inside = t if support == (0.0, np.inf) else jnp.where((t > low) & (t < high), t, min(low + 1, (low + high) / 2))
        value = formula(inside, params)
        value = value if given == "cdf" else 1 - (value if given == "survival" else jnp.exp(-value))
        return value if inside is t else jnp.where(t <= low, 0.0, jnp.where(t >= high, 1.0, value))

    return {"cumulative": _curve(lambda *at: _level(level(*at))), "both": _curve(both), "cdf": cdf}


def _by_hazard(formula: Callable[[Array, Params], Array], stated: Curve | None, support: Support) -> Fields:
    log_hazard = _within(support, stated or _log_curve(formula), LOG_ZERO, LOG_ZERO)
    plain = _within(support, _curve(lambda time, params: _value(evaluate(formula, time, params))), 0.0, 0.0)

    def hazard(time: Time, params: Params) -> Array:
        return jnp.maximum(plain(time, params), 0.0) if stated is None else jnp.exp(log_hazard(time, params))

    cumulative = integrated.cumulative_of(hazard, log_hazard)
    return {"cumulative": cumulative, "log_hazard": log_hazard, "integrated": True, "nodes": integrated.NODES}


def _by_density(formula: Callable[[Array, Params], Array], support: Support) -> Fields:
    """Integrate the density over odds u, which run from 0 to infinity across the support. Its ends may be singular."""
    low, high = support

    def of_odds(u: Array, params: Params) -> Array:
        if high == np.inf:
            return formula(low + u if low else u, params)
        return formula(low + (high - low) * (u / (1 + u)), params) * (high - low) / (1 + u) ** 2

    def odds(time: Time) -> tuple[Time, Array]:
        """The odds at a time, and the log of their derivative in time."""
        if high == np.inf:
            return Time.of(time.value - low) if low else time, 0.0
        left = high - time.value
        return Time.of((time.value - low) / left), math.log(high - low) - 2 * jnp.log(left)

    tails = density.tails_of(_log_curve(of_odds))

    def both(time: Time, params: Params) -> tuple[Array, Array]:
        u, log_slope = odds(time)
        found = tails(u, params)
        return found.cumulative, found.log_hazard + log_slope

    return {
        "both": both,
        "log_density": _within(support, _log_curve(formula), LOG_ZERO, LOG_ZERO),
        "mass": _within(support, lambda time, params: tails(odds(time)[0], params).mass, 1.0, 1.0),
        "integrated": True,
        "nodes": 2 * integrated.NODES,
        "proper": True,
    }


def _by_quantile(formula: Callable[[Array, Params], Array]) -> Fields:
    log_quantile = _log_curve(lambda level, params: formula(1 - jnp.exp(-level), params))

    def inverse(log_level: Array, params: Params) -> Array:
        return log_quantile(Time.from_log(log_level), params)

    @jax.jit
    def both(time: Time, params: Params) -> tuple[Array, Array]:
        guess = jnp.zeros(jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((time, params)))), time.log.dtype)
        root = find_root(lambda log_level: inverse(log_level, params) - time.log, guess)
        root = jnp.where(jnp.isnan(total([time.log, *params.values()])), jnp.nan, root)
        outside = jnp.isinf(root)
        log_level = jnp.where(outside, 0.0, root)
        reached, slope = jax.jvp(lambda x: inverse(x, params), (log_level,), (jnp.ones_like(log_level),))
        # A function such as ndtri turns infinite once the chance rounds to 1. That is no share that never fails.
        eps = float(jnp.finfo(root.dtype).eps)
        outside |= (log_level > math.log(-math.log(4 * eps))) & ~(jnp.abs(reached - time.log) < eps**0.25)
        level = jnp.where(outside, jnp.where(root > 0, -log_of_zero(root), 0.0), jnp.exp(log_level))
        return level, jnp.where(outside | (slope <= 0), LOG_ZERO, log_level - time.log - safe_log(slope))

    return {"both": both, "inverse": inverse, "inverted": True}
