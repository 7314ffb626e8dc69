"""The profile likelihood of any target: its signed root, and the values at which that crosses a level."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcr.core.coordinates import Coordinates
from jaxcr.core.errors import Status
from jaxcr.core.model import Model
from jaxcr.core.numerics.elementary import sandwich
from jaxcr.core.rows import Rows
from jaxcr.core.solver import objective
from jaxcr.core.solver.newton import Expansion, Optimum, ascend, derivatives
from jaxcr.core.solver.search import Solution
from jaxcr.core.target import Target

_PROJECTIONS, _STEPS, _TRIES = 30, 150, 100
_OVERFLOW = 750.0  # on a log scale, further than this from the estimate is beyond any float


def constrained(
    model: Model,
    rows: Rows,
    coordinates: Coordinates,
    target: Target,
    value: Array,
    start: Array,
    tolerance: float,
    pairwise: bool = False,
) -> Optimum:
    """The supremum of the log-likelihood on the surface where the target equals `value`.

    Each trial point is first pulled onto the surface. Newton then steps within it, by the curvature
    of the Lagrangian.
    """

    near = tolerance**0.35  # a pull this short leaves its square, and the value is corrected for that

    def level(x: Array) -> Array:
        return target.value(model, coordinates, x)

    def project(x: Array) -> tuple[Array, Array]:
        def pull(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, _, count = state
            here, normal = jax.value_and_grad(level)(x)
            move = (value - here) * normal / jnp.sum(normal**2)
            length = jnp.abs(move).max()
            return x + move * jnp.minimum(1.0, (2 + count) / length), length, count + 1

        state = (x, jnp.ones_like(value), jnp.zeros_like(value))
        x, length, _ = lax.while_loop(lambda s: (s[1] > near) & (s[2] < _PROJECTIONS), pull, state)
        return x, length <= near

    def expand(x: Array) -> Expansion:
        x, arrived = project(x)
        height = objective.expand(model, rows, coordinates, x, pairwise=pairwise)
        surface = derivatives(level, x, pairwise and target.measure is None)
        square = jnp.sum(surface.gradient**2)
        multiplier = jnp.sum(height.gradient * surface.gradient) / square
        across = jnp.outer(surface.gradient, surface.gradient) / square
        along = jnp.eye(len(x), dtype=x.dtype) - across
        curvature = height.information - multiplier * surface.information
        return Expansion(
            x,
            jnp.where(arrived, height.value + multiplier * (value - surface.value), jnp.nan),
            height.gradient - multiplier * surface.gradient,
            sandwich(along, curvature) + across,
        )

    return ascend(expand, start, rows.failures.sum() + 1, _STEPS, height_only=tolerance)


def root_size(top: Array, optimum: Optimum) -> Array:
    """The root of the likelihood ratio. NaN if the search failed, or found the top not to be the top."""
    ratio = 2 * (top - optimum.value)
    sound = (optimum.status == Status.CONVERGED) & (ratio > -1e-4)
    return jnp.where(sound, jnp.sqrt(jnp.maximum(ratio, 0.0)), jnp.nan)


class _Search(NamedTuple):
    trial: Array  # all distances are in standard errors from the estimate
    inside: Array
    outside: Array
    stride: Array
    x: Array  # the constrained maximum at `inside`
    heading: Array  # its rate of change
    found: Array
    done: Array
    taken: Array


def limit(model: Model, rows: Rows, coordinates: Coordinates, target: Target, fit: Solution, root: Array) -> Array:
    """The target's value at which the signed root equals `root`; positive roots lie below the estimate.

    It is infinite if the likelihood never falls that far, and NaN if the profile cannot be followed.
    """
    estimate, normal = jax.value_and_grad(lambda x: target.value(model, coordinates, x))(fit.x)
    error = jnp.sqrt(normal @ fit.covariance @ normal)
    unit, wanted = -jnp.sign(root) * error, jnp.abs(root)

    def advance(state: _Search) -> _Search:
        distance, gone = state.trial, state.trial - state.inside
        value = estimate + distance * unit
        optimum = constrained(model, rows, coordinates, target, value, state.x + gone * state.heading, 1e-10)
        size = root_size(fit.loglik, optimum)
        score = jax.grad(lambda x: objective.terms(model, rows, coordinates, x).sum())(optimum.x)
        normal = jax.grad(lambda x: target.value(model, coordinates, x))(optimum.x)
        slope = -unit * (score @ normal) / (normal @ normal) / size
        within, lost = size < wanted, jnp.isnan(size)
        inside = jnp.where(within, distance, state.inside)
        outside = jnp.where(size >= wanted, distance, state.outside)
        stride = jnp.where(lost, gone / 4, jnp.where(within, 2 * state.stride, state.stride))
        newton = distance + (wanted - size) / slope
        useful = (newton > inside) & (newton < outside)
        trial = jnp.minimum(jnp.where(useful, newton, (inside + outside) / 2), inside + stride)
        arrived = (jnp.abs(size - wanted) < 1e-5) & (slope > 0)
        closed = outside - inside < 1e-9 * (1 + inside)
        flat = (distance > 3) & (jnp.abs(slope) * distance < 1e-4 * (wanted - size))
        gone_far = (distance * error > _OVERFLOW) & (distance > 1e4)
        endless = within & (outside == jnp.inf) & (flat | gone_far)
        found = jnp.where(arrived, newton, jnp.where(endless, jnp.inf, jnp.where(closed, inside, jnp.nan)))
        return _Search(
            trial,
            inside,
            outside,
            stride,
            jnp.where(within, optimum.x, state.x),
            jnp.where(within, (optimum.x - state.x) / gone, jnp.where(lost, state.heading / 2, state.heading)),
            found,
            ~jnp.isnan(found) | (stride < 1e-9),
            state.taken + 1,
        )

    zero = jnp.zeros_like(estimate)
    settled = ~((error > 0) & (wanted > 1e-4) & jnp.isfinite(estimate))  # so near, the profile is its parabola
    heading = fit.covariance @ normal * unit / error**2
    first = _Search(wanted, zero, zero + jnp.inf, zero + 2, fit.x, heading, wanted, settled, jnp.int32(0))
    end = lax.while_loop(lambda state: ~state.done & (state.taken < _TRIES), advance, first)
    return estimate + end.found * unit
