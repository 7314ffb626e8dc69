"""A quantity as a user states it, before it meets a model; and differences and ratios of quantities."""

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
from jaxcr.core.likelihood.rows import covariate_columns
from jaxcr.core.links import Link, positive, real
from jaxcr.core.model.lifetimes import Lifetimes, complete, lifetimes
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, ByRow
from jaxcr.core.numerics.elementary import float_type
from jaxcr.core.numerics.sharding import on_any_mesh
from jaxcr.core.quantities.measures import HAZARD, KENDALL_TAU, QUANTILE, Measure, Question
from jaxcr.core.quantities.target import Combined, Computed, Constant, Measured

# The model's columns for a quantity and, if it is a mean over units, their weights.
Units = Callable[["Quantity"], tuple[Columns, ByRow | None]]
Average = bool | Literal["curve"]


@dataclass(frozen=True, eq=False)
class Group:
    """New weights for the rows that count in a fit, to average over only some of its units."""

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

    def __call__(self, model: Model, params: Params) -> Array:
        dtype = float_type(params)

        def units(quantity: Quantity) -> tuple[Columns, None]:
            if quantity.average:
                raise ValueError(f"{quantity.label} is a mean over a fit's units: give it to cr.interval")
            return covariate_columns(model, dict(quantity.at), {}, dtype), None

        bound = jax.tree.map(lambda leaf: _in_precision(leaf, dtype), self.bind(model, units))
        return self.link.natural(_value(model, bound, complete(model, params, dtype)))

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


def _in_precision(leaf: Array, dtype: np.dtype) -> Array:
    return leaf if leaf.dtype == bool else jnp.asarray(leaf, dtype)


@jax.jit(static_argnums=0)
@on_any_mesh
def _value(model: Model, bound: Measured | Combined, params: Params) -> Array:
    def laws(columns: Columns) -> Lifetimes:
        return lifetimes(model, params, [columns] * len(model.causes))

    return bound.value(laws)


@dataclass(frozen=True, repr=False)
class Quantity(Expression):
    name: str
    shown: tuple[str | float | None, ...]  # its arguments, as the label has them
    measure: Measure
    cause: str | None = None
    argument: float = 0.0
    at: tuple[tuple[str, Setting], ...] = ()
    given: float | None = None
    without: tuple[str, ...] = ()
    average: Average = False
    group: Group | None = None  # the units of an average, if not all
    whole_row: bool = False  # `at` is a row of a table, and may hold columns that the model does not use

    @property
    def label(self) -> str:
        words = [f"{each:.12g}" if isinstance(each, float) else each for each in self.shown if each is not None]
        words += [f"given {self.given:.12g}"] if self.given is not None else []
        words += [f"without {cause}" for cause in self.without]
        words += ["average curve" if self.average == "curve" else "average"] if self.average else []
        where = " | " + ", ".join(f"{name}={value}" for name, value in self.at) if self.at else ""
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

    def bind(self, model: Model, units: Units) -> Measured:
        if strangers := [cause for cause in (self.cause, *self.without) if cause not in (None, *model.causes)]:
            raise ValueError(f"{self.label}: no cause {strangers[0]!r}; the causes are {', '.join(model.causes)}")
        left = np.array([cause not in self.without for cause in model.causes])
        about = left & np.array([self.cause in (None, cause) for cause in model.causes])
        if not about.any():
            raise ValueError(f"{self.label}: `without` removes every cause that it is about")
        acting: np.ndarray | None = about
        if self.measure.competing:
            acting = left if self.without else None
        question = Question(about, np.float64(self.argument), None if self.given is None else np.float64(self.given))
        if self.measure is KENDALL_TAU:  # which is the same for every unit
            return Measured(self.measure, question, dict.fromkeys(model.covariates, np.float64(0)))
        columns, weights = units(self)
        of_curves = weights is not None and self.average == "curve"
        return Measured(self.measure, question, columns, acting, weights, of_curves)


@dataclass(frozen=True, repr=False)
class Contrast(Expression):
    """Wald limits are made on the log scale for a ratio of positive things, and otherwise on the natural one."""

    first: Expression | float
    operator: str
    second: Expression | float

    @classmethod
    def of(cls, first: Any, operator: str, second: Any) -> "Contrast":
        if not all(isinstance(each, Expression | numbers.Real) for each in (first, second)):
            raise TypeError("a contrast is of two single quantities, or of a quantity and a number")
        return cls(first, operator, second)

    @property
    def label(self) -> str:
        first, second = (f"({each})" if isinstance(each, Contrast) else f"{each}" for each in (self.first, self.second))
        return f"{first} {self.operator} {second}"

    @property
    def link(self) -> Link:
        sides = (self.first, self.second)
        never_negative = all(each.link.low >= 0 if isinstance(each, Expression) else each > 0 for each in sides)
        return positive if self.operator == "/" and never_negative else real

    def with_covariates(self, choose: Callable[[Quantity], Mapping[str, Setting]]) -> "Contrast":
        first, second = (
            each.with_covariates(choose) if isinstance(each, Expression) else each for each in (self.first, self.second)
        )
        return Contrast(first, self.operator, second)

    def bind(self, model: Model, units: Units) -> Combined:
        def side(each: Expression | float) -> Computed:
            return each.bind(model, units) if isinstance(each, Expression) else Constant(np.float64(each))

        return Combined(side(self.first), side(self.second), self.operator, self.link)
