"""The solver's coordinates: unconstrained, centred and rescaled so that units cannot matter.

A cause whose family says how it follows a change of time unit is *anchored*: its coordinates are the
link-scale parameters at the data's typical time and mean covariates. They stay moderate even when the
reported parameters, at covariates zero, do not fit in a float. Predictions therefore use coordinates.
"""

from collections.abc import Collection
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.histories import (
    change_with_time,
    starts_of,
    with_starts,
)
from jaxcr.core.data.record import Columns
from jaxcr.core.families.record import Params
from jaxcr.core.model.law import Law, plus
from jaxcr.core.model.lifetimes import Lifetimes, driven, lifetimes_of
from jaxcr.core.model.specification import Cause, Model
from jaxcr.core.numerics.arrays import Array, ByCause, Scalar, Vector
from jaxcr.core.numerics.elementary import LOG_ZERO
from jaxcr.core.numerics.expansion import Point
from jaxcr.core.numerics.stacked import MANY, Stacked, linear_predictor, minus, overlaid


class Coordinates(NamedTuple):
    log_time: Scalar  # a typical failure time
    centres: Columns  # of the covariate columns
    steps: Vector  # the link-scale length of one unit of each coordinate


def anchored(model: Model, part: Cause) -> bool:
    """Proportional causes are all anchored or none is, so that their rates stay in one unit of time."""
    parts = model.parts if model.proportional else (part,)
    return all(owns_units(model, each) for each in parts)


def owns_units(model: Model, part: Cause) -> bool:
    if set(part.ancillary) & set(part.family.entangled):  # each unit would then follow the unit of time in its own way
        return False
    return bool(part.family.units) and all(model.owns(part.slots[name]) for name in part.family.units)


def has_own_rate(model: Model, part: Cause) -> bool:
    return part.family.proportional is not None and model.owns(part.slots[part.family.proportional])


def centred(model: Model, part: Cause) -> bool:
    """Whether the cause's own parameters can absorb a shift of the covariates' origin."""
    return anchored(model, part) if model.effect == "time" else has_own_rate(model, part) and not part.ancillary


def can_vanish(model: Model, part: Cause) -> bool:
    """Whether the cause's hazard can go to zero while the others stay as they are."""
    if part.family.units or part.family.proportional:
        return anchored(model, part) or has_own_rate(model, part)
    return any(map(model.owns, part.slots.values()))


def _split(model: Model, coordinates: Coordinates, x: Point) -> tuple[dict[str, Array], Params]:
    """The anchored parameters on the link scale and on the natural scale, fixed ones included.

    If the coefficients are many they stay in one array, and only the second result has them.
    """
    together = model.coefficients if len(model.coefficients) >= MANY else ()
    apart = [name for name in model.names if name not in together]
    free = {name: x[model.places[name]] * coordinates.steps[model.places[name]] for name in apart}
    values = {name: model.links[name].natural(value) for name, value in free.items()}
    values |= {name: jnp.asarray(value, coordinates.steps.dtype) for name, value in model.fixed.items()}
    if not together:
        return free, values
    return free, overlaid(Stacked(together, coefficients_at(model, coordinates, x, together)), values)


def coefficients_at(model: Model, coordinates: Coordinates, x: Point, slots: Collection[str]) -> Array:
    """The values of these coefficients, free or fixed."""
    held = np.array([model.fixed.get(slot, 0.0) for slot in slots], coordinates.steps.dtype)
    places = np.array([model.places.get(slot, -1) for slot in slots])
    return jnp.where(places < 0, held, (jnp.asarray(x) * coordinates.steps)[places]) if model.names else held


def _origin(model: Model, part: Cause, coordinates: Coordinates, values: Params) -> Law:
    """The shift and log hazard ratio that covariates of zero get from the anchored parameters."""
    moved = None
    if part.coefficients and centred(model, part):
        moved = -linear_predictor(part.coefficients, values, coordinates.centres)
    unit = coordinates.log_time if anchored(model, part) else None
    return Law({}, plus(unit, moved), None) if model.effect == "time" else Law({}, unit, moved)


def laws_at(
    model: Model, coordinates: Coordinates, x: Point, columns: Columns, alive: ByCause | None = None
) -> Lifetimes:
    """The laws at a point. A cause that is not `alive` has no hazard."""
    values: Params = _split(model, coordinates, x)[1]
    offsets = [
        Law(
            {},
            coordinates.log_time if anchored(model, part) else None,
            None if alive is None else jnp.where(alive[k], 0.0, LOG_ZERO).astype(coordinates.steps.dtype),
        )
        for k, part in enumerate(model.parts)
    ]
    moved = minus(columns, coordinates.centres, model.covariates)
    if change_with_time(columns):
        moved = overlaid(with_starts({}, starts_of(columns)), moved)
    values = driven(model, values, columns, coordinates.centres)
    return lifetimes_of(model, values, [moved if centred(model, p) else columns for p in model.parts], offsets)


