"""What a replicate says of a target, and the quantiles of many. Each runs in JAX or in NumPy."""

import numpy as np

from jaxcr.core.numerics.arrays import Array, namespace
from jaxcr.core.solver.limits import ABOVE_THE_TOP

HEIGHT_TOLERANCE = 1e-5  # of a replicate's held maximum: far below the Monte Carlo error of any quantile of the roots
MOST_ROUNDS = 3  # of calibrating a limit at itself
SETTLED = 0.3  # a correction of the root this small leaves an error well below the Monte Carlo one
_TIED = 1e-3  # roots that differ by less are one point of a lattice, found twice
_MOVED, _RUN_AWAY, _UNDETERMINED = 2.0, 30.0, 1e3  # in the sample's own standard errors


def in_the_limit(value: Array, error: Array, own_value: Array, own_error: Array) -> tuple[Array, Array]:
    """The estimate and error of a replicate with no maximum, from those where its search gave up, and its sample's.

    If the likelihood still determines the target there, it has settled. Otherwise it is infinite on the side to which
    it has moved; or NaN if it has hardly moved, as when neither of two levels that it compares has a failure.
    """
    xp, moved = namespace(value), (value - own_value) / own_error
    settled = (error < _UNDETERMINED * own_error) & (abs(moved) < _RUN_AWAY)
    limit = xp.where(abs(moved) > _MOVED, xp.sign(moved) * np.inf, np.nan)
    return xp.where(settled | xp.isinf(value), value, limit), xp.where(settled, error, np.nan)


def signed_root(fall: Array, excess: Array) -> Array:
    """From the fall of the log-likelihood when the target is held, and the estimate less the value held."""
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
    """The (count + 1) p-th of each row, for a row of two chances p. They are interpolated, and leave out NaN."""
    xp = namespace(values)
    ordered, count = xp.sort(values, axis=1), xp.sum(~xp.isnan(values), axis=1, keepdims=True)
    rank = (count + 1) * xp.atleast_2d(chances)
    whole = abs(rank - xp.round(rank)) < max(1e-9, 4 * values.shape[1] * np.finfo(rank.dtype).eps)
    rank = xp.where(whole, xp.round(rank), rank)
    reached = (rank >= 1) & (rank <= count)
    rank = xp.where(reached, rank, 1.0)
    below, above = (xp.take_along_axis(ordered, f(rank).astype(np.int32) - 1, 1) for f in (xp.floor, xp.ceil))
    mixed = xp.where((below == above) | xp.isinf(below), below, below + rank % 1 * (above - below))
    low, high = xp.where(reached, mixed, np.nan).T
    return low, high
