"""What the data say without a model, in the form that plots set beside a fit."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcr.checks.nonparametric import Asked, enough_at_risk, from_age, steps
from jaxcr.checks.turnbull import masses
from jaxcr.core.data.record import Data, take
from jaxcr.core.errors import DataError
from jaxcr.fitting.census import tied_rows


class Coverage(NamedTuple):
    """The ages that the data cover. Outside them the model extrapolates."""

    given: float  # the age from which enough units are at risk; 0 unless they enter late
    first: float  # the first failure from then on
    last: float


def coverage(data: Data) -> Coverage:
    rows, _ = tied_rows(take(data, data.weight > 0))
    exits = np.where(rows.upper < np.inf, rows.upper, rows.lower)
    given = enough_at_risk(exits, rows.entry, rows.weight) if rows.kinds.entry else 0.0
    last = float(np.max(exits[exits < np.inf], initial=0))
    return Coverage(given, float(np.min(rows.upper[rows.upper > given], initial=last)), last)


class Observed(NamedTuple):
    """Cumulative incidences, times by causes, for units that reach some age."""

    times: np.ndarray
    incidence: np.ndarray
    by_turnbull: bool  # or else by Aalen and Johansen

    def name(self, usual: str) -> str:
        return "Turnbull" if self.by_turnbull else usual

    def alone(self, cause: int) -> np.ndarray:
        """The survival from one cause, with the others as censoring: at the start, and after each time."""
        before = 1 - np.append(0.0, self.incidence.sum(axis=1))[:-1]
        jumps = np.diff(self.incidence[:, cause], prepend=0.0)
        return np.cumprod(np.append(1.0, 1 - np.minimum(np.where(before > 1e-12, jumps / before, 0.0), 1)))


def observed(rows: Data, shares: np.ndarray, given: float, failing: Callable[[float], float]) -> Observed:
    """The nonparametric incidences, by Turnbull if need be. `shares` splits each failed row among the causes.

    Right-truncated data cannot show how many units fail after the last truncation. For them, `failing` gives the
    fitted chance of failing by a time.
    """
    rows, given, *_ = Asked.of(rows, None, given)
    try:
        counted = steps(from_age(rows, given), shares)
        return Observed(counted.times, counted.incidence()[0], False)
    except DataError:  # the order of the failures is not known
        found = masses(rows, shares, given)
        times = np.unique(found.closes[(found.closes > given) & (found.closes < np.inf) & (found.chance > 1e-7)])
        last = np.inf if rows.truncated_at is None else rows.truncated_at.max()
        visible = failing(last) if last < np.inf else 1.0
        return Observed(times, visible * found.incidence(times, shares.shape[1], given), True)


def on_another_clock(rows: Data, clock: Callable[[np.ndarray], np.ndarray]) -> Data:
    """Transform the rows' times. `clock` is given a table with a row of times for each row of data."""
    names = [name for name in ("lower", "upper", "entry", "truncated_at") if getattr(rows, name) is not None]
    times = np.column_stack([getattr(rows, name) for name in names])
    moved: dict[str, Any] = dict(zip(names, np.where(times < np.inf, clock(times), np.inf).T, strict=True))
    return dataclasses.replace(rows, **moved)