def _move(model: Model, part: Cause, free: dict[str, Array], values: Params, by: Law) -> None:
    """Fold a shift and a log hazard ratio into the cause's own link-scale parameters."""
    family, params = part.family, {name: values[slot] for name, slot in part.slots.items()}
    if by.shift is not None:
        for name, rescale in family.units.items():
            free[part.slots[name]] = rescale(free[part.slots[name]], by.shift, params)
    if by.log_hazard_ratio is not None:
        slot = part.slots[family.proportional or ""]
        free[slot] = free[slot] + by.log_hazard_ratio / family.power(params)


def _to_the_centres(model: Model, coordinates: Coordinates, values: Params) -> dict[str, Array]:
    """How far each free parameter with covariates moves, on its link scale, from zero to their centres."""
    return {
        slot: linear_predictor(terms, values, coordinates.centres)
        for slot, terms in model.driven.items()
        if slot not in model.fixed
    }


def reported(
    model: Model, coordinates: Coordinates, x: Point, alive: ByCause | None = None, *, ordered: bool = True
) -> Array:
    """The parameters that users see, on the link scale.

    A cause that is not `alive` is at its limit, a rate of 0 or an infinite scale; the data say nothing
    of its other parameters, which are NaN. If `ordered`, a mixture's like components go by their medians.
    """
    free, values = _split(model, coordinates, x)
    free |= {slot: free[slot] - move for slot, move in _to_the_centres(model, coordinates, values).items()}
    for k, part in enumerate(model.parts):
        _move(model, part, free, values, _origin(model, part, coordinates, values))
        free |= _in_order(model, part, free, values) if ordered else {}
        if alive is not None:
            limits = {slot: limit for slot, limit in _limits(model, part, values).items() if slot in free}
            free |= {slot: jnp.where(alive[k], free[slot], limit) for slot, limit in limits.items()}
    if len(free) == len(model.names):
        return jnp.stack([free[name] for name in model.names]) if model.names else x
    return _with_coefficients(model, free, jnp.asarray(x) * coordinates.steps, alive)


def _with_coefficients(model: Model, free: dict[str, Array], plain: Vector, alive: ByCause | None) -> Vector:
    """For `reported`: many coefficients, all at once. They are the same in any frame, and so are taken from `plain`."""
    if alive is not None:
        owners = np.zeros((len(model.names), len(model.parts)), bool)
        for k, part in enumerate(model.parts):
            owners[[model.places[slot] for slot in part.roles.values() if model.owns(slot)], k] = True
        plain = jnp.where((owners & ~alive[None, :]).any(axis=1), jnp.nan, plain)
    order = {name: len(model.names) + place for place, name in enumerate(free)}
    both = jnp.concatenate([plain, *(value[None] for value in free.values())])
    return both[np.array([order.get(name, place) for place, name in enumerate(model.names)])]


def can_swap(model: Model, part: Cause) -> bool:
    """Whether a mixture's components are alike in the model too, so that only a convention tells them apart."""
    swap = part.family.swap
    if swap is None:
        return False
    return all(model.owns(part.slots[name]) and name not in part.ancillary for name in swap.names)


def _in_order(model: Model, part: Cause, free: Params, values: Params) -> dict[str, Array]:
    swap = part.family.swap
    if swap is None or not can_swap(model, part):
        return {}
    needed = swap.needed({name: values[slot] for name, slot in part.slots.items()})
    own = {name: free[part.slots[name]] for name in swap.names}
    return {part.slots[name]: jnp.where(needed, value, own[name]) for name, value in swap.traded(own).items()}


def _limits(model: Model, part: Cause, values: Params) -> dict[str, Array]:
    family, params = part.family, {name: values[slot] for name, slot in part.slots.items()}
    limits: dict[str, Array] = {slot: jnp.nan for slot in part.roles.values() if model.owns(slot)}
    if has_own_rate(model, part):
        limits[part.slots[family.proportional or ""]] = jnp.where(family.power(params) > 0, -jnp.inf, jnp.inf)
    elif anchored(model, part) and len(family.units) == 1:
        [(name, rescale)] = family.units.items()
        one = jnp.ones_like(params[name])
        limits[part.slots[name]] = jnp.where(rescale(one, one, params) > 1, jnp.inf, -jnp.inf)
    return limits


def point_of(model: Model, coordinates: Coordinates, params: Params) -> Array:
    """The point with these natural parameters, which include the fixed ones."""
    free = {name: model.links[name].free(params[name]) for name in model.names}
    free |= {slot: free[slot] + move for slot, move in _to_the_centres(model, coordinates, params).items()}
    for part in model.parts:
        origin = _origin(model, part, coordinates, params)
        _move(model, part, free, params, jax.tree.map(jnp.negative, origin))
    return jnp.stack([free[name] for name in model.names]) / coordinates.steps if model.names else coordinates.steps


def natural(model: Model, free: Vector, xp: ModuleType = jnp) -> dict[str, Array]:
    """Parameters by name from link-scale values along the last axis."""
    return {name: model.links[name].natural(free[..., i], xp) for i, name in enumerate(model.names)}
