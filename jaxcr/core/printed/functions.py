"""Rules for a formula's other functions, keyed by JAX primitive, that stay accurate in the tails."""

import math
import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.beta import beta_smaller_tail
from jaxcr.core.numerics.elementary import Time
from jaxcr.core.numerics.special import gamma_smaller_tail, normal_hazards
from jaxcr.core.printed.number import NEAR, ONE, UNIT, ZERO, Anchor, Number, each, exp, log, power, vanishes
from jaxcr.core.printed.wide import Wide

_CENTRAL = 1e-4  # below this normal score, two terms of the series give even the third derivative
_HALF, _TWO = Number.literal(0.5), Number.literal(2.0)


def _chance(large: Array, log_small: Array) -> Number:
    """The chance exp(log_small) or, where `large` is true, 1 - exp(log_small)."""
    return Number.of_parts(ONE.where(large, ZERO), Wide(jnp.where(large, -1.0, 1.0), log_small))


def _normal_survival(z: Wide) -> Number:
    """The normal survival function. Its anchor is 0, 1 or, for forms such as 2 ndtr(z) - 1, a half."""
    value = z.bounded
    below, central = value < 0, jnp.abs(value) < _CENTRAL
    tail = Wide(jnp.where(below, -1.0, 1.0), -normal_hazards(jnp.where(below, -value, value))[0])
    centre = z * Wide(-(1 - jnp.where(central, value, 0.0) ** 2 / 6) / math.sqrt(2 * math.pi))
    anchor = Anchor(0.5).where(central, ONE.where(below, ZERO))
    return Number.of_parts(anchor, centre.where(central, tail))


def _erf(x: Number) -> Number:
    value = x.whole.bounded
    small, sign = jnp.abs(value) < NEAR, jnp.where(value < 0, -1.0, 1.0)
    slope = 2 / math.sqrt(math.pi)
    inner = Wide(slope) * x.whole.through(lambda x: lax.erf(x) / slope, small)
    outer = Wide(-2 * sign, -normal_hazards(math.sqrt(2) * sign * value)[0])
    return Number.of_parts(ZERO.where(small, Anchor(sign, None, frozenset([-1.0, 1.0]))), inner.where(small, outer))


def _incomplete_gamma(shape: Number, x: Number) -> Number:
    a, point = jnp.asarray(shape.whole.value), Time(jnp.asarray(x.whole.bounded), x.whole.log)
    point = Time(jnp.where(point.value < 0, 1.0, point.value), jnp.asarray(point.log))
    a = a.astype(jnp.result_type(a, point.value))
    tail = gamma_smaller_tail(a, Time(*jnp.broadcast_arrays(*point, a)[:2]))
    return _chance(tail.upper, a * point.log - point.value - lax.lgamma(a) + tail.log_ratio)


def _incomplete_beta(a: Number, b: Number, x: Number) -> Number:
    return _chance(*beta_smaller_tail(a.whole.value, b.whole.value, x.whole.log, (UNIT - x).whole.log))


def _wave(x: Number, height: Callable[[Array], Array], slope: Callable[[Array], Array]) -> Number:
    """A sine or a cosine, by the formula for a sum of angles."""
    anchor, rest = x.parts
    near = jnp.abs(rest.bounded) < NEAR
    level, tilt = each(height, anchor), each(slope, anchor)
    level, tilt = (ZERO.where(vanishes(part, anchor), part) for part in (level, tilt))
    half = (rest * Wide(0.5)).through(jnp.sin, near)
    change = Wide(tilt.value) * rest.through(jnp.sin, near) + Wide(-2 * level.value) * half * half
    return Number.of_parts(level.where(near, ZERO), change.where(near, Wide(height(x.whole.bounded))))


def _sin(x: Number) -> Number:
    return _wave(x, jnp.sin, jnp.cos)


def _cos(x: Number) -> Number:
    return _wave(x, jnp.cos, lambda angle: -jnp.sin(angle))


def _atan(x: Number) -> Number:
    """Near an anchor c, use atan c + atan((x - c) / (1 + c x)). For large x, use +-pi/2 - atan(1 / x)."""
    value = x.whole.bounded
    large = (jnp.abs(value) > 2) & ~x.near
    anchor, rest = x.parts[0].where(x.near, ZERO), x.parts[1].where(x.near, x.whole)
    turn = (Wide(-1.0) / x.whole.where(large, Wide(1.0))).where(large, rest / Wide(1 + anchor.value * value))
    angle = Anchor(jnp.sign(value) * math.pi / 2).where(large, each(jnp.arctan, anchor))
    return Number.of_parts(angle, turn.through(jnp.arctan, True))


def _asin(x: Number) -> Number:
    return _TWO * _atan(x / (UNIT + power((UNIT - x) * (UNIT + x), _HALF)))


def _tanh(x: Number) -> Number:
    return UNIT - _TWO / (UNIT + exp(_TWO * x))


def _larger(first: Number, second: Number, sign: int) -> Number:
    gap = sign * (first - second).whole.factor
    return second.where((gap < 0) | jnp.isnan(second.whole.value), first)


RULES: dict[str, Callable[..., Number]] = {
    "neg": operator.neg,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "square": lambda x: x * x,
    "pow": power,
    "sqrt": lambda x: power(x, _HALF),
    "rsqrt": lambda x: power(x, -_HALF),
    "exp": exp,
    "expm1": lambda x: exp(x) - UNIT,
    "log": log,
    "log1p": lambda x: log(UNIT + x),
    "logaddexp": lambda x, y: log(exp(x) + exp(y)),
    "logistic": lambda x: UNIT / (UNIT + exp(-x)),
    "abs": lambda x: (-x).where(x.whole.factor < 0, x),
    "max": lambda x, y: _larger(x, y, 1),
    "min": lambda x, y: _larger(x, y, -1),
    "sinh": lambda x: _HALF * (exp(x) - exp(-x)),
    "cosh": lambda x: _HALF * (exp(x) + exp(-x)),
    "tanh": _tanh,
    "sin": _sin,
    "cos": _cos,
    "tan": lambda x: _sin(x) / _cos(x),
    "atan": _atan,
    "asin": _asin,
    "erf": _erf,
    "erfc": lambda x: _TWO * _normal_survival(Wide(math.sqrt(2)) * x.whole),
    "ndtr": lambda x: _normal_survival(-x.whole),
    "log_ndtr": lambda x: log(_normal_survival(-x.whole)),
    "igamma": _incomplete_gamma,
    "igammac": lambda shape, x: UNIT - _incomplete_gamma(shape, x),
    "regularized_incomplete_beta": _incomplete_beta,
}
INCOMPLETE = ("igamma", "igammac", "regularized_incomplete_beta")  # JAX lacks some of their derivatives

# The arguments that must not be negative. A rule still gives a finite number there, so that a `where` can discard its
# derivatives.
DOMAINS: dict[str, Callable[..., list[Number]]] = {
    **dict.fromkeys(["log", "sqrt", "rsqrt"], lambda x: [x]),
    "pow": lambda x, _: [x],
    "log1p": lambda x: [UNIT + x],
    "asin": lambda x: [UNIT - x, UNIT + x],
    **dict.fromkeys(["igamma", "igammac"], lambda shape, x: [shape, x]),
    "regularized_incomplete_beta": lambda a, b, x: [a, b, x, UNIT - x],
}
