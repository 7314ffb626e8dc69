"""A polynomial for each row's term of the likelihood near the estimate, to propose where a replicate's search starts.

Replicates of a cases bootstrap differ only in their weights, so each replicate's polynomial is a weighted sum of the
rows'. Its maximum costs little to find, whatever the family. The likelihood itself then accepts that point, usually
at its first evaluation, or Newton's method goes on from there.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.errors import Status
from jaxcr.core.numerics.arrays import Array, ByCause, ByRow, Lanes, Matrix, Scalar, Vector, dot, product
from jaxcr.core.numerics.expansion import Expansion
from jaxcr.core.numerics.matrices import sandwich
from jaxcr.core.solver.newton import LocalOptimum, ascend

_RADIUS = 3.0  # in standard errors, of the ball on which the polynomial is fitted
_FURTHEST = 1.5  # in radii; the polynomial is not used beyond this
_MOST_TERMS, _HIGHEST_DEGREE, _LEAST_DEGREE = 130, 14, 4
_STEPS = 8


def _degree(parameters: int) -> int:
    """The highest degree that has few enough terms. More would cost more than the passes over the rows they save."""
    for degree in range(_HIGHEST_DEGREE, _LEAST_DEGREE, -1):
        if math.comb(parameters + degree, degree) <= _MOST_TERMS:
            return degree
    return _LEAST_DEGREE


@functools.cache
def _exponents(parameters: int) -> np.ndarray:
    degree = _degree(parameters)
    powers = itertools.product(range(degree + 1), repeat=parameters)
    return np.array([each for each in powers if sum(each) <= degree])


@functools.cache
def _design(parameters: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of the unit ball, and the matrix that takes values there to coefficients by least squares."""
    exponents = _exponents(parameters)
    count = 2 * len(exponents)
    directions = np.random.default_rng(0).normal(size=(count, parameters))
    radii = np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count) ** 0.75
    points = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    return points, np.linalg.pinv(np.prod(points[:, None, :] ** exponents, axis=2)).T


class Polynomial(NamedTuple):
    """An approximation to the log-likelihood near `centre`, up to a constant."""

    centre: Vector
    whitening: Matrix  # from a step in the coordinates to one in the unit ball
    coefficients: Array  # by term, or rows by terms

    @classmethod
    def by_row(cls, terms: Callable[[Vector], ByRow], x: Vector, covariance: Matrix) -> "Polynomial":
        """Fit one to each row's term. A term that is not finite on the ball gives NaN, and so no proposal."""
        points, fitting = (each.astype(x.dtype) for each in _design(len(x)))
        root = _RADIUS * jnp.linalg.cholesky(covariance)
        values = lax.map(terms, x[None, :] + product(points, root.T))
        # Fit the changes, not the values, since least squares would magnify the values' rounding errors.
        changes = jnp.where(jnp.abs(values) < 1e20, values - values[:1], jnp.nan)
        return cls(x, jnp.linalg.inv(root), product(changes.T, fitting))

    def weighted(self, weights: ByRow) -> Array:
        """The coefficients of the weighted sum over the rows."""
        return product(weights, self.coefficients)

    def maximum(self, failures: Scalar, alive: ByCause) -> LocalOptimum:
        """The polynomial's maximum. It counts as not converged if some cause has no hazard, which is off the ball."""
        found = ascend(self._expand, self.centre, failures, _STEPS)
        return found._replace(status=jnp.where(alive.all(), found.status, Status.STEP_LIMIT.value))

    def _expand(self, x: Vector, _: Lanes) -> Expansion:
        """Value, gradient and information. Since z d(z^k)/dz = k z^k, all three are weighted sums of the same terms."""
        exponents, size = _exponents(len(x)), len(x)
        z = (self.whitening * (x - self.centre)[None, :]).sum(axis=1)
        z = jnp.where(jnp.abs(z) < 1e-12, 1e-12, z)
        powers = jnp.stack([z**power for power in range(exponents.max() + 1)], axis=1)
        terms = self.coefficients * math.prod(powers[j][exponents[:, j]] for j in range(size))
        second = exponents[:, :, None] * (exponents[:, None, :] - np.eye(size))
        multiples = np.vstack([np.ones(len(exponents)), exponents.T, second.reshape(len(exponents), -1).T])
        sums = dot(multiples.astype(x.dtype), terms[None, :])
        slope = sums[1 : size + 1] / z
        hessian = sums[size + 1 :].reshape(size, -1) / jnp.outer(z, z)
        value = jnp.where(jnp.sum(z * z) < _FURTHEST**2, sums[0], jnp.nan)
        gradient = (self.whitening * slope[:, None]).sum(axis=0)
        return Expansion(x, value, gradient, -sandwich(self.whitening.T, hessian))
