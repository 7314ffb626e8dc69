"""Draws of the parameters that carry a fit's uncertainty into a forecast."""

import dataclasses

import numpy as np

from jaxcr.bayes import particles
from jaxcr.core.data import Data, take
from jaxcr.core.errors import DataError
from jaxcr.core.numerics.arrays import Indices, pick
from jaxcr.core.solver import objective
from jaxcr.fitting import row_wise
from jaxcr.fitting.batches import Fits, data_cost
from jaxcr.fitting.binding import merged_if_dear, padded, used_rows
from jaxcr.fitting.census import census
from jaxcr.fitting.result import Fit, lacking_causes
from jaxcr.prediction.chances import MOST_DRAWS, Points
from jaxcr.runtime.eager import warn
from jaxcr.runtime.seeds import stream

_NORMAL_FROM = 200  # failures of each cause, for each two of its parameters; the posterior is then as good as normal
_ROWS_OF_A_KIND = 500
_DEAREST = 30_000  # array elements of one likelihood, which is wanted some 30,000 times


def from_a_fit(fit: Fit, seed: int) -> Points:
    """From the posterior that is flat on the link scale, whose limits match a pivot's in location-scale families.

    The draws are normal instead with many failures, with sandwich errors, or if the likelihood is too dear to sample.
    """
    if lacking := lacking_causes(fit):
        raise DataError(
            f"cause {lacking[0]} has no failures: forecast from cr.posterior(fit, prior), with a proper prior"
        )
    model, top, rows = fit.model, fit._solved.solution, used_rows(fit.model, fit.data)
    if not model.names:
        return Points.estimate(fit)
    many = min(census(rows).known.values()) >= _NORMAL_FROM * len(model.names) / len(model.causes) / 2
    if not many and not rows.needs_sandwich:
        condensed = len(rows.lower) > 2 * _ROWS_OF_A_KIND
        rows = merged_if_dear(model, _condensed(fit, rows) if condensed else rows)
        if data_cost(model, rows) <= _DEAREST:
            return Points(_posterior(fit, rows, condensed, seed), np.tile(top.alive, (particles.COUNT, 1)))
        warn(
            "this likelihood is too dear to sample, so the limits take the estimates to be normal; or give a bootstrap"
        )
    x = np.random.default_rng(stream(seed)).multivariate_normal(top.x, top.covariance, MOST_DRAWS, method="eigh")
    return Points(x, np.tile(top.alive, (len(x), 1)))


def _posterior(fit: Fit, rows: Data, condensed: bool, seed: int) -> np.ndarray:
    """Condensed rows have a score at the estimate, which is taken off so that their maximum is the data's."""
    score = rows.weight @ row_wise.scores(fit.model, fit._fitted, rows) if condensed else None
    data = rows if objective.row_cost(fit.model, rows.kinds) > 1 else padded(rows)
    fits = Fits(fit.model, None, *pick((data, fit._coordinates, fit._solved), None))
    found = particles.sample(fits, None, [stream(seed)], tilt=None if score is None else -score)
    if found.doubtful[0]:
        warn("there are too few failures for these limits to be trusted: forecast from a posterior with a proper prior")
    return found.x[0]


def _condensed(fit: Fit, rows: Data) -> Data:
    """Some rows of each kind, weighted to stand for all. A survivor tells more the more hazard it has borne."""
    level = row_wise.levels(fit.model, fit._fitted, rows, rows.lower[:, None])[:, 0]
    kinds = np.where(
        rows.upper == np.inf, -1, rows.candidates.argmax(axis=1) + rows.candidates.sum(axis=1) * len(rows.causes)
    )
    kept, weights = [], []
    for kind in np.unique(kinds):
        own = np.flatnonzero(kinds == kind)
        chosen, weight = representatives(rows.weight[own], level[own], _ROWS_OF_A_KIND, by_size=kind < 0)
        kept.append(own[chosen])
        weights.append(weight)
    return dataclasses.replace(take(rows, np.concatenate(kept)), weight=np.concatenate(weights))


def representatives(
    weight: np.ndarray, size: np.ndarray, most: int, by_size: bool = True
) -> tuple[Indices, np.ndarray]:
    """A systematic sample of rows in order of `size`, with the weights that make it stand for all of them."""
    if len(weight) <= most:
        return np.arange(len(weight)), weight
    order = np.argsort(size)
    measure = size + 0.25 * np.average(size, weights=weight) + 1e-300 if by_size else np.ones(len(size))
    passed = np.cumsum((weight * measure)[order])
    chosen, times = np.unique(
        order[np.searchsorted(passed, (np.arange(most) + 0.5) / most * passed[-1])], return_counts=True
    )
    return chosen, times * passed[-1] / most / measure[chosen]
