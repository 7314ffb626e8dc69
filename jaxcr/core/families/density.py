"""The cumulative hazard of a family that is given by its density. Each tail is integrated from its own end."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.families import integrated
from jaxcr.core.families.record import Curve, Params
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import LOG_ZERO, Time, reach, safe_log
from jaxcr.core.printed.wide import capped

_WAY = " way"  # 1 to integrate from time zero, and -1 from infinity; no parameter can have this name
_FAR_NODES = 8


class Tails(NamedTuple):
    cumulative: Array
    log_hazard: Array
    mass: Array  # both tails together. Unless that is 1 the other two are NaN


def mass_tolerance(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).eps) ** 0.4


def tails_of(log_density: Curve) -> Callable[[Time, Params], Tails]:
    def log_inwards(time: Time, params: Params) -> Array:
        """The log density of T, or of 1 / T."""
        own = {name: value for name, value in params.items() if name != _WAY}
        log_time = params[_WAY] * time.log
        return log_density(Time.from_log(log_time), own) + log_time - time.log

    from_the_end = integrated.cumulative_of(lambda *at: jnp.exp(log_inwards(*at)), log_inwards)

    @jax.jit
    def tails(time: Time, params: Params) -> Tails:
        dtype = time.log.dtype
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((time, params))))
        log_time = jnp.broadcast_to(time.within_reach.log, shape)

        def tail(way: Array) -> Array:
            return from_the_end(Time.from_log(way * log_time), {**params, _WAY: way})

        failed, alive = jax.vmap(tail)(jnp.array([1, -1], dtype))
        early, far = failed < 0.5, alive < np.exp(-reach(dtype) / 2)
        log_here, log_ratio = _far_tail(log_density, log_time, params, far)
        level = -jnp.where(
            early, jnp.log1p(-jnp.where(early, failed, 0.0)), safe_log(jnp.where(early | far, 1.0, alive))
        )
        level = jnp.where(far, -log_here - log_ratio, level)
        log_hazard = jnp.where(far, -log_ratio, log_here + level) - log_time
        wrong = jnp.where(jnp.abs(failed + alive - 1) < mass_tolerance(dtype), 0.0, jnp.nan)
        return Tails(level + wrong, log_hazard + wrong, failed + alive)

    return tails


def _far_tail(log_density: Curve, log_time: Array, params: Params, far: Array) -> tuple[Array, Array]:
    """The log density of log T and, where it is `far` out, the log of the upper tail's ratio to it.

    That far out the density falls almost exponentially, so a few Gauss-Laguerre nodes integrate it.
    """

    def height(log_time: Array, params: Params) -> Array:
        return log_density(Time.from_log(log_time), params) + log_time

    still = lax.stop_gradient((log_time, params))
    _, slope = jax.jvp(lambda s: height(s, still[1]), (still[0],), (jnp.ones_like(log_time),))
    falling = far & (slope < 0)
    width = jnp.where(falling, -1 / slope, 0.0)[None]
    nodes, weights = (
        each.astype(log_time.dtype).reshape((-1,) + (1,) * log_time.ndim)
        for each in np.polynomial.laguerre.laggauss(_FAR_NODES)
    )
    stacked = {name: jnp.broadcast_to(x, log_time.shape)[None] if jnp.ndim(x) else x for name, x in params.items()}
    heights = height(log_time[None] + width * np.concatenate([0 * nodes[:1], nodes]), stacked)
    terms = weights * jnp.exp(capped(nodes + (heights[1:] - heights[:1]), 30.0))
    ratio = jnp.where(falling, width[0] * terms.sum(axis=0), 1.0)
    return jnp.maximum(heights[0], LOG_ZERO), jnp.log(jnp.where(ratio > 0, ratio, 1.0))
