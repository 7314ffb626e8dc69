"""A quantity as a user states it, before it meets a model; and sums, differences, products and ratios of quantities."""

import abc
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Columns, Setting
from jaxcr.core.families.record import Params
from jaxcr.core.likelihood.rows import columns_at
from jaxcr.core.links import Link, loglog, positive, real, unit
from jaxcr.core.model.parameters import complete
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, ByRow
from jaxcr.core.numerics.elementary import float_type
from jaxcr.core.quantities.grids import Layout, Shape, layout_of, on_grid
from jaxcr.core.quantities.measures import (
    FAILING,
    HAZARD,
    INCIDENCE,
    KENDALL_TAU,
    QUANTILE,
    SURVIVAL,
    Measure,
    Question,
)
from jaxcr.core.quantities.target import OPERATORS, Combined, Computed, Constant, Measured

# The model's columns for a quantity and, if it is a mean over units, their weights.
Units = Callable[["Quantity"], tuple[Columns, ByRow | None]]
Average = bool | Literal["curve"]

ANY = "any"  # in place of a cause, unless the data have a cause of that name


@dataclass(frozen=True, eq=False)
class Group:
    """New weights for a fit's rows of nonzero weight, to average over only some of its units."""

    weight: np.ndarray


class Expression(abc.ABC):
    """A target for `interval` and `study`. In pure JAX, call it with a model and its parameters."""

    @property
    @abc.abstractmethod
    def label(self) -> str: ...

    @property
    @abc.abstractmethod
    def link(self) -> Link: ...

    @abc.abstractmethod
    def bind(self, model: Model, units: Units) -> Measured | Combined: ...

    @abc.abstractmethod
    def with_covariates(self, choose: Callable[["Quantity"], Mapping[str, Setting]]) -> "Expression":
        """The same, with each quantity's `at` replaced."""

    @property
    @abc.abstractmethod
    def quantities(self) -> list["Quantity"]: ...

    @abc.abstractmethod
    def _on_grid(self, model: Model, params: Params, layout: Layout) -> Array: ...

    def __call__(self, model: Model, params: Params) -> Array:
        """Evaluate it as one array of rows by times; see `grids.py`."""
        values = complete(model, params, float_type(params))
        by_row, grids = {name: value.shape for name, value in values.items()}, {}
        for number, quantity in enumerate(self.quantities):
            which = f" in {quantity.label}" if number else ""
            by_row |= {f"at[{name!r}]{which}": _shape(value) for name, value in quantity.at}
            by_row[f"given{which}"] = _shape(quantity.given)
            grids[("t" if quantity.measure.allowed.is_time else "p") + which] = np.shape(quantity.argument)
        return self._on_grid(model, values, layout_of(by_row, grids))

    def __add__(self, other: "Expression | float") -> "Contrast":
        return Contrast.of(self, "+", other)

    def __radd__(self, other: float) -> "Expression":
        return self if isinstance(other, int) and other == 0 else Contrast.of(other, "+", self)  # `sum` starts at 0

    def __mul__(self, other: "Expression | float") -> "Contrast":
        return Contrast.of(self, "*", other)

    def __rmul__(self, other: float) -> "Contrast":
        return Contrast.of(other, "*", self)

    def __neg__(self) -> "Contrast":
        return Contrast.of(-1, "*", self)

    def __sub__(self, other: "Expression | float") -> "Contrast":
        return Contrast.of(self, "-", other)

    def __rsub__(self, other: float) -> "Contrast":
        return Contrast.of(other, "-", self)

    def __truediv__(self, other: "Expression | float") -> "Contrast":
        return Contrast.of(self, "/", other)

    def __rtruediv__(self, other: float) -> "Contrast":
        return Contrast.of(other, "/", self)

    def __repr__(self) -> str:
        return self.label


def _shape(value: Any) -> Shape:
    """The shape of a value. NumPy's own function would refuse a list of traced numbers."""
    if not isinstance(value, list | tuple):
        return np.shape(value)
    return (len(value), *_shape(value[0])) if value else (0,)


def _as_data(value: float | Array) -> Array:
    return np.float64(value) if isinstance(value, float) else value


def _shown(value: Any, form: str = "") -> str:
    shape = _shape(value)
    if shape:
        return f"<{' by '.join(map(str, shape))} values>"
    return "<traced>" if isinstance(value, jax.core.Tracer) else format(value, form)


