"""The log-likelihood as a function of the solver's coordinates."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcr.core.data.histories import change_with_time, starts_of
from jaxcr.core.data.record import Kinds
from jaxcr.core.derivatives import predictors, shares
from jaxcr.core.families.record import in_closed_form
from jaxcr.core.likelihood import windows
from jaxcr.core.likelihood.loglik import row_terms
from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.model.coordinates import Coordinates, laws_at
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import expansion, fast, quadrature, sharding
from jaxcr.core.numerics.arrays import Array, ByCause, Vector
from jaxcr.core.numerics.expansion import Expansion, Mode, Point


class Derivatives(NamedTuple):
    """How the score and the information are taken. Every way gives the same numbers, to rounding."""

    mode: Mode
    block: int  # rows at a time, which bounds the memory
    parts: int = 1  # the rows are split into this many equal runs, so that each device can take one
    by_predictor: bool = False  # for many coefficients; see `predictors.py`
    by_cause: bool = False  # for many causes; see `shares.py`
    few_segments: int = 0  # a block whose histories have no more segments than this skips the padding


def integrates_windows(model: Model, kinds: Kinds) -> bool:
    """Whether the chance of failing in some row's window needs a quadrature."""
    cause_matters = kinds.narrowed or (kinds.bounded and model.masking is not None)
    return cause_matters and not model.proportional


def integrates(model: Model, kinds: Kinds) -> bool:
    """Whether some row takes an adaptive quadrature."""
    return integrates_windows(model, kinds) or not in_closed_form(model.families)


def row_cost(model: Model, kinds: Kinds) -> int:
    """The number of array elements that one row takes, for each cause."""
    nodes = max(family.nodes for family in model.families)
    return nodes * windows.NODES if integrates_windows(model, kinds) else nodes


def terms(model: Model, rows: Rows, coordinates: Coordinates, x: Point, alive: ByCause | None = None) -> Array:
    """Each row's term of the log-likelihood."""
    return row_terms(laws_at(model, coordinates, x, rows.columns, alive), rows)


def expand(
    model: Model, rows: Rows, coordinates: Coordinates, x: Vector, alive: ByCause | None, derivatives: Derivatives
) -> Expansion:
    """Value, score and information at a point. Blocks after the last used row are skipped."""
    size, parts = derivatives.block, derivatives.parts
    if parts > 1:
        runs = jax.tree.map(lambda x: x.reshape(parts, -1, *x.shape[1:]), rows)
        within_a_run = derivatives._replace(parts=1)

        def of_a_run(run: Rows) -> Expansion:
            return expand(model, run, coordinates, x, alive, within_a_run)._replace(x=None)

        each = jax.vmap(of_a_run)(runs)
        return jax.tree.map(lambda part: part.sum(axis=0), each)._replace(x=x)

    def of_rows(rows: Rows) -> Expansion:
        return _of_a_block(derivatives, model, rows, coordinates, x, alive)._replace(x=None)

    count = len(rows.exact)
    if count <= size:
        return of_rows(rows)._replace(x=x)

    def add_block(index: Array, so_far: Expansion) -> Expansion:
        first = jnp.minimum(index * size, count - size)
        part = jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, first, size), rows)
        if count % size:  # the last block overlaps the one before it, so rows already counted get no weight
            part = part.only(first + jnp.arange(size, dtype=first.dtype) >= index * size)
        block = _without_spare_segments(of_rows, part, derivatives.few_segments)
        return jax.tree.map(jnp.add, so_far, block)

    last_used = jnp.max(jnp.where(rows.used, jnp.arange(count), 0))
    nothing = Expansion(None, *(jnp.zeros(x.shape * rank, x.dtype) for rank in range(3)))
    return sharding.fori_loop(0, last_used // size + 1, add_block, nothing)._replace(x=x)


def _without_spare_segments(of_rows: Callable[[Rows], Expansion], rows: Rows, few: int) -> Expansion:
    """Histories are padded to the longest. A block whose own have no more than `few` segments skips the padding."""
    if not few:
        return of_rows(rows)
    starts = starts_of(rows.columns)
    columns = {name: column[:, :few] for name, column in rows.columns.items()}
    short = dataclasses.replace(rows, columns=columns)
    only_padding = jnp.all(starts[:, few - 1] == starts[:, -1])
    return lax.cond(only_padding, lambda: of_rows(short), lambda: of_rows(rows))


def _of_a_block(
    derivatives: Derivatives, model: Model, rows: Rows, coordinates: Coordinates, x: Vector, alive: ByCause | None
) -> Expansion:
    if derivatives.by_cause and len(model.causes) > 1:
        of_one_cause = functools.partial(_of_a_block, derivatives)
        return shares.expand(of_one_cause, model, rows, coordinates, x, alive)
    if derivatives.by_predictor and model.covariates and not change_with_time(rows.columns):
        return predictors.expand(terms, model, rows, coordinates, x, alive)
    forwards_only = derivatives.mode is Mode.FORWARD and integrates(model, rows.kinds)
    short_vectors = integrates_windows(model, rows.kinds) and in_closed_form(model.families)
    with quadrature.forward_mode(forwards_only), fast.plain_logs(short_vectors):
        return expansion.expand(lambda x: terms(model, rows, coordinates, x, alive), x, derivatives.mode)


def may_decrease(model: Model) -> bool:
    """Whether some parameters could make a cumulative hazard fall, as with a spline."""
    return any(family.least_slope is not None for family in model.families)


def increasing(model: Model, rows: Rows, coordinates: Coordinates, x: Point) -> ByCause:
    """For each cause, whether its cumulative hazard rises at every age, for every unit.

    The likelihood cannot ensure that, since it sees the hazard only at the failures.
    """
    life = laws_at(model, coordinates, x, rows.columns)
    slopes = [
        1.0 if family.least_slope is None else family.least_slope(law.params)
        for family, law in zip(life.families, life.laws, strict=True)
    ]
    return jnp.stack([jnp.all((slope > 0) | ~rows.used) for slope in slopes])
