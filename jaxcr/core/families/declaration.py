"""The decorator that makes a family from a user's formula."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.families.given import SYMBOLS, from_formula
from jaxcr.core.families.record import Curve, Family, Formula, Params, time_power
from jaxcr.core.links import Link, positive, real
from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import Time, reach


class Declaration(NamedTuple):
    """A user's function and options, from which the family can be made again in another process."""

    function: Formula
    options: dict[str, Any]  # the keywords of `family`

    @property
    def functions(self) -> list[Formula]:
        return [self.function]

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
    support: tuple[float, float] | Link | None = None,
    **links: Link,
) -> Callable[[Formula], Family]:
    """Turn a function of the time and the parameters, written in JAX, into a family.

    Type the formula as it is printed: it is evaluated so that neither tail cancels or underflows.

    >>> import jax.numpy as jnp, jaxcr as cr
    >>> @cr.family(given="cdf", power=cr.positive, rate=cr.positive)
    ... def generalised_exponential(t, power, rate):
    ...     return (1 - jnp.exp(-rate * t)) ** power

    Name each parameter with its range: `positive`, `real`, `unit` or `between(low, high)`. The other keywords are
    optional.

    given: what the function is: "cumulative_hazard", "cdf", "survival", "density", "hazard", or "quantile", whose
        first argument is a chance. A density or a hazard is integrated, and a quantile function is inverted.
    support: the known range of the lifetimes, such as (0, 1). The function is not called outside it.
    log_hazard: log h(t, **parameters), which is quicker than differentiating H.
    inverse: the t at which H takes a value, as inverse(H, **parameters).
    start: starting values, or a function of (a typical time, a crude constant hazard) giving them.
    proportional: the parameter that only multiplies H, as itself or raised to a power. If the causes share the
        other parameters, this one then has a closed form, which makes fits and simulations quicker.
    units: the power of time that parameters carry, such as {"scale": 1} or {"rate": -1}, when a
        change of unit alters nothing else. The solver can then centre times and covariates.
    """
    if isinstance(support, Link):  # a parameter of that name
        links, support = {**links, "support": support}, None
    options: dict[str, Any] = {"given": given, "log_hazard": log_hazard, "inverse": inverse, "start": start}
    options |= {"proportional": proportional, "units": units, "support": support, **links}
    _check_options(given, proportional, units or {}, links)
    ends = _checked_support(support)

    def declare(function: Formula) -> Family:
        name = name_of(function, "a chance" if given == "quantile" else "the time", links)
        ordered = _in_order_of(function, links) if "support" in links else links
        argument = "p" if given == "quantile" else "t"
        stated = from_formula(name, function, given, ordered, ends, log_hazard)
        return dataclasses.replace(
            stated,
            formula=f"{SYMBOLS[given]}({argument}) = {name}({argument}, {', '.join(links)})",
            inverse=(lambda log, params: jnp.log(inverse(jnp.exp(log), **params))) if inverse else stated.inverse,
            inverted=stated.inverted and not inverse,
            start=_users_start(start, links) if start is not None else None,
            proportional=proportional,
            power=lambda params: _elasticity(stated.cumulative, params, proportional or ""),
            units={key: time_power(links[key], power) for key, power in (units or {}).items()},
            entangled=tuple(key for key in units or () if links[key] == real),
            declaration=Declaration(function, options),
        )

    return declare


def _check_options(given: str, proportional: str | None, units: Mapping[str, float], links: Mapping[str, Link]) -> None:
    if given not in SYMBOLS:
        raise ValueError(f"given must be one of {', '.join(map(repr, SYMBOLS))}, not {given!r}")
    check_ranges(links)
    if proportional is not None and links.get(proportional) != positive:
        raise ValueError(f"proportional must name a positive parameter, not {proportional!r}")
    for name in units:
        if links.get(name) not in (positive, real):
            raise ValueError(f"units must name positive or real parameters, not {name!r}")


def check_ranges(links: Mapping[str, Link]) -> None:
    if not links or not all(isinstance(link, Link) for link in links.values()):
        raise ValueError("name each parameter with its range: cr.positive, cr.real, cr.unit or cr.between(low, high)")


def name_of(function: Formula, first: str, links: Mapping[str, Link]) -> str:
    """The function's name. Refuse a function that does not take these arguments."""
    name = getattr(function, "__name__", "family")
    try:
        inspect.signature(function).bind(0.0, **links)
    except TypeError as error:
        raise ValueError(f"{name} must take {first} and then {', '.join(links)}: {error}") from None
    return name


def _in_order_of(function: Formula, links: Mapping[str, Link]) -> dict[str, Link]:
    """The ranges in the function's own order. A parameter named `support` loses its place among the keywords."""
    return {name: links[name] for name in inspect.signature(function).parameters if name in links} | dict(links)


def _checked_support(support: Any) -> tuple[float, float]:
    try:
        low, high = (0.0, np.inf) if support is None else map(float, support)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high:
        raise ValueError(f"support must be the least and the greatest lifetime, as in (0, 1), not {support!r}")
    return low, high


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
    """d log H / d log parameter. In a proportional family this is the same at every time."""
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
