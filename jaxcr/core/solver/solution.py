"""From the ends of several searches to one solution. Both drivers decide by these rules."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.core.errors import Status
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import ByCause, Flag, Matrix, Scalar, Vector, choose, namespace
from jaxcr.core.numerics.expansion import minus_infinity
from jaxcr.core.solver.causes import Factor, frozen_coordinates
from jaxcr.core.solver.newton import Optimum


class Solution(NamedTuple):
    x: Vector
    covariance: Matrix  # of x; zero for the parameters of a cause that is not alive
    loglik: Scalar
    status: Scalar
    alive: ByCause  # False for a cause at its limit of no hazard
    drift: Vector  # the way out, if no maximum was found or the likelihood rises above it that way


def has_supremum(status: Scalar) -> Flag:
    """Whether a search got as high as it could: to a maximum, or far out on a plateau or along a ridge."""
    return status <= Status.SINGULAR.value


class Leaders(NamedTuple):
    """Of the searches so far, the highest that converged and the highest that did not."""

    maximum: Optimum
    escape: Optimum

    @classmethod
    def before_any(cls, x: Vector) -> "Leaders":
        blank = minus_infinity(x)
        status = namespace(x).full(x.shape[:-1], Status.NON_FINITE.value, np.int32)
        nothing = Optimum(x, blank.value, blank.information, status, blank.gradient)
        return cls(nothing, nothing)

    def after(self, new: Optimum) -> "Leaders":
        """An earlier start wins a tie, so that rounding does not choose between equal maxima."""
        converged, height = new.status == Status.CONVERGED.value, new.value - _margin(new)
        return Leaders(
            choose(converged & (height > self.maximum.value), new, self.maximum),
            choose(~converged & (height > self.escape.value), new, self.escape),
        )

    def winner(self) -> Optimum:
        """The maximum if there is one. If the search that escaped got higher, keep where it was heading."""
        maximum, escape = self
        higher = (escape.status != Status.CONVERGED.value) & (escape.value > maximum.value + _margin(maximum))
        drift = namespace(higher).where(higher[..., None], escape.drift, 0.0)
        return choose(maximum.status == Status.CONVERGED.value, maximum._replace(drift=drift), escape)


def _margin(optimum: Optimum) -> Scalar:
    """Heights that differ by less than this are the same height, reached twice."""
    return float(np.finfo(optimum.x.dtype).eps) ** 0.6 * (100 + abs(optimum.value))


def worth_trying_fewer(first: Optimum, alive: ByCause, fewer: ByCause) -> Flag:
    """A cause that is only ever one candidate of several may or may not be best left with no hazard."""
    return (first.status != Status.CONVERGED.value) & fewer.any(axis=-1) & (alive != fewer).any(axis=-1)


def as_high_with_fewer(second: Optimum, first: Optimum) -> Flag:
    return (second.status == Status.CONVERGED.value) & (second.value + _margin(second) >= first.value)


def confirmed(tuned: Optimum, general: Optimum) -> Optimum:
    """The general likelihood has the last word, unless an escape ended so far out that it is not finite there."""
    too_far = (tuned.status == Status.NO_MAXIMUM.value) & (general.status == Status.NON_FINITE.value)
    return choose(too_far, tuned, general)


def solution_at(model: Model, optimum: Optimum, alive: ByCause) -> Solution:
    xp, frozen = namespace(alive), frozen_coordinates(model, alive)
    lacking = (optimum.status == Status.CONVERGED.value) & ~alive.all(axis=-1)
    status = xp.where(lacking | ~alive.any(axis=-1), Status.NO_FAILURES.value, optimum.status)
    covariance = xp.where(frozen[..., :, None] | frozen[..., None, :], 0.0, optimum.covariance)
    return Solution(optimum.x, covariance, optimum.value, status, alive, optimum.drift)


def without_parameters(x: Vector, loglik: Scalar, alive: ByCause) -> Solution:
    """The solution of a model in which everything is fixed."""
    xp = namespace(x)
    status = xp.where(loglik > -1e25, Status.CONVERGED.value, Status.NON_FINITE.value).astype(np.int32)
    return Solution(x, xp.zeros((*x.shape, 0), x.dtype), loglik, status, alive, x)


def side_by_side(factors: Sequence[Factor], vectors: Sequence[Vector]) -> Vector:
    """A vector of the whole model, from one for each factor."""
    return namespace(vectors[0]).concatenate(vectors, axis=-1)[..., _order(factors)]


def block_diagonal(factors: Sequence[Factor], blocks: Sequence[Matrix]) -> Matrix:
    """A matrix of the whole model, from one for each factor."""
    xp, size = namespace(blocks[0]), sum(len(each.places) for each in factors)
    strips, before = [], 0
    for block in blocks:
        width = block.shape[-1]
        left, right = (xp.zeros((*block.shape[:-1], count), block.dtype) for count in (before, size - before - width))
        strips.append(xp.concatenate([left, block, right], axis=-1))
        before += width
    return xp.concatenate(strips, axis=-2)[..., _order(factors), :][..., _order(factors)]


def _order(factors: Sequence[Factor]) -> np.ndarray:
    return np.argsort(np.concatenate([each.places for each in factors]))


def product_of(factors: Sequence[Factor], parts: Sequence[Solution]) -> Solution:
    """The solution of a separable model, from those of its factors. The worst status is the whole's."""
    xp = namespace(parts[0].x)
    return Solution(
        x=side_by_side(factors, [part.x for part in parts]),
        covariance=block_diagonal(factors, [part.covariance for part in parts]),
        loglik=xp.stack([part.loglik for part in parts]).sum(axis=0),
        status=xp.stack([part.status for part in parts]).max(axis=0),
        alive=xp.concatenate([part.alive for part in parts], axis=-1),
        drift=side_by_side(factors, [part.drift for part in parts]),
    )


def unless_decreasing(found: Solution, increasing: ByCause) -> Solution:
    """A maximum at which some cumulative hazard falls is no fit."""
    wrong = (found.status <= Status.NO_FAILURES.value) & (found.alive & ~increasing).any(axis=-1)
    return found._replace(status=namespace(wrong).where(wrong, Status.DECREASING.value, found.status).astype(np.int32))
