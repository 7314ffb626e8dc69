"""What the rows say about each cause before any search: whether it stands alone, and whether it has a hazard."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Kinds
from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.model.coordinates import Coordinates, anchored, can_vanish, owns_units
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import ByCause, ByRow, Indices, Scalar, Vector, namespace
from jaxcr.core.numerics.elementary import total


class Sample(NamedTuple):
    rows: Rows
    coordinates: Coordinates


class Factor(NamedTuple):
    """A cause as a model of its own, and where that model's parameters sit in the whole."""

    model: Model
    places: np.ndarray


def separable(model: Model, kinds: Kinds) -> bool:
    """Whether the likelihood is a product of one factor for each cause, in coordinates that it would have alone."""
    plain = not (kinds.masked or kinds.bounded or kinds.narrowed or kinds.truncated or model.copula or model.masking)
    own = bool(model.names) and all(map(model.owns, model.names))
    same_coordinates = all(anchored(model, part) == owns_units(model, part) for part in model.parts)
    return plain and own and same_coordinates and len(model.causes) > 1


def factor(model: Model, cause: int) -> Factor:
    part = model.parts[cause]
    whole = {f"_.{name}": slot for name, slot in part.slots.items()}
    whole |= {f"_:{name}": slot for name, slot in part.coefficients.items()}
    whole |= {f"_.{name}:{column}": slot for name, terms in part.ancillary.items() for column, slot in terms.items()}
    alone = model.replace(
        families=(part.family,),
        causes=("_",),
        shared=(),
        held=tuple((name, model.fixed[slot]) for name, slot in whole.items() if slot in model.fixed),
        formulas=(None,),
        columns=(tuple(part.coefficients),),
        ancillary=tuple((name, "") for name in part.ancillary),
        ancillary_columns=tuple(map(tuple, part.ancillary.values())),
    )
    return Factor(alone, np.array([model.names.index(whole[name]) for name in alone.names], int))


def sample_of_cause(sample: Sample, member: ByRow, places: Indices) -> Sample:
    """The rows and coordinates of one factor: the other causes' failures count as censored."""
    rows, coordinates = sample
    exact = namespace(member).where(member, rows.exact, 0.0)
    own = dataclasses.replace(rows, exact=exact, among=(member | True,))
    return Sample(own, coordinates._replace(steps=coordinates.steps[..., places]))


def uncertain(model: Model, kinds: Kinds) -> bool:
    """Whether a failure can have more than one candidate cause."""
    return (kinds.masked or kinds.bounded or kinds.sets) and len(model.causes) > 1


def may_lose_a_cause(model: Model, kinds: Kinds) -> bool:
    """Whether only a search can tell if a cause is best left with no hazard."""
    return uncertain(model, kinds) and (kinds.sets or not model.rates)


def named_failures(rows: Rows) -> ByCause:
    """For each cause, the units whose candidates include it but do not include every cause."""
    xp, informative = namespace(rows.exact), rows.failures
    if len(rows.among) > 1 and (rows.kinds.masked or rows.kinds.bounded):
        informative = xp.where(xp.stack(rows.among).all(axis=0), 0.0, informative)
    return xp.stack([xp.where(member, informative, 0.0).sum(axis=-1) for member in rows.among], axis=-1)


def living(model: Model, rows: Rows) -> ByCause:
    """For each cause, False if the likelihood is plainly highest when it has no hazard at all."""
    if model.rates:  # failures of unknown cause then say nothing about the shares
        named = named_failures(rows)
        any_named, any_failed = named.sum(axis=-1, keepdims=True) > 0, rows.failures.sum(axis=-1, keepdims=True) > 0
        return namespace(named).where(any_named, named > 0, any_failed)
    return _implicated(model, rows, rows.failures > 0)


def needed(model: Model, rows: Rows) -> ByCause:
    """For each cause, whether some failure has no other candidate, or its hazard cannot go to zero."""
    sole = total(member.astype(np.int32) for member in rows.among) == 1
    return _implicated(model, rows, sole & (rows.failures > 0))


def _implicated(model: Model, rows: Rows, marked: ByRow) -> ByCause:
    """For each cause, whether it is a candidate in some marked row, or its hazard cannot go to zero."""
    seen = namespace(marked).stack([(member & marked).any(axis=-1) for member in rows.among], axis=-1)
    return seen | ~np.array([can_vanish(model, part) for part in model.parts])


def frozen_coordinates(model: Model, alive: ByCause) -> Vector:
    """True for the coordinates that no living cause uses."""
    uses = [[name in p.roles.values() for p in model.parts] for name in model.names]
    return ~(np.array(uses, bool).reshape(len(model.names), len(model.parts)) & alive[..., None, :]).any(axis=-1)


def failure_count(failures: Scalar, alive: ByCause) -> Scalar:
    """The number of failures as Newton needs it: never zero."""
    return failures + namespace(failures).where(alive.any(axis=-1) & (failures > 0), 0.0, 1.0)
