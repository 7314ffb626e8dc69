"""One sample's likelihood as a problem for the searches, inside a JAX program."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.derivatives import objective
from jaxcr.core.derivatives.objective import Derivatives
from jaxcr.core.model.factors import factors_of, groups_of_like, separable
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, ByCause, Lanes, Scalar, Vector, pick
from jaxcr.core.numerics.expansion import Expansion, expand, mode_of_a_target
from jaxcr.core.quantities.target import Target
from jaxcr.core.solver import causes, tuned
from jaxcr.core.solver.causes import Sample
from jaxcr.core.solver.constrained import maximise_on_surface
from jaxcr.core.solver.limits import HEIGHT_TOLERANCE, Limit, find_limit
from jaxcr.core.solver.newton import LocalOptimum
from jaxcr.core.solver.problem import Alike, Problem, Product, Proposal, Solver, Starts
from jaxcr.core.solver.solution import Solution


def problem_of(model: Model, sample: Sample, derivatives: Derivatives, closed_form: bool) -> Problem | Product:
    """The problem of maximising this sample's likelihood.

    With `closed_form`, the rates are profiled out wherever they can be.
    """
    rows, coordinates = sample.rows, sample.coordinates
    has_closed_form = closed_form and tuned.applies(model, rows.kinds)
    if separable(model, rows.kinds) and not has_closed_form:
        return _product(model, sample, derivatives)
    proposal = None
    if has_closed_form:
        proposal = Proposal(lambda x, alive, _: tuned.maximise(model, rows, coordinates, alive, x), exact=True)
    elif sample.polynomials:
        proposal = Proposal(lambda _, alive, __: sample.polynomials[0].maximum(rows.failures.sum(), alive), exact=False)

    def local(x: Vector, alive: ByCause, _: Lanes) -> Expansion:
        return objective.expand(model, rows, coordinates, x, alive, derivatives)

    increasing = functools.partial(objective.increasing, model, rows, coordinates)
    return causes.problem_on(model, rows, local, increasing, proposal)


def _product(model: Model, sample: Sample, derivatives: Derivatives) -> Product:
    """One problem for each cause, in which the other causes' failures count as censored."""
    factors = factors_of(model)

    def solve(members: list[int], solver: Solver, starts: list[Starts]) -> list[Solution]:
        def one(own: tuple[Array, Array, tuple, Starts]) -> Solution:
            member, places, polynomials, first = own
            alone = causes.sample_of_cause(sample, member, places)._replace(polynomials=polynomials)
            problem = problem_of(factors[members[0]].model, alone, derivatives, closed_form=False)
            return solver(problem, first)

        each = [
            (sample.rows.among[k], factors[k].places, sample.polynomials[k : k + 1], first)
            for k, first in zip(members, starts, strict=True)
        ]
        if len(each) == 1:
            return [one(each[0])]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
        found = lax.map(one, stacked)  # compiled once for all these causes
        return [pick(found, place) for place in range(len(each))]

    groups = []
    for members in groups_of_like(factors):
        places = np.stack([factors[k].places for k in members])
        groups.append(Alike(members, places, functools.partial(solve, members)))
    return Product(groups)


def held_maximum(
    model: Model, derivatives: Derivatives, sample: Sample, target: Target, value: Scalar, start: Vector, within: float
) -> LocalOptimum:
    """The supremum of the log-likelihood where the target equals `value`, with an error of at most `within`."""

    def loglik(x: Vector, _: Lanes) -> Expansion:
        return objective.expand(model, sample.rows, sample.coordinates, x, None, derivatives)

    def gap(x: Vector, _: Lanes) -> Expansion:
        local = _target_at(model, sample, target, x)
        return local._replace(value=local.value - value)

    return maximise_on_surface(loglik, gap, start, sample.rows.failures.sum(), within)


def profile_limits(
    model: Model, derivatives: Derivatives, sample: Sample, target: Target, fit: Solution, roots: Array
) -> Limit:
    """The target's values at which the signed likelihood root equals each of `roots`."""

    def highest(value: Scalar, start: Vector, _: Lanes) -> LocalOptimum:
        return held_maximum(model, derivatives, sample, target, value, start, HEIGHT_TOLERANCE)

    top = _target_at(model, sample, target, fit.x)
    return lax.map(lambda root: find_limit(highest, top, fit, root), roots)


def _target_at(model: Model, sample: Sample, target: Target, x: Vector) -> Expansion:
    return expand(lambda x: target.value(model, sample.coordinates, x), x, mode_of_a_target(x))
