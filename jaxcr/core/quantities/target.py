"""Parameters, quantities and users' functions in one form: a link-scale function of the coordinates."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcr.core.data.record import Columns
from jaxcr.core.links import Link, positive, real
from jaxcr.core.model.coordinates import Coordinates, laws_at, natural, reported
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, ByCause, ByRow, Scalar
from jaxcr.core.numerics.expansion import Point
from jaxcr.core.quantities.averages import Population, mean_of_units, of_mean_curves
from jaxcr.core.quantities.measures import Measure, Question

_FROM_LOG_ZERO = 1e20  # no link-scale value is this large unless it stands for an infinite one
_STAND_IN = 1e-6  # a time or a share, too early for any curve to overflow
OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_STATIC = {"static": True}

Laws = Callable[[Columns], Lifetimes]  # of a unit with these covariates


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Measured:
    """A quantity. All but its measure is data, so that quantities of one kind share their compiled code."""

    measure: Measure = field(metadata=_STATIC)
    question: Question
    columns: Columns
    acting: ByCause | None = None  # the causes at work, if some may not be
    weights: ByRow | None = None  # for a mean over units, which add up to 1; `columns` then has a row for each
    of_curves: bool = field(default=False, metadata=_STATIC)  # of their mean curves, not the mean of their values
    unchecked: bool = field(default=False, metadata=_STATIC)  # whether the question may be out of range

    @property
    def link(self) -> Link:
        return self.measure.link

    @property
    def terms(self) -> list["Measured"]:
        return [self]

    def value(self, laws: Laws) -> Scalar:
        if self.unchecked:
            return self._where_in_range(laws)

        def acting(columns: Columns) -> Lifetimes:
            life = laws(columns)
            return life if self.acting is None else life.acting(self.acting)

        if self.weights is None:
            value = self.measure.value(acting(self.columns), self.question)
        else:
            average = of_mean_curves if self.of_curves else mean_of_units
            value = average(Population(acting, self.columns, self.weights), self.measure, self.question)
        return jnp.where(jnp.abs(value) > _FROM_LOG_ZERO, jnp.sign(value) * jnp.inf, value)

    def _where_in_range(self, laws: Laws) -> Scalar:
        """The value, or NaN out of range. A valid question is evaluated there, so that masked gradients stay finite."""
        (causes, argument, given), allowed = self.question, self.measure.allowed
        valid = allowed.holds(argument)
        if given is not None:
            valid &= (given >= 0) & (given < jnp.inf) & ((argument >= given) | (not allowed.is_time))
            given = jnp.where(valid, given, 0.0)
        question = Question(causes, jnp.where(valid, argument, _STAND_IN), given)
        return jnp.where(valid, replace(self, question=question, unchecked=False).value(laws), jnp.nan)


class Constant(NamedTuple):
    """A plain number in a contrast."""

    number: Scalar

    @property
    def link(self) -> Link:
        return real

    @property
    def terms(self) -> list[Measured]:
        return []

    def value(self, laws: Laws) -> Scalar:
        return self.number


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Combined:
    """The sum, difference, product or ratio of two quantities."""

    first: "Computed"
    second: "Computed"
    operator: str = field(metadata=_STATIC)  # a key of OPERATORS
    link: Link = field(metadata=_STATIC)

    @property
    def terms(self) -> list[Measured]:
        return self.first.terms + self.second.terms

    def value(self, laws: Laws) -> Scalar:
        def natural_value(part: Computed) -> Scalar:
            return part.link.natural(part.value(laws))

        if _shapes(self.first) == _shapes(self.second):  # one program serves both
            both = jax.tree.map(lambda *leaves: jnp.stack(leaves), self.first, self.second)
            first, second = jax.vmap(natural_value)(both)
        else:
            first, second = natural_value(self.first), natural_value(self.second)
        if self.operator == "/" and self.link == positive:  # the ratio itself may overflow
            return jnp.log(first) - jnp.log(second)
        return self.link.free(OPERATORS[self.operator](first, second))


Computed = Measured | Combined | Constant


def _shapes(tree: object) -> object:
    return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """What is estimated: a quantity, a function or, with neither, the parameter with this `index`."""

    index: Scalar | int = 0
    quantity: Measured | Combined | None = None
    function: Callable[[dict[str, Scalar]], Scalar] | None = field(default=None, metadata=_STATIC)

    @property
    def reads_names(self) -> bool:
        return self.function is not None

    @property
    def is_parameter(self) -> bool:
        return self.quantity is None and self.function is None

    @property
    def terms(self) -> list[Measured]:
        return [] if self.quantity is None else self.quantity.terms

    @property
    def kind(self) -> object:
        """A key that is equal for targets that can be stacked and share a program."""
        structure, shapes = jax.tree.structure(self), tuple(jnp.shape(leaf) for leaf in jax.tree.leaves(self))
        return structure, shapes

    def integrates(self, model: Model) -> bool:
        """Whether it takes a quadrature of its own."""
        return any(term.measure.integrates(model) for term in self.terms)

    def value(self, model: Model, coordinates: Coordinates, x: Point, alive: ByCause | None = None) -> Array:
        if self.quantity is not None:
            return self.quantity.value(lambda columns: laws_at(model, coordinates, x, columns, alive))
        free = reported(model, coordinates, x, alive)
        if self.function is None:
            return jnp.sum(jnp.where(jnp.arange(len(free)) == self.index, free, 0.0))
        result = jnp.asarray(self.function(natural(model, free) | model.fixed), free.dtype)
        if result.size != 1:
            raise ValueError(f"a target must return one number, but this one returns shape {result.shape}")
        return result.reshape(())
