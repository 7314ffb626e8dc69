"""Small numerical pieces that the rest of the core shares."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxcr.core.numerics import fast
from jaxcr.core.numerics.arrays import Array

# Stands for log 0. Unlike -inf it can be multiplied by a zero weight, and differentiated.
LOG_ZERO = -1e30
_LOG_END = 1e10  # stands for the log of an infinite time, likewise


def reach(dtype: DTypeLike) -> float:
    """The largest |log t| at which a family is evaluated: products of two such times stay finite."""
    return 0.42 * math.log(jnp.finfo(dtype).max)


class Time(NamedTuple):
    """A time with its logarithm, so that the logarithm is taken once. XLA drops the unused half."""

    value: Array
    log: Array

    @classmethod
    def of(cls, value: Array) -> "Time":
        return cls(value, jnp.log(value))

    @classmethod
    def from_log(cls, log: Array) -> "Time":
        return cls(jnp.exp(log), log)

    @classmethod
    def end(cls, like: Array) -> "Time":
        """The latest time that can be evaluated. The cumulative hazard there stands for its limit."""
        return cls(jnp.full_like(like, math.exp(reach(like.dtype))), jnp.full_like(like, _LOG_END))

    @classmethod
    def stack(cls, times: Sequence["Time"]) -> "Time":
        return cls(jnp.stack([time.value for time in times]), jnp.stack([time.log for time in times]))

    @property
    def is_finite(self) -> Array:
        return self.log < _LOG_END / 10

    @property
    def within_reach(self) -> "Time":
        """The same time, with the stand-in log of `end` replaced by the log of its value."""
        return Time(self.value, jnp.where(self.log > _LOG_END / 10, reach(self.log.dtype), self.log))

    def where(self, keep: Array, other: "Time") -> "Time":
        return Time(jnp.where(keep, self.value, other.value), jnp.where(keep, self.log, other.log))


def for_each(function: Callable[..., Array], terms: Sequence[Array], *more: Sequence[Array]) -> Sequence[Array]:
    """Apply a function to each of the terms, such as the causes' curves, and to its entry in each of `more`.

    Here and in the sums below, the terms are a list, or one JAX array that has them along its first axis. A list runs
    faster. With an array, the size of the program does not grow with their number.
    """
    if isinstance(terms, jax.Array):
        others = (each if isinstance(each, jax.Array) else jnp.stack(jnp.broadcast_arrays(*each)) for each in more)
        return jax.vmap(function)(terms, *others)
    return [function(*each) for each in zip(terms, *more, strict=True)]


def total(terms: Iterable[Array]) -> Array:
    """Like `sum`, without adding a zero first."""
    if isinstance(terms, jax.Array):
        return terms.sum(axis=0)
    return functools.reduce(operator.add, terms)


def total_among(terms: Sequence[Array], among: Sequence[Array]) -> Array:
    """The sum of the terms that `among` marks."""
    return total(for_each(lambda term, member: jnp.where(member, term, 0.0), terms, among))


def log_sum(logs: Sequence[Array], among: Sequence[Array] | None = None) -> Array:
    """The log of the sum of exponentials, optionally of only the terms that `among` marks."""
    if among is not None:
        logs = for_each(lambda log, member: jnp.where(member, log, LOG_ZERO), logs, among)
    if len(logs) == 1:
        return logs[0]
    peak = lax.stop_gradient(logs.max(axis=0) if isinstance(logs, jax.Array) else functools.reduce(jnp.maximum, logs))
    return peak + fast.log(total(for_each(lambda log: jnp.exp(log - peak), logs)))


def safe_log(value: Array) -> Array:
    """The logarithm, or `LOG_ZERO` with a zero derivative for a value of 0 or less. NaN stays NaN."""
    none = value <= 0
    return jnp.where(none, LOG_ZERO, fast.log(jnp.where(none, 1.0, value)))


@functools.cache
def gauss_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def float_type(*trees: object) -> np.dtype:
    """The caller's precision: the widest float among the leaves, as JAX is now configured."""
    return jnp.result_type(float, *jax.tree.leaves(trees))
