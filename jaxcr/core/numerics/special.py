"""Normal, gamma and logistic tails whose logarithms, and their derivatives, stay right far out."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.numerics import fast
from jaxcr.core.numerics.arrays import Array, product
from jaxcr.core.numerics.elementary import Time, gauss_legendre

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_FRACTION_FROM, _FRACTION_DEPTH = 7.0, 18
_SERIES_TERMS = 8
_GAMMA_NODES, _GAMMA_DECAY = 32, 45.0


def normal_hazards(z: Array) -> tuple[Array, Array]:
    """The cumulative hazard and the log hazard of the standard normal law."""
    tail = _normal_tail(z)
    return tail.cumulative, tail.log_hazard


class _NormalTail(NamedTuple):
    """Three functions whose derivatives need only each other, so the tail is computed once for every order."""

    cumulative: Array
    log_hazard: Array
    excess: Array  # of the hazard over z


@jax.custom_jvp
@jax.jit
def _normal_tail(z: Array) -> _NormalTail:
    far, below = z > _FRACTION_FROM, z < 0
    excess = _far_excess(z)
    small_tail = 0.5 * lax.erfc(jnp.abs(z) / math.sqrt(2))
    log = fast.log(jnp.where(far, z + excess, small_tail))
    minus_log_density = 0.5 * z * z + _LOG_ROOT_TWO_PI
    cumulative = jnp.where(far, minus_log_density + log, -jnp.where(below, fast.log1p(-small_tail), log))
    log_hazard = jnp.where(far, log, cumulative - minus_log_density)
    return _NormalTail(cumulative, log_hazard, jnp.where(far, excess, jnp.exp(log_hazard) - z))


def _far_excess(z: Array) -> Array:
    """Laplace's continued fraction 1 / (z + 2 / (z + 3 / ...)), as a ratio of two polynomials in 1 / z^2."""
    small, upper, lower = 1 / (z * z), jnp.ones_like(z), jnp.ones_like(z)
    for depth in range(_FRACTION_DEPTH, 1, -1):
        upper, lower = lower, lower + depth * small * upper
    return upper / (lower * z)


@_normal_tail.defjvp
def _normal_tail_slopes(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_NormalTail, _NormalTail]:
    tail, (change,) = _normal_tail(*primals), tangents
    hazard = jnp.exp(tail.log_hazard)
    return tail, _NormalTail(hazard * change, tail.excess * change, (hazard * tail.excess - 1) * change)


@jax.jit
def gamma_hazards(shape: Array, x: Time) -> tuple[Array, Array]:
    """The cumulative hazard and the log hazard of the gamma law with rate 1."""
    upper, log_ratio = gamma_smaller_tail(shape, x)
    log_front = shape * x.log - x.value - lax.lgamma(shape)
    below = -jnp.log1p(-jnp.exp(jnp.where(upper, -1.0, log_front + log_ratio)))
    return (
        jnp.where(upper, -log_front - log_ratio, below),
        jnp.where(upper, -log_ratio, log_front + below) - x.log,
    )


class GammaTail(NamedTuple):
    upper: Array  # whether it is the one above x
    log_ratio: Array  # to x^a exp(-x) / Gamma(a)


def gamma_smaller_tail(shape: Array, x: Time) -> GammaTail:
    """The smaller tail of the gamma law at x, as its log ratio to x^a exp(-x) / Gamma(a).

    With u = x exp(+-v), that ratio is an integral over v > 0 of a smooth, falling function. One fixed rule serves every
    shape, where a series or a continued fraction needs ever more terms, and it differentiates to any order in either
    mode.
    """
    a, value = jnp.broadcast_arrays(shape, x.value)
    upper = value > a + 1
    # Below, a few terms of the series come first: they leave an integrand that falls fast.
    raised = jnp.where(upper, a, a + _SERIES_TERMS)
    integral = _tail_moment(0, 0, raised, value, _tail_end(raised, value, upper))
    log_rising = _log_rising_factorials(shape, _SERIES_TERMS)
    log_small = jnp.where(upper, 0.0, x.log)
    powers = _along_last_axis(np.arange(_SERIES_TERMS), value) * log_small[..., None]
    first_terms = jnp.exp(powers - jnp.broadcast_to(log_rising, powers.shape)).sum(axis=-1)
    series = first_terms + integral * jnp.exp(_SERIES_TERMS * log_small - log_rising[..., -1])
    return GammaTail(upper, jnp.log(jnp.where(upper, integral, series)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _tail_moment(in_shape: int, in_x: int, a: Array, x: Array, end: Array) -> Array:
    """A derivative, of these orders, of the integral of exp(a w - x (exp(w) - 1)) over w between 0 and `end`.

    Each is one more sum over the same nodes, which costs far less than differentiating every node.
    """
    nodes, weights = (_along_last_axis(part, x) for part in gauss_legendre(_GAMMA_NODES))
    w = end[..., None] * nodes
    fall = -jnp.expm1(w)
    terms = weights * jnp.exp(a[..., None] * w + x[..., None] * fall)
    return jnp.abs(end) * jnp.sum(terms * w**in_shape * fall**in_x, axis=-1)


@_tail_moment.defjvp
def _tail_moment_slopes(
    in_shape: int, in_x: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    shape_change, x_change, _ = tangents  # the integrand is nothing at the far end, so moving that changes nothing
    by_shape, by_x = _tail_moment(in_shape + 1, in_x, *primals), _tail_moment(in_shape, in_x + 1, *primals)
    return _tail_moment(in_shape, in_x, *primals), by_shape * shape_change + by_x * x_change


def _tail_end(a: Array, x: Array, upper: Array) -> Array:
    """The w, above 0 for the upper tail and below it for the lower, at which that integrand has decayed."""
    a, x = lax.stop_gradient((a, x))
    gap = jnp.abs(x - a)
    span = 2 * _GAMMA_DECAY / (gap + jnp.hypot(gap, jnp.sqrt(2 * _GAMMA_DECAY * x)))
    for _ in range(2):  # Newton steps
        w = jnp.where(upper, span, -span)
        span += (a * w - x * jnp.expm1(w) + _GAMMA_DECAY) / jnp.abs(a - x * jnp.exp(w))
    return jnp.where(upper, span, -span)


def _log_rising_factorials(a: Array, count: int) -> Array:
    """log a, log a (a + 1), and so on, along a new last axis."""
    logs = jnp.log(a[..., None] + _along_last_axis(np.arange(count), a))
    return product(logs, np.triu(np.ones((count, count), a.dtype)))


def _along_last_axis(constants: np.ndarray, like: Array) -> np.ndarray:
    return constants.astype(like.dtype).reshape((1,) * like.ndim + (-1,))


class Logistic(NamedTuple):
    """Functions of the standard logistic law. They and their derivatives stay accurate in both tails."""

    cumulative: Array  # log(1 + exp(z))
    log_hazard: Array
    failed: Array
    alive: Array


@jax.custom_jvp
def logistic(z: Array) -> Logistic:
    small, above = jnp.exp(-jnp.abs(z)), z > 0
    log, larger = fast.log1p(small), 1 / (1 + small)
    smaller = small * larger
    return Logistic(
        jnp.maximum(z, 0) + log,
        jnp.minimum(z, 0) - log,
        jnp.where(above, larger, smaller),
        jnp.where(above, smaller, larger),
    )


@logistic.defjvp
def _logistic_slopes(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Logistic, Logistic]:
    law, (change,) = logistic(*primals), tangents
    density = law.failed * law.alive * change
    return law, Logistic(law.failed * change, law.alive * change, density, -density)
