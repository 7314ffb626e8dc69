"""One replicate from its seed to its answer, as a single JAX program: quick to run, but slow to compile."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcr.core.errors import Status
from jaxcr.core.likelihood.rows import prepare
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, Scalar
from jaxcr.core.numerics.expansion import Mode
from jaxcr.core.quantities.target import Target
from jaxcr.core.solver.fused import Plan, held_maximum, solve
from jaxcr.engine.estimation import Solved, solved_in_jax
from jaxcr.resampling.samplers import Origin

STEPS = 60  # a refit starts near its answer; one that needs more is tried again, with a rescue
ROOT_HEIGHT_TOLERANCE = 1e-5  # far below the Monte Carlo error of any quantile of the roots


def refit(model: Model, origin: Origin, index: Array) -> Solved:
    rows = prepare(model, origin.replicate(model, index), float)
    plan = Plan(steps=STEPS, mode=Mode.UNROLLED, confirm=False)
    return solved_in_jax(model, origin.coordinates, solve(model, rows, origin.coordinates, origin.x[None], plan))


class Held(NamedTuple):
    origin: Origin
    target: Target
    value: Scalar


def height(model: Model, held: Held, index: Array) -> Array:
    """The replicate's highest log-likelihood with the target held; NaN if that cannot be found."""
    origin, target = held.origin, held.target
    rows = prepare(model, origin.replicate(model, index), float)

    optimum = held_maximum(model, rows, origin.coordinates, target, held.value, origin.x, ROOT_HEIGHT_TOLERANCE)
    return jnp.where(optimum.status == Status.CONVERGED, optimum.value, jnp.nan)
