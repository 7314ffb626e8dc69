"""The cumulative hazard of a family that is given by its hazard alone.

A derivative of H is the integral of that derivative of the hazard. So autodiff never enters the quadrature's loops, and
the work grows only with the family's own parameters, however many the model has.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxcr.core.families.record import Curve, Params
from jaxcr.core.numerics import fast, peaks, quadrature, sharding
from jaxcr.core.numerics.arrays import Array, Scalar
from jaxcr.core.numerics.elementary import Time, reach, total
from jaxcr.core.numerics.panels import Panels, Survey, by_one_panel, survey_to_the_ends
from jaxcr.core.numerics.quadrature import Rule, Span

_LEAST_PANELS, _MOST_PANELS = 4, 128  # each jump takes about 30, and a smooth hazard few more than the least
NODES = 280  # array elements that the integral up to one time takes
_LEAST_CHAINED = 16  # with fewer times than this, the gaps are too long for chaining to save anything

# A function of the parameters and of log times, and then some of its derivatives, on a new first axis.
Stack = Callable[[Params, Array], Array]
# The same for integrals, which also take the `peaks.scan` of the law, or a row of it for each time.
Integrals = Callable[[Params, Array, Array], Array]
RuleUpTo = Callable[[Params, Scalar, Array], Rule]  # a log time, and the scan


def cumulative_of(hazard: Curve, log_hazard: Curve) -> Curve:
    """H from h. Panels are chosen from log h, which neither overflows nor underflows if the user gave it."""

    def log_slope(params: Params, log_times: Array) -> Array:
        return log_times + log_hazard(Time.from_log(log_times), params)

    def slope(params: Params, log_times: Array) -> Array:
        time = Time.from_log(log_times)
        return (time.value * hazard(time, params))[None]

    @jax.jit
    def rule_up_to(params: Params, log_time: Scalar, scanned: Array) -> Rule:
        def survey(params: Params, panels: Panels) -> Survey:
            seen = survey_to_the_ends(functools.partial(log_slope, params), panels)
            return Survey(seen.logs, jnp.fmax(seen.log_error_bound, peaks.log_unseen(scanned, panels)))

        span = Span(jnp.minimum(-reach(log_time.dtype), log_time - 1), log_time, log_time)
        return quadrature.rule_for(survey, params, span, _MOST_PANELS, _LEAST_PANELS)

    def by_plain_autodiff(params: Params, log_time: Scalar, scanned: Array) -> Scalar:
        rule = rule_up_to(params, log_time, scanned)
        return jnp.exp(quadrature.log_integral(lambda params, panels: log_slope(params, panels.nodes), params, rule))

    levels = _integral_of(slope, rule_up_to)

    @jax.jit
    def cumulative(time: Time, params: Params) -> Array:
        shape = jnp.broadcast_shapes(time.log.shape, *map(jnp.shape, params.values()))
        log_times = jnp.broadcast_to(jnp.minimum(time.log, reach(time.log.dtype)), shape).ravel()
        flat = {name: jnp.broadcast_to(x, shape).ravel() if jnp.ndim(x) else x for name, x in params.items()}
        scanned = _scans(log_slope, params, shape, log_times.dtype)
        if _closes_over_a_tracer(slope, flat, log_times):  # only plain autodiff can follow a closed-over tracer
            return _time_by_time(by_plain_autodiff, flat, log_times, scanned).reshape(shape)
        return levels(flat, log_times, scanned).reshape(shape)

    return cumulative


def _scans(log_slope: Stack, params: Params, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """One scan for peaks if all the times share a law, and otherwise a row for each time. No law is scanned twice."""

    def scan(params: Params) -> Array:
        return lax.stop_gradient(peaks.scan(functools.partial(log_slope, params), dtype))

    params = lax.stop_gradient(params)
    laws = jnp.broadcast_shapes(*map(jnp.shape, params.values()))
    if laws == ():
        return scan(params)
    by_law = lax.map(scan, {name: jnp.broadcast_to(value, laws).ravel() for name, value in params.items()})
    blocks = by_law.shape[-1]
    return jnp.broadcast_to(by_law.reshape(*laws, blocks), (*shape, blocks)).reshape(-1, blocks)


def _closes_over_a_tracer(slope: Stack, params: Params, log_times: Array) -> bool:
    return any(isinstance(each, jax.core.Tracer) for each in jax.make_jaxpr(slope)(params, log_times).consts)


def _time_by_time(function: Integrals, params: Params, log_times: Array, scanned: Array) -> Array:
    by_time = {name: jnp.broadcast_to(value, log_times.shape) for name, value in params.items()}
    return jax.vmap(function, (0, 0, 0 if scanned.ndim > 1 else None), out_axes=-1)(by_time, log_times, scanned)


def _integral_of(slopes: Stack, rule_up_to: RuleUpTo) -> Integrals:
    """The integrals from time zero to some log times, differentiable to any order and in either mode."""

    def from_zero(params: Params, log_time: Scalar, scanned: Array) -> Array:
        return rule_up_to(params, log_time, scanned).integrals(functools.partial(slopes, params))

    @jax.custom_jvp
    @jax.jit
    def integrals(params: Params, log_times: Array, scanned: Array) -> Array:
        if len(log_times) < _LEAST_CHAINED or any(map(jnp.ndim, params.values())):
            return _time_by_time(from_zero, params, log_times, scanned)
        return _chained(functools.partial(slopes, params), lambda end: from_zero(params, end, scanned), log_times)

    @functools.cache
    def one_order_higher(names: tuple[str, ...]) -> Integrals:
        return _integral_of(_with_partials(slopes, names), rule_up_to) if names else integrals

    def derivative(point: tuple[Params, Array, Array], change: tuple[Params, Array, Array]) -> tuple[Array, Array]:
        by_params, by_time, _ = change
        moves = {name: move for name, move in by_params.items() if not isinstance(move, SymbolicZero)}
        value, *partials = jnp.split(one_order_higher(tuple(moves))(*point), 1 + len(moves))
        pairs: list[tuple[Array, Array]] = list(zip(partials, moves.values(), strict=True))
        if not isinstance(by_time, SymbolicZero):
            pairs.append((slopes(*point[:2]), by_time))
        terms = [partial * jnp.broadcast_to(move, partial.shape) for partial, move in pairs]
        return value, total(terms or [jnp.zeros_like(value)])

    integrals.defjvp(derivative, symbolic_zeros=True)
    return integrals


def _with_partials(stack: Stack, names: tuple[str, ...]) -> Stack:
    """The stack, followed by its derivative in each of `names`."""

    @jax.jit
    def longer(params: Params, log_times: Array) -> Array:
        def along(direction: Array) -> tuple[Array, Array]:
            own = {name: params[name] for name in names}
            moves = {name: jnp.full_like(own[name], direction[place]) for place, name in enumerate(names)}
            return jax.jvp(lambda own: stack({**params, **own}, log_times), (own,), (moves,))

        value, partials = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(names), dtype=log_times.dtype))
        return jnp.concatenate([value, partials.reshape(-1, *log_times.shape)])

    return longer


def _chained(slopes: Callable[[Array], Array], from_zero: Callable[[Scalar], Array], log_times: Array) -> Array:
    """Integrate to many times of one law. In time order, each integral is the one before plus a short gap's.

    Where one panel does not resolve the gap, or could step over a peak in it, the chain starts afresh from zero.
    """
    order, rank = fast.order_and_rank(log_times)
    ends, place = log_times[order], jnp.arange(len(log_times), dtype=jnp.int32)
    starts = jnp.concatenate([ends[:1], ends[:-1]])
    gains, resolved = by_one_panel(slopes, starts, ends)
    afresh = (place == 0) | ~(resolved & (ends - starts <= peaks.WIDEST_PANEL))
    sums = fast.running_sum(jnp.where(afresh[:, None], 0.0, gains.T))

    def first_afresh(among: Array) -> Scalar:
        return jnp.min(jnp.where(afresh & among, place, len(place)))

    def restart(state: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        first, levels = state
        onwards = from_zero(ends[first])[None] + (sums - sums[first][None])
        return first_afresh(place > first), jnp.where(place[:, None] >= first, onwards, levels)

    _, levels = sharding.while_loop(lambda state: state[0] < len(place), restart, (first_afresh(place >= 0), sums))
    return levels[rank].T
