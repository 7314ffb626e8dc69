"""The maximum-likelihood estimate as a pure, differentiable function of the data."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcr.core.data.record import Data
from jaxcr.core.derivatives import objective
from jaxcr.core.errors import Status
from jaxcr.core.execution import strategy
from jaxcr.core.execution.strategy import Job, Task
from jaxcr.core.families.record import Params
from jaxcr.core.likelihood.rows import prepare
from jaxcr.core.likelihood.sandwich import robust_covariance
from jaxcr.core.model.coordinates import Coordinates, natural, reported
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array, Vector, product
from jaxcr.core.numerics.elementary import float_type
from jaxcr.core.numerics.expansion import expand
from jaxcr.core.numerics.matrices import invert, sandwich
from jaxcr.core.solver import causes
from jaxcr.core.solver.causes import Sample
from jaxcr.core.solver.problem import frozen_coordinates
from jaxcr.core.solver.samples import problem_of
from jaxcr.core.solver.search import search
from jaxcr.core.solver.solution import Solution
from jaxcr.core.solver.start import start_count, starts_from


class Estimate(NamedTuple):
    """What `mle` found. `covariance` is in the order of `model.names`, and `status` is a `Status`.

    With sampling weights or clusters the covariance is the sandwich. A cause without failures gets a rate of 0 or an
    infinite scale. After any other failure to converge, the parameters and their covariance are NaN.

    >>> import jaxcr as cr
    >>> bool(cr.mle(cr.Model("exponential", ["a"]), cr.read({"time": [1, 3], "cause": ["a", 0]})).converged)
    True
    """

    params: dict[str, Array]
    covariance: Array
    loglik: Array
    status: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value


def link_estimates(model: Model, coordinates: Coordinates, solution: Solution) -> tuple[Array, Array]:
    """The reported parameters on the link scale, and their covariance."""
    usable = solution.status <= Status.NO_FAILURES.value
    free = jnp.where(usable, reported(model, coordinates, solution.x, solution.alive), jnp.nan)
    jacobian = jax.jacfwd(lambda x: reported(model, coordinates, x))(solution.x)
    covariance = sandwich(jacobian, solution.covariance)
    known = jnp.isfinite(free)
    return free, jnp.where(known[:, None] & known[None, :], covariance, jnp.nan)


def mle(model: Model, data: Data, start: Params | None = None) -> Estimate:
    """Maximise `loglik`, under the caller's `jit`, `vmap` and `grad` and in the caller's precision.

    A failed fit raises nothing: check `status`. Derivatives in the data follow from the implicit function theorem, so
    they cost one linear solve and do not depend on the solver's path.

    model, data: as in `loglik`.
    start: starting values by name; by default they come from the data.

    >>> import jaxcr as cr
    >>> data = cr.read({"time": [1.0, 3.0], "cause": ["a", 0]})
    >>> round(float(cr.mle(cr.Model("exponential", ["a"]), data).params["a.rate"]), 4)
    0.25
    """
    if start:
        start = {name: value for name, value in start.items() if name not in model.fixed}
    estimate = _mle(model, data, start)
    return estimate._replace(params={name: estimate.params[name] for name in model.names})


@sharding.program(0)
def _mle(model: Model, data: Data, start: Params | None) -> Estimate:
    sample, solution = maximum(model, data, start)
    return estimate_of(model, sample.coordinates, solution)


def estimate_of(model: Model, coordinates: Coordinates, solution: Solution) -> Estimate:
    if not model.names:
        return Estimate({}, solution.covariance, solution.loglik, solution.status)
    free, covariance = link_estimates(model, coordinates, solution)
    slopes = jnp.stack([model.links[name].slope(free[i]) for i, name in enumerate(model.names)])
    return Estimate(natural(model, free), covariance * jnp.outer(slopes, slopes), solution.loglik, solution.status)


def maximum(model: Model, data: Data, start: Params | None = None) -> tuple[Sample, Solution]:
    """Find the maximum. It is differentiable in the data, and has the sandwich covariance if they need it."""
    rows = prepare(model, data, float_type(data.lower, data.weight))
    still, start = lax.stop_gradient((rows, start))
    coordinates, starts = starts_from(model, still, start_count(model, rows.kinds), start)
    chosen = strategy.inside_jax(Job(Task.FIT, model, rows.kinds, len(rows.exact)))
    problem = problem_of(model, Sample(still, coordinates), chosen.derivatives, chosen.closed_form)
    solution = search(problem, starts, chosen.plan)
    frozen = frozen_coordinates(causes.uses(model), solution.alive).astype(solution.x.dtype)

    def height(x: Vector) -> Array:
        terms = objective.terms(model, rows, coordinates, x, solution.alive)
        return terms.sum() - 0.5 * jnp.sum(frozen * (x - solution.x) ** 2)

    def linear_solve(linear: Callable[[Array], Array], value: Array) -> Array:
        return -product(invert(-jax.jacfwd(linear)(jnp.zeros_like(solution.x))).matrix, value)

    if not model.names:
        return Sample(rows, coordinates), solution._replace(loglik=height(solution.x))
    x = lax.custom_root(jax.grad(height), solution.x, lambda _, found: found, linear_solve)
    local = expand(height, x)
    covariance = invert(local.information).matrix
    if data.needs_sandwich:
        units = prepare(model, dataclasses.replace(data, weight=1.0 * (data.weight != 0)), x.dtype)
        scores = jax.jacfwd(lambda x: objective.terms(model, units, coordinates, x, solution.alive))(x)
        covariance = robust_covariance(jax.tree.map(jnp.asarray, data), scores, covariance)
    covariance = jnp.where(jnp.outer(1 - frozen, 1 - frozen) > 0, covariance, 0.0)
    return Sample(rows, coordinates), solution._replace(x=x, covariance=covariance, loglik=local.value)
