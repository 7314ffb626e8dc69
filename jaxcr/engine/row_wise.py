"""What a fitted model says of each row by itself: its score, its cumulative hazards and its residuals."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Columns, Data
from jaxcr.core.derivatives import objective
from jaxcr.core.execution import strategy
from jaxcr.core.likelihood.loglik import row_terms
from jaxcr.core.likelihood.rows import Rows, prepare, unit_columns
from jaxcr.core.model.coordinates import Coordinates, laws_at
from jaxcr.core.model.law import Law, plus
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import quadrature
from jaxcr.core.numerics.arrays import Array, ByCause, Tree, Vector, pick
from jaxcr.core.solver.solution import Solution
from jaxcr.engine.programs import Kernel


class FittedLaws(NamedTuple):
    """The part of a fit that gives the laws at any covariates: its point, and which causes have a hazard."""

    coordinates: Coordinates
    x: Vector
    alive: ByCause

    @classmethod
    def at(cls, coordinates: Coordinates, solution: Solution) -> "FittedLaws":
        return cls(coordinates, solution.x, solution.alive)

    def laws(self, model: Model, columns: Columns) -> Lifetimes:
        return laws_at(model, self.coordinates, self.x, columns, self.alive)


def by_row(
    function: Callable[..., Tree], model: Model, fitted: FittedLaws, rows: Data, *more: Array, cost: int = 1
) -> Tree:
    """Call function(model, fitted, row, *more) for each row and its entries of `more`. `cost` is that of one row."""
    layout = strategy.layout_for(cost, len(rows.lower))
    return Kernel(function, model, layout=layout, what="each row's figures")(fitted, rows, *more)


def _one_unit(model: Model, row: Data) -> Rows:
    return prepare(model, pick(dataclasses.replace(row, weight=jnp.ones_like(row.weight)), None), float)


def scores(model: Model, fitted: FittedLaws, rows: Data) -> np.ndarray:
    """Rows by coordinates: each row's score, as if it had a weight of 1."""
    cost = objective.row_cost(model, rows.kinds) * len(model.names)
    return by_row(_score, model, fitted, rows, cost=cost)


def _score(model: Model, fitted: FittedLaws, row: Data) -> Vector:
    return _gradient(model, fitted, _one_unit(model, row))


def failure_scores(model: Model, fitted: FittedLaws, failures: Data) -> np.ndarray:
    """Like `scores`, without the term for surviving until the failure or its window."""
    cost = objective.row_cost(model, failures.kinds) * len(model.names)
    return by_row(_failure_score, model, fitted, failures, cost=cost)


def _failure_score(model: Model, fitted: FittedLaws, row: Data) -> Vector:
    unit = _one_unit(model, row)
    unit = dataclasses.replace(unit, at_lower=0 * unit.at_lower, entry=None, truncation=None)
    return _gradient(model, fitted, unit)


def _gradient(model: Model, fitted: FittedLaws, unit: Rows) -> Vector:
    def term(x: Vector) -> Array:
        return objective.terms(model, unit, fitted.coordinates, x, fitted.alive)[0]

    with quadrature.forward_mode():
        return jax.jacfwd(term)(fitted.x)


def martingale_residuals(model: Model, fitted: FittedLaws, rows: Data) -> np.ndarray:
    """Rows by causes: the score for a multiplier of that cause's hazard.

    For an exact or censored time, that is the number of failures from the cause less its cumulative hazard.
    """
    cost = objective.row_cost(model, rows.kinds) * len(model.causes)
    return by_row(_martingale, model, fitted, rows, cost=cost)


def intercept_scores(model: Model, fitted: FittedLaws, rows: Data) -> np.ndarray:
    """Rows by causes: the score that the coefficient of a column of ones would have in that cause's formula."""
    cost = objective.row_cost(model, rows.kinds) * len(model.causes)
    return by_row(_time_scale_score if model.effect == "time" else _martingale, model, fitted, rows, cost=cost)


def _martingale(model: Model, fitted: FittedLaws, row: Data) -> ByCause:
    return _score_for(lambda law, by: law._replace(log_hazard_ratio=plus(law.log_hazard_ratio, by)), model, fitted, row)


def _time_scale_score(model: Model, fitted: FittedLaws, row: Data) -> ByCause:
    return _score_for(lambda law, by: law._replace(shift=plus(law.shift, by)), model, fitted, row)


def _score_for(moved: Callable[[Law, Array], Law], model: Model, fitted: FittedLaws, row: Data) -> ByCause:
    """The derivative of the row's term as each cause's law is moved."""
    unit = _one_unit(model, row)
    life = fitted.laws(model, unit.columns)

    def term(amounts: ByCause) -> Array:
        laws = (moved(law, amounts[k]) for k, law in enumerate(life.laws))
        return row_terms(dataclasses.replace(life, laws=tuple(laws)), unit)[0]

    with quadrature.forward_mode():
        return jax.jacfwd(term)(jnp.zeros(len(model.causes)))


def levels(model: Model, fitted: FittedLaws, rows: Data, times: np.ndarray) -> np.ndarray:
    """Each row's own -log S at its row of `times`."""
    cost = times.shape[1] * max(family.nodes for family in model.families)
    return by_row(_level, model, fitted, rows, times, cost=cost)


def _level(model: Model, fitted: FittedLaws, row: Data, times: Array) -> Array:
    return fitted.laws(model, unit_columns(model, row, float)).level_at(times)
