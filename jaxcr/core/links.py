"""Ranges of parameters and quantities, each with an increasing map onto the real line."""

import math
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
        if self.is_between:
            above = xp.log(value - self.low) if self.low > -np.inf else 0.0
            return above - xp.log(self.high - value) if self.high < np.inf else above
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
        if self.is_between and self.is_bounded:
            return self.low * unit.natural(-free, xp) + self.high * unit.natural(free, xp)
        if self.is_between:
            return self.low + xp.exp(free) if self.high == np.inf else self.high - xp.exp(-free)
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
        if self.is_between and self.is_bounded:
            return (self.high - self.low) * unit.slope(free, xp)
        if self.is_between:
            return xp.exp(free if self.high == np.inf else -free)
        return xp.ones_like(free)

    @property
    def is_between(self) -> bool:
        return self.name.startswith("between")

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.high - self.low)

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


def between(low: float, high: float) -> Link:
    """A range for a parameter of `family` or `generator`.

    Its link is the log odds of its place in the range or, if one end is infinite, the log distance from the other.

    low, high: the ends, which are not in the range. Either may be infinite.

    >>> import jaxcr as cr
    >>> cr.between(-1, 1)
    between -1 and 1
    """
    low, high = float(low), float(high)
    if not low < high:
        raise ValueError(f"a range needs its lower end first, as in between(-1, 1), not between({low:g}, {high:g})")
    named = [link for link in (positive, real, unit) if (link.low, link.high) == (low, high)]
    return named[0] if named else Link(f"between {low:g} and {high:g}", low, high)
