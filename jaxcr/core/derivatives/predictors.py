"""The information for any number of coefficients, from autodiff in each row's few linear predictors.

A coefficient acts only through its predictor, eta = X b. So the score for b is X' d, and the information is X' D X,
where d and -D are each row's first and second derivatives in its own eta.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.model.coordinates import Coordinates, centred, coefficients_at
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array, ByCause, ByRow, Scalar, Vector, product
from jaxcr.core.numerics.expansion import Expansion, gathered
from jaxcr.core.numerics.stacked import minus, side_by_side

Terms = Callable[[Model, Rows, Coordinates, Vector, ByCause | None], ByRow]


class _Predictor(NamedTuple):
    """One linear predictor: that of a cause, or of a parameter with ancillary covariates."""

    name: str  # of its column in the reduced model
    slots: dict[str, str]  # its coefficients, by covariate
    centred: bool


class _Reduced(NamedTuple):
    """The same model, with each predictor as one covariate whose coefficient is held at 1."""

    model: Model
    predictors: list[_Predictor]


@functools.lru_cache(maxsize=256)
def _reduced(model: Model) -> _Reduced:
    of_causes = [_Predictor(f"(cause {p.label})", p.coefficients, centred(model, p)) for p in model.parts]
    of_slots = {slot: _Predictor(f"({slot})", terms, slot not in model.fixed) for slot, terms in model.driven.items()}
    predictors = [each for each in (*of_causes, *of_slots.values()) if each.slots]
    own = {name for part in model.parts for name in part.slots | part.others}
    reduced = model.replace(
        shared=tuple(name for name in model.shared if name in own),
        held=(),
        tau=None,
        columns=tuple((each.name,) if each.slots else () for each in of_causes),
        ancillary=tuple((slot, "") for slot in of_slots),
        ancillary_columns=tuple((each.name,) for each in of_slots.values()),
    )
    held = {slot: value for slot, value in model.fixed.items() if slot not in model.coefficients}
    held |= {slot: 1.0 for slot in reduced.links if slot not in model.links}
    return _Reduced(reduced.replace(held=tuple(sorted(held.items()))), predictors)


def expand(
    terms: Terms, model: Model, rows: Rows, coordinates: Coordinates, x: Vector, alive: ByCause | None
) -> Expansion:
    """Value, score and information at `x`. `terms` gives each row's term of the log-likelihood."""
    reduced, predictors = _reduced(model)
    others = np.array([model.places[name] for name in reduced.names], int)
    zero = jnp.zeros((), x.dtype)
    centres = {each.name: zero for each in predictors}
    frame = Coordinates(coordinates.log_time, centres, coordinates.steps[others])
    places = [np.array([model.places.get(slot, -1) for slot in each.slots.values()]) for each in predictors]
    designs = [_design(each, rows, coordinates) for each in predictors]
    steps = [coordinates.steps[own] for own in places]

    def loglik(point: Vector, etas: Array) -> Scalar:
        columns = {each.name: eta for each, eta in zip(predictors, etas, strict=True)}
        return terms(reduced, dataclasses.replace(rows, columns=columns), frame, point, alive).sum()

    coefficients = [coefficients_at(model, coordinates, x, each.slots.values()) for each in predictors]
    etas = list(map(product, designs, coefficients))
    value, slopes, curvatures = _by_row(loglik, x[others], jnp.stack(etas))

    def summed(by_row: Array, j: int) -> Array:
        """From derivatives in predictor j, with the rows on the last axis, to those in its coordinates."""
        return product(by_row, designs[j]) * jnp.expand_dims(steps[j], range(by_row.ndim - 1))

    count, size = len(predictors), len(others)
    mixed = [summed(curvatures.predictors[:size, j], j) for j in range(count)]
    blocks = [[curvatures.others[:size], *mixed]] + [[each.T] for each in mixed]
    for i, j in np.ndindex(count, count):
        weighted = designs[i].T * curvatures.predictors[None, size + i, j]
        if j < i:  # by symmetry
            blocks[i + 1].append(blocks[j + 1][i + 1].T)
        else:
            blocks[i + 1].append(steps[i][:, None] * summed(weighted, j))
    gradient = jnp.concatenate([slopes.others, *(summed(slopes.predictors[j], j) for j in range(count))])
    in_blocks = Expansion(None, value, gradient, -jnp.block(blocks))
    return gathered(x, np.concatenate([others, *places]), in_blocks)


def _design(predictor: _Predictor, rows: Rows, coordinates: Coordinates) -> Array:
    columns = rows.columns
    if predictor.centred:
        columns = minus(columns, coordinates.centres, predictor.slots)
    return side_by_side(columns, predictor.slots)


class _Slopes(NamedTuple):
    """Derivatives of the log-likelihood."""

    others: Array  # in the coordinates that are not coefficients
    predictors: Array  # in each predictor of each row


def _by_row(loglik: Callable[[Vector, Array], Scalar], point: Vector, etas: Array) -> tuple[Scalar, _Slopes, _Slopes]:
    """The value, the first derivatives, and their own derivatives in each other coordinate and then each predictor.

    A row's derivatives depend on no other row's predictors, so one direction can move a predictor in all rows at once.
    """

    def slopes(move: Vector) -> tuple[_Slopes, tuple[Scalar, _Slopes]]:
        moved = point + move[: len(point)], etas + move[len(point) :, None]
        value, found = jax.value_and_grad(loglik, (0, 1))(*moved)
        return _Slopes(*found), (value, _Slopes(*found))

    still = sharding.matching(jnp.zeros(len(point) + len(etas), etas.dtype), etas)
    curvatures, (value, here) = jax.jacfwd(slopes, has_aux=True)(still)
    return value, here, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), curvatures)
