"""The decorator that makes a family from a user's formula."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcr.core.families import integrated
from jaxcr.core.families.record import Curve, Family, Formula, Params, time_power
from jaxcr.core.links import Link, positive, real
from jaxcr.core.numerics import fast, sharding
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import Time, reach, safe_log


class Declaration(NamedTuple):
    """A user's own words, from which the family can be made again in another process."""

    function: Formula
    options: dict[str, Any]  # the keywords of `family`

    def declare(self) -> Family:
        return family(**self.options)(self.function)


def family(
    *,
    given: str = "cumulative_hazard",
    log_hazard: Formula | None = None,
    inverse: Formula | None = None,
    start: Mapping[str, float] | Callable[[Array, Array], Params] | None = None,
    proportional: str | None = None,
    units: Mapping[str, float] | None = None,
    **links: Link,
) -> Callable[[Formula], Family]:
    """Turn a cumulative hazard H(t, **parameters), written in JAX, into a family.

    >>> import jax.numpy as jnp, jaxcr as cr
    >>> @cr.family(beta=cr.positive, rate=cr.positive)
    ... def chen(t, beta, rate):
    ...     return rate * jnp.expm1(t**beta)

    Each parameter is named with its range: `positive`, `real` or `unit`. The rest is optional.

    given: "hazard" if the function is the hazard; it is then integrated.
    log_hazard: log h(t, **parameters), which is quicker than differentiating H.
    inverse: the t at which H takes a value, as inverse(H, **parameters).
    start: starting values, or a function of (a typical time, a crude constant hazard) giving them.
    proportional: the parameter that only multiplies H, as itself or raised to a power. Causes that
        share the others are then fitted and simulated on the tuned path.
    units: the power of time that parameters carry, such as {"scale": 1} or {"rate": -1}, when a
        change of unit alters nothing else. The solver can then centre times and covariates.
    """
    options: dict[str, Any] = {"given": given, "log_hazard": log_hazard, "inverse": inverse, "start": start}
    options |= {"proportional": proportional, "units": units, **links}
    _check_options(given, proportional, units or {}, links)

    def declare(function: Formula) -> Family:
        name = getattr(function, "__name__", "family")
        try:
            inspect.signature(function).bind(0.0, **links)
        except TypeError as error:
            raise ValueError(f"{name} must take the time and then {', '.join(links)}: {error}") from None
        cumulative, log_rate = _curves(function, given, log_hazard)
        return Family(
            name=name,
            links=links,
            cumulative=cumulative,
            log_hazard=log_rate,
            formula=f"{'h' if given == 'hazard' else 'H'}(t) = {name}(t, {', '.join(links)})",
            inverse=inverse and (lambda log, params: jnp.log(inverse(jnp.exp(log), **params))),
            start=_users_start(start, links) if start is not None else None,
            proportional=proportional,
            power=lambda params: _elasticity(cumulative, params, proportional or ""),
            units={key: time_power(links[key], power) for key, power in (units or {}).items()},
            entangled=tuple(key for key in units or () if links[key] == real),
            nodes=integrated.NODES if given == "hazard" else 1,
            declaration=Declaration(function, options),
        )

    return declare


def _curves(function: Formula, given: str, log_hazard: Formula | None) -> tuple[Curve, Curve]:
    """H and log h, one of which follows from the other. Under `jit`, each is traced once for all the causes."""

    @jax.jit
    def stated(time: Time, params: Params) -> Array:
        return _applied(function, time, params)

    @jax.jit
    def log_rate(time: Time, params: Params) -> Array:
        if log_hazard is not None:
            return _applied(log_hazard, time, params)
        if given == "hazard":
            return safe_log(stated(time, params))
        _, slope = jax.jvp(lambda t: stated(Time(t, t), params), (time.value,), (jnp.ones_like(time.value),))
        return safe_log(slope)

    def rate(time: Time, params: Params) -> Array:
        return jnp.maximum(stated(time, params), 0.0) if log_hazard is None else jnp.exp(log_rate(time, params))

    return integrated.cumulative_of(rate, log_rate) if given == "hazard" else stated, log_rate


def _applied(function: Formula, time: Time, params: Params) -> Array:
    def call(t: Array, params: Params) -> Array:
        return function(t, **params) + jnp.zeros_like(t)

    return fast.with_plain_powers(call)(time.value, dict(params))


def _check_options(given: str, proportional: str | None, units: Mapping[str, float], links: Mapping[str, Link]) -> None:
    if given not in ("cumulative_hazard", "hazard"):
        raise ValueError(f"given must be 'cumulative_hazard' or 'hazard', not {given!r}")
    if not links or not all(isinstance(link, Link) for link in links.values()):
        raise ValueError("name each parameter with its range: cr.positive, cr.real or cr.unit")
    if proportional is not None and links.get(proportional) != positive:
        raise ValueError(f"proportional must name a positive parameter, not {proportional!r}")
    for name in units:
        if links.get(name) not in (positive, real):
            raise ValueError(f"units must name positive or real parameters, not {name!r}")


def _users_start(
    start: Mapping[str, float] | Callable[[Array, Array], Params], links: Mapping[str, Link]
) -> Callable[[Array, Array, Array], Params]:
    def free(log_time: Array, log_level: Array, slope: Array) -> Params:
        values = start(jnp.exp(log_time), jnp.exp(log_level - log_time)) if callable(start) else start
        if set(values) != set(links):
            raise ValueError(f"a family's start must give exactly {', '.join(links)}")
        return {name: link.free(jnp.asarray(values[name], log_time.dtype)) for name, link in links.items()}

    return free


def _elasticity(cumulative: Curve, params: Params, name: str) -> Array:
    """d log H / d log parameter, which a proportional family has the same everywhere."""
    one = jnp.ones_like(sum(params.values()))
    time = _moderate_time(cumulative, lax.stop_gradient({**params, name: one}), 0 * lax.stop_gradient(one))
    value, change = jax.jvp(lambda p: cumulative(time, {**params, name: p}), (one,), (one,))
    return change / value


def _moderate_time(cumulative: Curve, params: Params, zero: Array) -> Time:
    """A time at which H is far from 0 and from overflow: 1 if that serves, else one found by bisection."""

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_time, stride, _ = state
        level = cumulative(Time.from_log(log_time), params)
        move = jnp.where(level < 1e-6, stride, jnp.where(level < 1e6, 0.0, -stride))
        return log_time + move, stride / 2, jnp.any(move != 0)

    first: tuple[Array, Array, Array] = (zero, jnp.asarray(reach(zero.dtype) / 2, zero.dtype), jnp.bool_(True))
    return Time.from_log(sharding.while_loop(lambda state: state[2] & (state[1] > 1e-9), halve, first)[0])
