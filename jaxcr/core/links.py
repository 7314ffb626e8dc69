"""Ranges of parameters and quantities, each with an increasing map onto the real line."""

from dataclasses import dataclass
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcr.core.numerics.arrays import Array


@dataclass(frozen=True)
class Link:
    """The open range (low, high). Each method takes `xp=np` to run on the host."""

    name: str
    low: float
    high: float

    def free(self, value: Array | float, xp: ModuleType = jnp) -> Array:
        """From the natural scale to the link scale."""
        if self.name == "positive":
            return xp.log(value)
        if self.name == "unit":
            return xp.log(value) - xp.log1p(-value)
        if self.name == "loglog":
            return -xp.log(-xp.log(value))
        if self.name == "above 1":
            return xp.log(value - 1)
        if self.name == "correlation":
            return xp.arctanh(value)
        return value

    def natural(self, free: Array, xp: ModuleType = jnp) -> Array:
        """From the link scale to the natural scale."""
        if self.name == "positive":
            return xp.exp(free)
        if self.name == "unit":
            return xp.exp(-xp.logaddexp(0.0, -free))
        if self.name == "loglog":
            return xp.exp(-xp.exp(-free))
        if self.name == "above 1":
            return 1 + xp.exp(free)
        if self.name == "correlation":
            return xp.tanh(free)
        return free

    def slope(self, free: Array, xp: ModuleType = jnp) -> Array:
        """The derivative of `natural`."""
        if self.name in ("positive", "above 1"):
            return xp.exp(free)
        if self.name == "correlation":
            return 1 / xp.cosh(free) ** 2
        if self.name == "unit":
            return self.natural(free, xp) * self.natural(-free, xp)
        if self.name == "loglog":
            return xp.exp(-free - xp.exp(-free))
        return xp.ones_like(free)

    def holds(self, value: ArrayLike) -> bool:
        return bool(np.all((self.low < np.asarray(value)) & (np.asarray(value) < self.high)))

    def __repr__(self) -> str:
        return self.name


positive = Link("positive", 0.0, np.inf)
"""The range of a parameter above 0, for `family`. Its link is the log."""
real = Link("real", -np.inf, np.inf)
"""The range of a parameter that may be any number, for `family`."""
unit = Link("unit", 0.0, 1.0)
"""The range of a parameter between 0 and 1, for `family`. Its link is the logit."""
above_one = Link("above 1", 1.0, np.inf)
correlation = Link("correlation", -1.0, 1.0)
loglog = Link("loglog", 0.0, 1.0)  # for survival: minus the log of the cumulative hazard
