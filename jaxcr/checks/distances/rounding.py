"""Find that failure times were rounded, and read them as the windows that they stand for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Data, take
from jaxcr.core.errors import FitError, Status
from jaxcr.core.numerics.arrays import pick
from jaxcr.engine import estimation, row_wise
from jaxcr.fitting.binding import for_fitting, merged_if_integrated
from jaxcr.fitting.census import census
from jaxcr.fitting.result import Fit, lacking_causes
from jaxcr.runtime.eager import warn

_MANY_TIES = 0.05  # as a share of the failures; fewer hardly move the distance
_LARGE_TIE = 0.1  # as a multiple of the root of the number of failures, which is the size of the gap's noise
_ON_GRID = 1e-3  # in steps: a time this near to a point of the grid is on it
_MOSTLY = 0.95  # the share of failures that must be on the grid
_HEAP = 3.0  # in standard errors: a time with so many more failures than either of its neighbours is a heap
_MOST_HEAPS, _HEAPS_BY_CHANCE = 2, 1e-3  # allowed for the law's own modes, and for each distinct time
# A linear update over d standard errors is wrong by about d^2 / n, and the noise is about 1 / root n.
_NEAR = 0.02  # the largest d^2 / root n
_MOST_STEPS = 50


class Estimate(NamedTuple):
    """Some rows, a fit whose laws suit them, and the rows' scores there."""

    fit: Fit
    rows: Data
    scores: np.ndarray

    @classmethod
    def at(cls, fit: Fit, rows: Data) -> "Estimate":
        scores = row_wise.scores(fit.model, fit._fitted, rows) if fit.params else np.zeros((len(rows.lower), 0))
        return cls(fit, rows, scores)


def rounding_step(data: Data) -> float | None:
    """The step to which failure times were rounded, if many are tied: the usual gap from a tie to its neighbour."""
    failed = (data.lower == data.upper) & (data.upper < np.inf) & (data.weight > 0)
    times, index = np.unique(data.lower[failed], return_inverse=True)
    repeats = np.maximum(np.bincount(index, data.counts[failed]) - 1, 0)
    if len(times) < 2 or repeats.sum() < max(_MANY_TIES * data.counts[failed].sum(), 3):
        return None
    gaps = np.diff(times)
    nearest = np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf))
    return float(np.quantile(nearest, 0.25, weights=repeats, method="inverted_cdf"))


def grid_step(rows: Data) -> float | None:
    """The step of which the failure times are multiples, if their ties are large enough to matter."""
    step, exact = rounding_step(rows), rows.lower == rows.upper
    if step is None:
        return None
    times, counts = rows.lower[exact], rows.counts[exact]
    ties = np.bincount(np.unique(times, return_inverse=True)[1], counts)
    if ties.max() <= 2 + _LARGE_TIE * np.sqrt(counts.sum()):
        return None
    positive = times[times > step / 2]
    step = float(np.median(positive / np.round(positive / step)))  # one gap is too rough to be multiplied
    if np.average(_on_grid(times, step), weights=counts) < _MOSTLY:
        raise FitError("they are not multiples of one step")
    require_even_rounding(rows, step)
    return step


def require_even_rounding(rows: Data, step: float) -> None:
    """Refuse times that are heaped on some points of the grid, as when some are in days and others in whole weeks."""
    exact = rows.lower == rows.upper
    times, index = np.unique(rows.lower[exact], return_inverse=True)
    counts = np.bincount(index, rows.counts[exact])
    so_far = np.append(0, np.cumsum(counts))
    before = so_far[:-1] - so_far[np.searchsorted(times, times - 1.5 * step)]
    after = so_far[np.searchsorted(times, times + 1.5 * step)] - so_far[1:]
    beside = np.maximum(before, after)
    heaps = np.sum(counts - beside > _HEAP * np.sqrt(counts + beside))
    if heaps > _MOST_HEAPS + _HEAPS_BY_CHANCE * len(times):
        raise FitError("some times are far more common than their neighbours, as if they were rounded more coarsely")


def warn_of_ties(reason: FitError) -> None:
    warn(
        f"many failure times are tied, but the check of fit cannot allow for their rounding, because {reason}. Its "
        "p-values may be far too small. If the times were rounded, give each failure as the window in which it lies, "
        "with time_upper="
    )


def readings(rows: Data, step: float) -> list[Data]:
    """The rows with windows for their failure times, once for each way of rounding."""
    nearest = _as_windows(rows, step, 0.5)
    if np.any(rows.upper == 0):  # nothing is rounded up to 0
        return [nearest]
    upwards = _as_windows(rows, step, 0.0)
    # Censoring times on the grid may be exact, or rounded up too and so half a step late on average.
    censored = (upwards.upper == np.inf) & (upwards.lower < upwards.lower.max())
    rounded = censored & (upwards.lower > upwards.entry) & _on_grid(upwards.lower, step)
    if rounded.sum() <= censored.sum() / 2:
        return [nearest, upwards]
    return [nearest, upwards, _as_windows(rows, step, 0.0, censoring_rounded_up=True)]


def _on_grid(times: np.ndarray, step: float) -> np.ndarray:
    return np.abs(times / step - np.round(times / step)) < _ON_GRID


