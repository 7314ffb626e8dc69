"""The incomplete beta function's smaller tail, in logs, with derivatives of any order in every argument."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.numerics import fast
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import gauss_legendre

_SERIES_TERMS = 6
_NODES, _DECAY = 32, 40.0


class BetaTail(NamedTuple):
    upper: Array  # whether it is the one above x
    log: Array


@jax.jit
def beta_smaller_tail(a: Array, b: Array, log_x: Array, log_rest: Array) -> BetaTail:
    """The smaller tail at x, where `log_rest` is log(1 - x). A few terms of a series leave a smooth integral."""
    log_front = a * log_x + b * log_rest + lax.lgamma(a + b) - lax.lgamma(a) - lax.lgamma(b)
    upper = jnp.exp(log_x) > (a + 1) / (a + b + 2)
    own, other = jnp.where(upper, b, a), jnp.where(upper, a, b)
    x, rest = jnp.exp(jnp.where(upper, log_rest, log_x)), jnp.exp(jnp.where(upper, log_x, log_rest))
    ratio = _ratio_to_front(own + _SERIES_TERMS, other, x, rest)
    for term in reversed(range(_SERIES_TERMS)):
        ratio = (1 + (a + b + term) * x * ratio) / (own + term)
    return BetaTail(upper, log_front + fast.log(ratio))


def _ratio_to_front(a: Array, b: Array, x: Array, rest: Array) -> Array:
    """The integral up to x, divided by x^a (1 - x)^b. The variable v is the fall in the log odds from x."""
    nodes, weights = (np.reshape(each, (-1,) + (1,) * x.ndim).astype(x.dtype) for each in gauss_legendre(_NODES))
    end = _end(*lax.stop_gradient((a, b, x, rest)))
    terms = weights * jnp.exp(-_fall(a[None], b[None], x[None], rest[None], nodes * end[None]))
    return end * terms.sum(axis=0)


def _fall(a: Array, b: Array, x: Array, rest: Array, v: Array) -> Array:
    """How far the log integrand has fallen at v. It is convex in v."""
    return a * v + (a + b) * fast.log(rest + x * jnp.exp(-v))


def _end(a: Array, b: Array, x: Array, rest: Array) -> Array:
    """The v at which the integrand has decayed, by Newton steps from a quadratic approximation."""
    slope, curvature = a * rest - b * x, (a + b) * x * rest
    v = 2 * _DECAY / (slope + jnp.hypot(slope, jnp.sqrt(2 * _DECAY * curvature)))
    for _ in range(3):
        lowered = x * jnp.exp(-v)
        v -= (_fall(a, b, x, rest, v) - _DECAY) / ((a * rest - b * lowered) / (rest + lowered))
    return v
