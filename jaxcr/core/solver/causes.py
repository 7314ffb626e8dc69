"""What the rows say about each cause before any search: which failures are its own, and whether it has a hazard.

A cause is *alive* unless it is at its limit of no hazard.
"""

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
    """One sample's prepared rows, and the coordinates in which it is fitted."""

    rows: Rows
    coordinates: Coordinates
    polynomials: tuple[Polynomial, ...] = ()  # if any, one approximation for each factor of the likelihood


def sample_of_cause(sample: Sample, member: ByRow, places: Indices) -> Sample:
    """The sample for one cause's factor of the likelihood, in which other causes' failures count as censored.

    `member` marks the rows that have the cause as a candidate, and `places` are the indices of its coordinates.
    """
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
    """For each cause, the failures that have it as a candidate, apart from those whose cause is wholly unknown."""
    xp = namespace(rows.exact)
    informative = rows.failures
    if len(rows.among) > 1 and (rows.kinds.masked or rows.kinds.bounded):
        informative = xp.where(xp.stack(rows.among).all(axis=0), 0.0, informative)
    counts = [xp.where(member, informative, 0.0).sum(axis=-1) for member in rows.among]
    return xp.stack(counts, axis=-1)


def _alive(model: Model, rows: Rows) -> ByCause:
    """For each cause, False if the likelihood is plainly highest when it has no hazard at all."""
    xp = namespace(rows.exact)
    failures = rows.failures.sum(axis=-1, keepdims=True)
    # An impossible row, or a weight of NaN, must not be mistaken for a sample with no failures.
    unknown = xp.isnan(failures)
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
    """A mask, free parameters by causes: whether that cause depends on that parameter."""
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
    """The problem of maximising the likelihood of these rows. The caller supplies the functions that evaluate it."""
    return Problem(
        expand=expand,
        failures=rows.failures.sum(axis=-1),
        uses=uses(model),
        alive=_alive(model, rows),
        needed=_needed(model, rows) if _may_lose_a_cause(model, rows.kinds) else None,
        proposal=proposal,
        increasing=increasing if objective.may_decrease(model) else None,
    )
