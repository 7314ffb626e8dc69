"""Warn where a table could be read another way: a column was left unused, or was chosen by its name alone.

Each doubt names the keyword that changes the reading and the one that confirms it. A role that the user has named, or
declined, is never doubted. A suggestive name is not enough: the column's values must fit too, so that ordinary files
raise no doubt.
"""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.errors import DataError
from jaxcr.io.advice import give, listed
from jaxcr.io.columns import choices, dates, roles, words
from jaxcr.io.columns.ages import Aged, in_order
from jaxcr.io.columns.contents import is_serial
from jaxcr.io.columns.roles import plain
from jaxcr.io.formats.table import DAY

_ENTRY_NAME = re.compile(r"start|entry|enter|begin|trunc|enrol|recruit|join|\b(from|time0|t0|age0|in)\b")
_LOWER_NAME = re.compile(r"inspect|lower|\b(left|l|lo|low|previous|prev|last)\b")
_UPPER_NAME = re.compile(r"upper|stop|\b(right|r|u|hi|high|end|to|next|until|exit)\b")
_TRUNCATION_NAME = re.compile(r"truncated at|right trunc")
_COUNT_NAME = re.compile(
    r"((n|no|num|number|total) ?)?(of ?)?(failed )?"
    r"(units|failures|items|cases|specimens|pieces|pcs|counts?|qty|quantity|freq|multiplicity)"
    r"|(n|no|num|number|total)( of)? ?(failed|frequency|events?|obs\w*|subjects|patients|people|persons|records|parts)"
    r"|((unit|failure|item|case|event)s?|total) (counts?|qty|quantity|freq|frequency|n|no|num|number|total|failed)"
    r"|anzahl|stückzahl|häufigkeit|aantal|antal|cantidad|quantidade|quantité|quantità|effectif|frecuencia"
    r"|total (n|no|num|number)( of \w+)?"
)
_WEAK_COUNT_NAME = re.compile(r"w|wts?|weights?|nb|num|replicates|(n|no|num|number) .*|.* (count|qty|freq)")
_ENDPOINT_NAME = re.compile(r"end ?point|e(vent)? ?type|param(cd)?|trans(ition)?")
_OLDEST_PERSON = 120
_CHANCE_BREAKS = 10  # a column that is always below another is suspect if chance would put this many rows above


@dataclass(frozen=True)
class Reading:
    """A table as it was read. The covariates of `data` are the columns left unused."""

    data: Data
    aged: Aged
    used: Mapping[str, str]  # column by role
    given: Mapping[str, object]  # keyword by role; None where the user gave none
    all_fail: bool  # because no column says otherwise

    @property
    def dated(self) -> bool:
        """Whether the times come from a pair of dates."""
        return self.aged.origin is not None

    def offer(self, found: list[choices.Choice]) -> str:
        return choices.offer(self.aged.table, found)

    def left_to_us(self, *parts: str) -> bool:
        """Whether the user gave no keyword for any of these roles."""
        return all(self.given.get(part) is None for part in parts)

    @property
    def times(self) -> np.ndarray:
        return np.where(self.data.upper < np.inf, self.data.upper, self.data.lower)

    def numeric(self) -> Iterator[tuple[str, str, np.ndarray]]:
        """Each unused column of numbers, none negative: its name, that name in plain words, and its values.

        Dates come as ages, and one before the origin as 0.
        """
        numbers = {name: values for name, values in self.data.covariates.items() if name not in self.data.levels}
        for name, values in (numbers | {name: np.maximum(x, 0) for name, x in self.aged.unused.items()}).items():
            if not np.isnan(values).all() and not np.any(values < 0):
                yield name, plain(name), values


def doubts(reading: Reading) -> list[str]:
    return [doubt for check in _CHECKS for doubt in check(reading)]


