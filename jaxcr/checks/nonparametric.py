"""The Aalen-Johansen estimate of cumulative incidence, which assumes no family."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcr.core.data.record import Data, place, spell_out, take
from jaxcr.core.errors import DataError
from jaxcr.fitting.census import at_risk, check_rows, masked_rows, tied, tied_rows
from jaxcr.fitting.confidence import check_level, normal_reach
from jaxcr.formulas.groups import groups_of
from jaxcr.runtime.eager import eager, warn

if TYPE_CHECKING:
    import pandas as pd


_ENOUGH_AT_RISK = 10  # with fewer, one failure moves the whole of the later curve by more than a tenth


class Steps(NamedTuple):
    """At each failure time: the units at risk, and the failures of each kind (times by kinds)."""

    times: np.ndarray
    at_risk: np.ndarray
    failures: np.ndarray

    def incidence(self) -> tuple[np.ndarray, np.ndarray]:
        """Cumulative incidences and their Greenwood variances, times by kinds."""
        n, own = self.at_risk[:, None], self.failures
        every = own.sum(axis=1, keepdims=True)
        before = np.cumprod(np.vstack([[1.0], np.maximum(1 - every / n, 0)]), axis=0)[:-1]
        value = np.cumsum(before * own / n, axis=0)
        lost = np.divide(every, n * (n - every), out=np.zeros_like(n), where=n - every > 1e-9 * n)
        cross = before * own / n**2
        # The sum over s <= t of (F(t) - F(s))^2 lost - 2 (F(t) - F(s)) cross + binomial, multiplied out.
        binomial = before * cross * (n - own) / n
        square, linear = np.cumsum(lost, axis=0), np.cumsum(value * lost + cross, axis=0)
        rest = np.cumsum(value**2 * lost + 2 * value * cross + binomial, axis=0)
        variance = value**2 * square - 2 * value * linear + rest
        return value, np.where(variance > 1e-14 * rest, variance, 0.0)


def steps(rows: Data, shares: np.ndarray) -> Steps:
    """Count the units at risk and the failures. `shares` splits each failed row among the kinds.

    A failure in a window is placed at its end. The rows' times must have been through `tied_rows`.
    """
    rows, shares = take(rows, rows.weight > 0), shares[rows.weight > 0]
    if rows.truncated_at is not None and np.any(rows.truncated_at < np.inf):
        raise DataError("right-truncated data have no Aalen-Johansen estimate. Use cr.turnbull.")
    failed = rows.upper < np.inf
    window = failed & (rows.lower < rows.upper)
    marks = np.unique(np.concatenate([rows.lower, rows.upper, rows.entry]))
    inside = window & (np.searchsorted(marks, rows.upper) - np.searchsorted(marks, rows.lower) > 1)
    if inside.any():
        raise DataError(
            f"{place(rows, int(inside.argmax()))}: this window overlaps other rows' times, so the order of the "
            "failures is not known and there is no Aalen-Johansen estimate. Use cr.turnbull."
        )
    exits = np.where(failed, rows.upper, rows.lower)
    times, index = np.unique(exits[failed], return_inverse=True)
    failures = [np.bincount(index, (rows.weight * share)[failed], len(times)) for share in shares.T]
    counted = Steps(times, at_risk(exits, rows.entry, rows.weight, times), np.stack(failures, axis=1))
    _warn_of_collapse(counted, exits, rows.entry)
    return counted


def _warn_of_collapse(counted: Steps, exits: np.ndarray, entries: np.ndarray) -> None:
    """Warn if all who are at risk fail while others are still to enter, since the curve then ends there."""
    late = entries[(entries > 0) & (entries < exits)]
    emptied = counted.at_risk - counted.failures.sum(axis=1) <= 1e-9 * counted.at_risk
    ends = counted.times[emptied & (counted.times <= late.max(initial=-1))]
    if len(ends):
        resumes = late[late >= ends[0]].min()
        warn(
            f"every unit at risk at time {ends[0]:g} failed, so survival is 0 from there, and units that enter later "
            f"cannot change the estimate. For the curves of units that reach a later age, use given={resumes:.10g} "
            "or more"
        )


def enough_at_risk(exits: np.ndarray, entries: np.ndarray, weight: np.ndarray) -> float:
    """The first entry time after which enough units are at risk.

    Enough is ten, or a tenth of the largest risk set if that is more, but never more than half of the largest.
    """
    exits, entries = tied(exits, entries)
    starts = np.unique(entries[weight > 0])
    present = at_risk(exits, entries, weight, np.maximum(np.nextafter(starts, np.inf), 1e-300))
    enough = min(max(_ENOUGH_AT_RISK, present.max() / 10), present.max() / 2)
    return float(starts[np.argmax(present >= enough)])


def from_age(rows: Data, age: float) -> Data:
    """The rows, with no weight on the units that had left by that age."""
    gone = np.where(rows.upper < np.inf, rows.upper, rows.lower) <= age
    return dataclasses.replace(rows, weight=np.where(gone & (age > 0), 0.0, rows.weight))


def kinds_of_failure(rows: Data, pooled: bool) -> tuple[list[str], np.ndarray]:
    """The labels of the curves, and rows by labels: which one a failure counts for."""
    hidden = masked_rows(rows)
    if pooled:
        return ["any"], np.ones((len(hidden), 1))
    known = 1.0 * (rows.candidates & ~hidden[:, None])
    return ([*rows.causes, "?"], np.column_stack([known, hidden])) if hidden.any() else (list(rows.causes), known)


def for_each_group(
    data: Data, by: str | Sequence[str] | None, table: Callable[[Data], "pd.DataFrame"]
) -> "pd.DataFrame":
    """The tables of the groups one after another, with the groups' values as their first columns."""
    import pandas as pd

    check_rows(data)
    rows = spell_out(take(data, np.asarray(data.weight) != 0), np)
    if by is None:
        return table(rows)
    groups, tables = groups_of(rows, [by] if isinstance(by, str) else by), []
    for number, values in enumerate(groups.values):
        tables.append(table(take(rows, groups.of_row == number)))
        for name, value in reversed(list(zip(groups.by, values, strict=True))):
            tables[-1].insert(0, name, value)
    return pd.concat(tables, ignore_index=True)


