"""Could a column that was left unused, or used on the strength of its name alone, overturn the reading?

Each doubt names the keyword that changes the reading and the one that confirms it. A role that the user has
named, or declined, is never doubted. A name must be borne out by the column's content, so that plain files pass.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.io.advice import give
from jaxcr.io.columns import roles, words

_TIME_NAME = re.compile(
    r"time|durat|surviv|surv$|follow|life|elapsed|tenure|\b(fu|os|pfs|dfs|rfs|ttf|tte|los|t\d?|t?stop|exit|ageexit)\b"
    r"|\b(hours?|hrs|cycles|days?|weeks?|months?|years|mileage|odometer)\b"
)
_ENTRY_NAME = re.compile(r"start|entry|enter|begin|trunc|enrol|recruit|\b(from|time0|t0|age0|in)\b")
_LOWER_NAME = re.compile(r"inspect|lower|\b(left|l|lo|low|previous|prev|last)\b")
_UPPER_NAME = re.compile(r"upper|stop|\b(right|r|u|hi|high|end|to|next|until|exit)\b")
_TRUNCATION_NAME = re.compile(r"truncated at|right trunc")
_STATUS_NAME = re.compile(r"stat(us)?\b|cens|cnsr|event|fail|dead|death|died|outcome|cause|mode\b|reason|alive|surviv")
_COVARIATE_NAME = re.compile(
    r"[xz]\d*|sex|gender|(is )?(fe)?male|tr(ea)?t(ment|ed)?|rx|arm|group|grp|drug|dose|placebo|control|smok\w+|stage"
    r"|grade|race|site|cent(er|re)|batch|lot|type|design|material|supplier|vendor|coat\w+|stress|load|temp\w*|volt\w*"
)
_MEASUREMENT_NAME = re.compile(r"weight|wt|height|bmi|size|score|pressure|s?bp|chol\w*|income|year|id|no|serial")
_COUNTED = {"units", "failures", "items", "cases", "specimens", "pieces", "count", "counts", "qty", "quantity", "freq"}
_COUNTING = _COUNTED | {"n", "no", "num", "number", "of", "total", "failed", "frequency"}
_ID_NAME = re.compile(
    r"((unit|patient|subject|pat|item|case|rand|p|usubj|subj) ?)?id|serial( (no|number))?|subject|patient"
)
_ENDPOINT_NAME = re.compile(r"end ?point|e(vent)? ?type|param(cd)?|trans(ition)?")
_OLDEST_PERSON = 120
_CHANCE_BREAKS = 10  # an order of two columns that chance would have broken in so many rows is no accident


@dataclass(frozen=True)
class Reading:
    """A table as it was read. The covariates of `data` are the columns left unused."""

    data: Data
    used: Mapping[str, str]  # column by role
    given: Mapping[str, object]  # keyword by role; None where we chose
    all_fail: bool  # because no column says otherwise
    dated: bool  # the times come from a pair of dates

    def chose(self, *parts: str) -> bool:
        return all(self.given.get(part) is None for part in parts)

    @property
    def times(self) -> np.ndarray:
        return np.where(self.data.upper < np.inf, self.data.upper, self.data.lower)

    def numeric(self) -> Iterator[tuple[str, str, np.ndarray]]:
        """Each unused column of numbers, none negative: its name, that name in plain words, and its values."""
        for name, values in self.data.covariates.items():
            if name not in self.data.levels and not np.isnan(values).all() and not np.any(values < 0):
                yield name, plain(name), values


def plain(name: str) -> str:
    """A name as lower-case words: "LastInspected_h" is "last inspected h"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def doubts(reading: Reading) -> list[str]:
    return [doubt for check in _CHECKS for doubt in check(reading)]


