"""Each cause of a model as a model of its own, for a likelihood that has one factor for each cause."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Kinds
from jaxcr.core.model.coordinates import anchored, centred
from jaxcr.core.model.specification import Cause, Model
from jaxcr.core.model.structure import Structure


class Factor(NamedTuple):
    """One cause as a model of its own."""

    model: Model
    places: np.ndarray  # the indices of its free parameters among those of the whole model


@functools.lru_cache(maxsize=256)
def separable(model: Model, kinds: Kinds) -> bool:
    """Whether the likelihood is a product of one factor for each cause, so that each can be fitted alone.

    Each cause must also have the same coordinates alone as it has in the whole model.
    """
    if len(model.causes) == 1 or not model.preserves(Structure.SEPARABLE, kinds):
        return False
    return bool(model.names) and all(map(model.owns, model.names)) and _same_coordinates(model)


def separable_given_causes(model: Model, kinds: Kinds) -> bool:
    """Whether the likelihood would be such a product if every failure's cause were known and nothing were shared."""
    known = kinds._replace(masked=False, sets=False)
    return len(model.causes) > 1 and model.preserves(Structure.SEPARABLE, known) and _same_coordinates(model)


@functools.lru_cache(maxsize=256)
def _same_coordinates(model: Model) -> bool:
    """Whether each cause is anchored and centred alone just as it is in the whole model."""

    def frame(model: Model, part: Cause) -> tuple[bool, bool]:
        return anchored(model, part), bool(part.coefficients) and centred(model, part)

    pairs = zip(model.parts, factors_of(model), strict=True)
    return all(frame(model, part) == frame(factor.model, factor.model.parts[0]) for part, factor in pairs)


@functools.lru_cache(maxsize=256)
def factors_of(model: Model) -> list[Factor]:
    return [_factor(model, cause) for cause in range(len(model.causes))]


def groups_of_like(factors: Sequence[Factor]) -> list[list[int]]:
    """The causes, in groups that have the same model."""
    groups: dict[Model, list[int]] = {}
    for cause, factor in enumerate(factors):
        groups.setdefault(factor.model, []).append(cause)
    return list(groups.values())


def _factor(model: Model, cause: int) -> Factor:
    part = model.parts[cause]
    # From each parameter's name in the model of one cause, labelled "_", to its name in the whole model.
    whole = {f"_.{name}": slot for name, slot in part.slots.items()}
    whole |= {f"_:{name}": slot for name, slot in part.coefficients.items()}
    for name, terms in part.ancillary.items():
        whole |= {f"_.{name}:{column}": slot for column, slot in terms.items()}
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
    return Factor(alone, np.array([model.places[whole[name]] for name in alone.names], int))
