"""Turnbull's (1976) estimate for windows, in the competing-risks form of Hudgens, Satten and Longini (2001)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcr.checks.nonparametric import Asked, for_each_group, kinds_of_failure
from jaxcr.core.data.record import Data, take
from jaxcr.runtime.eager import eager, warn

if TYPE_CHECKING:
    import pandas as pd

_MOST_STEPS, _MOST_WORK = 5000, 50_000_000  # the second in rows times steps
_SETTLED = 1e-13  # a step that moves no chance by more than this has converged
_ROUGH = 1e-6  # a last step that moves some chance by this much gets a warning


class Masses(NamedTuple):
    """Turnbull's probability masses. Each lies somewhere in (opens, closes]; the data cannot say where."""

    opens: np.ndarray
    closes: np.ndarray
    kind: np.ndarray
    chance: np.ndarray

    def incidence(self, times: np.ndarray, kinds: int, given: float = 0.0) -> np.ndarray:
        """Cumulative incidences, times by kinds. Each mass counts from the end of its interval."""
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


class _Breaks(NamedTuple):
    """Gaps in time that no truncated unit spans, so that nothing joins the curve before a gap to the curve after.

    The likelihood is then highest with no chance at all on the far side, or is flat (Vardi 1985; Wang 1991).
    """

    opens: np.ndarray
    closes: np.ndarray


def _uncovered(starts: np.ndarray, ends: np.ndarray, at_the_end: np.ndarray) -> _Breaks:
    """The gaps between spans that run from `starts` to `ends`. One that fails `at_the_end` does not cover its end."""
    order = np.argsort(starts, kind="stable")
    starts, ends, at_the_end = starts[order], ends[order], at_the_end[order]
    covered = np.maximum.accumulate(np.where(at_the_end, np.nextafter(ends, -np.inf), ends))
    gap = (covered[:-1] < starts[1:]) & (starts[:-1] < starts[1:])
    return _Breaks(np.maximum.accumulate(ends)[:-1][gap], starts[1:][gap])


def _breaks(rows: Data) -> tuple[_Breaks, _Breaks]:
    """The gaps from late entry, and those from right truncation, which is late entry with time reversed."""
    limit = np.full(len(rows.lower), np.inf) if rows.truncated_at is None else rows.truncated_at
    exact = rows.lower == rows.upper
    used = (rows.weight > 0) & ((rows.entry < rows.lower) | (rows.upper < limit) | exact)
    left = _uncovered(rows.entry[used], rows.lower[used], exact[used])
    # A unit is known to have failed before every time after `upper`, even if that is the time of its failure.
    right = _uncovered(-limit[used], -rows.upper[used], np.zeros(used.sum(), bool))
    return left, _Breaks(-right.closes, -right.opens)


def _warn_of_breaks(left: _Breaks, right: _Breaks, given: float) -> bool:
    """Warn of gaps after the given age, and return whether there are any."""
    late, early = np.flatnonzero(left.closes > given), np.flatnonzero(right.opens > given)
    if len(late):
        opens, closes = left.opens[late[0]], left.closes[late[0]]
        more = f" The last of {len(late)} such gaps ends at {left.closes[-1]:.10g}." * (len(late) > 1)
        warn(
            f"no unit that entered before time {closes:g} is known to have outlived time {opens:g}, so from there "
            "Turnbull's survival collapses to 0, or is arbitrary, whatever later entrants show. For the curves of "
            f"units that reach a later age, use given={closes:.10g} or more.{more}"
        )
    if len(early):
        opens, closes = right.opens[early[0]], right.closes[early[0]]
        warn(
            f"no unit that could be seen after time {opens:g} is known to have failed before time {closes:g}, so up to "
            "there Turnbull's incidence collapses to 0, or is arbitrary, whatever the other units show. For the curves "
            f"of units that fail by time {opens:g}, leave out those that are truncated later"
        )
    return bool(len(late) or len(early))


def masses(rows: Data, shares: np.ndarray, given: float = 0.0) -> Masses:
    """Turnbull's estimate. `shares` splits each failed row among the kinds.

    The rows' times must have been through `tied_rows`. The chances are meant for units that reach the `given` age, and
    those before it may be left out.
    """
    left, right = _breaks(rows)
    broken = _warn_of_breaks(left, right, given)
    # Units that entered before a break say nothing of the times after it, and would draw all the chance away.
    joined = rows.entry >= left.closes[left.closes <= given].max(initial=0)
    found, settled = _masses(take(rows, joined), shares[joined])
    if not (settled or broken):
        warn(
            "Turnbull's estimate did not converge, as can happen when few units are at risk early on: treat it as "
            "approximate"
        )
    return found


