"""The Aalen-Johansen estimate of cumulative incidence, which assumes no family."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcr.core.data import Data, place, spell_out, take
from jaxcr.core.errors import DataError
from jaxcr.fitting.census import at_risk, check_rows, masked_rows
from jaxcr.fitting.levels import check_level, normal_reach
from jaxcr.runtime.eager import eager, warn

if TYPE_CHECKING:
    import pandas as pd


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
    """`shares` splits each failed row among the kinds. A failure in a window is placed at its end."""
    failed = rows.upper < np.inf
    window = failed & (rows.lower < rows.upper)
    marks = np.unique(np.concatenate([rows.lower, rows.upper, rows.entry]))
    inside = window & (np.searchsorted(marks, rows.upper) - np.searchsorted(marks, rows.lower) > 1)
    if inside.any():
        raise DataError(
            f"{place(rows, int(inside.argmax()))}: this window overlaps other rows' times, so the order of the "
            "failures is not known and there is no Aalen-Johansen estimate. Compare parametric fits instead."
        )
    exits = np.where(failed, rows.upper, rows.lower)
    times, index = np.unique(exits[failed], return_inverse=True)
    failures = [np.bincount(index, (rows.weight * share)[failed], len(times)) for share in shares.T]
    return Steps(times, at_risk(exits, rows.entry, rows.weight, times), np.stack(failures, axis=1))


@eager
def aalen_johansen(
    data: Data, *, times: Sequence[float] | None = None, level: float = 0.95, pooled: bool = False
) -> "pd.DataFrame":
    """Cumulative incidence by `cause` and `time`, with Greenwood's `se` and log(-log) limits.

    Failures of uncertain cause form a cause of their own, "?", so the named causes' curves are lower
    bounds and all the curves add up to one minus the Kaplan-Meier estimate. `pooled` gives that sum, as
    the cause "any". At a tie, failures come before censoring. After the last time a curve stays level.

    >>> import jaxcr as cr
    >>> data = cr.read({"time": [1, 2, 3, 4], "cause": ["a", 0, "b", "a"]})
    >>> cr.aalen_johansen(data, times=[4])["estimate"].tolist()
    [0.625, 0.375]
    """
    import pandas as pd

    check_rows(data)
    check_level(level)
    rows = spell_out(take(data, np.asarray(data.weight) != 0), np)
    hidden = masked_rows(rows)
    labels: list[str] = list(rows.causes)
    shares = rows.candidates & ~hidden[:, None]
    if pooled:
        labels, shares = ["any"], np.ones((len(hidden), 1))
    elif hidden.any():
        labels, shares = [*labels, "?"], np.column_stack([shares, hidden])
    counted = steps(rows, shares)
    if np.any(emptied := (counted.failures.sum(axis=1) >= counted.at_risk)[:-1]):
        warn(
            f"every unit at risk at time {counted.times[emptied.argmax()]:g} failed, so units that enter later "
            "cannot change the estimate; consider starting the clock later"
        )
    at = counted.times if times is None else np.atleast_1d(np.asarray(times, float))
    if not np.all(at >= 0):
        raise DataError("times must be 0 or more")
    index = np.searchsorted(counted.times, at, "right")
    value, variance = (np.vstack([np.zeros(len(labels)), each])[index].T.ravel() for each in counted.incidence())
    error = np.sqrt(variance)
    power = np.where(error > 0, np.exp(normal_reach(level) * error / (value * -np.log(value))), 1)
    columns = {"estimate": value, "se": error, "lower": value**power, "upper": value ** (1 / power)}
    return pd.DataFrame({"cause": np.repeat(labels, len(at)), "time": np.tile(at, len(labels)), **columns})
