"""Normal and gamma tails whose logarithms, and their derivatives, stay right far out."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxcr.core.numerics.elementary import Time, gauss_legendre

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_FRACTION_FROM, _FRACTION_DEPTH = 7.0, 18
_SERIES_TERMS = 8
_GAMMA_NODES, _GAMMA_DECAY = 32, 45.0


def normal_hazards(z: Array) -> tuple[Array, Array]:
    """The cumulative hazard and the log hazard of the standard normal law."""
    far, below = z > _FRACTION_FROM, z < 0
    large = jnp.where(far, z, _FRACTION_FROM)
    hazard = large
    for depth in range(_FRACTION_DEPTH, 0, -1):  # Laplace's continued fraction
        hazard = large + depth / hazard
    near = jnp.where(far, 0.0, z)
    small_tail = 0.5 * lax.erfc(jnp.where(below, -near, near) / math.sqrt(2))
    central = -jnp.where(below, jnp.log1p(-small_tail), jnp.log(jnp.where(below, 1.0, small_tail)))
    minus_log_density = 0.5 * z * z + _LOG_ROOT_TWO_PI
    return (
        jnp.where(far, minus_log_density + jnp.log(hazard), central),
        jnp.where(far, jnp.log(hazard), central - minus_log_density),
    )


def gamma_hazards(shape: Array, x: Time) -> tuple[Array, Array]:
    """The cumulative hazard and the log hazard of the gamma law with rate 1.

    With u = x exp(+-v), the smaller tail is x^a exp(-x) / Gamma(a) times an integral over v > 0 of
    a smooth, falling function. One fixed rule serves every shape, where a series or a continued
    fraction needs ever more terms, and it differentiates to any order in either mode.
    """
    a, value = jnp.broadcast_arrays(shape, x.value)
    upper = value > a + 1
    # Below, a few terms of the series come first: they leave an integrand that falls fast.
    integral = _tail_integral(jnp.where(upper, a, a + _SERIES_TERMS), value, upper)
    series, small = integral, jnp.where(upper, 0.0, value)
    for term in range(_SERIES_TERMS - 1, -1, -1):
        series = (1 + small * series) / (a + term)
    log_front = shape * x.log - value - lax.lgamma(shape)
    log_ratio = jnp.log(jnp.where(upper, integral, series))
    below = -jnp.log1p(-jnp.exp(jnp.where(upper, -1.0, log_front + log_ratio)))
    return (
        jnp.where(upper, -log_front - log_ratio, below),
        jnp.where(upper, -log_ratio, log_front + below) - x.log,
    )


def _tail_integral(a: Array, x: Array, upper: Array) -> Array:
    """The integral over v > 0 of exp(a w - x (exp(w) - 1)), where w is v above and -v below."""
    gap = jnp.abs(x - a)
    span = 2 * _GAMMA_DECAY / (gap + jnp.hypot(gap, jnp.sqrt(2 * _GAMMA_DECAY * x)))
    for _ in range(2):  # Newton steps towards the v at which the integrand is exp(-decay)
        w = jnp.where(upper, span, -span)
        span += (a * w - x * jnp.expm1(w) + _GAMMA_DECAY) / jnp.abs(a - x * jnp.exp(w))
    span = lax.stop_gradient(span)
    nodes, weights = (
        jnp.asarray(part, x.dtype).reshape((1,) * x.ndim + (-1,)) for part in gauss_legendre(_GAMMA_NODES)
    )
    w = jnp.where(upper, span, -span)[..., None] * nodes
    return span * jnp.sum(weights * jnp.exp(a[..., None] * w - x[..., None] * jnp.expm1(w)), axis=-1)
