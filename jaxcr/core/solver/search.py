"""The search for the highest maximum of the likelihood. It makes up to three attempts:

1. Newton's method from every start.
2. If that fails, a *rescue*: the same from scattered starts.
3. If there is still no maximum, the same without the causes that are never a failure's only candidate.

It is written once. Given JAX arrays it compiles into the caller's program; given a NumPy batch, Python drives it.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcr.core.errors import Status
from jaxcr.core.numerics.arrays import (
    ByCause,
    Flag,
    Lanes,
    Scalar,
    Tree,
    Vector,
    choose,
    diagonal_matrix,
    iterate,
    lanes_of,
    namespace,
    overwrite,
    pick,
)
from jaxcr.core.numerics.expansion import Expansion
from jaxcr.core.solver import solution
from jaxcr.core.solver.newton import LocalOptimum, ascend
from jaxcr.core.solver.problem import Problem, Product, Starts, frozen_coordinates
from jaxcr.core.solver.solution import Solution

_RESCUE_STARTS = 8
_FIRST, _RESCUE, _FEWER, _DONE = range(4)  # the attempts, in their order


class Plan(NamedTuple):
    """How hard a search tries."""

    steps: int  # the most Newton steps from each start
    rescue: Status | None  # a search that ends with this status, or a worse one, tries other starts
    confirm: bool = True  # whether the general likelihood must confirm even a closed form
    tether: bool = False  # whether a sample may say nothing of some coefficient; see `newton.ascend`


def search(problem: Problem | Product, starts: Starts, plan: Plan) -> Solution:
    """The highest local maximum that is reached from any of the starts."""
    if isinstance(problem, Product):
        return _cause_by_cause(problem, starts, plan)
    first = starts[..., 0, :]
    if first.shape[-1] == 0:
        height = problem.expand(first, problem.alive | True, lanes_of(first)).value
        return solution.without_parameters(first, height, problem.alive)
    optimum, alive = _attempts(problem, starts, plan)
    found = solution.solution_at(optimum, alive, frozen_coordinates(problem.uses, alive))
    if problem.increasing is None:
        return found
    return solution.unless_decreasing(found, problem.increasing(found.x))


def _cause_by_cause(product: Product, starts: Starts, plan: Plan) -> Solution:
    places, parts = dict[int, np.ndarray](), dict[int, Solution]()
    for group in product.groups:
        own_starts = [starts[..., own] for own in group.places]
        found = group.solve(functools.partial(search, plan=plan), own_starts)
        places |= dict(zip(group.causes, group.places, strict=True))
        parts |= dict(zip(group.causes, found, strict=True))
    return solution.product_of([places[k] for k in sorted(parts)], [parts[k] for k in sorted(parts)])


class _Progress(NamedTuple):
    """The state of the search between two attempts."""

    best: LocalOptimum
    alive: ByCause
    attempt: Scalar  # which one comes next


class _Climb(NamedTuple):
    """The inputs of one run of Newton's method."""

    start: Vector
    origin: Vector  # divergence is measured from here
    alive: ByCause
    rescuing: Flag


def _attempts(problem: Problem, starts: Starts, plan: Plan) -> tuple[LocalOptimum, ByCause]:
    """The best optimum, and the causes alive there. One loop runs every attempt, so a rescue adds little to compile."""
    xp = namespace(starts)
    first, given = starts[..., 0, :], starts.shape[-2]
    zero = xp.zeros(first.shape[:-1], np.int32)
    if plan.rescue is None and problem.needed is None:
        climbs = _climbs(starts, starts, problem.alive, zero > 0)
        return _highest(problem, plan, climbs, zero + given, lanes_of(first)), problem.alive
    fewer = problem.alive if problem.needed is None else problem.alive & problem.needed
    spare = 0 if plan.rescue is None else _RESCUE_STARTS
    # Repeat the last start, so that every attempt has arrays of one shape.
    starts = starts[..., np.minimum(np.arange(max(given, spare)), given - 1), :]

    def attempt(before: _Progress, lanes: Lanes) -> _Progress:
        own, every, some = _of_lanes((starts, problem.alive, fewer), lanes)
        rescuing = before.attempt == _RESCUE
        dropping = before.attempt == _FEWER
        alive = choose(dropping, some, every)
        origins = choose(rescuing, own[..., :1, :], own)
        points = choose(rescuing, _scattered(own, before.best), own)
        climbs = _climbs(points, origins, alive, rescuing)
        new = _highest(problem, plan, climbs, xp.where(rescuing, spare, given), lanes)
        new = choose(rescuing, solution.after_a_rescue(before.best, new), new)
        kept = ~dropping | solution.as_high_with_fewer(new, before.best)
        following = xp.where(~dropping & solution.worth_trying_fewer(new, every, some), _FEWER, _DONE)
        if plan.rescue is not None:
            failed = (before.attempt == _FIRST) & (new.status >= plan.rescue.value) & every.any(axis=-1)
            following = xp.where(failed, _RESCUE, following)
        best, alive = choose(kept, (new, alive), (before.best, before.alive))
        return _Progress(best, alive, following.astype(np.int32))

    none_yet = _Progress(solution.no_optimum(first), problem.alive, zero + _FIRST)
    end = iterate(lambda state: state.attempt != _DONE, attempt, none_yet, lanes_of(first))
    return end.best, end.alive