def _another_time(reading: Reading) -> Iterator[str]:
    time = reading.used["time"]
    if not reading.left_to_us("time") or "time_upper" in reading.used:
        return
    status = plain(reading.used.get("status", "")).replace(" ", "")
    weak = reading.dated or roles.key(time) in roles.POSSIBLE_TIMES
    personal = roles.key(time) == "age" and reading.times.max() <= _OLDEST_PERSON and "entry" not in reading.used
    rivals = [
        name
        for name, plain_name, values in reading.numeric()
        if np.isnan(values).mean() <= 0.5 and len(np.unique(values[:1000])) >= min(5, len(values))
        if (weak and roles.suggests_time(plain_name) and not _is_score(values, reading.times))
        or _is_time_of(plain_name, status)
        or (personal and not is_serial(values) and not roles.suggests_covariate(plain_name))
    ]
    table, ways = reading.aged.table, []
    if rivals:
        first = [name for name in rivals if _is_time_of(plain(name), status)]
        found = choices.times(table, reading.data.covariates, first) or [("time", name) for name in rivals]
        ways += [reading.offer(found)]
    dated = [name for name in reading.data.levels if personal and dates.holds_dates(table.columns[name])]
    if len(dated) > 1:
        origin, *_, last = in_order(table, dated, None)
        ways += [f"{give(origin=origin, time=last)} for the time between two of the dates {listed(dated, 30)}"]
    if ways:
        yield (
            f"the time was taken from {time!r}, but another column may hold it: give {'; or '.join(ways)}; or give "
            f"{give(time=time)} to confirm"
        )


def _is_score(values: np.ndarray, times: np.ndarray) -> bool:
    """Whether the values lie from 0 to 1 while the times do not."""
    return bool(np.nanmax(values) <= 1 < np.median(times))


def _ages_that_look_like_dates(reading: Reading) -> Iterator[str]:
    """Doubt ages that look like times of day, or like a spreadsheet's serial dates."""
    time, times = reading.used["time"], reading.times
    if reading.aged.within_a_day and reading.left_to_us("time"):
        yield (
            f"{time!r} was taken as durations, but it may hold times of day: join them to their dates if so, or give "
            f"{give(time=time)} to confirm"
        )
    if reading.dated or not reading.left_to_us("entry"):
        return
    entry = reading.used.get("entry")
    starts = {entry: reading.data.entry} if entry else {name: values for name, _, values in reading.numeric()}
    if not entry and dates.SERIAL_DATES[0] <= times.min() and times.max() <= dates.SERIAL_DATES[1]:
        starts |= _as_serial_dates(reading)
    for name, values in starts.items():
        if _are_compact_dates(times) and _are_compact_dates(values) and np.all(values <= times):
            yield (
                f"{time!r} was taken as ages, but it and {name!r} look like dates such as 20240131: give "
                f"{give(origin=name, time=time, date_format='%Y%m%d')} if they are, or {give(entry=entry or False)} "
                "to confirm"
            )
        if np.all((dates.SERIAL_DATES[0] <= values) & (values <= times) & (times <= dates.SERIAL_DATES[1])):
            yield (
                f"{time!r} was taken as ages, but it and {name!r} look like a spreadsheet's serial dates: give "
                f"{give(origin=name, time=time)} if they are, or {give(entry=entry or False)} to confirm"
            )


def _as_serial_dates(reading: Reading) -> dict[str, np.ndarray]:
    """The unused columns of dates, as a spreadsheet numbers them. One column of a pair may have lost its format."""
    table, found = reading.aged.table, {}
    for name in reading.data.levels:
        if dates.holds_dates(table.columns[name]):
            with contextlib.suppress(DataError):
                found[name] = dates.Calendar(table, [name], None).column(name) / DAY + dates.SERIAL_DATES[0]
    return found


def _are_compact_dates(values: np.ndarray) -> bool:
    year, month, day = values // 10_000, values // 100 % 100, values % 100
    return bool(np.all((year >= 1800) & (month >= 1) & (month <= 12) & np.isin(day, np.arange(1, 32))))


