"""The solver's coordinates: unconstrained, centred and rescaled, so that the data's units cannot matter.

A cause is *anchored* if its own free parameters can absorb a change in the unit of time. Its coordinates are then the
link-scale parameters at the data's typical time and mean covariates. These stay moderate even when the reported
parameters, which hold at covariates of zero, do not fit in a float. So predictions use the coordinates.
"""

from collections.abc import Collection
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.histories import change_with_time, starts_of, with_starts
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
    """The origin and the units in which a point `x` is measured. They come from the data."""

    log_time: Scalar  # the log of a typical failure time
    centres: Columns  # the means of the covariate columns
    steps: Vector  # the link-scale length of one unit of each coordinate


def anchored(model: Model, part: Cause) -> bool:
    """Whether the cause's coordinates are taken at the data's typical time.

    Causes with proportional hazards are all anchored or none is, so that their rates stay in one unit of time.
    """
    parts = model.parts if model.proportional else (part,)
    return all(owns_units(model, each) for each in parts)


def owns_units(model: Model, part: Cause) -> bool:
    """Whether every parameter that changes with the unit of time is free, and is this cause's alone."""
    if set(part.ancillary) & set(part.family.entangled):  # the rescaling would then differ from row to row
        return False
    return bool(part.family.units) and all(model.owns(part.slots[name]) for name in part.family.units)


def has_own_rate(model: Model, part: Cause) -> bool:
    """Whether a parameter that multiplies the hazard is free, and is this cause's alone."""
    return part.family.proportional is not None and model.owns(part.slots[part.family.proportional])


def centred(model: Model, part: Cause) -> bool:
    """Whether the cause's own parameters can absorb a shift of the covariates' origin."""
    if model.effect == "time":
        return anchored(model, part)
    return has_own_rate(model, part) and not part.ancillary


def can_vanish(model: Model, part: Cause) -> bool:
    """Whether the cause's hazard can go to zero while the others stay as they are."""
    if part.family.units or part.family.proportional:
        return anchored(model, part) or has_own_rate(model, part)
    return any(map(model.owns, part.slots.values()))


def _parameters_at(model: Model, coordinates: Coordinates, x: Point) -> tuple[dict[str, Array], Params]:
    """The anchored parameters at a point: the free ones on the link scale, and all of them on the natural scale.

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
    if not model.names:
        return held
    return jnp.where(places < 0, held, (jnp.asarray(x) * coordinates.steps)[places])


def _origin(model: Model, part: Cause, coordinates: Coordinates, values: Params) -> Law:
    """The shift and log hazard ratio that take the anchored law to the data's unit of time and covariates of zero."""
    moved = None
    if part.coefficients and centred(model, part):
        moved = -linear_predictor(part.coefficients, values, coordinates.centres)
    unit = coordinates.log_time if anchored(model, part) else None
    if model.effect == "time":
        return Law({}, shift=plus(unit, moved))
    return Law({}, shift=unit, log_hazard_ratio=moved)


def laws_at(
    model: Model, coordinates: Coordinates, x: Point, columns: Columns, alive: ByCause | None = None
) -> Lifetimes:
    """The laws at a point. A cause that is not `alive` has no hazard."""
    values: Params = _parameters_at(model, coordinates, x)[1]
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
    by_cause = [moved if centred(model, part) else columns for part in model.parts]
    return lifetimes_of(model, values, by_cause, offsets)


def _absorb(model: Model, part: Cause, free: dict[str, Array], values: Params, by: Law) -> None:
    """Absorb a shift and a log hazard ratio into the cause's link-scale parameters. It changes `free` in place."""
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

    A cause that is not `alive` is at its limit, a rate of 0 or an infinite scale. The data say nothing of its other
    parameters, which are NaN. If `ordered`, a mixture's interchangeable components are sorted by their medians.
    """
    free, values = _parameters_at(model, coordinates, x)
    for slot, move in _to_the_centres(model, coordinates, values).items():
        free[slot] = free[slot] - move
    for k, part in enumerate(model.parts):
        _absorb(model, part, free, values, _origin(model, part, coordinates, values))
        if ordered:
            free |= _in_order(model, part, free, values)
        if alive is not None:
            for slot, limit in _at_no_hazard(model, part, values).items():
                if slot in free:
                    free[slot] = jnp.where(alive[k], free[slot], limit)
    if len(free) == len(model.names):
        return jnp.stack([free[name] for name in model.names]) if model.names else x
    return _with_coefficients(model, free, jnp.asarray(x) * coordinates.steps, alive)


def _with_coefficients(model: Model, free: dict[str, Array], plain: Vector, alive: ByCause | None) -> Vector:
    """Add many coefficients to the reported parameters at once. Anchoring leaves them as they are in `plain`."""
    if alive is not None:
        owners = np.zeros((len(model.names), len(model.parts)), bool)
        for k, part in enumerate(model.parts):
            owners[[model.places[slot] for slot in part.roles.values() if model.owns(slot)], k] = True
        plain = jnp.where((owners & ~alive[None, :]).any(axis=1), jnp.nan, plain)
    order = {name: len(model.names) + place for place, name in enumerate(free)}
    both = jnp.concatenate([plain, *(value[None] for value in free.values())])
    return both[np.array([order.get(name, place) for place, name in enumerate(model.names)])]


def can_swap(model: Model, part: Cause) -> bool:
    """Whether a mixture's components can trade places without changing the model."""
    swap = part.family.swap
    if swap is None:
        return False
    return all(model.owns(part.slots[name]) and name not in part.ancillary for name in swap.names)


def _in_order(model: Model, part: Cause, free: Params, values: Params) -> dict[str, Array]:
    """A mixture's link-scale parameters, with its components swapped if they are out of order."""
    swap = part.family.swap
    if swap is None or not can_swap(model, part):
        return {}
    needed = swap.needed({name: values[slot] for name, slot in part.slots.items()})
    own = {name: free[part.slots[name]] for name in swap.names}
    return {part.slots[name]: jnp.where(needed, value, own[name]) for name, value in swap.traded(own).items()}


def _at_no_hazard(model: Model, part: Cause, values: Params) -> dict[str, Array]:
    """The cause's own link-scale parameters as its hazard goes to zero: infinite for a rate or scale, else NaN."""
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
    for slot, move in _to_the_centres(model, coordinates, params).items():
        free[slot] = free[slot] + move
    for part in model.parts:
        origin = _origin(model, part, coordinates, params)
        _absorb(model, part, free, params, jax.tree.map(jnp.negative, origin))
    if not model.names:
        return coordinates.steps
    return jnp.stack([free[name] for name in model.names]) / coordinates.steps


def natural(model: Model, free: Vector, xp: ModuleType = jnp) -> dict[str, Array]:
    """Parameters by name from link-scale values along the last axis."""
    return {name: model.links[name].natural(free[..., i], xp) for i, name in enumerate(model.names)}
