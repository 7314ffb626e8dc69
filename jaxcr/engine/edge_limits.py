"""Profile limits from an estimate at the edge of its range, such as an infinite median or a rate of 0.

There is no standard error there to step by, so the root is followed from some point at which the target is finite.
"""

import numpy as np

from jaxcr.core.errors import Status
from jaxcr.core.numerics.arrays import Vector
from jaxcr.core.solver.limits import HEIGHT_TOLERANCE
from jaxcr.core.solver.solution import Solution
from jaxcr.engine.profile import Profile

_RADII = np.array([0.5, 1.0, 1.5, 2.0, 3.0, 5.0])  # in standard errors
_FIRST_STRIDE, _LEAST_STRIDE = 0.1, 1e-9
_FURTHEST = 60.0  # on the link scale; a root that has not been reached by then never is
_MOST_TRIES = 200


def limit_from_the_edge(profile: Profile, sample: int, fit: Solution, estimate: float, root: float) -> float:
    """The target's value at which one sample's signed root equals `root`; positive roots lie below the estimate."""
    if np.isnan(estimate) or np.isnan(root) or (np.isinf(estimate) and root * estimate <= 0):
        return np.nan if np.isnan(root) else estimate
    if (start := _finite_point(profile, sample, fit)) is None:
        return estimate  # nothing that the data leave plausible makes it finite
    walk = _Walk(profile, sample, float(fit.loglik), estimate, start)
    return walk.to(root)


def _finite_point(profile: Profile, sample: int, fit: Solution) -> Vector | None:
    """Among points around the estimate, the likeliest at which the target is finite."""
    variances, axes = np.linalg.eigh(fit.covariance)
    spread = axes * np.sqrt(np.maximum(variances, 0))
    # Each direction takes one coordinate as far as it can go for the likelihood that it costs.
    steepest = fit.covariance / np.sqrt(np.maximum(np.diagonal(fit.covariance), 1e-300))[:, None]
    directions = np.vstack([spread.T, steepest])
    offsets = (np.concatenate([_RADII, -_RADII])[:, None, None] * directions).reshape(-1, len(fit.x))
    points = fit.x + np.vstack([0 * fit.x, offsets])
    samples = np.full(len(points), sample)
    local, heights = profile.surface(points, samples), profile.likelihoods.expand(points, samples).value
    usable = np.isfinite(local.value + local.gradient.sum(axis=1) + heights)
    return points[np.argmax(np.where(usable, heights, -np.inf))] if usable.any() else None


class _Walk:
    """Along the profile, each constrained maximum starting from the one before."""

    def __init__(self, profile: Profile, sample: int, top: float, estimate: float, start: Vector) -> None:
        self.profile, self.samples, self.top, self.estimate, self.x = profile, np.array([sample]), top, estimate, start

    def root_at(self, value: float) -> float:
        found = self.profile.highest(self.samples, np.array([value]), self.x[None], HEIGHT_TOLERANCE)
        if found.status[0] != Status.CONVERGED:
            return np.nan
        self.x = found.x[0]
        return float(np.sign(self.estimate - value) * np.sqrt(max(2 * (self.top - found.value[0]), 0.0)))

    def to(self, root: float) -> float:
        """The signed root falls as the value rises: stride out until it is passed, and then bisect."""
        first = near = float(self.profile.surface(self.x[None], self.samples).value[0])
        way, stride, far = np.sign(self.root_at(near) - root), _FIRST_STRIDE, np.nan
        for _ in range(_MOST_TRIES if np.isfinite(way) else 0):
            if way == 0 or abs(far - near) < _LEAST_STRIDE:
                return near
            if abs(near - first) > _FURTHEST:
                return float(way * np.inf)
            if stride < _LEAST_STRIDE:
                break
            trial, before = near + way * min(stride, np.nan_to_num(abs(far - near) / 2, nan=np.inf)), self.x
            excess = (self.root_at(trial) - root) * way
            if excess > 0:
                near, stride = trial, 2 * stride
            elif excess <= 0:
                far, self.x = trial, before
            else:
                stride = abs(trial - near) / 4
        return np.nan
