"""A replicate's estimate and root for a target, and quantiles over replicates. Each runs in JAX or NumPy."""

import numpy as np

from jaxcr.core.numerics.arrays import Array, namespace
from jaxcr.core.solver.limits import ABOVE_THE_TOP

# For a replicate's constrained maximum. It is far below the Monte Carlo error of the roots' quantiles.
HEIGHT_TOLERANCE = 1e-5
MOST_ROUNDS = 3  # of recalibrating a limit with replicates drawn at that limit
SETTLED = 0.3  # a correction of the root this small leaves an error well below the Monte Carlo one
_TIED = 1e-3  # roots that differ by less than this are tied, as happens with discrete data
_MOVED, _RUN_AWAY, _UNDETERMINED = 2.0, 30.0, 1e3  # in the sample's own standard errors


def in_the_limit(value: Array, error: Array, own_value: Array, own_error: Array) -> tuple[Array, Array]:
    """The estimate and error of a replicate with no maximum.

    `value` and `error` are from where its search gave up; `own_value` and `own_error` are its sample's. If the
    likelihood still determines the target there, `value` is kept. Otherwise the estimate is infinite on the side to
    which it has moved, or NaN if it has hardly moved, as when it compares two levels that both lack failures.
    """
    xp, moved = namespace(value), (value - own_value) / own_error
    settled = (error < _UNDETERMINED * own_error) & (abs(moved) < _RUN_AWAY)
    limit = xp.where(abs(moved) > _MOVED, xp.sign(moved) * np.inf, np.nan)
    return xp.where(settled | xp.isinf(value), value, limit), xp.where(settled, error, np.nan)


def signed_root(fall: Array, excess: Array) -> Array:
    """The signed likelihood root, from the log-likelihood's fall at a held value, and the estimate less that value."""
    xp, ratio = namespace(fall), 2 * fall
    # A replicate that says nothing of the target, such as a missing cause's shape, has no direction.
    side = xp.where(xp.isnan(excess) & (ratio < 10 * ABOVE_THE_TOP), 0.0, xp.sign(excess))
    return xp.where(ratio > -ABOVE_THE_TOP, side * xp.sqrt(xp.maximum(ratio, 0)), np.nan)


def mid_p(gaps: Array) -> Array:
    """The share of roots below the sample's own, from their gaps to it on the last axis. Ties count half."""
    xp = namespace(gaps)
    below = xp.sum(gaps < -_TIED, axis=-1) + xp.sum(abs(gaps) <= _TIED, axis=-1) / 2
    return (below + 0.5) / (xp.sum(~xp.isnan(gaps), axis=-1) + 1)


def order_statistics(values: Array, chances: Array) -> tuple[Array, Array]:
    """The (count + 1) p-th order statistic of each row, for two chances p. They are interpolated, and ignore NaN."""
    xp = namespace(values)
    ordered, count = xp.sort(values, axis=1), xp.sum(~xp.isnan(values), axis=1, keepdims=True)
    rank = (count + 1) * xp.atleast_2d(chances)
    whole = abs(rank - xp.round(rank)) < max(1e-9, 4 * values.shape[1] * np.finfo(rank.dtype).eps)
    rank = xp.where(whole, xp.round(rank), rank)
    reached = (rank >= 1) & (rank <= count)
    rank = xp.where(reached, rank, 1.0)
    below = xp.take_along_axis(ordered, xp.floor(rank).astype(np.int32) - 1, 1)
    above = xp.take_along_axis(ordered, xp.ceil(rank).astype(np.int32) - 1, 1)
    mixed = xp.where((below == above) | xp.isinf(below), below, below + rank % 1 * (above - below))
    low, high = xp.where(reached, mixed, np.nan).T
    return low, high