def _masses(rows: Data, shares: np.ndarray) -> tuple[Masses, bool]:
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
    chance, settled = _maximise(_spans(support, seen, members), _spans(support, visible, everything), weight, support)
    first, last = (np.concatenate(ends) for ends in zip(*support, strict=True))
    kind = np.repeat(np.arange(kinds), [len(each.last) for each in support])
    return Masses(times[first // 2], times[(last + 1) // 2], kind, chance), settled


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


def _maximise(seen: _Spans, visible: _Spans, weight: np.ndarray, support: list[_Ranges]) -> tuple[np.ndarray, bool]:
    """Self-consistency steps, lengthened as by Varadhan and Roland (2008) whenever that raises the likelihood.

    Gives the chances, and whether they have settled.
    """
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
        moved = np.abs(twice - once).max()
        if not moved > _SETTLED:
            break
        change, bend = once - chance, twice - 2 * once + chance
        length = np.linalg.norm(change) / np.linalg.norm(bend)
        bold = step(np.maximum(chance + 2 * length * change + length**2 * bend, twice / 10))
        chance = bold if loglik(bold) >= loglik(twice) else twice
    if _SETTLED < moved < _ROUGH:
        return _finished(twice, seen, visible, weight), True
    return twice if np.isfinite(moved) else chance, bool(moved < _ROUGH)


def _finished(chance: np.ndarray, seen: _Spans, visible: _Spans, weight: np.ndarray) -> np.ndarray:
    """Go on by a quasi-Newton search. Self-consistency steps crawl when a chance is only just worth setting to 0."""
    from scipy.optimize import Bounds, minimize

    shares, size = weight / weight.sum(), len(chance)
    seen_before, visible_before = seen.sums(chance), visible.sums(chance)

    def loss(trial: np.ndarray) -> tuple[float, np.ndarray]:
        """The fall in the mean log-likelihood, and its gradient."""
        inside = np.maximum(seen.sums(trial), 1e-9 * seen_before)  # which keeps a wild trial finite
        whole = np.maximum(visible.sums(trial), visible_before / 2)
        gain = shares @ np.log(inside / seen_before * visible_before / whole)
        return -gain, visible.spread(shares / whole, size) - seen.spread(shares / inside, size)

    options = {"ftol": 0, "gtol": 1e-12, "maxiter": 300}
    found = minimize(loss, chance, jac=True, method="L-BFGS-B", bounds=Bounds(0, np.inf), options=options).x
    gain = shares @ np.log(seen.sums(found) / seen_before * visible_before / visible.sums(found))
    return found / found.sum() if gain > 0 else chance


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

    It takes any windows, overlapping or not, and equals `aalen_johansen` where that exists. The estimate puts its mass
    in certain intervals of time, and cannot say where within them. `estimate` counts each mass at its interval's end,
    and `at_most` at its start. There are no standard errors, since the estimate is not normal even in large samples.

    If every unit is right-truncated, the curves are for units that fail by the last time of truncation. Under
    either kind of truncation, the estimate collapses, with a warning, if there is a gap when no unit is at risk.

    data: exact times or windows of any kind, with or without truncation.
    times, pooled, by, given: as in `aalen_johansen`.

    >>> import jaxcr as cr
    >>> data = cr.read({"time": [0, 1, 3], "time_upper": [2, 4, 5]})
    >>> cr.turnbull(data, times=[2, 4])["estimate"].round(3).tolist()
    [0.5, 1.0]
    """
    import pandas as pd

    def table(rows: Data) -> pd.DataFrame:
        asked = Asked.of(rows, times, given)
        labels, shares = kinds_of_failure(rows, pooled)
        age = asked.given
        found = masses(asked.rows, shares, age)
        at, shown = asked.times_or(np.unique(found.closes[(found.closes >= age) & (found.closes < np.inf)]))
        starts = np.where(found.opens < found.closes, np.nextafter(found.opens, np.inf), found.closes)
        early = found._replace(closes=np.where(found.closes > age, np.maximum(starts, np.nextafter(age, np.inf)), 0))
        columns = {"estimate": found, "at_most": early}
        values = {name: each.incidence(at, len(labels), age).T.ravel() for name, each in columns.items()}
        return pd.DataFrame({"cause": np.repeat(labels, len(at)), "time": np.tile(shown, len(labels)), **values})

    return for_each_group(data, by, table)
