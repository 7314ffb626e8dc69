"""Fitted samples in a batch: one sample for `interval`, a block of them for `study`."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core import windows
from jaxcr.core.coordinates import Coordinates
from jaxcr.core.data import Data
from jaxcr.core.errors import Status
from jaxcr.core.model import Model
from jaxcr.core.rows import prepare
from jaxcr.core.schemes.base import Scheme
from jaxcr.core.solver import objective, profile
from jaxcr.core.target import Target
from jaxcr.fitting.binding import padded, used_rows
from jaxcr.fitting.fit import Fit, Solved
from jaxcr.runtime.eager import compiled, pick, repeat
from jaxcr.runtime.mapping import map_items


def data_cost(model: Model, data: Data) -> int:
    return data.lower.shape[-1] * objective.row_cost(model, data.kinds)


def target_cost(model: Model, target: Target) -> int:
    return 1 if target.measure is None else windows.NODES * max(family.nodes for family in model.families)


def evaluate(model: Model, target: Target, coordinates: Coordinates, solved: Solved) -> tuple[np.ndarray, np.ndarray]:
    """A target and its standard error on the link scale, for each of a row of solutions.

    Both are NaN where there is no maximum. A limit, such as the rate 0 of a cause without failures,
    has a value but no standard error.
    """
    if target.measure is None and target.function is None:
        value, error = solved.free[:, target.argument], solved.error[:, target.argument]
    else:
        x, covariance, _, status, alive, _ = solved.solution
        items = (coordinates, x, covariance, alive)
        value, error = map_items(_with_error, (model,), target, items, target_cost(model, target))
        value = np.where(status <= Status.NO_FAILURES, value, np.nan)
    return value, np.where(np.isfinite(value), error, np.nan)


def _with_error(model: Model, target: Target, item: tuple[Any, ...]) -> tuple[Array, Array]:
    return target.with_error(model, *item)


def values_at(
    model: Model, target: Target, coordinates: Coordinates, x: np.ndarray, alive: np.ndarray | None = None
) -> Any:
    """A target on the link scale at points (samples, points, coordinates), with a coordinates a sample."""
    samples, points = x.shape[:2]
    alive = np.ones((samples, points, len(model.causes)), bool) if alive is None else alive
    items = (repeat(coordinates, points), x.reshape(samples * points, -1), alive.reshape(samples * points, -1))
    return map_items(_value, (model,), target, items, target_cost(model, target)).reshape(samples, points)


def _value(model: Model, target: Target, item: tuple[Any, ...]) -> Array:
    return target.value(model, *item)


@dataclass(frozen=True)
class Fits:
    """Fitted samples of one model. Every array has the samples on its first axis."""

    model: Model
    scheme: Scheme | None
    data: Data
    coordinates: Coordinates
    solved: Solved

    @classmethod
    def of(cls, fit: Fit) -> "Fits":
        arrays = (padded(fit.model, used_rows(fit.model, fit.data)), fit._coordinates, fit._solved)
        return cls(fit.model, fit.data.scheme, *jax.tree.map(lambda leaf: np.asarray(leaf)[None], arrays))

    def some(self, index: Any) -> "Fits":
        return Fits(self.model, self.scheme, *pick((self.data, self.coordinates, self.solved), index))

    def estimates(self, target: Target) -> tuple[np.ndarray, np.ndarray]:
        return evaluate(self.model, target, self.coordinates, self.solved)

    def limits(self, target: Target, roots: np.ndarray) -> np.ndarray:
        """Where each sample's signed likelihood root takes the values in its row of `roots`."""
        items = (self.data, self.coordinates, self.solved.solution, roots)
        cost = 16 * (data_cost(self.model, self.data) + target_cost(self.model, target))
        return map_items(_limits, (self.model,), target, items, cost)

    def profile(self, target: Target, values: np.ndarray) -> np.ndarray:
        """The first sample's profile log-likelihood along `values`, which lead away from its estimate."""
        shared = (*pick((self.data, self.coordinates, self.solved.solution.x), 0), target)
        return np.asarray(compiled(_heights, self.model)(shared, values))


def _heights(model: Model, shared: tuple[Any, ...], values: Array) -> Array:
    data, coordinates, x, target = shared
    rows = prepare(model, data, float)

    def step(x: Array, value: Array) -> tuple[Array, Array]:
        optimum = profile.constrained(model, rows, coordinates, target, value, x, tolerance=1e-9)
        found = optimum.status == Status.CONVERGED
        return jnp.where(found, optimum.x, x), jnp.where(found, optimum.value, jnp.nan)

    return jax.lax.scan(step, x, values)[1]


def _limits(model: Model, target: Target, item: tuple[Any, ...]) -> Array:
    data, coordinates, solution, roots = item
    rows = prepare(model, data, float)
    found = jax.lax.map(lambda root: profile.limit(model, rows, coordinates, target, solution, root), roots)
    return jnp.where(solution.status == Status.CONVERGED, found, jnp.nan)
