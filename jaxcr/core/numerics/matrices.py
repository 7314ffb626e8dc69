"""Small symmetric matrices, one in JAX or a batch in NumPy."""

from typing import NamedTuple

import numpy as np

from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Matrix, Scalar, Vector, diagonal, namespace, outer, product

_LARGEST_SUMMED = 16  # up to this order, products are quicker as sums than as a batched matrix product


class Inverse(NamedTuple):
    matrix: Matrix
    least_pivot: Scalar  # relative to its diagonal entry; positive only for a positive definite matrix


def invert(matrix: Matrix) -> Inverse:
    """Invert a symmetric matrix by sweeping.

    Pivots are made positive, so the result always points uphill. It is the true inverse, and may be
    reported, only if the least pivot is positive.
    """
    xp, size = namespace(matrix), matrix.shape[-1]
    if size == 1:
        scale = _scale(matrix)
        return Inverse(1 / scale[..., None], matrix[..., 0, 0] / scale[..., 0])
    if xp is np and size > _LARGEST_SUMMED and matrix.size:
        each = [_invert_large(one) for one in matrix.reshape(-1, size, size)]
        inverses, pivots = (np.array(parts) for parts in zip(*each, strict=True))
        return Inverse(inverses.reshape(matrix.shape), pivots.reshape(matrix.shape[:-2]))
    return _sweep(matrix)


def _invert_large(matrix: Matrix) -> Inverse:
    """Invert by LAPACK if the matrix is positive definite. Cholesky's factor then has the roots of the pivots."""
    scale = _scale(matrix)
    roots = outer(scale, scale) ** 0.5
    try:
        least = np.min(diagonal(np.linalg.cholesky(matrix / roots))) ** 2
    except np.linalg.LinAlgError:
        return _sweep(matrix)
    if not least > 16 * np.finfo(matrix.dtype).eps:
        return _sweep(matrix)
    inverse = np.linalg.inv(matrix / roots) / roots
    return Inverse((inverse + inverse.T) / 2, least)


def _scale(matrix: Matrix) -> Vector:
    xp = namespace(matrix)
    return xp.maximum(xp.abs(diagonal(matrix)), np.finfo(matrix.dtype).tiny ** 0.25)


def _sweep(matrix: Matrix) -> Inverse:
    xp, size, limits = namespace(matrix), matrix.shape[-1], np.finfo(matrix.dtype)
    scale, index = _scale(matrix), xp.arange(size)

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
