"""Parameters, quantities and users' functions in one form: a link-scale function of the coordinates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from jaxcr.core.coordinates import Coordinates, laws_at, natural, reported
from jaxcr.core.model import Model
from jaxcr.core.numerics.arrays import Array, ByCause, Scalar
from jaxcr.core.numerics.expansion import Point
from jaxcr.core.quantities import Measure

_FROM_LOG_ZERO = 1e20  # no link-scale value is this large unless it stands for an infinite one


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """The time, the causes and the covariates are data, so that targets of one kind share their compiled code.

    With neither `measure` nor `function`, it is the parameter whose index is `argument`.
    """

    argument: Scalar | int = 0
    columns: Mapping[str, Scalar] = field(default_factory=dict)
    causes: ByCause | None = None  # True for those that the measure is about
    measure: Measure | None = field(default=None, metadata={"static": True})
    function: Callable[[dict[str, Scalar]], Scalar] | None = field(default=None, metadata={"static": True})

    @property
    def is_parameter(self) -> bool:
        return self.measure is None and self.function is None

    def integrates(self, model: Model) -> bool:
        """Whether it takes a quadrature of its own."""
        return self.measure is not None and self.measure.integrates(model)

    def value(self, model: Model, coordinates: Coordinates, x: Point, alive: ByCause | None = None) -> Array:
        if self.measure is not None:
            life = laws_at(model, coordinates, x, self.columns, alive)
            value = self.measure.value(life, self.causes, self.argument)
            return jnp.where(jnp.abs(value) > _FROM_LOG_ZERO, jnp.sign(value) * jnp.inf, value)
        free = reported(model, coordinates, x, alive)
        if self.function is None:
            return jnp.sum(jnp.where(jnp.arange(len(free)) == self.argument, free, 0.0))
        result = jnp.asarray(self.function(natural(model, free) | model.fixed), free.dtype)
        if result.size != 1:
            raise ValueError(f"a target must return one number, but this one returns shape {result.shape}")
        return result.reshape(())