def _is_time_of(plain_name: str, status: str) -> bool:
    """Whether a name such as "timedth" is that of the time of the event in the status column, here "death"."""
    rest = plain_name.replace(" ", "").replace("timeto", "time").replace("time", "", 1)
    if "time" not in plain_name or not rest or status in ("status", "state", "event", ""):
        return False
    return bool(re.match(".*".join(map(re.escape, rest)), status))


def _an_unused_status(reading: Reading) -> Iterator[str]:
    data, cause = reading.data, reading.used.get("cause")
    if (
        not reading.left_to_us("status")
        or {"status", "time_upper"} & reading.used.keys()
        or np.any(data.upper == np.inf)
    ):
        return
    if not reading.all_fail and not (cause and reading.left_to_us("censored")):
        return
    confirm = f"{give(status=False)} to confirm that every unit failed"
    marks = [name for name in data.covariates if _may_be_a_status(data, name, by_codes=reading.all_fail)]
    if marks:
        found = choices.fates(reading.aged.table, data.covariates) or [("status", name) for name in marks]
        yield (
            f"every row was taken as a failure, but another column may say which units failed: give "
            f"{reading.offer([('status' if cause else role, name) for role, name in found])}; or give {confirm}"
        )
    elif reading.all_fail:
        yield from _no_survivors(reading, confirm)


def _no_survivors(reading: Reading, confirm: str) -> Iterator[str]:
    """Signs of censoring in a table where no column is an evident status."""
    times, rows = np.unique(reading.times, return_inverse=True)
    units = np.bincount(rows, reading.data.weight)
    partly_blank = [
        name
        for name, values in reading.data.covariates.items()
        if roles.STATUS_HINT.search(plain(name))
        and 0 < np.mean(values < 0 if name in reading.data.levels else np.isnan(values)) < 1
    ]
    if partly_blank:
        sign = f"{partly_blank[0]!r} may be blank for the units that did not fail"
    elif _ends_follow_up(plain(reading.used["time"]), reading.dated):
        sign = f"{reading.used['time']!r} may be the end of follow-up, and not a failure time"
    elif len(times) > 2 and units[-1] >= 3 * units[:-1].max():
        sign = f"{units[-1]:g} units share the last time, {times[-1]:g}, as survivors would"
    else:
        return
    found = choices.fates(reading.aged.table, reading.data.covariates)
    cure = f"give {reading.offer(found)}; or add" if found else "add"
    yield f"every row was taken as a failure, but {sign}: {cure} a status column, or give {confirm}"


def _ends_follow_up(plain_name: str, dated: bool) -> bool:
    """Whether the time column's name suggests the end of follow-up, and not a failure."""
    if dated:
        return not re.search(r"fail|return|death|died|event|claim|repair", plain_name)
    return bool(re.search(r"^fu|follow", plain_name))


def _may_be_a_status(data: Data, name: str, by_codes: bool) -> bool:
    """Whether an unused column's words or name, or if need be its codes, suggest that it tells who failed."""
    plain_name = plain(name)
    if name in data.levels:
        if dates.holds_dates(np.array(data.levels[name], object)):
            return False
        keys = {level.casefold() for level in data.levels[name]}
    else:
        values = np.unique(data.covariates[name])
        keys = {f"{value:g}" for value in values[~np.isnan(values)][:20]}
    if not 1 < len(keys) < 20:
        return False
    if any(key in words.PLAINLY_CENSORED or words.may_mean_survival(key) for key in keys):
        return True
    if by_codes and any(map(words.means_failure, keys)) and len(keys) == 2:
        return True
    coded = keys <= words.TRUE | words.FALSE or (len(keys) <= 4 and keys == set(map(str, range(len(keys)))))
    named = bool(roles.STATUS_HINT.search(plain_name))
    return (named or (coded and not roles.COVARIATE_HINT.fullmatch(plain_name))) if by_codes else named and coded


