"""Numbers with a far wider range than a float's: a factor times the exponential of an exponent."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax

from jaxcr.core.numerics import fast
from jaxcr.core.numerics.arrays import Array

_LONG = 512


def log_largest(like: Array) -> float:
    """The log of the largest float of that type."""
    return math.log(jnp.finfo(jnp.result_type(like)).max)


def log_of_zero(like: Array) -> float:
    """A stand-in for minus infinity, small enough that the powers which derivatives take stay finite."""
    return -math.exp(log_largest(like) / 6)


def plain_log(value: Array) -> Array:
    """The series is quicker to run and slower to compile, so it is kept for long arrays, such as an integral's."""
    return fast.log(value) if jnp.size(value) > _LONG else jnp.log(value)


def plain_log1p(value: Array) -> Array:
    return fast.log1p(value) if jnp.size(value) > _LONG else jnp.log1p(value)


def capped(value: Array, most: float) -> Array:
    return jnp.where(value > most, most, value)


@dataclass(frozen=True, eq=False)
class Wide:
    """factor * exp(exponent). The factor carries the sign, so a number may pass smoothly through zero."""

    factor: Array
    exponent: Array = None  # None stands for 0
    plain: Array = None  # the number as a float, if that is known without exp

    @functools.cached_property
    def value(self) -> Array:
        """As a float, which may underflow or overflow."""
        if self.known is not None:
            return self.known
        return _product(self.factor, jnp.exp(self.exponent))

    @functools.cached_property
    def bounded(self) -> Array:
        """`value`, capped where only its sign still matters, so that its derivatives stay finite."""
        if self.exponent is None:
            return self.factor
        most = log_largest(self.exponent) / 4
        if self.plain is not None:
            return jnp.where(jnp.abs(self.plain) > math.exp(most), jnp.sign(self.plain) * math.exp(most), self.plain)
        return _product(self.factor, jnp.exp(capped(self.exponent, most)))

    @property
    def known(self) -> Array:
        return self.factor if self.exponent is None else self.plain

    @functools.cached_property
    def log(self) -> Array:
        """The log of its absolute value."""
        if isinstance(self.factor, float) and self.factor > 0:
            if self.exponent is not None and self.factor == 1:
                return self.exponent
            return _sum(math.log(self.factor), self.exponent)
        log = _sum(plain_log(jnp.where(self.factor == 0, 1.0, jnp.abs(self.factor))), self.exponent)
        return jnp.where(self.factor == 0, log_of_zero(log), log)

    def __neg__(self) -> "Wide":
        return Wide(-self.factor, self.exponent, None if self.plain is None else -self.plain)

    def __mul__(self, other: "Wide") -> "Wide":
        plain = self.known * other.known if self._stays_plain_with(other) else None
        return Wide(_product(self.factor, other.factor), _sum(self.exponent, other.exponent), plain)

    def __truediv__(self, other: "Wide") -> "Wide":
        plain = jnp.divide(self.known, other.known) if self._stays_plain_with(other) else None
        exponent = self.exponent if other.exponent is None else _sum(self.exponent, -other.exponent)
        return Wide(self.factor if _is_one(other.factor) else jnp.divide(self.factor, other.factor), exponent, plain)

    def _stays_plain_with(self, other: "Wide") -> bool:
        """Whether to keep the result as a float too. A time times a coefficient fits, but a product of times may
        not."""
        both_known = self.known is not None and other.known is not None
        return both_known and (self.exponent is None) != (other.exponent is None)

    def __add__(self, other: "Wide") -> "Wide":
        if self.exponent is None and other.exponent is None:
            return Wide(self.factor + other.factor)
        mine, theirs = (0.0 if each.exponent is None else each.exponent for each in (self, other))
        if self.known is not None and other.known is not None:
            plain, exponent = self.known + other.known, lax.stop_gradient(jnp.maximum(mine, theirs))
            return Wide(plain * jnp.exp(-exponent), exponent, plain)
        leads = ((mine >= theirs) & (self.factor != 0)) | (other.factor == 0)
        gap = jnp.where(leads, theirs - mine, mine - theirs)
        ratio = jnp.exp(capped(gap, log_largest(gap) / 7))  # above 1 only for a term that is zero
        larger, smaller = jnp.where(leads, self.factor, other.factor), jnp.where(leads, other.factor, self.factor)
        return Wide(larger + smaller * ratio, jnp.where(leads, mine, theirs))

    def where(self, keep: Array, other: "Wide") -> "Wide":
        factor = jnp.where(keep, self.factor, other.factor)
        if self.exponent is None and other.exponent is None:
            return Wide(factor)
        mine, theirs = (0.0 if each.exponent is None else each.exponent for each in (self, other))
        plain = None if self.known is None or other.known is None else jnp.where(keep, self.known, other.known)
        return Wide(factor, jnp.where(keep, mine, theirs), plain)

    def through(self, function: Callable[[Array], Array], wanted: Array) -> "Wide":
        """Apply a function that is like the identity near 0, such as expm1. Where not `wanted`, it is given 0."""
        result = Wide(function(jnp.where(wanted, self.bounded, 0.0)))
        if self.exponent is None:
            return result
        eps = float(jnp.finfo(jnp.result_type(self.exponent)).eps)
        tiny = (self.exponent < math.log(eps)) & (jnp.abs(self.bounded) < eps)
        return Wide(self.factor, self.exponent).where(tiny, result)


def _is_one(factor: Array) -> bool:
    return isinstance(factor, float) and factor == 1


def _product(first: Array, second: Array) -> Array:
    if _is_one(first):
        return second
    return first if _is_one(second) else first * second


def _sum(first: Array | None, second: Array | None) -> Array:
    if first is None:
        return second
    return first if second is None else first + second
