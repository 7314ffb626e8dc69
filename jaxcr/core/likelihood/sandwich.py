"""Huber's sandwich, for sampling weights and for clusters. It has no small-sample factor."""

import jax
import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.numerics.arrays import Array, Matrix, namespace, product


def independent_sums(rows: Data, values: Array) -> Array:
    """From a row of values for one unit of each row, rows whose cross-products estimate the variance of their total."""
    xp = namespace(values)
    if rows.cluster is None:  # a row with a count stands for that many independent units
        return values * xp.sqrt(rows.weight if rows.sampling is None else rows.weight * rows.sampling)[:, None]
    weighted = xp.where(rows.weight[:, None] != 0, rows.weight[:, None] * values, 0.0)
    if xp is not np:  # in fixed shapes, so there is room for every row to be a cluster
        index = xp.unique(rows.cluster, return_inverse=True, size=len(values))[1]
        return jax.ops.segment_sum(weighted, index, len(values))
    index = np.unique(rows.cluster, return_inverse=True)[1]
    return np.column_stack([np.bincount(index, column) for column in weighted.T])


def robust_covariance(rows: Data, scores: Array, inverse_information: Matrix) -> Matrix:
    influence = product(independent_sums(rows, scores), inverse_information)
    return product(influence.T, influence)
