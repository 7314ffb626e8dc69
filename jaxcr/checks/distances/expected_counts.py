"""A check for any kind of row: the failures seen by each time, less those that the model expects.

Each row contributes its fitted chance of having failed by then, given what was seen of it. That is one step of
Turnbull's iteration from the fitted curve, which leaves the curve unchanged only if the data agree with it. The gap is
Gaussian, with the covariance of the rows' own gaps once their scores are regressed out, as in Lin, Wei and Ying (1993).
So no replicate is refitted, and the inspection times need not be known.

Rounded failure times are read as the windows that they stand for, once for each way that they may have been rounded.
"""

from typing import NamedTuple

import numpy as np

from jaxcr.checks.distances import rounding
from jaxcr.checks.distances.rounding import Estimate
from jaxcr.core.data.record import Data, take
from jaxcr.core.errors import FitError
from jaxcr.core.likelihood.rows import unit_columns
from jaxcr.core.likelihood.sandwich import independent_sums
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.quantities.cells import LEAD_IN, NODES, Cells, cells
from jaxcr.engine import row_wise
from jaxcr.engine.row_wise import FittedLaws
from jaxcr.fitting.attribution import cause_shares
from jaxcr.fitting.binding import used_rows
from jaxcr.fitting.census import census, tied_rows
from jaxcr.fitting.result import Fit
from jaxcr.runtime.eager import warn

_MOST_TIMES, _ROWS_AT_ONCE = 30, 20_000
_NO_GAP = 1e-8  # a smaller gap counts as 0, as when the model has a parameter for each cell of a table


class Distances(NamedTuple):
    """Observed and simulated distances: for all causes together, and then for each if there are several."""

    observed: np.ndarray
    simulated: np.ndarray  # replicates by curves


def distances(fit: Fit, replicates: int, random: np.random.Generator) -> list[Distances]:
    """One set of distances or, for rounded times, one for each way that they may have been rounded."""
    rows = used_rows(fit.model, fit.data)
    if rows.history is not None and census(rows).windows:
        raise FitError(
            "with covariates that change with time, the check needs exact failure times. Instead, use cr.compare to "
            "test the model against a more flexible family"
        )
    tied = tied_rows(rows)[0]
    try:
        step = rounding.grid_step(tied)
        refits = [] if step is None else [rounding.refitted(fit, reading) for reading in rounding.readings(tied, step)]
    except FitError as reason:
        rounding.warn_of_ties(reason)
        refits = []
    if not refits:
        return [_distances(Estimate.at(fit, rows), replicates, random, None)]
    if rows.history is not None:
        warn(
            "the failure times are rounded, and a history does not show a change of covariates just after its recorded "
            "end. If times were rounded to the nearest value and many units change at one age, the check of fit can "
            "reject a true model. To confirm a small p-value, use cr.compare with a more flexible family"
        )
    return [_distances(each, replicates, random, step) for each in refits]


def _distances(estimate: Estimate, replicates: int, random: np.random.Generator, step: float | None) -> Distances:
    """The distances for one reading of the rows. `step` is that of their rounding, if any."""
    fit, rows, scores = estimate
    # Rounded times are compared only at the ends of their windows. Censoring times may lie inside them.
    times = _times(rows if step is None else take(rows, rows.upper < np.inf))
    shares = cause_shares(fit, rows)
    parts = [slice(first, first + _ROWS_AT_ONCE) for first in range(0, len(shares), _ROWS_AT_ONCE)]
    gaps = np.concatenate([_gaps(fit, take(rows, part), shares[part], times) for part in parts])
    if len(fit.model.causes) > 1:
        gaps = np.concatenate([gaps.sum(axis=1, keepdims=True), gaps], axis=1)
    total = np.tensordot(rows.weight, gaps, 1)
    left = gaps.reshape(len(gaps), -1)
    if fit.params:
        left, explained = _without_scores(left, scores, rows)
        if step is not None:  # the last move to the maximum, where the scores add up to 0
            total = total - explained.reshape(total.shape)
    observed = np.abs(total).max(axis=1) / rows.weight.sum()
    factor = np.linalg.qr(independent_sums(rows, left), mode="r") / rows.weight.sum()
    draws = random.standard_normal((replicates, len(factor))) @ factor
    simulated = np.abs(draws).reshape(replicates, *gaps.shape[1:]).max(axis=2)
    if step is not None:
        simulated += rounding.censoring_allowance(fit, rows, step)
    # If the failures fill only a few windows, the residuals can vanish. A gap of less than one unit is no evidence.
    one_unit = np.min(rows.weight / np.maximum(rows.counts, 1)) / rows.weight.sum()
    return Distances(np.where(observed < _NO_GAP, 0.0, observed), np.maximum(simulated, one_unit))


