"""Prentice's standardised log-gamma law, which is the normal at q = 0 and the smallest extreme value at q = 1.

With k = 1/q^2 its density is exp(c(q) - g(w)), where g(w) = k (exp(q w) - 1 - q w). Both parts are smooth through
q = 0, but the incomplete gamma function's arguments are not. So near there a tail is integrated in w itself.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import Time, gauss_legendre
from jaxcr.core.numerics.special import gamma_smaller_tail

_NEAR_NORMAL = 0.35  # below this |q|, Stirling's series and one fixed rule are both good to 1e-14
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_NODES, _DECAY = 32, 42.0
_LARGEST_EXPONENT = 0.3  # as a share of the log of the largest float; beyond it a tail is negligible


@jax.jit
def log_gamma_hazards(q: Array, w: Array) -> tuple[Array, Array]:
    """The cumulative hazard and the log hazard at w."""
    q, w = jnp.broadcast_arrays(q, w)
    largest = _LARGEST_EXPONENT * math.log(jnp.finfo(w.dtype).max)
    w = jnp.where(q * w > largest, lax.stop_gradient(largest / q), w)
    near = jnp.abs(q) < _NEAR_NORMAL
    small_q, large_q = jnp.where(near, q, 0.0), jnp.where(near, 1.0, q)
    k, exponent = 1 / large_q**2, jnp.where(near, 0.0, large_q * w)

    stirling = sum(term * small_q ** (4 * j + 2) for j, term in enumerate(_STIRLING))
    exact = (k - 0.5) * jnp.log(k) - k - lax.lgamma(k)
    log_density = jnp.where(near, -0.5 * math.log(2 * math.pi) - stirling, exact) - w * w * _bend(q * w)

    tail = gamma_smaller_tail(k, Time(k * jnp.exp(exponent), jnp.log(k) + exponent))
    above = jnp.where(near, w > 0, tail.upper == (large_q > 0))
    log_ratio = jnp.where(  # of the smaller tail to the density
        near, _log_mills_ratio(small_q, jnp.where(near, w, 0.0)), tail.log_ratio - jnp.log(jnp.abs(large_q))
    )
    below = -jnp.log1p(-jnp.exp(jnp.where(above, -1.0, log_density + log_ratio)))
    return jnp.where(above, -log_density - log_ratio, below), jnp.where(above, -log_ratio, log_density + below)


@jax.jit
def _bend(z: Array) -> Array:
    """(exp(z) - 1 - z) / z^2"""
    small = jnp.abs(z) < 0.25
    near, far = jnp.where(small, z, 0.0), jnp.where(small, 1.0, z)
    series = jnp.ones_like(z)
    for term in range(13, 2, -1):
        series = 1 + series * near / term
    return jnp.where(small, series / 2, (jnp.exp(far) - 1 - far) / far / far)


def _log_mills_ratio(q: Array, w: Array) -> Array:
    """The log of the integral of exp(g(w) - g(w + v)), over the v that lead away from 0."""
    way = jnp.where(w > 0, 1.0, -1.0).astype(w.dtype)
    q, slope, curvature = way * q, way * w * (1 + q * w * _bend(q * w)), jnp.exp(q * w)
    nodes, weights = (each.astype(w.dtype).reshape((-1,) + (1,) * w.ndim) for each in gauss_legendre(_NODES))
    end = _end(*lax.stop_gradient((q, slope, curvature)))
    v = nodes * end[None]
    rise = v * (slope[None] + curvature[None] * v * _bend(q[None] * v))
    return jnp.log(end * jnp.sum(np.asarray(weights) * jnp.exp(-rise), axis=0))


def _end(q: Array, slope: Array, curvature: Array) -> Array:
    """The v at which that integrand has decayed, by Newton steps from a quadratic approximation."""
    v = 2 * _DECAY / (slope + jnp.hypot(slope, jnp.sqrt(2 * _DECAY * curvature)))
    for _ in range(3):
        bend = _bend(q * v)
        v -= (v * (slope + curvature * v * bend) - _DECAY) / (slope + curvature * v * (1 + q * v * bend))
    return v
