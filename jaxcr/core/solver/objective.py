"""The log-likelihood as a function of the solver's coordinates."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcr.core.data.record import Kinds
from jaxcr.core.likelihood import windows
from jaxcr.core.likelihood.loglik import row_terms
from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.model.coordinates import Coordinates, laws_at
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import expansion, quadrature, sharding
from jaxcr.core.numerics.arrays import Array, ByCause, Vector
from jaxcr.core.numerics.expansion import Expansion, Mode, Point

_CACHE_ROWS, _CACHE_ELEMENTS = 4096, 2**16  # whose derivatives fit in a CPU's cache together
_ACCELERATOR_ELEMENTS = 2**22


def integrates_windows(model: Model, kinds: Kinds) -> bool:
    return (kinds.narrowed or (kinds.bounded and model.masking is not None)) and not model.proportional


def integrates(model: Model, kinds: Kinds) -> bool:
    """Whether some row takes an adaptive quadrature."""
    return integrates_windows(model, kinds) or any(family.integrated for family in model.families)


def row_cost(model: Model, kinds: Kinds) -> int:
    """Array elements that one row takes, for each cause."""
    return max(family.nodes for family in model.families) * (windows.NODES if integrates_windows(model, kinds) else 1)


def block_rows(model: Model, kinds: Kinds) -> int:
    """How many rows are differentiated at once: a power of two. Accelerators want them all."""
    on_cpu = jax.default_backend() == "cpu"
    fitting = (_CACHE_ELEMENTS if on_cpu else _ACCELERATOR_ELEMENTS) // row_cost(model, kinds)
    rows = 1 << max(fitting.bit_length() - 1, 0)
    return min(rows, _CACHE_ROWS) if on_cpu else rows


def terms(model: Model, rows: Rows, coordinates: Coordinates, x: Point, alive: ByCause | None = None) -> Array:
    """Each row's term of the log-likelihood."""
    return row_terms(laws_at(model, coordinates, x, rows.columns, alive), rows)


def expand(
    model: Model,
    rows: Rows,
    coordinates: Coordinates,
    x: Vector,
    alive: ByCause | None = None,
    mode: Mode = Mode.REVERSE,
    block: int | None = None,
) -> Expansion:
    """Value, score and information at a point.

    Long data go `block` rows at a time, in bounded memory, and blocks after the last used row are skipped.
    """
    if mode is Mode.UNROLLED and row_cost(model, rows.kinds) > 1:
        mode = Mode.REVERSE

    def of_rows(rows: Rows) -> Expansion:
        with quadrature.forward_mode(mode is Mode.FORWARD and integrates(model, rows.kinds)):
            return expansion.expand(lambda x: terms(model, rows, coordinates, x, alive), x, mode)._replace(x=None)

    size, count = block or block_rows(model, rows.kinds), len(rows.exact)
    if count <= size:
        return of_rows(rows)._replace(x=x)

    def add_block(index: Array, so_far: Expansion) -> Expansion:
        first = jnp.minimum(index * size, count - size)
        part = jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, first, size), rows)
        if count % size:  # the last block overlaps the one before it, so rows already counted get no weight
            part = part.only(first + jnp.arange(size, dtype=first.dtype) >= index * size)
        return jax.tree.map(jnp.add, so_far, of_rows(part))

    last_used = jnp.max(jnp.where(rows.used, jnp.arange(count), 0))
    nothing = Expansion(None, *(jnp.zeros(x.shape * rank, x.dtype) for rank in range(3)))
    return sharding.fori_loop(0, last_used // size + 1, add_block, nothing)._replace(x=x)


def may_decrease(model: Model) -> bool:
    return any(family.least_slope is not None for family in model.families)


def increasing(model: Model, rows: Rows, coordinates: Coordinates, x: Point) -> ByCause:
    """Whether the cumulative hazard rises at every age, for every unit. The likelihood looks only at the failures."""
    life = laws_at(model, coordinates, x, rows.columns)
    slopes = [
        1.0 if family.least_slope is None else family.least_slope(law.params)
        for family, law in zip(life.families, life.laws, strict=True)
    ]
    return jnp.stack([jnp.all((slope > 0) | ~rows.used) for slope in slopes])
