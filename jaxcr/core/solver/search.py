"""Maximise the likelihood: split it by cause where it splits, then climb from each start."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcr.core.coordinates import Coordinates, anchored, can_vanish, owns_units
from jaxcr.core.data import Kinds
from jaxcr.core.errors import Status
from jaxcr.core.model import Model
from jaxcr.core.numerics.elementary import total
from jaxcr.core.rows import Rows
from jaxcr.core.solver import objective, tuned
from jaxcr.core.solver.newton import Expansion, Optimum, ascend, nowhere, quasi_newton

MANY_STARTS = 12
_MANY_PARAMETERS = 60


class Plan(NamedTuple):
    """How to solve. Every plan finds the same maximum; they trade compilation against running time."""

    steps: int = 300
    shortcuts: bool = True  # the tuned path, and one cause at a time
    pairwise: bool = False  # see `newton.derivatives`
    confirm: bool = True  # the general likelihood has the last word on what the tuned path finds
    rescue: bool = False  # L-BFGS, then Newton again, if Newton fails


class Solution(NamedTuple):
    """JAX arrays in the core, and NumPy ones once an eager verb has fetched them."""

    x: Any
    covariance: Any  # of x; zero for the parameters of a cause that is not alive
    loglik: Any
    status: Any
    alive: Any  # by cause: False if it is at its limit of no hazard
    drift: Any  # the way out, if no maximum was found or the likelihood rises above it that way


def separable(model: Model, kinds: Kinds) -> bool:
    """Whether the likelihood is a product of one factor for each cause, in coordinates that it would have alone."""
    plain = not (kinds.masked or kinds.bounded or kinds.narrowed)
    own = bool(model.names) and all(map(model.owns, model.names))
    same_coordinates = all(anchored(model, part) == owns_units(model, part) for part in model.parts)
    return plain and own and same_coordinates and len(model.causes) > 1


def start_count(model: Model, kinds: Kinds) -> int:
    """Several starts wherever there can be several maxima."""
    if len(model.names) == len(model.rates):
        return 1
    mixed = uncertain(model, kinds) and not model.rates
    return MANY_STARTS if mixed or not all(family.one_maximum for family in model.families) else 1


def uncertain(model: Model, kinds: Kinds) -> bool:
    """Whether a failure can have more than one candidate cause."""
    return (kinds.masked or kinds.bounded or kinds.sets) and len(model.causes) > 1


def solve(model: Model, rows: Rows, coordinates: Coordinates, starts: Array, plan: Plan) -> Solution:
    """The highest local maximum reached from any of `starts`, which are rows of coordinates."""
    if plan.shortcuts and separable(model, rows.kinds) and not tuned.applies(model, rows.kinds):
        return _by_cause(model, rows, coordinates, starts, plan)
    alive = living(model, rows)
    if not model.names:
        value = objective.terms(model, rows, coordinates, starts[0]).sum()
        status = jnp.where(value > -1e25, Status.CONVERGED.value, Status.NON_FINITE.value).astype(jnp.int32)
        return Solution(starts[0], jnp.zeros((0, 0), value.dtype), value, status, alive, starts[0])

    def search(alive: Array) -> Optimum:
        return _highest(functools.partial(_climb, model, rows, coordinates, alive, plan), starts)

    if uncertain(model, rows.kinds) and (rows.kinds.sets or not model.rates):
        optimum, alive = _or_without(search, alive, alive & _needed(model, rows), starts[0])
    else:
        optimum = search(alive)
    frozen = frozen_coordinates(model, alive)
    lacking = (optimum.status == Status.CONVERGED) & ~alive.all()
    status = jnp.where(lacking | ~alive.any(), Status.NO_FAILURES.value, optimum.status)
    covariance = jnp.where(frozen[:, None] | frozen[None, :], 0.0, optimum.covariance)
    return Solution(optimum.x, covariance, optimum.value, status, alive, optimum.drift)


def living(model: Model, rows: Rows) -> Array:
    """For each cause, False if the likelihood is plainly highest when it has no hazard at all."""
    if model.rates:  # failures of unknown cause then say nothing about the shares
        named = tuned.named_failures(rows)
        return jnp.where(named.sum() > 0, named > 0, rows.failures.sum() > 0)
    return _implicated(model, rows, rows.failures > 0)


def _needed(model: Model, rows: Rows) -> Array:
    """For each cause, whether some failure has no other candidate, or its hazard cannot go to zero."""
    sole = total(member.astype(jnp.int32) for member in rows.among) == 1
    return _implicated(model, rows, sole & (rows.failures > 0))


def _implicated(model: Model, rows: Rows, marked: Array) -> Array:
    """For each cause, whether it is a candidate in some marked row, or its hazard cannot go to zero."""
    seen = jnp.stack([jnp.any(member & marked) for member in rows.among])
    return seen | ~np.array([can_vanish(model, part) for part in model.parts])


def _or_without(search: Callable[[Array], Optimum], alive: Array, fewer: Array, x: Array) -> tuple[Optimum, Array]:
    """The search among the causes alive or, if that finds no maximum and this gets as high, among fewer.

    A cause that is only ever one candidate of several may or may not be best left with no hazard.
    Both searches run in one loop, so that they are compiled once.
    """

    def attempt(state: tuple[Array, Array, Optimum, Array]) -> tuple[Array, Array, Optimum, Array]:
        first, _, kept, causes = state
        trying = jnp.where(first, alive, fewer)
        new = search(trying)
        converged = new.status == Status.CONVERGED
        keep = first | (converged & (new.value + _margin(new) >= kept.value))
        again = first & ~converged & fewer.any() & jnp.any(alive != fewer)
        return jnp.bool_(False), again, _either(keep, new, kept), jnp.where(keep, trying, causes)

    return lax.while_loop(lambda state: state[1], attempt, (jnp.bool_(True), jnp.bool_(True), _nothing(x), alive))[2:]


def frozen_coordinates(model: Model, alive: Array) -> Array:
    """The coordinates that no living cause uses."""
    uses = np.array(
        [[name in (*p.slots.values(), *p.coefficients.values()) for p in model.parts] for name in model.names],
        bool,
    ).reshape(len(model.names), len(model.parts))
    return ~jnp.any(uses & alive[None, :], axis=1)


def _climb(model: Model, rows: Rows, coordinates: Coordinates, alive: Array, plan: Plan, start: Array) -> Optimum:
    frozen = jnp.diag(frozen_coordinates(model, alive).astype(start.dtype))
    size = rows.failures.sum() + jnp.where(alive.any() & (rows.failures.sum() > 0), 0.0, 1.0)

    def expand(x: Array) -> Expansion:
        local = objective.expand(model, rows, coordinates, x, alive, plan.pairwise)
        return local._replace(information=local.information + frozen)

    def approach(x: Array, wanted: Array) -> Array:
        return quasi_newton(lambda x: objective.terms(model, rows, coordinates, x, alive) / size, x, wanted)

    if plan.shortcuts and tuned.applies(model, rows.kinds):
        quick = tuned.maximise(model, rows, coordinates, alive, start, plan.steps)
        if not plan.confirm:
            return quick
        optimum = ascend(expand, quick.x, size, plan.steps, origin=start)
        # An escape can end so far out that only the profile is still finite there.
        optimum = _either((quick.status == Status.NO_MAXIMUM) & (optimum.status == Status.NON_FINITE), quick, optimum)
    else:
        x = approach(start, jnp.bool_(True)) if len(model.names) > _MANY_PARAMETERS else start
        optimum = ascend(expand, x, size, plan.steps, origin=start)
    if not plan.rescue:
        return optimum
    stalled = optimum.status != Status.CONVERGED
    x = approach(jnp.where(optimum.status == Status.NO_MAXIMUM, start, optimum.x), stalled)
    return _settle(ascend(expand, x, size, jnp.where(stalled, plan.steps, 0), origin=start), optimum)


def _nothing(x: Array) -> Optimum:
    """A optimum that any real one improves on."""
    blank = nowhere(x)
    return Optimum(x, blank.value, blank.information, jnp.int32(Status.NON_FINITE), jnp.zeros_like(x))


def _margin(optimum: Optimum) -> Array:
    return float(jnp.finfo(optimum.x.dtype).eps) ** 0.6 * (100 + jnp.abs(optimum.value))


def _either(choice: Array, chosen: Optimum, other: Optimum) -> Optimum:
    return jax.tree.map(lambda a, b: jnp.where(choice, a, b), chosen, other)


def _settle(maximum: Optimum, escape: Optimum) -> Optimum:
    """The maximum if there is one. If the search that escaped got higher, keep where it was heading."""
    found = maximum.status == Status.CONVERGED
    higher = (escape.status != Status.CONVERGED) & (escape.value > maximum.value + _margin(maximum))
    return _either(found, maximum._replace(drift=jnp.where(higher, escape.drift, 0.0)), escape)


def _highest(climb: functools.partial[Optimum], starts: Array) -> Optimum:
    if starts.shape[0] == 1:
        return climb(starts[0])

    def keep_best(best: tuple[Optimum, Optimum], start: Array) -> tuple[tuple[Optimum, Optimum], None]:
        (maximum, escape), new = best, climb(start)
        converged = new.status == Status.CONVERGED
        maximum = _either(converged & (new.value - _margin(new) > maximum.value), new, maximum)
        return (maximum, _either(~converged & (new.value - _margin(new) > escape.value), new, escape)), None

    return _settle(*lax.scan(keep_best, (_nothing(starts[0]),) * 2, starts)[0])


def _by_cause(model: Model, rows: Rows, coordinates: Coordinates, starts: Array, plan: Plan) -> Solution:
    """Fit each cause alone, with the others' failures as censored."""
    pieces = [_alone(model, cause) for cause in range(len(model.causes))]

    def one(piece: Model, member: Array, index: Any) -> Solution:
        own = dataclasses.replace(rows, exact=jnp.where(member, rows.exact, 0.0), among=(member | True,))
        return solve(piece, own, coordinates._replace(steps=coordinates.steps[index]), starts[:, index], plan)

    if len({piece for piece, _ in pieces}) == 1:  # alike causes share one compiled loop
        indices = np.stack([index for _, index in pieces])
        stacked = lax.map(lambda args: one(pieces[0][0], *args), (jnp.stack(rows.among), indices))
        parts = [Solution(*(leaf[cause] for leaf in stacked)) for cause in range(len(pieces))]
    else:
        parts = [one(piece, member, index) for (piece, index), member in zip(pieces, rows.among, strict=True)]
    order = np.argsort(np.concatenate([index for _, index in pieces]))
    return Solution(
        jnp.concatenate([part.x for part in parts])[order],
        jax.scipy.linalg.block_diag(*(part.covariance for part in parts))[order][:, order],
        jnp.stack([part.loglik for part in parts]).sum(),
        jnp.stack([part.status for part in parts]).max(),
        jnp.concatenate([part.alive for part in parts]),
        jnp.concatenate([part.drift for part in parts])[order],
    )


def _alone(model: Model, cause: int) -> tuple[Model, np.ndarray]:
    """A cause as a model of its own, and where that model's parameters sit in the whole."""
    part = model.parts[cause]
    whole = {f"_.{name}": slot for name, slot in part.slots.items()}
    whole |= {f"_:{name}": slot for name, slot in part.coefficients.items()}
    piece = model.replace(
        families=(part.family,),
        causes=("_",),
        shared=(),
        held=tuple((name, model.fixed[slot]) for name, slot in whole.items() if slot in model.fixed),
        formulas=(None,),
        columns=(tuple(part.coefficients),),
    )
    return piece, np.array([model.names.index(whole[name]) for name in piece.names], int)