class Asked(NamedTuple):
    """Rows, and the times at which their curves are wanted. Times that differ only by rounding error are tied."""

    rows: Data
    given: float
    times: np.ndarray | None
    shown: np.ndarray | None  # the times as they were given

    @classmethod
    def of(cls, rows: Data, times: Sequence[float] | None, given: float) -> "Asked":
        shown = np.atleast_1d(np.asarray([] if times is None else times, float))
        rows, (at, age) = tied_rows(rows, shown, given)
        if not (given >= 0 and np.all(at >= age)):
            raise DataError(f"times must be {given:g} or more" if given >= 0 else "given must be an age of 0 or more")
        return cls(rows, float(age), None, None) if times is None else cls(rows, float(age), at, shown)

    def times_or(self, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times to compute at and the times to show: those asked for, or else `usual`."""
        return (usual, usual) if self.times is None or self.shown is None else (self.times, self.shown)


@eager
def aalen_johansen(
    data: Data,
    *,
    times: Sequence[float] | None = None,
    level: float = 0.95,
    pooled: bool = False,
    by: str | Sequence[str] | None = None,
    given: float = 0.0,
) -> "pd.DataFrame":
    """Cumulative incidence by `cause` and `time`, with Greenwood's `se` and log(-log) limits.

    Failures of uncertain cause form a cause of their own, "?", so the named causes' curves are lower
    bounds and all the curves add up to one minus the Kaplan-Meier estimate. `pooled` gives that sum, as
    the cause "any". At a tie, failures come before censoring and entry. Times that differ only by rounding error
    are tied. After the last time a curve stays level.

    data: exact and right-censored times, with or without late entry. A window with no other row's time inside it
        counts at its end. With sampling weights or clusters, the errors and limits are NaN.
    times: the times at which to give the curves; by default, those of the failures.
    by: a covariate, or several, for the curves of each group.
    given: condition on reaching this age. If all units enter late, choose an age at which enough are at risk.
    level: the confidence level.

    >>> import jaxcr as cr
    >>> data = cr.read({"time": [1, 2, 3, 4], "cause": ["a", 0, "b", "a"]})
    >>> cr.aalen_johansen(data, times=[4])["estimate"].tolist()
    [0.625, 0.375]
    """
    check_level(level)
    return for_each_group(data, by, lambda rows: _table(Asked.of(rows, times, given), level, pooled))


def _table(asked: Asked, level: float, pooled: bool) -> "pd.DataFrame":
    import pandas as pd

    rows = from_age(asked.rows, asked.given)
    labels, shares = kinds_of_failure(rows, pooled)
    counted = steps(rows, shares)
    at, shown = asked.times_or(counted.times)
    index = np.searchsorted(counted.times, at, "right")
    value, variance = (np.vstack([np.zeros(len(labels)), each])[index].T.ravel() for each in counted.incidence())
    error = np.sqrt(variance)
    power = np.where(error > 0, np.exp(normal_reach(level) * error / (value * -np.log(value))), 1)
    if rows.needs_sandwich:
        warn("Greenwood's errors are not valid with sampling weights or clusters, and are given as NaN")
        error = power = np.full_like(value, np.nan)
    columns = {"estimate": value, "se": error, "lower": value**power, "upper": value ** (1 / power)}
    return pd.DataFrame({"cause": np.repeat(labels, len(at)), "time": np.tile(shown, len(labels)), **columns})