def _a_doubtful_count(reading: Reading) -> Iterator[str]:
    name, counts = reading.used.get("count"), reading.data.weight
    if (
        name is None
        or not reading.left_to_us("count")
        or roles.key(name) not in roles.POSSIBLE_COUNTS
        or all(counts == 1)
    ):
        return
    windows = bool(np.any((reading.data.lower < reading.data.upper) & (reading.data.upper < np.inf)))
    like_a_setting = (
        not windows and len(counts) >= 8 and counts.min() != 1 and len(np.unique(counts)) <= len(counts) / 4
    )
    has_ids = any(roles.ID_HINT.fullmatch(plain(other)) for other in reading.data.covariates)
    if (roles.key(name) == "number" and not windows) or like_a_setting or has_ids:
        yield (
            f"column {name!r} was taken as a count of units, {counts.sum():,.0f} in {len(counts):,} rows, but it may "
            f"be a covariate: give {give(count=False)} if it is, or {give(count=name)} to confirm"
        )


def _an_unused_count(reading: Reading) -> Iterator[str]:
    if "count" in reading.used or not reading.left_to_us("count"):
        return
    for name, plain_name, values in reading.numeric():
        if not np.all(values == np.round(values)) or values.max() <= 1 or is_serial(values):
            continue
        # Rows are grouped when little else tells them apart, and then some group is nearly always of one.
        grouped = values.min() == 1 and (len(reading.data.covariates) == 1 or " " not in plain_name)
        if _COUNT_NAME.fullmatch(plain_name) or (grouped and _WEAK_COUNT_NAME.fullmatch(plain_name)):
            yield (
                f"each row was taken as one unit, but {name!r} may count them: give {give(count=name)}, or "
                f"{give(count=False)} to confirm"
            )


def _an_earlier_time(reading: Reading) -> Iterator[str]:
    """Doubt an unused column that may be an entry time, or the lower end of a window."""
    time, times = reading.used["time"], reading.times
    for name, plain_name, values in reading.numeric():
        if np.any(values > times) or np.mean(values < times) < 0.3 or not np.any(values > 0):
            continue
        if _is_score(values, times) and not _ENTRY_NAME.search(plain_name):
            continue
        # Any date that every unit has between its first and last is suspect, whatever its name.
        between = name in reading.aged.unused and not np.isnan(values).any()
        may_open = "time_upper" not in reading.used and not _ENTRY_NAME.search(plain_name)
        if may_open and not between and not reading.left_to_us("time_upper"):
            continue
        last_seen = (
            may_open
            and reading.left_to_us("time_upper")
            and _LOWER_NAME.search(plain_name)
            and _overlaps(values, times)
        )
        if last_seen and reading.dated and np.isnan(values[reading.data.upper < np.inf]).all():
            yield (
                f"the survivors were taken as watched to the end of the study, but {name!r} may be when they were last "
                f"seen: copy its dates into {time!r} and add a status column, or give {give(time_upper=False)} to "
                "confirm"
            )
        elif last_seen:
            yield (
                f"the failures were taken to be at their times in {time!r}, but {name!r} may be when each unit was "
                f"last seen working: give {give(time=name, time_upper=time)}, or {give(time_upper=False)} to confirm"
            )
        elif "entry" in reading.used or not reading.left_to_us("entry"):
            continue
        elif between or _is_like_an_entry(plain_name, plain(time), values, times):
            window = f", {give(time=name, time_upper=time)} if it opens a window" if may_open else ""
            yield (
                f"every unit was taken as watched from time 0, but {name!r} is never later than {time!r}: give "
                f"{give(entry=name)} if it is the age at entry{window}, or {give(entry=False)} to confirm"
            )


def _overlaps(values: np.ndarray, times: np.ndarray) -> bool:
    return bool(np.nanmax(values) >= np.quantile(times, 0.1, method="lower"))


def _is_like_an_entry(plain_name: str, time: str, values: np.ndarray, times: np.ndarray) -> bool:
    return (
        bool(_ENTRY_NAME.search(plain_name))
        or _are_siblings(plain_name, time)
        or _always_earlier(plain_name, values, times)
    )


def _are_siblings(first: str, second: str) -> bool:
    """Whether two names differ only in a final number, like "time1" and "time2"."""
    return first.rstrip("0123456789 ") == second.rstrip("0123456789 ")


