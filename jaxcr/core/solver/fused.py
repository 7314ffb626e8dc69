"""The whole search as one JAX program: for the pure `mle`, and for jobs large enough to repay compiling it.

`engine/search.py` drives the same steps from Python, for everything else.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.errors import Status
from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import (
    Array,
    ByCause,
    Flag,
    Indices,
    Lanes,
    Matrix,
    Scalar,
    Vector,
    choose,
    diagonal_matrix,
    pick,
)
from jaxcr.core.numerics.expansion import Expansion, Mode, expand
from jaxcr.core.numerics.halving import halving
from jaxcr.core.quantities.target import Target
from jaxcr.core.solver import causes, objective, solution, tuned
from jaxcr.core.solver.constrained import maximise_on_surface
from jaxcr.core.solver.newton import Optimum, ascend
from jaxcr.core.solver.solution import Leaders, Solution

MANY_PARAMETERS = 60  # above this, Hessians are so dear that L-BFGS goes first
QUASI_NEWTON_STEPS = 300


class Plan(NamedTuple):
    """How to solve. Every plan finds the same maximum; they trade compilation against running time."""

    steps: int = 300
    shortcuts: bool = True  # the tuned path, and one cause at a time
    mode: Mode = Mode.REVERSE
    confirm: bool = True  # the general likelihood has the last word on what the tuned path finds
    rescue: bool = False  # L-BFGS, then Newton again, if Newton fails


class Start(NamedTuple):
    """Where a search begins or goes on. `origin` and `covariance` are as in `newton.ascend`."""

    x: Vector
    alive: ByCause
    origin: Vector
    covariance: Matrix | None = None


def solve(model: Model, rows: Rows, coordinates: Coordinates, starts: Array, plan: Plan) -> Solution:
    """The highest local maximum reached from any of `starts`, which are rows of coordinates."""
    starts = jnp.asarray(starts)  # a NumPy array would be taken for a batch
    if plan.shortcuts and causes.separable(model, rows.kinds) and not tuned.applies(model, rows.kinds):
        return _by_cause(model, rows, coordinates, starts, plan)
    alive = causes.living(model, rows)
    if not model.names:
        return solution.without_parameters(starts[0], objective.terms(model, rows, coordinates, starts[0]).sum(), alive)

    def search(alive: ByCause) -> Optimum:
        return _highest(functools.partial(_climb, model, rows, coordinates, alive, plan), starts)

    if not causes.may_lose_a_cause(model, rows.kinds):
        found = solution.solution_at(model, search(alive), alive)
    else:
        last = _or_with_fewer(search, alive, alive & causes.needed(model, rows), starts[0])
        found = solution.solution_at(model, last.optimum, last.alive)
    if objective.may_decrease(model):
        return solution.unless_decreasing(found, objective.increasing(model, rows, coordinates, found.x))
    return found


class _Attempt(NamedTuple):
    optimum: Optimum
    alive: ByCause
    first: Flag
    again: Flag


def _or_with_fewer(search: Callable[[ByCause], Optimum], alive: ByCause, fewer: ByCause, x: Vector) -> _Attempt:
    """The search among the causes alive or, if that finds no maximum and this gets as high, among fewer.

    Both searches run in one loop, so that they are compiled once.
    """

    def attempt(before: _Attempt) -> _Attempt:
        trying = jnp.where(before.first, alive, fewer)
        new = search(trying)
        keep = before.first | solution.as_high_with_fewer(new, before.optimum)
        return _Attempt(
            optimum=choose(keep, new, before.optimum),
            alive=jnp.where(keep, trying, before.alive),
            first=jnp.bool_(False),
            again=before.first & solution.worth_trying_fewer(new, alive, fewer),
        )

    none_yet = _Attempt(Leaders.before_any(x).maximum, alive, jnp.bool_(True), jnp.bool_(True))
    return sharding.while_loop(lambda state: state.again, attempt, none_yet)


def _highest(climb: Callable[[Array], Optimum], starts: Array) -> Optimum:
    if len(starts) == 1:
        return climb(starts[0])
    leaders, _ = sharding.scan(
        lambda so_far, start: (so_far.after(climb(start)), None), Leaders.before_any(starts[0]), starts
    )
    return leaders.winner()


def ascend_among(
    model: Model, rows: Rows, coordinates: Coordinates, mode: Mode, start: Start, steps: int | Scalar
) -> Optimum:
    """Newton's search in the coordinates of the causes that are alive."""
    frozen = diagonal_matrix(causes.frozen_coordinates(model, start.alive).astype(start.x.dtype))

    def expand_living(x: Vector, _: Lanes) -> Expansion:
        local = objective.expand(model, rows, coordinates, x, start.alive, mode)
        return local._replace(information=local.information + frozen)

    failures = causes.failure_count(rows.failures.sum(), start.alive)
    return ascend(expand_living, start.x, failures, steps, origin=start.origin, covariance=start.covariance)


