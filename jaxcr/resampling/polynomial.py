"""A polynomial for each row's term of the likelihood, near the estimate.

Replicates of a cases bootstrap differ only in their weights, so each one's polynomial is a weighted sum of the same
ones. Its maximum costs little to find, whatever the family. Unless points that it was not fitted to show
it to be the likelihood to within rounding, it only serves as a start, from which Newton needs a step or two.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, Matrix, Vector, dot, times
from jaxcr.core.numerics.expansion import Expansion
from jaxcr.core.numerics.matrices import sandwich
from jaxcr.core.solver import objective
from jaxcr.core.solver.causes import Sample
from jaxcr.core.solver.newton import Optimum, ascend
from jaxcr.engine.likelihoods import Rough
from jaxcr.runtime.programs import Kernel, lanes_within
from jaxcr.runtime.xla import Effort

_RADIUS = 4.0  # in standard errors, of the ball on which it is fitted
_FURTHEST = 1.5  # in radii: beyond this it says nothing
_MOST_TERMS, _HIGHEST_DEGREE, _LEAST_DEGREE, _MOST_PARAMETERS = 130, 14, 4, 6
_SINGULAR = 1e-13  # a variance this small, relative to the largest, may be rounding error
_HELD_OUT = 48
# An error this small moves an estimate by 1e-7 of its standard error, and that by 1e-6 of itself, as Newton may.
_AS_GOOD_AS_EXACT, _WELL_INSIDE = 1e-8, 0.9
_STEPS = 8


def _degree(parameters: int) -> int:
    """Beyond some number of terms, a polynomial costs more than the passes over the rows that it saves."""
    degrees = range(_HIGHEST_DEGREE, _LEAST_DEGREE, -1)
    return next((degree for degree in degrees if math.comb(parameters + degree, degree) <= _MOST_TERMS), _LEAST_DEGREE)


@functools.cache
def _exponents(parameters: int) -> np.ndarray:
    degree = _degree(parameters)
    return np.array([each for each in itertools.product(range(degree + 1), repeat=parameters) if sum(each) <= degree])


class _Design(NamedTuple):
    points: np.ndarray  # of the unit ball; the last are held out
    fitting: np.ndarray  # from values at the others to coefficients, by least squares
    testing: np.ndarray  # from coefficients to values at those held out


@functools.cache
def _design(parameters: int) -> _Design:
    exponents = _exponents(parameters)
    count = 2 * len(exponents)
    directions = np.random.default_rng(0).normal(size=(count + _HELD_OUT, parameters))
    radii = np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count) ** 0.75
    radii = np.append(radii, np.linspace(0, _WELL_INSIDE, _HELD_OUT))
    points = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    terms = np.prod(points[:, None, :] ** exponents, axis=2)
    return _Design(points, np.linalg.pinv(terms[:count]).T, terms[count:].T)


class Polynomials(NamedTuple):
    centre: Vector
    whitening: Matrix  # from a step in the coordinates to one in the unit ball
    coefficients: np.ndarray  # rows by terms
    errors: np.ndarray  # by row: the largest at the points held out

    @classmethod
    def near(cls, model: Model, units: Sample, x: Vector, covariance: Matrix) -> "Polynomials | None":
        """`units` are the rows with weights of 1. None if there is no ball on which the likelihood is finite."""
        if not 0 < len(x) <= _MOST_PARAMETERS or np.linalg.eigvalsh(covariance)[0] <= _SINGULAR * covariance.max():
            return None
        (points, fitting, testing), root = _design(len(x)), _RADIUS * np.linalg.cholesky(covariance)
        lanes = lanes_within(8192, len(units.rows.exact) * objective.row_cost(model, units.rows.kinds))
        values = Kernel(_terms, model, lanes=lanes, effort=Effort.LIGHT, what="the likelihood")(
            units, x + points @ root.T
        )
        if not np.all(np.abs(values) < 1e20):
            return None
        centre = values[-_HELD_OUT]  # taken off first, since the fit magnifies rounding errors
        changes = (values - centre).T
        coefficients = _product(changes[:, :-_HELD_OUT], fitting)
        errors = np.abs(_product(coefficients, testing) - changes[:, -_HELD_OUT:]).max(axis=1)
        coefficients[:, 0] += centre
        return cls(x, np.linalg.inv(root), coefficients, errors)

    def maxima(self, weights: np.ndarray, failures: np.ndarray) -> Rough:
        """For each row of weights."""
        kernel = Kernel(_maximum, lanes=512, effort=Effort.LIGHT, what="the likelihood", in_turn=True)
        found = kernel((self.centre, self.whitening), _product(weights, self.coefficients), failures)
        inside = np.linalg.norm(times(self.whitening, found.x - self.centre), axis=1) < _WELL_INSIDE
        return Rough(found, inside & (np.einsum("br,r->b", weights, self.errors) < _AS_GOOD_AS_EXACT))


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """By XLA: after a product of NumPy's, its threads spin and take the cores from ours."""
    return Kernel(_times, lanes=256, effort=Effort.LIGHT, what="the likelihood")(second, first)


def _times(matrix: Array, row: Array) -> Array:
    return row @ matrix


def _terms(model: Model, units: Sample, x: Vector) -> Array:
    return objective.terms(model, units.rows, units.coordinates, x)


def _maximum(frame: tuple[Vector, Matrix], coefficients: Array, failures: Array) -> Optimum:
    return ascend(lambda x, _: _expansion(frame, coefficients, x)._replace(x=x), frame[0], failures, _STEPS)


def _expansion(frame: tuple[Vector, Matrix], coefficients: Array, x: Vector) -> Expansion:
    """A derivative of a term, times the variables that it is taken in, is a whole multiple of the term."""
    (centre, whitening), exponents = frame, _exponents(len(x))
    z = (whitening * (x - centre)[None, :]).sum(axis=1)
    z = jnp.where(jnp.abs(z) < 1e-12, 1e-12, z)
    powers = jnp.stack([z**power for power in range(exponents.max() + 1)], axis=1)
    terms = coefficients * math.prod(powers[j][exponents[:, j]] for j in range(len(x)))
    second = exponents[:, :, None] * (exponents[:, None, :] - np.eye(len(x)))
    sums = dot(np.vstack([np.ones(len(exponents)), exponents.T, second.reshape(len(exponents), -1).T]), terms[None, :])
    slope, bend = sums[1 : len(x) + 1] / z, sums[len(x) + 1 :].reshape(len(x), -1) / jnp.outer(z, z)
    value = jnp.where(jnp.sum(z * z) < _FURTHEST**2, sums[0], jnp.nan)
    return Expansion(None, value, (whitening * slope[:, None]).sum(axis=0), -sandwich(whitening.T, bend))
