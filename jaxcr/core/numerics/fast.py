"""Stand-ins for operations that XLA runs slowly on a CPU. Other devices get the usual ones, with the same result."""

import contextlib
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array

Unary = Callable[[Array], Array]

_SHORT = 256

_plain_logs = jax.make_user_context(False)


def plain_logs(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """Use JAX's own logarithms in what is traced here.

    XLA copies a series into each kernel that uses it. On short vectors that only slows both compiling and running.
    """
    return _plain_logs(True) if wanted else contextlib.nullcontext()


def _takes_a_series(x: Array) -> bool:
    return x.dtype == np.float64 and x.ndim > 0 and not _plain_logs.value


def log(x: Array) -> Array:
    """A quicker `jnp.log`. On a CPU in float64, JAX's own calls the C library one element at a time."""
    return _series_log.bind(jnp.asarray(x)) if _takes_a_series(x) else jnp.log(x)


def log1p(x: Array) -> Array:
    """A quicker `jnp.log1p`, for x from -1/2 to 1."""
    return _series_log1p.bind(jnp.asarray(x)) if _takes_a_series(x) else jnp.log1p(x)


def _log_by_series(x: Array) -> Array:
    # x = m 2^e with m within a factor sqrt(2) of 1, and log m = 2 atanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + _twice_atanh((mantissa - 1) / (mantissa + 1))
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan)))


def _log1p_by_series(x: Array) -> Array:
    # 1 + x = m 2^e as in `log`, but m - 1 is formed from x itself, which keeps the digits of a small x.
    power = jnp.where(x > math.sqrt(2) - 1, 2.0, jnp.where(x < math.sqrt(0.5) - 1, 0.5, 1.0))
    return jnp.sign(power - 1) * math.log(2) + _twice_atanh((x + (1 - power)) / (x + (1 + power)))


def _twice_atanh(ratio: Array) -> Array:
    """2 atanh(ratio) by its series, for |ratio| up to 0.172."""
    square, series = ratio * ratio, jnp.zeros_like(ratio)
    for odd in range(21, 0, -2):
        series = 2 / odd + square * series
    return ratio * series


def _only_on_a_cpu(name: str, on_a_cpu: Unary, elsewhere: Unary, reciprocal_slope: Unary) -> Primitive:
    """An operation on each element, whose code is chosen only once the program's device is known."""
    operation = Primitive(name)
    operation.def_impl(jax.jit(operation.bind))
    operation.def_abstract_eval(lambda x: x)
    batching.defvectorized(operation)
    ad.defjvp(operation, lambda tangent, x: tangent / reciprocal_slope(x))
    mlir.register_lowering(operation, mlir.lower_fun(elsewhere, multiple_results=False))
    mlir.register_lowering(operation, mlir.lower_fun(on_a_cpu, multiple_results=False), platform="cpu")
    return operation


_series_log = _only_on_a_cpu("series_log", _log_by_series, lax.log, lambda x: x)
_series_log1p = _only_on_a_cpu("series_log1p", _log1p_by_series, lax.log1p, lambda x: 1 + x)


def running_sum(values: Array) -> Array:
    """`cumsum` along the first axis. For short vectors under `vmap`, a plain loop is quicker."""

    def usual(values: Array) -> Array:
        return jnp.cumsum(values, axis=0)

    def by_a_loop(values: Array) -> Array:
        zero = jnp.zeros(values.shape[1:], values.dtype)
        return sharding.scan(lambda before, value: (before + value,) * 2, zero, values)[1]

    return usual(values) if len(values) > _SHORT else lax.platform_dependent(values, cpu=by_a_loop, default=usual)


def order_and_rank(values: Array) -> tuple[Array, Array]:
    """`argsort` and its inverse. For short vectors, comparing every pair is quicker than a sort."""
    if len(values) > _SHORT:
        return _by_sorting(values)
    return lax.platform_dependent(values, cpu=_by_comparing_pairs, default=_by_sorting)


def _by_sorting(values: Array) -> tuple[Array, Array]:
    order = jnp.argsort(values).astype(jnp.int32)
    return order, jnp.argsort(order).astype(jnp.int32)


def _by_comparing_pairs(values: Array) -> tuple[Array, Array]:
    place, keys = jnp.arange(len(values), dtype=jnp.int32), jnp.where(jnp.isnan(values), jnp.inf, values)
    earlier = (keys[None, :] < keys[:, None]) | ((keys[None, :] == keys[:, None]) & (place[None, :] < place[:, None]))
    rank = earlier.sum(axis=1, dtype=jnp.int32)
    return jnp.where(rank[None, :] == place[:, None], place[None, :], 0).sum(axis=1, dtype=jnp.int32), rank