@dataclass(frozen=True, repr=False)
class Quantity(Expression):
    """One thing that a user asks for, such as `survival(3000)`: a measure, with its cause, argument and options."""

    name: str
    measure: Measure
    cause: str | None = None
    argument: Any = 0.0  # a number; arrays, here and in `at` and `given`, are for pure JAX
    has_argument: bool = True  # whether the user gave it
    at: tuple[tuple[str, Any], ...] = ()
    given: float | Array | None = None
    without: tuple[str, ...] = ()
    average: Average = False
    group: Group | None = None  # the units of an average, if not all
    whole_row: bool = False  # `at` is a row of a table, and may hold columns that the model does not use

    @property
    def label(self) -> str:
        argument = _shown(self.argument, ".12g") if self.has_argument else None
        shown = (self.cause, argument) if self.measure.competing else (argument, self.cause)
        words = [each for each in shown if each is not None]
        words += [f"given {_shown(self.given, '.12g')}"] if self.given is not None else []
        words += [f"without {cause}" for cause in self.without]
        if self.average:
            words.append("average curve" if self.average == "curve" else "average")
        where = " | " + ", ".join(f"{name}={_shown(value)}" for name, value in self.at) if self.at else ""
        return f"{self.name}({', '.join(words)}{where})"

    @property
    def link(self) -> Link:
        return self.measure.link

    @property
    def is_linear(self) -> bool:
        """Whether the mean of the units' values is also the value for their mean curves."""
        return self.measure not in (HAZARD, QUANTILE) and not self.given

    def with_covariates(self, choose: Callable[["Quantity"], Mapping[str, Setting]]) -> "Quantity":
        return replace(self, at=tuple(choose(self).items()))

    @property
    def quantities(self) -> list["Quantity"]:
        return [self]

    def bind(self, model: Model, units: Units) -> Measured:
        if _shape(self.argument) or _shape(self.given):
            raise ValueError(f"{self.label}: a target takes one time and one given= age, so make a quantity for each")
        return self._bound(model, units)

    def _on_grid(self, model: Model, params: Params, layout: Layout) -> Array:
        if self.average:
            raise ValueError(f"{self.label} is a mean over a fit's units: give it to cr.interval")
        dtype = float_type(params)
        bound = self._bound(model, lambda _: (columns_at(model, dict(self.at), dtype), None))
        bound = jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else jnp.asarray(leaf, dtype), bound)
        return on_grid(model, layout, bound, params)

    def _bound(self, model: Model, units: Units) -> Measured:
        of_any = self.measure.competing and self.cause == ANY and ANY not in model.causes
        own = None if of_any else self.cause
        strangers = [cause for cause in (own, *self.without) if cause not in (None, *model.causes)]
        if strangers:
            raise ValueError(f"{self.label}: no cause {strangers[0]!r}; the causes are {', '.join(model.causes)}")
        left = np.array([cause not in self.without for cause in model.causes])
        about = left & np.array([own in (None, cause) for cause in model.causes])
        if not about.any():
            raise ValueError(f"{self.label}: `without` removes every cause that it is about")
        acting: np.ndarray | None = about
        if self.measure.competing:
            acting = left if self.without else None
        question = Question(about, _as_data(self.argument), None if self.given is None else _as_data(self.given))
        if self.measure is KENDALL_TAU:  # which is the same for every unit
            return Measured(self.measure, question, dict.fromkeys(model.covariates, np.float64(0)))
        columns, weights = units(self)
        of_curves = weights is not None and self.average == "curve"
        unchecked = isinstance(self.argument, jax.Array) or not isinstance(self.given, float | None)
        measure = FAILING if of_any and self.measure is INCIDENCE else self.measure
        return Measured(measure, question, columns, acting, weights, of_curves, unchecked)


@dataclass(frozen=True, repr=False)
class Contrast(Expression):
    """Arithmetic on quantities. Its link, on which Wald limits are made, keeps them in range where that is known."""

    first: Expression | float
    operator: str
    second: Expression | float

    @classmethod
    def of(cls, first: Any, operator: str, second: Any) -> "Contrast":
        if not all(isinstance(each, Expression | numbers.Real) for each in (first, second)):
            raise TypeError("+, -, * and / take two single quantities, or a quantity and a number")
        return cls(first, operator, second)

    @property
    def label(self) -> str:
        first, second = (f"({each})" if isinstance(each, Contrast) else f"{each}" for each in (self.first, self.second))
        return f"{first} {self.operator} {second}"

    @property
    def link(self) -> Link:
        sides = (self.first, self.second)
        chances = all(isinstance(each, Expression) and each.link in (unit, loglog) for each in sides)
        if self._is_failing or (chances and self.operator == "*"):
            return unit
        never_negative = all(each.link.low >= 0 if isinstance(each, Expression) else each > 0 for each in sides)
        return positive if self.operator != "-" and never_negative else real

    @property
    def _is_failing(self) -> bool:
        """Whether it is 1 - survival."""
        of_survival = isinstance(self.second, Quantity) and self.second.measure is SURVIVAL
        return of_survival and self.operator == "-" and self.first == 1

    def with_covariates(self, choose: Callable[[Quantity], Mapping[str, Setting]]) -> "Contrast":
        first, second = (
            each.with_covariates(choose) if isinstance(each, Expression) else each for each in (self.first, self.second)
        )
        return Contrast(first, self.operator, second)

    @property
    def quantities(self) -> list[Quantity]:
        sides = [each for each in (self.first, self.second) if isinstance(each, Expression)]
        return [quantity for side in sides for quantity in side.quantities]

    def _on_grid(self, model: Model, params: Params, layout: Layout) -> Array:
        first, second = (
            each._on_grid(model, params, layout) if isinstance(each, Expression) else float(each)
            for each in (self.first, self.second)
        )
        return OPERATORS[self.operator](first, second)

    def bind(self, model: Model, units: Units) -> Measured | Combined:
        if self._is_failing:
            assert isinstance(self.second, Quantity)
            return replace(self.second.bind(model, units), measure=FAILING)

        def side(each: Expression | float) -> Computed:
            return each.bind(model, units) if isinstance(each, Expression) else Constant(np.float64(each))

        return Combined(side(self.first), side(self.second), self.operator, self.link)
