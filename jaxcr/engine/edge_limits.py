"""Profile limits from an estimate at the edge of its range, such as an infinite median or a rate of 0.

There is no standard error there to set the step, so the root is followed from a point where the target is finite.
"""

from typing import NamedTuple

import numpy as np

from jaxcr.core.numerics.arrays import Flag, Indices, Matrix, Scalar, Vector, choose, iterate, pick
from jaxcr.core.solver.limits import HEIGHT_TOLERANCE
from jaxcr.core.solver.solution import Solution
from jaxcr.engine.profile import Profile

_RADII = np.array([0.5, 1.0, 1.5, 2.0, 3.0, 5.0])  # in standard errors, at which to look for a finite target
_FIRST_STRIDE, _LEAST_STRIDE = 0.1, 1e-9
_ROOT_TOLERANCE = 1e-8
_FURTHEST = 60.0  # on the link scale; a root not reached within this distance is taken to be at infinity
_MOST_TRIES = 200


def limits_from_the_edge(
    profile: Profile, lanes: Indices, fits: Solution, estimates: np.ndarray, roots: np.ndarray
) -> np.ndarray:
    """The target's value at which each lane's signed root equals its entry of `roots`, positive below the estimate."""
    found = np.where(np.isnan(roots), np.nan, estimates)
    at_the_limit = np.isinf(estimates) & (roots * estimates <= 0)
    wanted = np.flatnonzero(~np.isnan(found) & ~at_the_limit)
    if not len(wanted):
        return found
    starts = _finite_points(profile, lanes[wanted], pick(fits, wanted))
    # If the target is infinite at every point near the estimate, the limit stays at the estimate.
    plausible = ~np.isnan(starts).any(axis=1)
    wanted = wanted[plausible]
    if len(wanted):
        goal = _Goal(lanes[wanted], fits.loglik[wanted], estimates[wanted], roots[wanted])
        found[wanted] = _walk(profile, goal, starts[plausible])
    return found


def _finite_points(profile: Profile, lanes: Indices, fits: Solution) -> Vector:
    """A point at which the target is finite: the estimate, or else the likeliest point near it, or else NaN."""
    points = fits.x.copy()
    for place in np.flatnonzero(_heights_where_finite(profile, lanes, fits.x) == -np.inf):
        around = fits.x[place] + _offsets(fits.covariance[place])
        heights = _heights_where_finite(profile, np.full(len(around), lanes[place]), around)
        points[place] = around[np.argmax(heights)] if heights.max() > -np.inf else np.nan
    return points


def _offsets(covariance: Matrix) -> Vector:
    """Steps away from the estimate, of each length in `_RADII`, along the principal axes and some other directions."""
    variances, axes = np.linalg.eigh(covariance)
    spread = axes * np.sqrt(np.maximum(variances, 0))
    # Each of these directions moves one coordinate as far as possible for a given fall in the likelihood.
    steepest = covariance / np.sqrt(np.maximum(np.diagonal(covariance), 1e-300))[:, None]
    directions = np.vstack([spread.T, steepest])
    lengths = np.concatenate([_RADII, -_RADII])
    return (lengths[:, None, None] * directions).reshape(-1, len(covariance))


def _heights_where_finite(profile: Profile, lanes: Indices, points: Vector) -> np.ndarray:
    """The log-likelihood at each point, or -inf where it, the target or the target's gradient is not finite."""
    local = profile.surface(points, lanes)
    heights = profile.batch.expand(points, lanes).value
    return np.where(np.isfinite(local.value + local.gradient.sum(axis=1) + heights), heights, -np.inf)


class _Goal(NamedTuple):
    """The limits that are sought, one in each lane."""

    lanes: Indices
    top: Scalar  # the maximum of the log-likelihood
    estimate: Scalar  # of the target
    root: Scalar  # the signed root at the limit

    def excess(self, profile: Profile, values: np.ndarray, starts: Vector) -> tuple[np.ndarray, Vector]:
        """How far the signed root at these values exceeds the one wanted, and the constrained maxima there."""
        height, x = profile.heights(self.lanes, values, starts, HEIGHT_TOLERANCE)
        size = np.sqrt(np.maximum(2 * (self.top - height), 0.0))
        return np.sign(self.estimate - values) * size - self.root, x


class _Bracket(NamedTuple):
    """The search for one limit.

    Distances are from the first value, in the direction of the limit. An excess is positive short of the limit.
    """

    near: Scalar
    near_excess: Scalar
    x: Vector  # the constrained maximum at `near`
    far: Scalar  # infinite until the limit has been passed
    far_excess: Scalar
    stride: Scalar
    fell_short: Flag  # at the latest trial
    tries: Scalar


def _walk(profile: Profile, goal: _Goal, starts: Vector) -> np.ndarray:
    """Find each limit. The root falls as the value rises: step out until it is passed, then use false position."""
    first = profile.surface(starts, goal.lanes).value
    excess, x = goal.excess(profile, first, starts)
    way, zero = np.sign(excess), np.zeros(len(first))

    def arrived(state: _Bracket) -> Flag:
        return (state.near_excess < _ROOT_TOLERANCE) | (state.far - state.near < _LEAST_STRIDE)

    def going(state: _Bracket) -> Flag:
        hopeful = (state.near <= _FURTHEST) & (state.stride >= _LEAST_STRIDE) & (state.tries < _MOST_TRIES)
        return hopeful & ~arrived(state) & ~np.isnan(state.near_excess)

    def advance(state: _Bracket, places: Indices) -> _Bracket:
        share = np.clip(state.near_excess / (state.near_excess - state.far_excess), 1e-3, 1 - 1e-3)
        step = np.minimum(state.stride, share * (state.far - state.near))
        trial = state.near + step
        excess, x = pick(goal, places).excess(profile, first[places] + way[places] * trial, state.x)
        excess = excess * way[places]
        short, passed = excess > -_ROOT_TOLERANCE, excess <= -_ROOT_TOLERANCE
        # The Illinois rule: halve the excess at an end that is kept twice in a row, so that both ends move.
        near_excess = np.where(passed & ~state.fell_short, state.near_excess / 2, state.near_excess)
        far_excess = np.where(short & state.fell_short, state.far_excess / 2, state.far_excess)
        return _Bracket(
            *choose(short, (trial, excess, x), (state.near, np.maximum(near_excess, _ROOT_TOLERANCE), state.x)),
            *choose(passed, (trial, excess), (state.far, far_excess)),
            stride=np.select([short, passed], [2 * state.stride, state.stride], step / 4),
            fell_short=short,
            tries=state.tries + 1,
        )

    begun = _Bracket(
        near=zero,
        near_excess=np.abs(excess),
        x=x,
        far=zero + np.inf,
        far_excess=zero - 1,
        stride=zero + _FIRST_STRIDE,
        fell_short=zero == 0,
        tries=zero,
    )
    end = iterate(going, advance, begun, np.arange(len(first)))
    return np.select([arrived(end), end.near > _FURTHEST], [first + way * end.near, way * np.inf], np.nan)
