"""The bootstrap as a pure function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.errors import Status
from jaxcr.core.execution import lanes, strategy
from jaxcr.core.execution.strategy import Job, Strategy, Task
from jaxcr.core.inference.mle import Estimate, estimate_of, maximum
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Key, Tree, Vector, pick
from jaxcr.core.resampling import sources
from jaxcr.core.resampling.samplers import Reweighting
from jaxcr.core.resampling.sources import Origin, Resampled, Simulated
from jaxcr.core.resampling.traced import Request, sampler_of
from jaxcr.core.solver.causes import Sample
from jaxcr.core.solver.samples import problem_of
from jaxcr.core.solver.search import search
from jaxcr.core.solver.solution import Solution


def refits(key: Key, model: Model, data: Data, count: int, *, kind: str = "cases") -> Estimate:
    """Draw and refit `count` bootstrap replicates, as one program under the caller's `jit`, `vmap` and sharding.

    The result is an `Estimate` with the replicates on its first axis. If the data themselves have no maximum, every
    replicate is NaN and has their status. With sampling weights or clusters, the covariances are NaN.

    key: a JAX random key.
    model, data: as in `loglik`.
    count: a plain whole number, since it sets the shape.
    kind: "cases", "weights" or "parametric", as in `bootstrap`.

    >>> import jax, jaxcr as cr
    >>> data = cr.datasets.appliance()
    >>> cr.refits(jax.random.key(0), cr.Model("exponential", data.causes), data, 99).params["1.rate"].shape
    (99,)
    """
    if not model.names:
        raise ValueError("refits needs a model with at least one free parameter")
    found = _refits(model, Request.of(model, data, kind, count), key, data)
    return found._replace(params={name: found.params[name] for name in model.names})


@sharding.program(0, 1)
def _refits(model: Model, request: Request, key: Key, data: Data) -> Estimate:
    sample, top = maximum(model, data)
    drawn = Draws.of(model, request, key, data, sample.coordinates, top)
    found = drawn.map(lambda sample, start: estimate_of(model, sample.coordinates, drawn.refit(sample, start)))
    sound = top.status == Status.CONVERGED.value
    params, covariance, loglik = jax.tree.map(lambda part: jnp.where(sound, part, jnp.nan), found[:3])
    covariance = jnp.full_like(covariance, jnp.nan) if data.needs_sandwich else covariance
    return Estimate(params, covariance, loglik, jnp.where(sound, found.status, top.status))


@dataclasses.dataclass(frozen=True)
class Draws:
    """One sample's replicates, inside a JAX program."""

    model: Model
    count: int
    source: Resampled | Simulated
    strategy: Strategy

    @classmethod
    def of(
        cls, model: Model, request: Request, key: Key, data: Data, coordinates: Coordinates, top: Solution
    ) -> "Draws":
        sampler = sampler_of(model, data, request, top.x.dtype)
        origin = Origin(jax.random.bits(key, (2,), jnp.uint32), coordinates, top.x)
        shape = jax.eval_shape(lambda: sources.replicate(model, sampler, origin, np.int32(0)))
        reweighted = isinstance(sampler, Reweighting)
        job = Job(Task.REFIT, model, shape.kinds, shape.lower.size, max(request.count, 2), reweighted)
        chosen = strategy.inside_jax(job)
        if not isinstance(sampler, Reweighting):
            return cls(model, request.count, Simulated(sampler, origin), chosen)
        source = Resampled(sampler, origin)
        if chosen.polynomial:
            source = source._replace(polynomials=sources.polynomials_near(model, source, top.covariance))
        return cls(model, request.count, source, chosen)

    def drawn_at(self, x: Vector) -> "Draws":
        """The replicates from the same random numbers, under other parameters."""
        assert self.source.origin is not None
        origin = self.source.origin._replace(x=x)
        return dataclasses.replace(self, source=self.source._replace(origin=origin))

    def map(self, function: Callable[..., Tree], *common: Any) -> Tree:
        """Call function(sample, the point that it was drawn at, *common) for each replicate."""

        def ready(shared: Any, index: Any) -> tuple[Any, Any]:
            source, item = sources.ready(self.model, shared[0], (index, None))
            return (source, *shared[1:]), item

        def one(shared: Any, item: Any) -> Tree:
            source, *rest = shared
            return function(source.sample(self.model, item), *rest)

        assert self.source.origin is not None
        shared = (self.source, self.source.origin.x, *common)
        indices = jnp.arange(self.count, dtype=jnp.int32)
        return lanes.over_all(one, self.strategy.layout, shared, indices, ready)

    def refit(self, sample: Sample, start: Vector) -> Solution:
        problem = problem_of(self.model, sample, self.strategy.derivatives, self.strategy.closed_form)
        return search(problem, pick(start, None), self.strategy.plan)
