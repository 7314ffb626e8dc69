"""Some rows of a record of arrays, by an index that may be traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array, ByRow, Tree


def positions(rows: Any, count: int) -> Array:
    """The index as an array of whole numbers, with at least one axis. It is checked unless it is traced."""
    if isinstance(rows, slice):
        return np.arange(*rows.indices(count))
    traced = any(isinstance(each, jax.core.Tracer) for each in (rows if isinstance(rows, list) else [rows]))
    index = jnp.asarray(rows) if traced else np.asarray(rows)
    if isinstance(rows, tuple) or (index.dtype.kind not in "iub" and index.size):
        raise TypeError("rows are chosen by a slice, whole numbers or a mask; for a column, use data.covariates")
    if index.dtype == bool:
        if traced:
            raise TypeError("a traced mask has no fixed number of rows: multiply the weights by it instead")
        if index.shape != (count,):
            raise IndexError(f"a mask needs one value for each of the {count} rows, not shape {index.shape}")
        return np.flatnonzero(index)
    if traced:
        return jnp.atleast_1d(index)
    outside = (index < -count) | (index >= count)
    if outside.any():
        raise IndexError(f"there is no row {index[outside][0]}: the data have {count} rows, counted from 0")
    return np.atleast_1d(index).astype(int)


def gathered(arrays: Tree, weight: ByRow, index: Array) -> tuple[Tree, ByRow]:
    """Index the arrays. NumPy's stay on the host, and so keep their precision, unless the index is traced."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((arrays, weight, index))):
        return _on_device(arrays, weight, index)
    return jax.tree.map(lambda array: np.asarray(array)[index], (arrays, weight))


@sharding.program(by_row=True)
def _on_device(arrays: Tree, weight: jax.Array, index: Array) -> tuple[Tree, ByRow]:
    """Index on the device. JAX clamps an index that is out of range, so give that row a weight of NaN."""
    weight = weight.astype(jnp.result_type(float, weight))
    return jax.tree.map(lambda array: array[index], arrays), weight.at[index].get(mode="fill", fill_value=jnp.nan)
