"""A quantity for many rows and many times, as one array: the rows come first, and the times last.

The rows are those of the parameters, of the covariates and of `given`. Each has one value, or one for each row.
The times lie along the last axis of their array. Any axis before that one belongs to the rows.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcr.core.data.histories import change_with_time
from jaxcr.core.data.record import Columns
from jaxcr.core.families.record import Params, in_closed_form
from jaxcr.core.links import Link
from jaxcr.core.model.lifetimes import lifetimes
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array, Scalar
from jaxcr.core.quantities.measures import FAILING, INCIDENCE, SURVIVAL
from jaxcr.core.quantities.target import Measured

Shape = tuple[int, ...]

INTEGRALS_AT_ONCE = 2**13  # each takes hundreds of nodes, which must fit in memory with their derivatives


class Layout(NamedTuple):
    """The shape of a result: the axes of its rows, and then of its times."""

    rows: Shape
    times: Shape  # one axis, or none for a single time


def layout_of(by_row: Mapping[str, Shape], grids: Mapping[str, Shape]) -> Layout:
    """The layout, from the named shapes of the by-row values and of the times. Ambiguous shapes are refused."""
    by_row = {**by_row, **{f"{name}, without its last axis,": shape[:-1] for name, shape in grids.items()}}
    rows = _common(by_row, "give each one value, or one for each row, with .ravel() for a column")
    times = _common({name: shape[-1:] for name, shape in grids.items()}, "give them the same times")
    if times and math.prod(rows) > 1 and rows[-1] == 1:
        column = next(name for name, shape in by_row.items() if shape == rows)
        raise ValueError(f"{column} has shape {rows}: flatten it with .ravel(), and the result is rows by times")
    for name, shape in grids.items():
        if len(shape) == 1 and shape[0] > 1 and shape in (rows, rows[-1:]):
            raise ValueError(
                f"there are {shape[0]} rows, and {name} has as many values, which could mean two things: "
                f"pass {name}[None, :] to take every row at all of them, or {name}[:, None] to take each row at its own"
            )
    return Layout(rows, times)


def _common(shapes: Mapping[str, Shape], advice: str) -> Shape:
    several = [(name, shape) for name, shape in shapes.items() if math.prod(shape) != 1]
    for name, shape in several[1:]:
        if shape != several[0][1]:
            raise ValueError(f"{several[0][0]} has shape {several[0][1]}, but {name} has shape {shape}: {advice}")
    return several[0][1] if several else max(shapes.values(), key=len, default=())


class _Row(NamedTuple):
    """What may differ from row to row."""

    params: Params
    columns: Columns
    given: Scalar | None
    arguments: Array  # its times or shares


@sharding.program(0, 1, by_row=True)
def on_grid(model: Model, layout: Layout, quantity: Measured, params: Params) -> Array:
    """The quantity on its natural scale, in the shape of the layout."""

    integrates = quantity.measure.integrates(model) or not in_closed_form(model.families)

    def free(cell: _Row) -> Scalar:
        question = quantity.question._replace(argument=cell.arguments, given=cell.given)
        own = replace(quantity, question=question, columns=cell.columns)
        return own.value(lambda columns: lifetimes(model, cell.params, [columns] * len(model.causes)))

    def natural(cell: _Row) -> Scalar:
        if quantity.measure in (SURVIVAL, INCIDENCE, FAILING) and not integrates:
            # Long after the last survivor a curve overflows, and its derivatives must then be left out.
            flat = jnp.isinf(free(lax.stop_gradient(cell)))
            cell = jax.tree.map(lambda leaf: jnp.where(flat, lax.stop_gradient(leaf), leaf), cell)
        return _natural(quantity.link, free(cell))

    def for_row(row: _Row) -> Array:
        if not row.arguments.ndim:
            return natural(row)
        return jax.vmap(lambda argument: natural(row._replace(arguments=argument)))(row.arguments)

    question = quantity.question
    whole = _Row(params, quantity.columns, question.given, question.argument)
    own_axes = _Row(
        params=dict.fromkeys(params, 0),
        columns=dict.fromkeys(quantity.columns, int(change_with_time(quantity.columns))),
        given=None if question.given is None else 0,
        arguments=min(question.argument.ndim, 1),
    )
    at_once = max(INTEGRALS_AT_ONCE // max(math.prod(layout.times), 1), 1) if integrates else None
    values = _map_rows(for_row, whole, own_axes, at_once)
    if layout.times and not question.argument.ndim:
        values = values[..., None]
    return jnp.broadcast_to(values, (math.prod(layout.rows), *layout.times)).reshape(layout.rows + layout.times)


def _natural(link: Link, free: Scalar) -> Scalar:
    """The value on its natural scale, flat at the ends of its range, where the link's slope would give NaN."""
    value = link.natural(lax.stop_gradient(free))
    flat = (value == link.low) | jnp.isinf(value) | jnp.isinf(free)
    return jnp.where(flat, value, link.natural(jnp.where(flat, 0.0, free)))


def _map_rows(function: Callable[[_Row], Array], whole: _Row, own_axes: _Row, at_once: int | None) -> Array:
    """Map over the rows, giving a first axis of length 1 if none differ. A leaf's last `own_axes` are not rows."""
    leaves, structure = jax.tree.flatten(whole)
    flat = []
    for leaf, own in zip(leaves, jax.tree.leaves(own_axes), strict=True):
        split = leaf.ndim - own
        flat.append(leaf.reshape(math.prod(leaf.shape[:split]), *leaf.shape[split:]))
    differing = {place: leaf for place, leaf in enumerate(flat) if len(leaf) != 1}

    def of_row(own: dict[int, Array]) -> Array:
        parts = [own[place] if place in own else leaf[0] for place, leaf in enumerate(flat)]
        return function(jax.tree.unflatten(structure, parts))

    if not differing:
        return of_row({})[None]
    if at_once is None or max(map(len, differing.values())) <= at_once:
        return jax.vmap(of_row)(differing)
    return lax.map(jax.checkpoint(of_row), differing, batch_size=at_once)