def _another_time(reading: Reading) -> Iterator[str]:
    time = reading.used["time"]
    if not reading.chose("time") or "time_upper" in reading.used:
        return
    status = plain(reading.used.get("status", "")).replace(" ", "")
    weak = reading.dated or roles.key(time) in roles.POSSIBLE_TIMES
    personal = roles.key(time) == "age" and reading.times.max() <= _OLDEST_PERSON and "entry" not in reading.used
    named, unnamed = [], []
    for name, said, values in reading.numeric():
        if np.isnan(values).mean() > 0.5 or len(np.unique(values[:1000])) < min(5, len(values)):
            continue
        if (weak and _TIME_NAME.search(said)) or _is_time_of(said, status):
            named.append(name)
        elif personal and not _is_serial(values) and not any(map(_is_covariate, said.split())):
            unnamed.append(name)
    if rivals := named or unnamed:
        choices = " or ".join(give(time=name) for name in rivals[:3])
        yield (
            f"the time was taken from {time!r}, but it may be in {' or '.join(map(repr, rivals[:3]))}: give {choices}, "
            f"or {give(time=time)} to confirm"
        )


def _is_time_of(said: str, status: str) -> bool:
    """Whether a name such as "timedth" is that of the time of the event in the status column, here "death"."""
    rest = said.replace(" ", "").replace("timeto", "time").replace("time", "", 1)
    if "time" not in said or not rest or status in ("status", "state", "event", ""):
        return False
    return bool(re.match(".*".join(map(re.escape, rest)), status))


def _is_covariate(word: str) -> bool:
    return bool(_COVARIATE_NAME.fullmatch(word) or _MEASUREMENT_NAME.fullmatch(word))


def _is_serial(values: np.ndarray) -> bool:
    return len(values) > 3 and bool(np.all(np.diff(np.sort(values)) == 1))


def _an_unused_status(reading: Reading) -> Iterator[str]:
    if not reading.all_fail or not reading.chose("status"):
        return
    confirm = f"{give(status=False)} to confirm that every unit failed"
    marks = [(name, role) for name in reading.data.covariates if (role := _marks_fate(reading.data, name))]
    marks.sort(key=lambda mark: not _STATUS_NAME.search(plain(mark[0])))
    times, rows = np.unique(reading.times, return_inverse=True)
    units = np.bincount(rows, reading.data.weight)
    if marks:
        choices = " or ".join(give(**{role: name}) for name, role in marks[:3])
        yield (
            f"every row was taken as a failure, but {' or '.join(repr(name) for name, _ in marks[:3])} may say which "
            f"units failed: give {choices}, or {confirm}"
        )
    elif _ends_follow_up(plain(reading.used["time"]), reading.dated):
        yield (
            f"every row was taken as a failure, but {reading.used['time']!r} may only end the follow-up: add a "
            f"status column, or give {confirm}"
        )
    elif len(times) > 2 and units[-1] >= 3 * units[:-1].max():
        yield (
            f"every row was taken as a failure, but {units[-1]:g} units share the last time, {times[-1]:g}, as "
            f"survivors would: add a status column, or give {confirm}"
        )


def _ends_follow_up(said: str, dated: bool) -> bool:
    return (
        not re.search(r"fail|return|death|died|event|claim|repair", said)
        if dated
        else bool(re.search(r"^fu|follow", said))
    )


def _marks_fate(data: Data, name: str) -> str | None:
    """The role in which an unused column could tell failures from survivors."""
    said = plain(name)
    if name in data.levels:
        keys = {level.casefold() for level in data.levels[name]}
    else:
        values = np.unique(data.covariates[name])
        keys = {f"{value:g}" for value in values[~np.isnan(values)][:20]}
    role = "status" if len(keys) == 2 else "cause"
    if not 1 < len(keys) < 20:
        return None
    if any(key in words.PLAINLY_CENSORED or words.may_mean_survival(key) for key in keys):
        return role
    if _STATUS_NAME.search(said):
        return role if name not in data.levels or keys <= words.STATUS else "cause"
    coded = keys <= words.TRUE | words.FALSE or (len(keys) <= 4 and keys == set(map(str, range(len(keys)))))
    return role if coded and not _COVARIATE_NAME.fullmatch(said) else None


