"""Families with as many parameters as the user asks for: Royston and Parmar's splines, and piecewise hazards."""

import dataclasses
import functools
import itertools
import numbers
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np

from jaxcr.core.families.record import Family, Params, Recipe, log_of
from jaxcr.core.links import positive, real
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import Time, safe_log, total

_MOST_KNOTS, _MOST_BREAKS = 12, 60


def spline(inner: int | None = None, *, knots: Sequence[float] | None = None) -> Family:
    """Royston and Parmar's (2002) family: log H is a natural cubic spline in log t.

    Its parameters `gamma0`, `gamma1`, ... are those of flexsurv. With no inner knot it is the Weibull.

    inner: the number of inner knots. `fit` puts them at quantiles of each cause's log failure times, ties counted,
        and the outer two at the first and the last.
    knots: the times of all the knots, in place of `inner`. The pure functions and `study` need these.

    >>> import jaxcr as cr
    >>> cr.spline(1)
    Family(spline(1): gamma0, gamma1, gamma2)
    """
    if (inner is None) == (knots is None):
        raise ValueError("give spline either the number of inner knots, or knots=")
    if knots is not None:
        return _spline_at(_increasing("knots", knots, 2, _MOST_KNOTS + 2))
    if isinstance(inner, bool) or not isinstance(inner, numbers.Integral) or not 0 <= inner <= _MOST_KNOTS:
        raise ValueError(f"a spline has 0 to {_MOST_KNOTS} inner knots, not {inner!r}; give times as knots=")
    return _spline_without_knots(int(inner))


def _increasing(name: str, times: Sequence[float], least: int, most: int) -> tuple[float, ...]:
    values = np.atleast_1d(np.asarray(times, float))
    if values.ndim > 1 or not least <= len(values) <= most or not np.all(np.diff(values, prepend=0, append=np.inf) > 0):
        raise ValueError(f"{name} must be {least} to {most} positive, finite times in increasing order, not {times!r}")
    return tuple(values.tolist())


class _Basis(NamedTuple):
    """The spline's basis. Beyond the outer knots the spline is a straight line, and is evaluated as one."""

    knots: tuple[float, ...]  # in logs

    def derivative(self, order: int, x: Array, p: Params) -> Array:
        """The derivative of this order of log H at log time x, between the outer knots."""
        first, *inner, last = self.knots
        value = [p["gamma0"] + p["gamma1"] * x, p["gamma1"] + 0 * x, 0 * x][order]
        for j, knot in enumerate(inner, 2):
            degree, weight = 3 - order, (last - knot) / (last - first)
            power = jnp.maximum(x - knot, 0) ** degree - weight * (x - first) ** degree
            value = value + p[f"gamma{j}"] * (1, 3, 6)[order] * power
        return value

    def at(self, time: Time, p: Params) -> tuple[Array, Array]:
        """log H, and its slope in log t."""
        x = jnp.where(time.log < self.knots[0], self.knots[0], jnp.minimum(time.log, self.knots[-1]))
        slope = self.derivative(1, x, p)
        return self.derivative(0, x, p) + slope * (time.log - x), slope

    def least_slope(self, p: Params) -> Array:
        """The least slope of log H. Between two knots the slope is a parabola, so try the knots and the vertices."""
        zero = 0 * total(p.values())
        places = [zero + knot for knot in self.knots]
        for left, right in itertools.pairwise(self.knots):
            before, after = self.derivative(2, zero + left, p), self.derivative(2, zero + right, p)
            places.append(left + (right - left) * jnp.where((before < 0) & (after > 0), before / (before - after), 0.0))
        return functools.reduce(jnp.minimum, (self.derivative(1, x, p) for x in places))


