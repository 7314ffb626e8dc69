"""The log-likelihood as a function of the solver's coordinates."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcr.core import windows
from jaxcr.core.coordinates import Coordinates, laws_at
from jaxcr.core.data import Kinds
from jaxcr.core.likelihood import row_terms
from jaxcr.core.model import Model
from jaxcr.core.rows import Rows
from jaxcr.core.solver.newton import Expansion, derivatives

_BLOCK = 4096  # rows whose derivatives fit in a CPU's cache together


def row_cost(model: Model, kinds: Kinds) -> int:
    """Array elements that one row takes, for each cause."""
    integrated = kinds.narrowed and not model.proportional
    return max(family.nodes for family in model.families) * (windows.NODES if integrated else 1)


def block_rows(model: Model, kinds: Kinds) -> int:
    """How many rows are differentiated at once: a power of two. Accelerators want them all."""
    if jax.default_backend() != "cpu":
        return 1 << max((2**22 // row_cost(model, kinds)).bit_length() - 1, 0)
    return min(_BLOCK, 1 << max((2**16 // row_cost(model, kinds)).bit_length() - 1, 0))


def terms(model: Model, rows: Rows, coordinates: Coordinates, x: Any, alive: Array | None = None) -> Array:
    return row_terms(laws_at(model, coordinates, x, rows.columns, alive), rows)


def expand(
    model: Model, rows: Rows, coordinates: Coordinates, x: Array, alive: Array | None = None, pairwise: bool = False
) -> Expansion:
    """Value, score and information at a point. Long data go block by block, in bounded memory."""
    pairwise = pairwise and row_cost(model, rows.kinds) == 1

    def local(rows: Rows) -> Expansion:
        return derivatives(lambda x: terms(model, rows, coordinates, x, alive), x, pairwise)

    size, count = block_rows(model, rows.kinds), rows.exact.shape[0]
    if count <= size:
        return local(rows)

    def add_block(index: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        # The last block overlaps the one before it, so rows already counted get no weight.
        first = jnp.minimum(index * size, count - size)
        block = jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, first, size), rows)
        part = local(block.only(first + jnp.arange(size, dtype=first.dtype) >= index * size))
        return tuple(a + b for a, b in zip(sums, part[1:4], strict=True))

    used = jnp.max(jnp.where((rows.at_lower != 0) | (rows.failures != 0), jnp.arange(count), 0))
    zeros = tuple(jnp.zeros(x.shape * rank, x.dtype) for rank in range(3))
    return Expansion(x, *lax.fori_loop(0, used // size + 1, add_block, zeros))