def _a_doubtful_count(reading: Reading) -> Iterator[str]:
    name, counts = reading.used.get("count"), reading.data.weight
    if name is None or not reading.chose("count") or roles.key(name) not in roles.POSSIBLE_COUNTS or all(counts == 1):
        return
    windows = bool(np.any((reading.data.lower < reading.data.upper) & (reading.data.upper < np.inf)))
    like_a_setting = (
        not windows and len(counts) >= 8 and counts.min() != 1 and len(np.unique(counts)) <= len(counts) / 4
    )
    has_ids = any(_ID_NAME.fullmatch(plain(other)) for other in reading.data.covariates)
    if (roles.key(name) == "number" and not windows) or like_a_setting or has_ids:
        yield (
            f"column {name!r} was taken as a count of units, {counts.sum():,.0f} in {len(counts):,} rows, but it may "
            f"be a covariate: give {give(count=False)} if it is, or {give(count=name)} to confirm"
        )


def _an_unused_count(reading: Reading) -> Iterator[str]:
    if "count" in reading.used or not reading.chose("count"):
        return
    for name, said, values in reading.numeric():
        tokens = set(said.split())
        counting = tokens <= _COUNTING and (tokens & _COUNTED or len(tokens) > 1)
        if counting and np.all(values == np.round(values)) and values.max() > 1 and not _is_serial(values):
            yield (
                f"each row was taken as one unit, but {name!r} may count them: give {give(count=name)}, or "
                f"{give(count=False)} to confirm"
            )


def _an_earlier_time(reading: Reading) -> Iterator[str]:
    """An entry time, or the lower end of a window."""
    time, times = reading.used["time"], reading.times
    for name, said, values in reading.numeric():
        if np.any(values > times) or np.mean(values < times) < 0.3 or not np.any(values > 0):
            continue
        may_open = "time_upper" not in reading.used and not _ENTRY_NAME.search(said)
        if may_open and not reading.chose("time_upper"):
            continue
        if may_open and _LOWER_NAME.search(said):
            yield (
                f"the failures were taken to be at their times in {time!r}, but {name!r} may be when each unit was "
                f"last seen working: give {give(time=name, time_upper=time)}, or {give(time_upper=False)} to confirm"
            )
        elif "entry" in reading.used or not reading.chose("entry"):
            continue
        elif _ENTRY_NAME.search(said) or _are_siblings(said, plain(time)) or _always_earlier(said, values, times):
            window = f", {give(time=name, time_upper=time)} if it opens a window" * may_open
            yield (
                f"every unit was taken as watched from time 0, but {name!r} is never later than {time!r}: give "
                f"{give(entry=name)} if it is the age at entry{window}, or {give(entry=False)} to confirm"
            )


def _are_siblings(first: str, second: str) -> bool:
    """Like "time1" and "time2"."""
    return first.rstrip("0123456789 ") == second.rstrip("0123456789 ")


def _always_earlier(said: str, values: np.ndarray, times: np.ndarray) -> bool:
    """Whether a column stays below the times although their ranges overlap, and is not just another clock."""
    if not np.all(values < times) or (_TIME_NAME.search(said) and "time" not in said) or _is_covariate(said):
        return False
    by_chance = np.searchsorted(np.sort(times), values).sum() / len(times)
    return bool(by_chance > _CHANCE_BREAKS and np.corrcoef(values, times)[0, 1] < 0.95)