def _as_windows(rows: Data, step: float, shift: float, censoring_rounded_up: bool = False) -> Data:
    """The rows with a window for each failure time. A `shift` of 0.5 undoes rounding to nearest, and 0 upwards."""

    def point(times: np.ndarray) -> np.ndarray:
        return np.ceil(times / step - shift - _ON_GRID)

    def window_start(times: np.ndarray) -> np.ndarray:
        return step * np.maximum(point(times) - 1 + shift, 0)

    exact, censored = rows.lower == rows.upper, rows.upper == np.inf
    lower = np.where(exact, window_start(rows.lower), rows.lower)
    upper = np.where(exact, step * (point(rows.lower) + shift), rows.upper)
    if point(rows.lower[exact]).min() > 0:  # times that would round to 0 were then recorded as one step
        lower = np.where(exact & (point(rows.lower) == 1), 0.0, lower)
    if censoring_rounded_up:
        lower = np.where(censored & (lower > step / 2) & _on_grid(lower, step), lower - step / 2, lower)

    # A window that holds an entry, a truncation or the end of the study was watched only in part, so it is left out.
    entry = np.where(rows.entry > 0, step * (np.floor(rows.entry / step + _ON_GRID) + 1 + shift), 0.0)
    limit = np.full(len(lower), np.inf) if rows.truncated_at is None else window_start(rows.truncated_at)
    last_window = window_start(rows.lower.max())
    study_ended = np.any(censored & (rows.lower > last_window))
    end = np.where(study_ended & (limit == np.inf), last_window, np.inf)
    if any(np.any(~exact & ~censored & (lower < cut) & (cut < upper)) for cut in (entry, limit, end)):
        raise FitError("other failures have windows that span an entry, a truncation or the end of the study")
    outlived = lower >= end
    lower, upper = np.where(outlived, end, lower), np.where(outlived, np.inf, upper)
    windows = replace(
        rows,
        lower=lower,
        upper=upper,
        entry=entry,
        candidates=rows.candidates | outlived[:, None],
        reported=None if rows.reported is None else rows.reported | outlived[:, None],
        truncated_at=None if rows.truncated_at is None else limit,
    )
    return take(windows, (lower >= entry) & (upper <= limit))


def refitted(fit: Fit, rows: Data) -> Estimate:
    """An estimate within one linear update of the maximum for these windows.

    Taking rounded times as exact biases the estimate, by many standard errors if the sample is large. A full search
    would be slow, since a window with a cause needs an integral. So Newton's method starts from a fit of the middles.
    """
    model, failures = fit.model, census(rows).failures
    if not failures:
        raise FitError("no failure lies in a step that was watched throughout")
    failed = rows.upper < np.inf
    middle = np.where(failed, (rows.lower + rows.upper) / 2, rows.lower)
    middles = replace(rows, lower=middle, upper=np.where(failed, middle, np.inf))
    batch, found = estimation.estimate(model, pick(for_fitting(model, middles), None))
    coordinates, solution = pick((batch.coordinates, found), 0)
    if solution.status > (Status.NO_FAILURES if lacking_causes(fit) else Status.CONVERGED):
        raise FitError("the model cannot be fitted to the middles of the windows that they stand for")
    rows = merged_if_integrated(model, rows)
    for _ in range(_MOST_STEPS):
        fit = replace(fit, _coordinates=coordinates, _solved=fit._solved._replace(solution=solution))
        here = Estimate.at(fit, rows)
        gradient = rows.weight @ here.scores
        move = solution.covariance @ gradient
        squared_errors = gradient @ move * rows.counts.sum() / rows.weight.sum()  # the move's length, squared
        if squared_errors <= _NEAR * np.sqrt(failures):
            return here
        solution = solution._replace(x=solution.x + move)
    raise FitError("the model cannot be fitted to the windows that they stand for")


def censoring_allowance(fit: Fit, rows: Data, step: float) -> float:
    """How far the gap may be off, as a share of the units, because units were censored part of the way through a step.

    With p its chance of failing in a whole step, a unit censored near the middle biases the gap by up to about p^2 / 8.
    A batch that was censored together may have been anywhere in its step, which is up to p / 2 for each of its units.
    """
    inside = (rows.upper == np.inf) & (rows.lower > step / 2) & (rows.lower < rows.lower.max())
    if not inside.any():
        return 0.0
    censored = take(rows, inside)
    levels = row_wise.levels(fit.model, fit._fitted, censored, censored.lower[:, None] + step * np.array([-0.5, 0.5]))
    chance = -np.expm1(levels[:, 0] - levels[:, 1])
    # Times off the grid of half steps are exact. A batch is the excess of one time over the mean of its neighbours.
    may_be_rounded = _on_grid(censored.lower, step / 2)
    points, index = np.unique(np.ceil(censored.lower / step - _ON_GRID), return_inverse=True)
    at = dict(zip(points, np.bincount(index, censored.weight * chance * may_be_rounded), strict=True))
    batch = max(at[point] - (at.get(point - 1, 0.0) + at.get(point + 1, 0.0)) / 2 for point in points)
    return float((censored.weight @ chance**2 / 8 + batch / 2) / rows.weight.sum())
