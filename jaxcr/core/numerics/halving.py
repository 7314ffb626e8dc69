"""A line search for optax that runs under `shard_map`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Scalar, Vector, dot

_LEAST_STEP = 2.0**-30
_ENOUGH = 1e-4  # of the fall that the slope promises: Armijo's rule


class _Reached(NamedTuple):
    value: Scalar


def halving() -> Any:
    """Halve the step until the loss falls by enough."""
    import optax  # slow to import, and rarely needed

    def update(
        step: Vector, _: _Reached, x: Vector, *, value: Scalar, grad: Vector, value_fn: Callable[[Vector], Scalar]
    ) -> tuple[Vector, _Reached]:
        def too_long(state: tuple[Scalar, Scalar]) -> Scalar:
            length, reached = state
            return (length > _LEAST_STEP) & ~(reached <= value + _ENOUGH * length * dot(grad, step))

        def halve(state: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            length = state[0] / 2
            return length, value_fn(x + length * step)

        first: tuple[Scalar, Scalar] = (jnp.full_like(value, 2), jnp.full_like(value, jnp.inf))
        length, reached = sharding.while_loop(too_long, halve, first)
        return length * step, _Reached(reached)

    return optax.GradientTransformationExtraArgs(lambda x: _Reached(jnp.zeros((), x.dtype)), update)
