"""Turnbull's (1976) estimate for windows, in the competing-risks form of Hudgens, Satten and Longini (2001)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcr.checks.nonparametric import for_each_group, kinds_of_failure, times_asked
from jaxcr.core.data import Data
from jaxcr.runtime.eager import eager, warn

if TYPE_CHECKING:
    import pandas as pd

_MOST_STEPS, _MOST_WORK = 5000, 50_000_000  # the second in rows times steps
_SETTLED = 1e-13  # a step that moves no chance by more than this has converged
_ROUGH = 1e-6  # and one that still moves some by this much deserves a warning


class Masses(NamedTuple):
    """Each chance lies somewhere in (opens, closes]; the data cannot say where."""

    opens: np.ndarray
    closes: np.ndarray
    kind: np.ndarray
    chance: np.ndarray

    def incidence(self, times: np.ndarray, kinds: int, given: float = 0.0) -> np.ndarray:
        """Times by kinds. A chance is counted from the end of its stretch."""
        chance = np.where((self.closes > given) | (given == 0), self.chance, 0.0)
        order = np.argsort(self.closes, kind="stable")
        sums = np.cumsum(np.eye(kinds)[self.kind[order]] * chance[order, None], axis=0) / chance.sum()
        return np.vstack([np.zeros(kinds), sums])[np.searchsorted(self.closes[order], times, "right")]


class _Ranges(NamedTuple):
    """Sets of times as closed ranges of places: the i-th distinct time is place 2i, and the gap after it 2i + 1."""

    first: np.ndarray
    last: np.ndarray


class _Spans(NamedTuple):
    """For each kind, a run of the support: rows by kinds, and empty where `start` equals `stop`."""

    start: np.ndarray
    stop: np.ndarray

    def sums(self, chance: np.ndarray) -> np.ndarray:
        rest = np.append(np.cumsum(chance[::-1])[::-1], 0.0)  # from the far end, where late entry leaves little
        return (rest[self.start] - rest[self.stop]).sum(axis=1)

    def spread(self, values: np.ndarray, size: int) -> np.ndarray:
        """For each point of the support, the sum of the values of the rows that hold it."""
        each = np.repeat(values, self.start.shape[1])
        changes = np.bincount(self.start.ravel(), each, size + 1) - np.bincount(self.stop.ravel(), each, size + 1)
        return np.cumsum(changes)[:-1]


def masses(rows: Data, shares: np.ndarray) -> Masses:
    """`shares` splits each failed row among the kinds."""
    failed, kinds = rows.upper < np.inf, shares.shape[1]
    owner, kind = np.nonzero(shares * (failed * rows.weight)[:, None])
    members = np.vstack([np.eye(kinds, dtype=bool)[kind], np.ones((int(np.sum(~failed)), kinds), bool)])
    weight = np.append(rows.weight[owner] * shares[owner, kind], rows.weight[~failed])
    limits = np.full(len(failed), np.inf) if rows.truncated_at is None else rows.truncated_at
    table = np.column_stack([rows.lower, rows.upper, rows.entry, limits])
    table = np.column_stack([table[np.append(owner, np.flatnonzero(~failed))], members])
    table, index = np.unique(table, axis=0, return_inverse=True)
    weight, members = np.bincount(index.ravel(), weight), table[:, 4:] > 0

    times = np.unique(np.append(table[:, :4], [0, np.inf]))
    lower, upper, entry, limit = 2 * np.searchsorted(times, table[:, :4]).T
    seen, visible = _Ranges(lower + (lower < upper), upper), _Ranges(entry + (entry > 0), limit)
    support = [_innermost(_Ranges(*(end[own] for end in seen)), visible) for own in members.T]
    everything = np.ones_like(members)
    chance = _maximise(_spans(support, seen, members), _spans(support, visible, everything), weight, support)
    first, last = (np.concatenate(ends) for ends in zip(*support, strict=True))
    kind = np.repeat(np.arange(kinds), [len(each.last) for each in support])
    return Masses(times[first // 2], times[(last + 1) // 2], kind, chance)


def _innermost(seen: _Ranges, visible: _Ranges) -> _Ranges:
    """Where one kind's chances can lie: from a left end to the next right end, with no other end between."""
    lefts = np.unique(np.append(seen.first, visible.last + 1))
    rights = np.unique(np.append(seen.last, visible.first - 1))
    following = np.searchsorted(rights, lefts)
    kept = (following < len(rights)) & (np.diff(following, append=-1) != 0)
    first, last = lefts[kept], rights[following[kept]]
    held = np.searchsorted(np.sort(seen.first), last, "right") > np.searchsorted(np.sort(seen.last), last)
    return _Ranges(first[held], last[held])


