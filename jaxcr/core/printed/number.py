"""Arithmetic that stores a number as a constant plus a small remainder, so that the remainder keeps its digits.

Far in a tail, 1 - exp(-t) is an *anchor* of 1 and a *rest* of -exp(-t). Each operation carries the two separately, so
when the anchors finally cancel, as in 1 - F, the rest still has all its digits. An anchor may depend on the parameters.
It is constant in time, except that it switches to 0 where the number is no longer near it.
"""

import itertools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from jaxcr.core.numerics.arrays import Array
from jaxcr.core.printed.wide import Wide, capped, log_largest, plain_log1p

NEAR = 0.5  # a rest below this share of its anchor is kept apart from it


class Anchor(NamedTuple):
    value: Array
    # Its value at slightly different parameters. That tells a sum which is always 0 from one which happens to be.
    twin: Array | None = None
    integers: frozenset[float] | None = None  # all its possible values, if they are known whole numbers

    @classmethod
    def literal(cls, value: float) -> "Anchor":
        return cls(value, None, frozenset([value]) if value.is_integer() else None)

    def where(self, keep: Array, other: "Anchor") -> "Anchor":
        chosen = each(lambda first, second: jnp.where(keep, first, second), self, other)
        return chosen._replace(integers=self.integers and other.integers and self.integers | other.integers)


ZERO, ONE = Anchor.literal(0.0), Anchor.literal(1.0)


def each(function: Callable[..., Array], *anchors: Anchor) -> Anchor:
    """Apply a function to the anchors' values, and to their twins."""
    value = function(*(anchor.value for anchor in anchors))
    if all(anchor.twin is None for anchor in anchors):
        return Anchor(value)
    return Anchor(value, function(*(anchor.value if anchor.twin is None else anchor.twin for anchor in anchors)))


def _exactly(function: Callable, *anchors: Anchor) -> Anchor:
    """Like `each`, for a function that takes whole numbers to whole numbers."""
    choices = itertools.product(*(anchor.integers or () for anchor in anchors))
    return each(function, *anchors)._replace(integers=frozenset(itertools.starmap(function, choices)) or None)


def vanishes(anchor: Anchor, size: Anchor) -> Array:
    """Whether the anchor is only rounding error beside terms of that size, whatever the parameters."""
    tolerance = float(jnp.finfo(jnp.result_type(anchor.value)).eps) ** 0.7
    share = each(lambda value, size: jnp.abs(value) - tolerance * jnp.abs(size), anchor, size)
    return share.value < 0 if share.twin is None else (share.value < 0) & ~(share.twin > 0)