def _without_scores(gaps: np.ndarray, scores: np.ndarray, rows: Data) -> tuple[np.ndarray, np.ndarray]:
    """What is left of each unit's gaps when they are predicted from its scores, by a regression on the other units.

    Plain residuals are too small when failures are few: with 18 of them, the check would reject a true model twice as
    often as it should. The second result is the total of the part that the scores explain.
    """
    from scipy.linalg import orth

    root = np.sqrt(rows.weight)[:, None]
    basis = orth(root * scores, rcond=1e-10)
    slopes = basis.T @ (root * gaps)
    residuals = gaps - basis @ slopes / root
    leverage = np.sum(basis**2, axis=1) / np.maximum(rows.counts, 1)
    # A unit that alone fixes some parameter has no residual.
    return residuals / np.where(leverage < 1 - 1e-6, 1 - leverage, 1.0)[:, None], (root * basis).sum(axis=0) @ slopes


def _times(rows: Data) -> np.ndarray:
    """The inspections, or quantiles of the times at which failures were seen."""
    seen = np.concatenate([rows.lower, rows.upper])
    weight = np.tile(np.where(rows.upper < np.inf, rows.weight, 0.0), 2)
    inside = (seen > 0) & (seen < np.inf)
    distinct = np.unique(seen[inside])
    if len(distinct) <= _MOST_TIMES:
        return distinct
    shares = np.linspace(0, 1, _MOST_TIMES + 1)[1:]
    return np.unique(np.quantile(seen[inside], shares, weights=weight[inside], method="inverted_cdf"))


def _gaps(fit: Fit, rows: Data, shares: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Rows by causes by times: the chance of having failed by then given the row, less that given only its entry."""
    limits = np.full(len(shares), np.inf) if rows.truncated_at is None else rows.truncated_at
    own = np.column_stack([rows.entry, rows.lower, rows.upper, limits, *(rows.history or ())[:1]])
    own = np.where((own > 0) & (own < np.inf), own, times[-1])
    common = np.concatenate([times[0] * LEAD_IN, times, *(family.breaks for family in fit.model.families)])
    edges = np.sort(np.column_stack([np.tile(common, (len(own), 1)), own]), axis=1)
    cost = edges.shape[1] * NODES * max(family.nodes for family in fit.model.families)
    found = row_wise.by_row(_cells, fit.model, fit._fitted, rows, edges, cost=cost)
    places = np.sum(edges[:, None, :] <= times[None, :, None], axis=2)[:, None, :] - 1

    def failing(after: np.ndarray, until: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chances that a unit alive at `after` fails by each of the times, and by `until`, the last counted."""
        opening = np.column_stack([np.zeros(len(edges)), found.level[:, :-1]])
        start = np.where(edges <= after[:, None], found.level, 0.0).max(axis=1, keepdims=True)
        alive = np.where((edges > after[:, None]) & (edges <= until[:, None]), np.exp(start - opening), 0.0)
        sums = np.cumsum(alive[:, None, :] * found.chances, axis=2)
        return np.take_along_axis(sums, places, axis=2), sums[:, :, -1:]

    if rows.history is not None:  # a history ends with its unit, so compare failures with the cumulative hazard
        hazard_gained = _hazard_while_watched(rows, edges, found.level)[:, None, :]
        by_cause = np.nan_to_num(hazard_gained * found.chances / found.chances.sum(axis=1, keepdims=True))
        failed = shares[:, :, None] * (rows.upper[:, None, None] <= times)
        return failed - np.take_along_axis(np.cumsum(by_cause, axis=2), places, axis=2)
    so_far, in_all = failing(rows.lower, rows.upper)
    timing = np.where((rows.lower == rows.upper)[:, None, None], rows.upper[:, None, None] <= times, so_far / in_all)
    seen = np.where((rows.upper == np.inf)[:, None, None], so_far, shares[:, :, None] * np.nan_to_num(timing))
    expected, visible = failing(rows.entry, limits)
    return seen - expected / np.where(limits < np.inf, visible.sum(axis=(1, 2)), 1.0)[:, None, None]


def _hazard_while_watched(rows: Data, edges: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Rows by cells: the hazard that a unit gained before it left. In the window of its failure, that is a mean."""
    gained = np.diff(level, prepend=0.0)
    survived = (edges > rows.entry[:, None]) & (edges <= rows.lower[:, None])
    in_window = (edges > rows.lower[:, None]) & (edges <= rows.upper[:, None]) & (rows.upper < np.inf)[:, None]
    whole = np.sum(gained, axis=1, keepdims=True, where=in_window)
    # The hazard gained before the failure is a unit exponential, given that it is less than the window's whole.
    mean_share = np.where(whole > 1e-6, 1 / whole - 1 / np.expm1(whole), 0.5)
    return np.select([survived, in_window], [gained, mean_share * gained], 0.0)


def _cells(model: Model, fitted: FittedLaws, row: Data, edges: Array) -> Cells:
    return cells(fitted.laws(model, unit_columns(model, row, float)), edges)