def _a_later_time(reading: Reading) -> Iterator[str]:
    """The upper end of a window, or an exit beside a time that is really the entry."""
    time, data = reading.used["time"], reading.data
    if "time_upper" in reading.used or not reading.chose("time_upper"):
        return
    for name, said, values in reading.numeric():
        later, sibling = values > data.lower, _are_siblings(said, plain(time))
        if not later.any() or not (sibling or _UPPER_NAME.search(said)):
            continue
        confirm = f"or {give(time_upper=False)} to confirm"
        if "3" in data.causes and set(data.causes) <= {"1", "2", "3"} and "cause" in reading.used:
            threes = data.candidates[:, data.causes.index("3")] & (data.upper < np.inf)
            if later[threes].all() and np.mean(later[~threes]) < 0.5:
                codes = reading.used["cause"]
                yield (
                    f"{codes!r} was taken as causes, but with {name!r} it may hold R's codes for interval censoring: "
                    f"give {give(time_upper=name, status=codes)}, {confirm}"
                )
                continue
        if not np.any(values < data.lower) and (sibling or _TIME_NAME.search(said) or len(said.split()) == 1):
            exit_ = f", {give(time=name, entry=time)} if it is the exit" * bool(
                later.all() and "entry" not in reading.used
            )
            yield (
                f"the units were taken to end at their times in {time!r}, but {name!r} is never earlier: give "
                f"{give(time_upper=name)} if it closes a window{exit_}, {confirm}"
            )


def _an_unused_truncation(reading: Reading) -> Iterator[str]:
    """As in a file that `jaxcr simulate` wrote for a truncated scheme."""
    if not reading.chose("truncated_at"):
        return
    for name, said, values in reading.numeric():
        if _TRUNCATION_NAME.search(said) and not np.any(values < reading.times):
            yield (
                f"the units were taken to be in the data however late they failed, but {name!r} may be the time by "
                f"which they had to: give {give(truncated_at=name)}, or {give(truncated_at=False)} to confirm"
            )


def _entries_or_windows(reading: Reading) -> Iterator[str]:
    entry, time = reading.used.get("entry"), reading.used["time"]
    if (
        entry
        and reading.all_fail
        and reading.chose("entry")
        and roles.key(entry) in roles.STARTS
        and reading.data.entry.any()
    ):
        yield (
            f"{entry!r} was taken as the age at entry, but with no status it may open a window: give "
            f"{give(time=entry, time_upper=time)} if it does, or {give(entry=entry)} to confirm"
        )


def _rows_of_one_unit(reading: Reading) -> Iterator[str]:
    """Visits or repeated events, listed with a unit's whole time on every row or with no start of their own."""
    if not reading.chose("id") or "entry" in reading.used or "count" in reading.used:
        return
    failed = reading.data.upper < np.inf
    for name in filter(lambda name: _ID_NAME.fullmatch(plain(name)), reading.data.covariates):
        order = np.lexsort((~failed, reading.times, reading.data.covariates[name]))
        ids, times, fates = (each[order] for each in (reading.data.covariates[name], reading.times, failed))
        goes_on = ids[1:] == ids[:-1]
        if goes_on.sum() < max(10, len(ids) / 4) or goes_on.all():
            continue
        repeated = np.all(times[1:][goes_on] == times[:-1][goes_on])
        earlier = fates[:-1][goes_on]
        counting = np.all(np.diff(times)[goes_on] == 1) and not earlier.any()
        if endpoints := [other for other in reading.data.covariates if _ENDPOINT_NAME.fullmatch(plain(other))]:
            yield (
                f"each row was taken as a unit of its own, but each {name!r} has rows for several values of "
                f"{endpoints[0]!r}: keep the rows of one of them, or give {give(id=False)} to confirm"
            )
        elif repeated or counting or (earlier.all() and not fates[np.append(~goes_on, True)].any()):
            yield (
                f"each row was taken as a unit of its own, but rows with the same {name!r} look like visits or "
                f"repeated events of one unit: keep one row for each unit, or give {give(id=False)} to confirm"
            )


_CHECKS: tuple[Callable[[Reading], Iterator[str]], ...] = (
    _another_time,
    _an_unused_status,
    _a_doubtful_count,
    _an_unused_count,
    _an_earlier_time,
    _a_later_time,
    _an_unused_truncation,
    _entries_or_windows,
    _rows_of_one_unit,
)