class _Round(NamedTuple):
    optimum: Optimum
    number: Scalar


def _climb(model: Model, rows: Rows, coordinates: Coordinates, alive: ByCause, plan: Plan, start: Vector) -> Optimum:
    """Newton and, if it stalls and the plan has a rescue, L-BFGS and Newton again. One loop compiles each once."""
    failures = causes.failure_count(rows.failures.sum(), alive)
    quick = None
    if plan.shortcuts and tuned.applies(model, rows.kinds):
        quick = tuned.maximise(model, rows, coordinates, alive, start, plan.steps)
        if not plan.confirm:
            return quick
    dear = quick is None and len(model.names) > MANY_PARAMETERS

    def attempt(before: _Round) -> _Round:
        rescuing = before.number > 0
        x: Vector = jnp.where(before.optimum.status == Status.NO_MAXIMUM, start, before.optimum.x)
        if plan.rescue or dear:
            x = quasi_newton(
                lambda x: objective.terms(model, rows, coordinates, x, alive) / failures, x, rescuing | dear
            )
        new = ascend_among(model, rows, coordinates, plan.mode, Start(x, alive, start), plan.steps)
        first = new if quick is None else solution.confirmed(quick, new)
        return _Round(choose(rescuing, Leaders(new, before.optimum).winner(), first), before.number + 1)

    def stalled(state: _Round) -> Flag:
        return (state.optimum.status != Status.CONVERGED) & (state.number < 2)

    none_yet = _Round(Leaders.before_any(start if quick is None else quick.x).maximum, jnp.int32(0))
    return (sharding.while_loop(stalled, attempt, none_yet) if plan.rescue else attempt(none_yet)).optimum


def _by_cause(model: Model, rows: Rows, coordinates: Coordinates, starts: Array, plan: Plan) -> Solution:
    """Fit each cause alone, with the others' failures as censored."""
    factors = [causes.factor(model, cause) for cause in range(len(model.causes))]

    def one(alone: Model, member: Array, places: Indices) -> Solution:
        own = causes.sample_of_cause(causes.Sample(rows, coordinates), member, places)
        return solve(alone, own.rows, own.coordinates, starts[:, places], plan)

    if len({each.model for each in factors}) == 1:  # alike causes share one compiled loop
        places = np.stack([each.places for each in factors])
        stacked = lax.map(lambda args: one(factors[0].model, *args), (jnp.stack(rows.among), places))
        parts = [pick(stacked, cause) for cause in range(len(factors))]
    else:
        parts = [one(each.model, member, each.places) for each, member in zip(factors, rows.among, strict=True)]
    return solution.product_of(factors, parts)


def held_maximum(
    model: Model, rows: Rows, coordinates: Coordinates, target: Target, value: Scalar, start: Vector, tolerance: float
) -> Optimum:
    """The supremum of the log-likelihood where the target equals `value`."""

    def loglik(x: Vector, _: Lanes) -> Expansion:
        return objective.expand(model, rows, coordinates, x, mode=Mode.UNROLLED)

    def gap(x: Vector, _: Lanes) -> Expansion:
        mode = Mode.UNROLLED if target.quantity is None else Mode.FORWARD
        return expand(lambda x: target.value(model, coordinates, x) - value, x, mode)

    return maximise_on_surface(loglik, gap, start, rows.failures.sum(), tolerance)


class _Descent(NamedTuple):
    x: Array
    memory: tuple  # optax's own
    going: Flag
    taken: Array


def quasi_newton(function: Callable[[Array], Array], start: Vector, wanted: Flag) -> Array:
    """Climb by L-BFGS where `wanted`. It only finds a better start: Newton alone says "converged"."""
    import optax  # slow to import, and rarely needed

    def loss(x: Vector) -> Array:
        value = -function(x).sum()
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    # The loop in optax's own line search starts from constants, which `shard_map` refuses.
    solver = optax.lbfgs(linesearch=halving()) if sharding.varying_axes(start) else optax.lbfgs()
    least_gain = float(jnp.finfo(start.dtype).eps) ** 0.75  # relative to the value, as in Newton

    def advance(state: _Descent) -> _Descent:
        value, gradient = jax.value_and_grad(loss)(state.x)
        update, memory = solver.update(gradient, state.memory, state.x, value=value, grad=gradient, value_fn=loss)
        memory = jax.tree.map(lambda after, before: jnp.asarray(after, before.dtype), memory, state.memory)
        gain = value - optax.tree_utils.tree_get(memory, "value")
        x = jnp.where(gain > 0, state.x + update, state.x)
        return _Descent(x, memory, gain > least_gain * (1 + jnp.abs(value)), state.taken + 1)

    memory = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), solver.init(start))
    first = _Descent(start, memory, wanted, jnp.int32(0))
    return sharding.while_loop(lambda state: state.going & (state.taken < QUASI_NEWTON_STEPS), advance, first).x
