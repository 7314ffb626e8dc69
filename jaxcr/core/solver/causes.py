"""What the rows say about each cause before any search: which failures are its own, and whether it has a hazard."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Kinds
from jaxcr.core.derivatives import objective
from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.model.coordinates import Coordinates, can_vanish
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import ByCause, ByRow, Indices, Lanes, Vector, namespace
from jaxcr.core.numerics.elementary import total
from jaxcr.core.numerics.expansion import Expansion
from jaxcr.core.solver.polynomial import Polynomial
from jaxcr.core.solver.problem import Problem, Proposal


class Sample(NamedTuple):
    rows: Rows
    coordinates: Coordinates
    polynomials: tuple[Polynomial, ...] = ()  # near its likelihood: one for each factor, if there are any


def sample_of_cause(sample: Sample, member: ByRow, places: Indices) -> Sample:
    """The rows and coordinates of one factor: the other causes' failures count as censored."""
    rows, coordinates = sample.rows, sample.coordinates
    exact = namespace(member).where(member, rows.exact, 0.0)
    own = dataclasses.replace(rows, exact=exact, among=(member | True,))
    return Sample(own, coordinates._replace(steps=coordinates.steps[..., places]))


def uncertain(model: Model, kinds: Kinds) -> bool:
    """Whether a failure can have more than one candidate cause."""
    return (kinds.masked or kinds.bounded or kinds.sets) and len(model.causes) > 1


def _may_lose_a_cause(model: Model, kinds: Kinds) -> bool:
    """Whether only a search can tell if a cause is best left with no hazard."""
    return uncertain(model, kinds) and (kinds.sets or not model.rates)


def named_failures(rows: Rows) -> ByCause:
    """For each cause, the units whose candidates include it but do not include every cause."""
    xp, informative = namespace(rows.exact), rows.failures
    if len(rows.among) > 1 and (rows.kinds.masked or rows.kinds.bounded):
        informative = xp.where(xp.stack(rows.among).all(axis=0), 0.0, informative)
    return xp.stack([xp.where(member, informative, 0.0).sum(axis=-1) for member in rows.among], axis=-1)


def _living(model: Model, rows: Rows) -> ByCause:
    """For each cause, False if the likelihood is plainly highest when it has no hazard at all."""
    xp, failures = namespace(rows.exact), rows.failures.sum(axis=-1, keepdims=True)
    unknown = xp.isnan(failures)  # a row that is impossible, or has a weight of NaN, must not pass for no failures
    if model.rates:  # failures of unknown cause then say nothing about the shares
        named = named_failures(rows)
        return xp.where(named.sum(axis=-1, keepdims=True) > 0, named > 0, failures > 0) | unknown
    return _implicated(model, rows, rows.failures > 0) | unknown


def _needed(model: Model, rows: Rows) -> ByCause:
    """For each cause, whether some failure has no other candidate, or its hazard cannot go to zero."""
    sole = total(member.astype(np.int32) for member in rows.among) == 1
    return _implicated(model, rows, sole & (rows.failures > 0))


def _implicated(model: Model, rows: Rows, marked: ByRow) -> ByCause:
    """For each cause, whether it is a candidate in some marked row, or its hazard cannot go to zero."""
    seen = namespace(marked).stack([(member & marked).any(axis=-1) for member in rows.among], axis=-1)
    return seen | ~np.array([can_vanish(model, part) for part in model.parts])


def uses(model: Model) -> np.ndarray:
    """Parameters by causes."""
    used = [set(part.roles.values()) for part in model.parts]
    table = [[name in own for own in used] for name in model.names]
    return np.array(table, bool).reshape(len(model.names), len(model.parts))


def problem_on(
    model: Model,
    rows: Rows,
    expand: Callable[[Vector, ByCause, Lanes], Expansion],
    increasing: Callable[[Vector], ByCause],
    proposal: Proposal | None,
) -> Problem:
    """With a driver's own ways to evaluate the likelihood of these rows."""
    return Problem(
        expand=expand,
        failures=rows.failures.sum(axis=-1),
        uses=uses(model),
        alive=_living(model, rows),
        needed=_needed(model, rows) if _may_lose_a_cause(model, rows.kinds) else None,
        proposal=proposal,
        increasing=increasing if objective.may_decrease(model) else None,
    )
