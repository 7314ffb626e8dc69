"""Parameters, quantities and users' functions in one form: a link-scale function of the coordinates."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcr.core.coordinates import Coordinates, laws_at, natural, reported
from jaxcr.core.model import Model
from jaxcr.core.quantities import SKETCHES, Measure


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """Numbers are leaves, so that targets of one kind share their compiled code.

    With neither `measure` nor `function`, it is the parameter whose index is `argument`.
    """

    argument: Any = 0
    columns: Mapping[str, Any] = field(default_factory=dict)
    measure: Measure | None = field(default=None, metadata={"static": True})
    cause: int | None = field(default=None, metadata={"static": True})
    function: Callable[[dict[str, Any]], Any] | None = field(default=None, metadata={"static": True})

    def sketch(self, model: Model) -> "Target | None":
        """A quicker target that is usually the same, if this one needs a quadrature."""
        if self.measure not in SKETCHES or model.proportional or len(model.causes) == 1 or self.argument == math.inf:
            return None
        return replace(self, measure=SKETCHES[self.measure])

    def value(self, model: Model, coordinates: Coordinates, x: Any, alive: Array | None = None) -> Array:
        if self.measure is not None:
            value = self.measure(laws_at(model, coordinates, x, self.columns, alive), self.cause, self.argument)
            return jnp.where(jnp.abs(value) > 1e20, jnp.sign(value) * jnp.inf, value)  # from LOG_ZERO
        free = reported(model, coordinates, x, alive)
        if self.function is None:
            return jnp.sum(jnp.where(jnp.arange(len(free)) == self.argument, free, 0.0))
        result = jnp.asarray(self.function(natural(model, free) | model.fixed), free.dtype)
        if result.size != 1:
            raise ValueError(f"a target must return one number, but this one returns shape {result.shape}")
        return result.reshape(())

    def with_error(
        self, model: Model, coordinates: Coordinates, x: Array, covariance: Array, alive: Array
    ) -> tuple[Array, Array]:
        """The value and its delta-method standard error."""

        def twice(x: Array) -> tuple[Array, Array]:
            value = self.value(model, coordinates, x, alive)
            return value, value

        gradient, value = jax.jacfwd(twice, has_aux=True)(x)
        return value, jnp.sqrt(jnp.sum(gradient[:, None] * covariance * gradient[None, :]))