def _always_earlier(plain_name: str, values: np.ndarray, times: np.ndarray) -> bool:
    """Whether a column stays below the times although their ranges overlap, and does not just track them."""
    if (
        not np.all(values < times)
        or (roles.suggests_time(plain_name) and "time" not in plain_name)
        or roles.suggests_covariate(plain_name)
    ):
        return False
    by_chance = np.searchsorted(np.sort(times), values).sum() / len(times)
    return bool(by_chance > _CHANCE_BREAKS and np.corrcoef(values, times)[0, 1] < 0.95)


def _a_later_time(reading: Reading) -> Iterator[str]:
    """Doubt an unused column that may be a window's upper end, or the exit when the time is really the entry."""
    time, data = reading.used["time"], reading.data
    if "time_upper" in reading.used or not reading.left_to_us("time_upper"):
        return
    for name, plain_name, values in reading.numeric():
        later, sibling = values > data.lower, _are_siblings(plain_name, plain(time))
        if not later.any() or not (sibling or _UPPER_NAME.search(plain_name)):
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
        if not np.any(values < data.lower) and (
            sibling or roles.suggests_time(plain_name) or len(plain_name.split()) == 1
        ):
            may_be_the_exit = later.all() and "entry" not in reading.used
            exit_ = f", {give(time=name, entry=time)} if it is the exit" if may_be_the_exit else ""
            yield (
                f"the units were taken to end at their times in {time!r}, but {name!r} is never earlier: give "
                f"{give(time_upper=name)} if it closes a window{exit_}, {confirm}"
            )


def _an_unused_truncation(reading: Reading) -> Iterator[str]:
    """Doubt an unused column of truncation times, such as `jaxcr simulate` writes for a truncated scheme."""
    if not reading.left_to_us("truncated_at"):
        return
    for name, plain_name, values in reading.numeric():
        if _TRUNCATION_NAME.search(plain_name) and not np.any(values < reading.times):
            yield (
                f"the units were taken to be in the data however late they failed, but {name!r} may be the time by "
                f"which they had to fail: give {give(truncated_at=name)}, or {give(truncated_at=False)} to confirm"
            )


def _entries_or_windows(reading: Reading) -> Iterator[str]:
    entry, time = reading.used.get("entry"), reading.used["time"]
    if (
        entry
        and reading.all_fail
        and reading.left_to_us("entry")
        and roles.key(entry) in roles.STARTS
        and reading.data.entry.any()
    ):
        yield (
            f"{entry!r} was taken as the age at entry, but with no status it may open a window: give "
            f"{give(time=entry, time_upper=time)} if it does, or {give(entry=entry)} to confirm"
        )


def _rows_of_one_unit(reading: Reading) -> Iterator[str]:
    """Doubt rows that look like visits or repeated events of one unit, but have no start times."""
    if not reading.left_to_us("id") or "entry" in reading.used or "count" in reading.used:
        return
    failed = reading.data.upper < np.inf
    for name in filter(lambda name: roles.ID_HINT.fullmatch(plain(name)), reading.data.covariates):
        order = np.lexsort((~failed, reading.times, reading.data.covariates[name]))
        ids, times, fates = (each[order] for each in (reading.data.covariates[name], reading.times, failed))
        goes_on = ids[1:] == ids[:-1]
        if goes_on.sum() < max(10, len(ids) / 4) or goes_on.all():
            continue
        repeated = np.all(times[1:][goes_on] == times[:-1][goes_on])
        earlier = fates[:-1][goes_on]
        counting = np.all(np.diff(times)[goes_on] == 1) and not earlier.any()
        endpoints = [other for other in reading.data.covariates if _ENDPOINT_NAME.fullmatch(plain(other))]
        if endpoints:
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
    _ages_that_look_like_dates,
    _an_unused_status,
    _a_doubtful_count,
    _an_unused_count,
    _an_earlier_time,
    _a_later_time,
    _an_unused_truncation,
    _entries_or_windows,
    _rows_of_one_unit,
)