def _scattered(starts: Starts, failed: LocalOptimum) -> Starts:
    """The starts of a rescue: random points about one unit from the first start.

    If the failed search only ran out of steps, the first of them resumes where it stopped.
    """
    count, size = starts.shape[-2:]
    shape = (1,) * (starts.ndim - 2) + (count, size)
    points = starts[..., :1, :] + np.random.default_rng(0).normal(size=shape).astype(starts.dtype)
    unfinished = failed.status == Status.STEP_LIMIT.value
    resumed = unfinished[..., None] & (np.arange(count) == 0).reshape(shape[:-1])
    return choose(resumed, failed.x[..., None, :], points)


def _climbs(starts: Starts, origins: Starts, alive: ByCause, rescuing: Flag) -> _Climb:
    """One climb for each start. Every field gets an axis of starts."""
    xp, shape = namespace(starts), starts.shape[:-1]
    alive = xp.broadcast_to(alive[..., None, :], (*shape, alive.shape[-1]))
    return _Climb(starts, origins, alive, xp.broadcast_to(rescuing[..., None], shape))


def _highest(problem: Problem, plan: Plan, climbs: _Climb, count: Scalar, lanes: Lanes) -> LocalOptimum:
    """The best result of the first `count` climbs. JAX runs them in turn, and NumPy side by side."""
    order = np.arange(climbs.start.shape[-2])
    ends = solution.no_optimum(climbs.start)
    if len(order) == 1:
        return _climb(problem, plan, pick(climbs, 0 if lanes is None else (slice(None), 0)), lanes)
    if lanes is not None:
        wanted = np.nonzero(order < count[:, None])
        ends = jax.tree.map(np.array, ends)
        overwrite(ends, wanted, _climb(problem, plan, pick(climbs, wanted), lanes[wanted[0]]))
        return solution.highest(ends)

    def another(state: tuple[Any, LocalOptimum], _: object) -> tuple[Any, LocalOptimum]:
        done, ends = state
        following, current = done + 1, done == order
        end = _climb(problem, plan, pick(climbs, done), None)
        return following, choose(current, pick(end, None), ends)

    _, ends = iterate(lambda state: state[0] < count, another, (np.int32(0), ends), None)
    return solution.highest(ends)


def _climb(problem: Problem, plan: Plan, climb: _Climb, lanes: Lanes) -> LocalOptimum:
    """Climb from one start. If the problem has a proposal, Newton's method starts from that, or is not needed."""
    if problem.rough is not None:
        near = _newton(problem._replace(expand=problem.rough), climb, plan, lanes)
        covariance = choose(near.status == Status.CONVERGED.value, near.covariance, 0.0)
        return _newton(problem, climb._replace(start=near.x), plan, lanes, covariance)
    if problem.proposal is None:
        return _newton(problem, climb, plan, lanes)
    proposed = problem.proposal.maximum(climb.start, climb.alive, lanes)
    trusted = problem.proposal.exact and not plan.confirm
    if trusted and plan.rescue is None:
        return proposed
    xp = namespace(climb.start)
    found = (proposed.status == Status.CONVERGED.value) & ~climb.rescuing
    followed = (found | problem.proposal.exact) & ~climb.rescuing
    accepted = followed & (proposed.status < Status.STEP_LIMIT.value) & trusted
    steps = xp.where(accepted, 0, plan.steps) if trusted else plan.steps
    climb = climb._replace(start=choose(followed, proposed.x, climb.start))
    general = _newton(problem, climb, plan._replace(steps=steps), lanes, choose(found, proposed.covariance, 0.0))
    # A proposal that diverged may have ended so far out that the general likelihood is not finite there.
    diverged = followed & (proposed.status == Status.NO_MAXIMUM.value)
    too_far = diverged & (general.status == Status.NON_FINITE.value)
    return choose(accepted | too_far, proposed, general)


def _newton(problem: Problem, climb: _Climb, plan: Plan, lanes: Lanes, covariance: Vector = None) -> LocalOptimum:
    """Newton's method in the coordinates of the causes that are alive. The other coordinates stay where they are."""
    xp, failures = namespace(climb.start), _of_lanes(problem.failures, lanes)
    frozen = diagonal_matrix(frozen_coordinates(problem.uses, climb.alive).astype(climb.start.dtype))

    def expand(x: Vector, going: Lanes) -> Expansion:
        alive, still, samples = _of_lanes((climb.alive, frozen, lanes), going)
        local = problem.expand(x, alive, samples)
        return local._replace(information=local.information + still)

    never_zero = xp.where(climb.alive.any(axis=-1) & (failures > 0), failures, failures + 1)
    return ascend(expand, climb.start, never_zero, plan.steps, climb.origin, covariance=covariance, tether=plan.tether)


def _of_lanes(tree: Tree, lanes: Lanes) -> Tree:
    return tree if lanes is None else pick(tree, lanes)
