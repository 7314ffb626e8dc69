"""Combine the results of several runs of Newton's method into one solution."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcr.core.errors import Status
from jaxcr.core.numerics.arrays import ByCause, Flag, Matrix, Scalar, Vector, choose, namespace, pick
from jaxcr.core.numerics.expansion import minus_infinity
from jaxcr.core.solver.newton import LocalOptimum


class Solution(NamedTuple):
    """The result of a model's whole search, over all its starts and causes, in the solver's coordinates."""

    x: Vector
    covariance: Matrix  # of x; zero for the parameters of a cause that is not alive
    loglik: Scalar
    status: Scalar
    alive: ByCause  # False for a cause at its limit of no hazard
    drift: Vector  # the direction of a run that diverged, if no maximum was found or that run got higher


def has_supremum(status: Scalar) -> Flag:
    """Whether a search got as high as it could: to a maximum, or far out on a plateau or along a ridge."""
    return status <= Status.SINGULAR.value


def no_optimum(x: Vector) -> LocalOptimum:
    """A placeholder that any real result improves on."""
    blank = minus_infinity(x)
    status = namespace(x).full(x.shape[:-1], Status.NON_FINITE.value, np.int32)
    return LocalOptimum(x, blank.value, blank.information, status, blank.gradient)


def highest(ends: LocalOptimum) -> LocalOptimum:
    """The highest of several runs that converged or, if none did, the highest of all.

    The runs lie along the last axis of `value`. If one that did not converge got higher than the maximum, the result
    has that run's `drift`.
    """
    xp = namespace(ends.x)
    converged = ends.status == Status.CONVERGED.value
    maximum = _first_highest(ends, converged)
    escape = _first_highest(ends, ~converged)
    higher = ~converged.all(axis=-1) & (escape.value > maximum.value + _margin(maximum.value))
    maximum = maximum._replace(drift=xp.where(higher[..., None], escape.drift, 0.0))
    return choose(converged.any(axis=-1), maximum, escape)


def _first_highest(ends: LocalOptimum, among: Flag) -> LocalOptimum:
    """The highest of the runs marked. The earlier wins a tie, so that rounding cannot choose between equal maxima."""
    xp, axis = namespace(ends.x), ends.value.ndim - 1
    heights = xp.where(among & (ends.value > -np.inf), ends.value, -np.inf)
    top = heights.max(axis=-1, keepdims=True)
    index = xp.argmax(among & (heights >= top - _margin(top)), axis=-1)
    return pick(ends, index if axis == 0 else (np.arange(len(heights)), index))


def after_a_rescue(failed: LocalOptimum, rescue: LocalOptimum) -> LocalOptimum:
    """The better of a failed search and its rescue. A plateau or a ridge stands, unless the rescue converged."""
    xp, axis = namespace(failed.x), failed.value.ndim
    explained = has_supremum(failed.status) & (rescue.status != Status.CONVERGED.value)
    both = jax.tree.map(lambda *two: xp.stack(two, axis), rescue, failed)
    return choose(explained, failed, highest(both))


def _margin(height: Scalar) -> Scalar:
    """Log-likelihoods that differ by less than this count as equal."""
    return float(np.finfo(height.dtype).eps) ** 0.6 * (100 + abs(height))


def worth_trying_fewer(first: LocalOptimum, alive: ByCause, fewer: ByCause) -> Flag:
    """Whether to search again with only the causes in `fewer`: the search failed, and some cause can be left out."""
    return (first.status != Status.CONVERGED.value) & fewer.any(axis=-1) & (alive != fewer).any(axis=-1)


def as_high_with_fewer(second: LocalOptimum, first: LocalOptimum) -> Flag:
    """Whether the search with fewer causes converged, and got as high as the first."""
    return (second.status == Status.CONVERGED.value) & (second.value + _margin(second.value) >= first.value)


def solution_at(optimum: LocalOptimum, alive: ByCause, frozen: Vector) -> Solution:
    """The solution at an optimum. The `frozen` coordinates, of causes with no hazard, get no variance."""
    xp = namespace(alive)
    lacking = (optimum.status == Status.CONVERGED.value) & ~alive.all(axis=-1)
    status = xp.where(lacking | ~alive.any(axis=-1), Status.NO_FAILURES.value, optimum.status)
    covariance = xp.where(frozen[..., :, None] | frozen[..., None, :], 0.0, optimum.covariance)
    return Solution(optimum.x, covariance, optimum.value, status, alive, optimum.drift)


def without_parameters(x: Vector, loglik: Scalar, alive: ByCause) -> Solution:
    """The solution of a model in which everything is fixed."""
    xp = namespace(x)
    status = xp.where(loglik > -1e25, Status.CONVERGED.value, Status.NON_FINITE.value).astype(np.int32)
    return Solution(x, xp.zeros((*x.shape, 0), x.dtype), loglik, status, alive, x)


def side_by_side(places: Sequence[np.ndarray], vectors: Sequence[Vector]) -> Vector:
    """A vector of the whole model, from one for each factor and the places of that factor's coordinates."""
    return namespace(vectors[0]).concatenate(vectors, axis=-1)[..., _order(places)]


def block_diagonal(places: Sequence[np.ndarray], blocks: Sequence[Matrix]) -> Matrix:
    """A matrix of the whole model, from one for each factor."""
    xp, size = namespace(blocks[0]), sum(map(len, places))
    strips, before = [], 0
    for block in blocks:
        width = block.shape[-1]
        left = xp.zeros((*block.shape[:-1], before), block.dtype)
        right = xp.zeros((*block.shape[:-1], size - before - width), block.dtype)
        strips.append(xp.concatenate([left, block, right], axis=-1))
        before += width
    return xp.concatenate(strips, axis=-2)[..., _order(places), :][..., _order(places)]


def _order(places: Sequence[np.ndarray]) -> np.ndarray:
    return np.argsort(np.concatenate(places))


def product_of(places: Sequence[np.ndarray], parts: Sequence[Solution]) -> Solution:
    """The solution of a separable model, from those of its factors. It takes the worst of their statuses."""
    xp = namespace(parts[0].x)
    return Solution(
        x=side_by_side(places, [part.x for part in parts]),
        covariance=block_diagonal(places, [part.covariance for part in parts]),
        loglik=xp.stack([part.loglik for part in parts]).sum(axis=0),
        status=xp.stack([part.status for part in parts]).max(axis=0),
        alive=xp.concatenate([part.alive for part in parts], axis=-1),
        drift=side_by_side(places, [part.drift for part in parts]),
    )


def unless_decreasing(found: Solution, increasing: ByCause) -> Solution:
    """Give the status DECREASING to a maximum at which some cumulative hazard falls, since that is no distribution."""
    wrong = (found.status <= Status.NO_FAILURES.value) & (found.alive & ~increasing).any(axis=-1)
    status = namespace(wrong).where(wrong, Status.DECREASING.value, found.status)
    return found._replace(status=status.astype(np.int32))
