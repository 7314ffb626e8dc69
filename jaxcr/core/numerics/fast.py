"""Stand-ins for operations that XLA runs slowly on a CPU. Each gives the usual result, to rounding."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log`, which in float64 calls the C library one element at a time."""
    if x.dtype != np.float64 or x.ndim == 0:
        return jnp.log(x)
    # x = m 2^e with m within a factor sqrt(2) of 1, and log m = 2 atanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + _twice_atanh((mantissa - 1) / (mantissa + 1))
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan)))


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """`jnp.log1p` for x from -1/2 to 1, which it would likewise take one element at a time."""
    if x.dtype != np.float64 or x.ndim == 0:
        return jnp.log1p(x)
    # 1 + x = m 2^e as in `log`, but m - 1 is formed from x itself, which keeps the digits of a small x.
    power = jnp.where(x > math.sqrt(2) - 1, 2.0, jnp.where(x < math.sqrt(0.5) - 1, 0.5, 1.0))
    return jnp.sign(power - 1) * math.log(2) + _twice_atanh((x + (1 - power)) / (x + (1 + power)))


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def _twice_atanh(ratio: Array) -> Array:
    """By its series, for a ratio of at most 0.172 either way."""
    square, series = ratio * ratio, jnp.zeros_like(ratio)
    for odd in range(21, 0, -2):
        series = 2 / odd + square * series
    return ratio * series


def running_sum(values: Array) -> Array:
    """`cumsum` along the first axis. For short vectors under `vmap`, a plain loop is quicker."""
    if len(values) > 256:
        return jnp.cumsum(values, axis=0)
    zero = jnp.zeros(values.shape[1:], values.dtype)
    return sharding.scan(lambda before, value: (before + value,) * 2, zero, values)[1]


def order_and_rank(values: Array) -> tuple[Array, Array]:
    """`argsort` and its inverse. For short vectors, to compare every pair is quicker, and needs no call to a sort."""
    if len(values) > 256:
        order = jnp.argsort(values)
        return order, jnp.argsort(order)
    place, keys = jnp.arange(len(values), dtype=jnp.int32), jnp.where(jnp.isnan(values), jnp.inf, values)
    earlier = (keys[None, :] < keys[:, None]) | ((keys[None, :] == keys[:, None]) & (place[None, :] < place[:, None]))
    rank = earlier.sum(axis=1, dtype=jnp.int32)
    return jnp.where(rank[None, :] == place[:, None], place[None, :], 0).sum(axis=1, dtype=jnp.int32), rank
