"""Many horizons from a few of them, the knots.

A draw's expected failures are some multiple of the estimate's, and that multiple changes slowly with the horizon. So
the estimate is computed at every horizon, the draws only at the knots, and the multiple is interpolated between them.
In the arrays here, the first axis has the moments, the second the draws, and the last the horizons.
"""

import numpy as np

from jaxcr.core.numerics.arrays import Indices

_TOLERANCE = 0.03  # of the interpolation, in standard deviations of the count
_LEAST_VARIANCE = 0.01  # a count that varies less is almost surely one number


def interpolated(at_knots: np.ndarray, knots: Indices, horizons: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """The draws' moments at every horizon. `estimate` has those of the estimate, as one draw."""
    if len(knots) == len(horizons):
        return at_knots
    base = estimate[..., knots]
    multiples = np.divide(at_knots, base, out=np.ones_like(at_knots), where=base > 0)
    weights = np.stack([np.interp(horizons, horizons[knots], row) for row in np.eye(len(knots))])
    moments = multiples @ weights * estimate
    moments[..., knots] = at_knots
    return moments


def choose_knots(exact: np.ndarray, horizons: np.ndarray, estimate: np.ndarray) -> Indices:
    """Add the horizon with the largest error, until these draws' `exact` moments are matched at every horizon."""
    exact = exact[:, ~np.isnan(exact).any(axis=(0, 2, 3))]
    if exact.shape[1] < 2 or np.isnan(estimate).any():
        return np.arange(len(horizons))
    low, high = np.quantile(exact[0], [0.16, 0.84], axis=0)
    variance = ((high - low) / 2) ** 2 + (estimate[0] - estimate[1]) + _LEAST_VARIANCE
    scale = np.maximum(np.sqrt(variance), np.abs(exact[0] - estimate[0]) / 2)  # an extreme draw may be further off
    knots = np.unique([0, len(horizons) - 1])
    while True:
        gaps = interpolated(exact[..., knots], knots, horizons, estimate) - exact
        errors = np.max(np.abs(gaps) / scale, axis=(0, 1, 2))
        if errors.max() <= _TOLERANCE:
            return knots
        knots = np.union1d(knots, [errors.argmax()])
