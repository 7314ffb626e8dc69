"""Invert an increasing function of log time, element by element."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import reach

_MAX_STEPS = 120


def find_root(gap: Callable[[Array], Array], guess: Array) -> Array:
    """The log time at which `gap` is zero: +-inf where it never is, and differentiable where it is.

    Newton's method inside a shrinking bracket. NaN counts as too late, which is where curves overflow.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:  # under `shard_map` the guess must have the type of the root
        guess = sharding.varying(guess, like=lax.stop_gradient(gap(guess)))
    far = reach(guess.dtype)
    tolerance = float(jnp.finfo(guess.dtype).eps) ** 0.5  # the step taken last squares this error

    def search(gap: Callable[[Array], Array], start: Array) -> Array:
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, low, high, last, done, count = state
            value, slope = jax.jvp(gap, (x,), (jnp.ones_like(x),))
            low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
            move = -value / slope
            arrived = (jnp.abs(move) < tolerance) & (jnp.abs(value) < 1e3 * tolerance)
            useful = (x + move > low) & (x + move < high) & (jnp.abs(move) < 0.7 * last)
            # Halving would take sixty steps to show that there is no root, and a look at the edge takes one.
            outwards = jnp.where(value < 0, (high == far) & (x > far / 3), (low == -far) & (x < -far / 3))
            instead = jnp.where(outwards, jnp.sign(x) * far, (low + high) / 2)
            move = jnp.where(arrived | useful, move, instead - x)
            tight = high - low < 4 * tolerance**2 * (1 + jnp.abs(x))
            return jnp.where(done, x, x + move), low, high, jnp.abs(move), done | arrived | tight, count + 1

        edge = jnp.full_like(start, far)
        state: tuple[Array, ...] = (
            jnp.clip(start, -far, far),
            -edge,
            edge,
            4 * edge,
            jnp.zeros(start.shape, bool),
            jnp.int32(0),
        )
        x, *_, done, _ = sharding.while_loop(lambda s: ~s[4].all() & (s[5] < _MAX_STEPS), step, state)
        return jnp.where(done, x, jnp.nan)

    root = lax.custom_root(gap, guess, search, _divide)
    return jnp.where(jnp.abs(root) > 0.999 * far, jnp.sign(lax.stop_gradient(root)) * jnp.inf, root)


def _divide(linear: Callable[[Array], Array], value: Array) -> Array:
    slope = linear(jnp.ones_like(value))
    return value / jnp.where(slope > 0, slope, jnp.inf)
