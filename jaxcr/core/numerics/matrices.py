"""Small symmetric matrices, one in JAX or a batch in NumPy."""

from typing import NamedTuple

import numpy as np

from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Matrix, Scalar, diagonal, namespace, outer, product

_LARGEST_SUMMED = 16  # up to this order, products are quicker as sums than as a batched matrix product


class Inverse(NamedTuple):
    matrix: Matrix
    least_pivot: Scalar  # relative to its diagonal entry; positive only for a positive definite matrix


def invert(matrix: Matrix) -> Inverse:
    """Invert a symmetric matrix by sweeping.

    Pivots are made positive, so the result always points uphill. It is the true inverse, and may be
    reported, only if the least pivot is positive.
    """
    xp, size, limits = namespace(matrix), matrix.shape[-1], np.finfo(matrix.dtype)
    scale = xp.maximum(xp.abs(diagonal(matrix)), limits.tiny**0.25)
    if size == 1:
        return Inverse(1 / scale[..., None], matrix[..., 0, 0] / scale[..., 0])
    index = xp.arange(size)

    def sweep(k: int, state: Inverse) -> Inverse:
        row, here = state.matrix[..., k, :], index == k
        pivot = xp.maximum(xp.abs(row[..., k]), 16 * limits.eps * scale[..., k])
        edge = xp.where(here, -1.0, row)
        rest = xp.where(here[:, None] | here[None, :], 0.0, state.matrix)
        least = xp.minimum(state.least_pivot, row[..., k] / scale[..., k])
        return Inverse(rest - outer(edge, edge) / pivot[..., None, None], least)

    swept = Inverse(matrix, xp.ones(matrix.shape[:-2], matrix.dtype))
    if xp is np:
        for k in range(size):
            swept = sweep(k, swept)
    else:
        swept = sharding.fori_loop(0, size, sweep, swept)
    return Inverse(-swept.matrix, swept.least_pivot)


def sandwich(bread: Matrix, filling: Matrix) -> Matrix:
    """bread @ filling @ bread.T"""
    if namespace(bread) is np or bread.shape[-1] > _LARGEST_SUMMED:
        return product(product(bread, filling), bread.swapaxes(-1, -2))
    half = (bread[:, :, None] * filling[None, :, :]).sum(axis=1)
    return (half[:, None, :] * bread[None, :, :]).sum(axis=2)
