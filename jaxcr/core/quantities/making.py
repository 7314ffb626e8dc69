"""From the arguments of a function such as `survival` to a quantity, or a list of them."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcr.core.data.record import Label, cause_label
from jaxcr.core.families.record import Params
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.quantities.expressions import Average, Quantity
from jaxcr.core.quantities.measures import Measure

At = Any  # covariates: a dict or a Series for one unit; a frame, a list of dicts or a dict of lists for several
Causes = Label | Sequence[Label] | None
Quantities = Any  # one quantity, or a list for several times or units. Callers know which, but mypy does not


class Options(NamedTuple):
    """The keyword arguments that the functions for quantities have in common."""

    at: At = None
    given: ArrayLike | None = None
    without: Causes = None
    average: Average = False


class QuantityList(list):
    """Quantities for several times or units. Called like one of them, it gives them all as one array."""

    def __init__(self, items: Sequence[Quantities] = (), whole: Quantity | None = None) -> None:
        super().__init__(items)
        self._items, self._whole = list(items), whole

    def __call__(self, model: Model, params: Params) -> Array:
        if self._whole is None or self != self._items:
            raise ValueError("this list of quantities was changed after it was made: call its items one by one")
        return self._whole(model, params)

    def __mul__(self, _: object) -> NoReturn:
        """A plain list would repeat itself, which would pass for a product."""
        raise TypeError("this is a list of quantities: multiply each one, as in [120 * each for each in quantities]")

    __rmul__ = __mul__


def make(name: str, measure: Measure, cause: Label | None, values: ArrayLike | None, options: Options) -> Quantities:
    """Make a quantity, or a list for several times or units. Traced values, or an age by row, give one quantity."""
    at, given, without, average = options
    values, given = sharding.placed((values, given))
    removed = [] if without is None else without
    if not isinstance(removed, list | tuple | set):
        removed = [removed]
    age = _checked_age(given)
    quantity = Quantity(
        name=name,
        measure=measure,
        cause=None if cause is None else cause_label(cause),
        argument=math.inf if values is None else _checked_argument(measure, values, age),
        has_argument=values is not None,
        given=age,
        without=tuple(map(cause_label, removed)),
        average=_checked_average(average),
    )
    if isinstance(at, Mapping) and _is_traced(at):
        return replace(quantity, at=tuple(sharding.placed(list(at.items()))))
    if _is_traced((values, at)) or not isinstance(age, float | None):
        return _as_one(_for_units(quantity, at))
    return _for_times(quantity, at)


def _is_traced(tree: object) -> bool:
    if isinstance(tree, Mapping):
        return any(map(_is_traced, tree.values()))
    if isinstance(tree, list | tuple):
        return any(map(_is_traced, tree))
    return isinstance(tree, jax.core.Tracer)


def _checked_argument(measure: Measure, values: ArrayLike, age: float | Array | None) -> float | Array:
    """Check the times or shares. Traced values cannot be checked here, and give NaN where they are out of range."""
    if _is_traced(values):
        return jnp.asarray(values)
    array, allowed = np.asarray(values), measure.allowed
    for value in array.ravel().tolist():
        if not (isinstance(value, numbers.Real) and allowed.holds(float(value))):
            raise ValueError(f"{allowed.rule}, not {value!r}")
        if allowed.is_time and isinstance(age, float) and float(value) < age:
            raise ValueError(f"t is an age, counted from 0, so it must be given={age:g} or more, not {value:g}")
    return array.astype(float) if array.ndim else float(array)


def _checked_age(given: ArrayLike | None) -> float | Array | None:
    if given is None or _is_traced(given):
        return None if given is None else jnp.asarray(given)
    ages = np.asarray(given)
    for age in ages.ravel().tolist():
        if not (isinstance(age, numbers.Real) and 0 <= float(age) < math.inf):
            raise ValueError(f"given must be one age of 0 or more, or one for each row, not {age!r}")
    return ages.astype(float) if ages.ndim else float(ages)


def _checked_average(average: object) -> Average:
    if isinstance(average, str) and average == "curve":
        return "curve"
    if isinstance(average, numbers.Integral | np.bool_) and average in (False, True):
        return bool(average)
    raise ValueError(
        "average must be 'curve' for the quantity of the units' mean curves, True for the mean of their own values, "
        f"or False, not {average!r}"
    )


def _for_times(quantity: Quantity, at: At) -> Quantities:
    if isinstance(quantity.argument, float):
        return _for_units(quantity, at)
    parts = (each if each.ndim else float(each) for each in quantity.argument)
    items = [_for_times(replace(quantity, argument=part), at) for part in parts]
    return QuantityList(items, _as_one(_for_units(quantity, at)))


def _for_units(quantity: Quantity, at: At) -> Quantities:
    if at is None:
        return quantity
    if hasattr(at, "columns"):  # a pandas or a polars frame
        return _for_units(replace(quantity, whole_row=True), {name: list(at[name]) for name in at.columns})
    if isinstance(at, list | tuple):
        items = [_for_units(quantity, each) for each in at]
        return QuantityList(items, replace(quantity, at=_by_name(items)))
    if not hasattr(at, "items"):
        raise ValueError(f"at must give covariates by name, as in at={{'age': 60}}, not {at!r}")
    several = {name: list(_on_host(value)) for name, value in at.items() if np.ndim(value) == 1}
    if not several:
        return replace(quantity, at=tuple(at.items()), whole_row=quantity.whole_row or not isinstance(at, Mapping))
    if len(set(map(len, several.values()))) > 1:
        raise ValueError(f"the lists in at= must be equally long, unlike those of {', '.join(several)}")
    rows = zip(*several.values(), strict=True)
    items = [_for_units(quantity, {**at, **dict(zip(several, row, strict=True))}) for row in rows]
    return QuantityList(items, replace(quantity, at=tuple({**at, **several}.items())))


def _on_host(column: Any) -> Any:
    return np.asarray(column) if isinstance(column, jax.Array) else column


def _by_name(items: Sequence[Quantities]) -> tuple[tuple[str, Any], ...]:
    """The covariates that all these units have, each with a list of their values."""
    units = [dict(each.at) for each in _flattened(items)]
    names = [name for name in (units[0] if units else ()) if all(name in unit for unit in units)]
    return tuple((name, [unit[name] for unit in units]) for name in names)


def _flattened(items: Quantities) -> list[Quantity]:
    return [one for each in items for one in _flattened(each)] if isinstance(items, list) else [items]


def _as_one(made: Quantities) -> Any:
    return made._whole if isinstance(made, QuantityList) else made