@dataclass(frozen=True, eq=False)
class Number:
    """`whole` = `anchor` + `rest`. None stands for zero, so a number with no rest does not change with time."""

    whole: Wide
    anchor: Anchor | None
    rest: Wide | None

    @classmethod
    def literal(cls, value: float) -> "Number":
        return cls(Wide(value), Anchor.literal(value), None)

    @classmethod
    def steady(cls, whole: Wide, twin: Array | None) -> "Number":
        if whole.exponent is None:
            return cls(whole, Anchor(whole.factor, twin), None)
        value = whole.factor * jnp.exp(capped(whole.exponent, log_largest(whole.exponent) / 2))
        return cls(whole, Anchor(value, twin), None)

    @classmethod
    def unanchored(cls, whole: Wide) -> "Number":
        return cls(whole, None, whole)

    @classmethod
    def of_parts(cls, anchor: Anchor | None, rest: Wide) -> "Number":
        if anchor is None or anchor.integers == {0}:
            return cls.unanchored(rest)
        return cls(Wide(anchor.value) + rest, anchor, rest)

    @classmethod
    def anchored_if(cls, near: Array, anchor: Anchor, rest: Wide, whole: Wide) -> "Number":
        return cls(whole, anchor.where(near, ZERO), rest.where(near, whole))

    @property
    def parts(self) -> tuple[Anchor, Wide]:
        """The anchor and the rest, with zeros in place of None."""
        return self.anchor or ZERO, self.rest or Wide(0.0)

    @property
    def near(self) -> Array:
        anchor, rest = self.parts
        return jnp.abs(rest.bounded) < NEAR * jnp.abs(anchor.value)

    def __neg__(self) -> "Number":
        whole = -self.whole
        if self.anchor is None:
            return Number.unanchored(whole)
        return Number(whole, _exactly(operator.neg, self.anchor), self.rest and -self.rest)

    def __add__(self, other: "Number") -> "Number":
        first, second = self._anchored_in_a_float(), other._anchored_in_a_float()
        anchor = first.anchor or second.anchor
        if first.anchor and second.anchor:
            anchor = _exactly(operator.add, first.anchor, second.anchor)
            if anchor.integers is None:
                anchor = ZERO.where(vanishes(anchor, first.anchor), anchor)
        rest = first.rest + second.rest if first.rest and second.rest else first.rest or second.rest
        return Number.of_parts(anchor, rest or Wide(0.0))

    def __sub__(self, other: "Number") -> "Number":
        return self + -other

    def __mul__(self, other: "Number") -> "Number":
        if other.rest is None:
            return self._scaled(operator.mul, other)
        if self.rest is None:
            return other._scaled(operator.mul, self)
        whole = self.whole * other.whole
        if self.anchor is None or other.anchor is None:
            return Number.unanchored(whole)
        anchor = _exactly(operator.mul, self.anchor, other.anchor)
        rest = Wide(self.anchor.value) * other.rest + self.rest * other.whole
        return Number.anchored_if(self.near & other.near, anchor, rest, whole)

    def __truediv__(self, other: "Number") -> "Number":
        if other.rest is None:
            return self._scaled(operator.truediv, other)
        if other.anchor is None or self.anchor is None:
            return Number.unanchored(self.whole / other.whole)
        near = self.near & other.near
        anchor = each(jnp.divide, self.anchor, other.anchor.where(near, ONE))
        moved = -(Wide(anchor.value) * other.rest)
        rest = (moved if self.rest is None else self.rest + moved) / other.whole
        return Number.anchored_if(near, anchor, rest, self.whole / other.whole)

    def _scaled(self, operation: Callable, by: "Number") -> "Number":
        whole = operation(self.whole, by.whole)
        if self.anchor is None:
            return Number.unanchored(whole)
        (anchor, rest), factor = self.parts, by.parts[0]
        rest = operation(rest, by.whole)
        if by.whole.exponent is None:
            return Number(whole, each(operation, anchor, factor), rest)
        return Number.anchored_if(by._fits, each(operation, anchor, factor.where(by._fits, ONE)), rest, whole)

    @property
    def _fits(self) -> Array:
        return jnp.abs(self.whole.exponent) < log_largest(self.whole.exponent) / 4

    def _anchored_in_a_float(self) -> "Number":
        """The same number, without its anchor if that is a constant too large or too small for a float."""
        if self.rest is not None or self.whole.exponent is None:
            return self
        return Number.anchored_if(self._fits, *self.parts, self.whole)

    def where(self, keep: Array, other: "Number") -> "Number":
        whole = self.whole.where(keep, other.whole)
        (first, mine), (second, theirs) = self._anchored_in_a_float().parts, other._anchored_in_a_float().parts
        anchor = first.where(keep, second)
        return Number.unanchored(whole) if anchor.integers == {0} else Number(whole, anchor, mine.where(keep, theirs))


UNIT = Number.literal(1.0)


def exp(x: Number) -> Number:
    whole, (anchor, rest) = Wide(1.0, x.whole.bounded), x.parts
    near = jnp.abs(rest.bounded) < NEAR
    if x.anchor is None:
        return Number.anchored_if(near, ONE, rest.through(jnp.expm1, near), whole)
    near &= jnp.abs(anchor.value) < log_largest(rest.bounded) / 4
    anchor = each(jnp.exp, anchor.where(near, ZERO))
    return Number.anchored_if(near, anchor, Wide(anchor.value) * rest.through(jnp.expm1, near), whole)


def log(x: Number) -> Number:
    far = Wide(x.whole.log)
    if x.anchor is None or x.rest is None:
        return Number.unanchored(far)
    if x.anchor.integers and x.anchor.integers <= {0, 1}:
        return Number.unanchored(x.rest.through(plain_log1p, x.near).where(x.near, far))
    near = x.near & (x.anchor.value > 0)
    anchor = x.anchor.where(near, ONE)
    rest = (x.rest / Wide(anchor.value)).through(plain_log1p, near).where(near, far)
    logs = each(jnp.log, anchor)
    return Number.of_parts(ZERO.where(vanishes(logs, ONE), logs), rest)


def power(base: Number, exponent: Number) -> Number:
    if base.rest is None:
        return exp(exponent * Number.steady(Wide(base.whole.log), each(jnp.log, base.parts[0]).twin))
    if base.anchor is None:
        return Number.unanchored(Wide(1.0, exponent.whole.bounded * base.whole.log))
    return exp(exponent * log(base))


def integer_power(base: Number, exponent: int) -> Number:
    if exponent < 0:
        return UNIT / integer_power(base, -exponent)
    if exponent < 2:
        return base if exponent else UNIT
    half = integer_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half
