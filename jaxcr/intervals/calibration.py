"""Calibrate the signed likelihood root by simulation.

The root's law is usually much the same whatever the parameters, so replicates drawn at the estimate will do. With few
failures it is not, because their number is a coarse count whose law changes with the target. Each limit is then
calibrated by replicates drawn at the constrained maximum at that limit, which inverts a mid-p test.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxcr.core.quantities.target import Target
from jaxcr.core.resampling import outcomes
from jaxcr.engine.targets import Measurer
from jaxcr.fitting.confidence import normal_roots
from jaxcr.resampling.replicates import Replicates

_FEW_FOR_A_PIVOT = 15  # failures behind the target; with fewer, discreteness moves a tail's chance by 0.02 or more

_normal_quantile = np.vectorize(NormalDist().inv_cdf, otypes=[float])


class Calibrated(NamedTuple):
    """The root at which each limit lies, by sample and side. NaN where it must be calibrated at the estimate."""

    roots: np.ndarray
    unused: np.ndarray  # by sample: the most replicates that any round had to leave out


def at_the_limits(replicates: Replicates, measurer: Measurer, target: Target, level: float) -> Calibrated:
    """Calibrate each limit by replicates drawn at that limit, in the samples whose target rests on few failures."""
    fits = replicates.fits
    found = Calibrated(np.full((len(fits), 2), np.nan), np.zeros(len(fits), int))
    if not replicates.follow_the_model:
        return found
    few = fits.failures_behind(measurer, [target], _FEW_FOR_A_PIVOT)[:, 0] < _FEW_FOR_A_PIVOT
    for side, wanted in enumerate(normal_roots(level)):
        samples, roots = np.flatnonzero(few), np.full(len(fits), wanted)
        for _ in range(outcomes.MOST_ROUNDS):
            if not len(samples):
                break
            score, unused = _normal_scores(replicates.some(samples), measurer, target, roots[samples])
            known, correction = ~np.isnan(score), wanted - score
            roots[samples[known]] += correction[known]
            found.roots[samples[known], side] = roots[samples[known]]
            found.unused[samples] = np.maximum(found.unused[samples], unused)
            samples = samples[np.abs(correction) > outcomes.SETTLED]
    return found


def _normal_scores(
    replicates: Replicates, measurer: Measurer, target: Target, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At the limit where each sample's root is `roots`: the normal score of its mid-p value, and replicates lost."""
    value, x = (each[:, 0] for each in replicates.fits.limits(measurer, target, roots[:, None]))
    score, unused = np.full(len(roots), np.nan), np.zeros(len(roots), int)
    finite = np.flatnonzero(np.isfinite(value + x.sum(axis=1)))
    if len(finite):
        there = replicates.some(finite).drawn_at(x[finite])
        gaps = there.roots(measurer, target, value[finite], there.estimates(measurer, target)[0]) - roots[finite, None]
        count = np.sum(~np.isnan(gaps), axis=1)
        score[finite] = np.where(count > 0, _normal_quantile(outcomes.mid_p(gaps)), np.nan)
        unused[finite] = there.count - count
    return score, unused