def _spans(support: list[_Ranges], ranges: _Ranges, members: np.ndarray) -> _Spans:
    offsets = np.cumsum([0, *(len(each.last) for each in support)])[:-1]
    start = np.column_stack([np.searchsorted(each.last, ranges.first) for each in support]) + offsets
    stop = np.column_stack([np.searchsorted(each.last, ranges.last, "right") for each in support]) + offsets
    return _Spans(start, np.where(members, stop, start))


def _maximise(seen: _Spans, visible: _Spans, weight: np.ndarray, support: list[_Ranges]) -> np.ndarray:
    """Self-consistency steps, lengthened as by Varadhan and Roland (2008) whenever that raises the likelihood."""
    size = sum(len(each.last) for each in support)

    def step(chance: np.ndarray) -> np.ndarray:
        new = (
            chance * seen.spread(weight / seen.sums(chance), size) / visible.spread(weight / visible.sums(chance), size)
        )
        return new / new.sum()

    def loglik(chance: np.ndarray) -> float:
        return float(weight @ np.log(seen.sums(chance) / visible.sums(chance)))

    chance, moved = np.full(size, 1 / size), np.inf
    for _ in range(int(np.clip(_MOST_WORK // (10 * len(weight)), 100, _MOST_STEPS))):
        once = step(chance)
        twice = step(once)
        if not (moved := np.abs(twice - once).max()) > _SETTLED:
            break
        change, bend = once - chance, twice - 2 * once + chance
        length = np.linalg.norm(change) / np.linalg.norm(bend)
        bold = step(np.maximum(chance + 2 * length * change + length**2 * bend, twice / 10))
        chance = bold if loglik(bold) >= loglik(twice) else twice
    if not moved < _ROUGH:
        warn("Turnbull's estimate has not settled, as happens when few units are at risk early on: read it as rough")
    return twice if np.isfinite(moved) else chance


@eager
def turnbull(
    data: Data,
    *,
    times: Sequence[float] | None = None,
    pooled: bool = False,
    by: str | Sequence[str] | None = None,
    given: float = 0.0,
) -> "pd.DataFrame":
    """The nonparametric maximum-likelihood `estimate` of cumulative incidence, by `cause` and `time`.

    It takes any windows, overlapping or not, and equals `aalen_johansen` where that exists. It puts its chances in
    certain stretches of time and cannot say where in them, so each is counted at its end; `at_most` counts it from
    its start. There are no standard errors, since the estimate is not normal even in large samples.

    If every unit is right-truncated, the curves are for units that fail by the last time of truncation.

    data: with any kinds of window.
    times, pooled, by, given: as in `aalen_johansen`.

    >>> import jaxcr as cr
    >>> data = cr.read({"time": [0, 1, 3], "time_upper": [2, 4, 5]})
    >>> cr.turnbull(data, times=[2, 4])["estimate"].round(3).tolist()
    [0.5, 1.0]
    """
    import pandas as pd

    def table(rows: Data) -> pd.DataFrame:
        labels, shares = kinds_of_failure(rows, pooled)
        found = masses(rows, shares)
        at = times_asked(times, np.unique(found.closes[(found.closes >= given) & (found.closes < np.inf)]), given)
        starts = np.where(found.opens < found.closes, np.nextafter(found.opens, np.inf), found.closes)
        early = found._replace(
            closes=np.where(found.closes > given, np.maximum(starts, np.nextafter(given, np.inf)), 0)
        )
        columns = {"estimate": found, "at_most": early}
        values = {name: each.incidence(at, len(labels), given).T.ravel() for name, each in columns.items()}
        return pd.DataFrame({"cause": np.repeat(labels, len(at)), "time": np.tile(at, len(labels)), **values})

    return for_each_group(data, by, table)