@functools.lru_cache(maxsize=1024)
def _spline_at(knots: tuple[float, ...]) -> Family:
    basis, inner = _Basis(tuple(np.log(knots).tolist())), len(knots) - 2
    bends = [f"gamma{j + 2}" for j in range(inner)]

    def log_hazard(time: Time, p: Params) -> Array:
        log, slope = basis.at(time, p)
        return log + safe_log(slope) - time.log

    def start(time: Array, level: Array, slope: Array) -> Params:
        return {"gamma0": level - slope * time, "gamma1": slope, **dict.fromkeys(bends, 0 * level)}

    def weibull(values: dict) -> dict:
        return {"gamma0": (values["shape"], values["scale"]), "gamma1": values["shape"], **dict.fromkeys(bends, 0.0)}

    return Family(
        name=f"spline({inner})",
        links=dict.fromkeys(["gamma0", "gamma1", *bends], real),
        formula=f"log H(t) is a natural cubic spline in log t, with knots at {', '.join(f'{x:.5g}' for x in knots)}",
        cumulative=lambda time, p: jnp.exp(basis.at(time, p)[0]),
        log_hazard=log_hazard,
        start=start,
        steps=dict.fromkeys(bends, 10 / (basis.knots[-1] - basis.knots[0]) ** 3),
        least_slope=basis.least_slope,
        embeds={"weibull": weibull},
        advice={
            (name, way): "The spline has too many knots for the failures: use fewer."
            for name in bends
            for way in (-1, 1)
        },
        proper=True,
        one_maximum=True,
        recipe=Recipe("spline", (("knots", knots),)),
    )


@functools.cache
def _spline_without_knots(inner: int) -> Family:
    def unknown(*_: object) -> NoReturn:
        raise ValueError("this spline gets its knots from data: use the model of a fit, or cr.spline(knots=...)")

    def with_knots(times: np.ndarray, counts: np.ndarray) -> Family:
        order = np.argsort(times)
        logs, passed = np.log(times[order]), np.cumsum(counts[order])
        ranks = np.linspace(0, max(passed[-1] - 1, 0), inner + 2)
        below, above = (
            logs[np.minimum(np.searchsorted(passed, f(ranks), "right"), len(logs) - 1)] for f in (np.floor, np.ceil)
        )
        knots = np.exp(below + ranks % 1 * (above - below))
        if np.any(np.diff(knots) <= 0):
            raise ValueError(
                f"its failure times are too few or too tied for {inner + 2} knots: use fewer, or give knots="
            )
        return _spline_at(tuple(knots.tolist()))

    return dataclasses.replace(
        _spline_at(tuple(range(1, inner + 3))),
        formula="log H(t) is a natural cubic spline in log t",
        cumulative=unknown,
        log_hazard=unknown,
        adapt=with_knots,
        recipe=Recipe("spline", (("inner", inner),)),
    )


def piecewise(breaks: Sequence[float]) -> Family:
    """Constant hazards `rate1`, `rate2`, ... on pieces of time that are closed on the right.

    breaks: the times at which one piece ends and the next begins. Covariates need `effect="hazard"`.

    >>> import jaxcr as cr
    >>> float(cr.piecewise([2])(3.0, rate1=0.5, rate2=2.0))
    3.0
    """
    return _piecewise(_increasing("breaks", breaks, 1, _MOST_BREAKS))


@functools.lru_cache(maxsize=1024)
def _piecewise(breaks: tuple[float, ...]) -> Family:
    pieces = {f"rate{j}": ends for j, ends in enumerate(itertools.pairwise([0.0, *breaks, np.inf]), 1)}

    def cumulative(time: Time, p: Params) -> Array:
        return total(p[name] * (jnp.clip(time.value, start, end) - start) for name, (start, end) in pieces.items())

    def log_hazard(time: Time, p: Params) -> Array:
        log = log_of(p, "rate1") + jnp.zeros_like(time.value)
        for name, (start, _) in list(pieces.items())[1:]:
            log = jnp.where(time.value > start, log_of(p, name), log)
        return log

    return Family(
        name=f"piecewise({'/'.join(f'{each:.12g}' for each in breaks)})",
        links=dict.fromkeys(pieces, positive),
        formula="h(t) = "
        + ", ".join(f"{name} to {end:g}" if end < np.inf else f"then {name}" for name, (_, end) in pieces.items()),
        cumulative=cumulative,
        log_hazard=log_hazard,
        start=lambda time, level, slope: dict.fromkeys(pieces, level - time),
        breaks=breaks,
        embeds={"exponential": lambda values: dict.fromkeys(pieces, values["rate"])},
        advice={
            (name, -1): f"No failure of that cause lies between {start:g} and {end:g}: leave out a break."
            for name, (start, end) in pieces.items()
        },
        proper=True,
        finite_at_zero=True,
        one_maximum=True,
        recipe=Recipe("piecewise", (("breaks", breaks),)),
    )


MAKERS: dict[str, Callable[..., Family]] = {"spline": spline, "piecewise": piecewise}
