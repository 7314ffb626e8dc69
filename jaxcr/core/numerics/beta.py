"""The incomplete beta function's smaller tail, in logs, with derivatives of any order in every argument."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxcr.core.numerics import fast
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import gauss_legendre, total
from jaxcr.core.numerics.special import logistic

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
    log_odds = jnp.where(upper, log_rest - log_x, log_x - log_rest)
    raised, law = own + _SERIES_TERMS, logistic(log_odds)
    end = _end(*lax.stop_gradient((raised, other, law.failed, law.alive)))
    ratio = _moment(0, 0, raised, other, log_odds, end)
    for term in reversed(range(_SERIES_TERMS)):
        ratio = (1 + (a + b + term) * law.failed * ratio) / (own + term)
    return BetaTail(upper, log_front + jnp.log(ratio))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _moment(in_a: int, in_b: int, a: Array, b: Array, log_odds: Array, end: Array) -> Array:
    """A derivative, of these orders in a and b, of the integral up to x divided by x^a (1 - x)^b.

    The log odds are lowered by each v from 0 to `end`. Each derivative is one more sum over the same nodes.
    """
    nodes, weights = (np.reshape(each, (-1,) + (1,) * a.ndim).astype(a.dtype) for each in gauss_legendre(_NODES))
    law, v = logistic(log_odds), nodes * end[None]
    of_rest = -fast.log(law.alive[None] + law.failed[None] * jnp.exp(-v))  # how log(1 - x) has changed
    of_x = of_rest - v
    terms = weights * jnp.exp(a[None] * of_x + b[None] * of_rest)
    return end * jnp.sum(terms * of_x**in_a * of_rest**in_b, axis=0)


def _moment_slopes(in_a: int, in_b: int, point: tuple[Array, ...], change: tuple[Array, ...]) -> tuple[Array, Array]:
    a, b, log_odds, _ = point
    value, law = _moment(in_a, in_b, *point), logistic(log_odds)
    by_odds = float(in_a == in_b == 0) - (a * law.alive - b * law.failed) * value  # by parts, with no new sum
    if in_a:
        by_odds -= in_a * law.alive * _moment(in_a - 1, in_b, *point)
    if in_b:
        by_odds += in_b * law.failed * _moment(in_a, in_b - 1, *point)
    terms = [] if isinstance(change[2], SymbolicZero) else [by_odds * change[2]]
    for orders, move in zip([(in_a + 1, in_b), (in_a, in_b + 1)], change, strict=False):
        if not isinstance(move, SymbolicZero):
            terms.append(_moment(*orders, *point) * move)
    return value, total(terms or [jnp.zeros_like(value)])


_moment.defjvp(_moment_slopes, symbolic_zeros=True)


def _end(a: Array, b: Array, x: Array, rest: Array) -> Array:
    """The v at which the integrand has decayed, by Newton steps from a quadratic approximation."""
    slope, curvature = a * rest - b * x, (a + b) * x * rest
    v = 2 * _DECAY / (slope + jnp.hypot(slope, jnp.sqrt(2 * _DECAY * curvature)))
    for _ in range(3):
        lowered = x * jnp.exp(-v)
        fall = a * v + (a + b) * jnp.log(rest + lowered)  # of the log integrand, which is convex in v
        v -= (fall - _DECAY) / ((a * rest - b * lowered) / (rest + lowered))
    return v
