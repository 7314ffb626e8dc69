"""Turn the columns of dates or durations that hold a table's times into plain ages."""

import contextlib
import dataclasses
import re
import time as system_clock
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.errors import DataError
from jaxcr.io.advice import flag, give
from jaxcr.io.columns import choices, dates, roles
from jaxcr.io.formats.table import DAY, Table, tidy

TIME_ROLES = ("time", "time_upper", "entry", "truncated_at")
_ORIGIN_NAME = re.compile(r"birth|born|dob|start|entry|enrol|install|built|manufact", re.IGNORECASE)
_CENTURIES = "two-digit years are read as 1969 to 2068"  # by `strptime`
_FAR = 25 * dates.UNITS["years"]  # a date this far from all the others can only be a database's placeholder
_YEAR_9000 = (9000 - 1970) * dates.UNITS["years"]


class Clock(NamedTuple):
    """The keywords of `read` that concern dates."""

    origin: str | None
    end_of_study: object
    time_unit: str | None
    date_format: str | None
    after_end: str | None


class Aged(NamedTuple):
    table: Table  # with ages in place of those columns, and without the origin
    origin: str | None = None
    running: np.ndarray | None = None  # rows that have no end date, if the study's end was given for them
    late: np.ndarray | None = None  # rows whose last date has been brought back to the study's end
    unused: Mapping[str, np.ndarray] = {}  # the ages at the dates that have no role
    within_a_day: bool = False  # the times were written as on a clock, and none reaches 24 hours


def pair_of_dates(table: Table, time: str | None, clock: Clock) -> tuple[str, str] | None:
    """The columns of each unit's first and last date, if the times are to come from dates."""
    origin = None if clock.origin is None else roles.find_column(table, clock.origin, "origin")
    if origin is None and time is not None and not dates.holds_dates(table.columns[time]):
        return None
    if origin is not None and time is not None:
        return origin, time
    dated = [name for name, column in table.columns.items() if name in (origin, time) or dates.holds_dates(column)]
    if len(dated) > 2:
        ordered = in_order(table, dated, clock.date_format)
        origin = origin or next(name for name in ordered if name != time)
        raise choices.too_many_dates(table, ordered, origin, time or [name for name in ordered if name != origin][-1])
    if len(dated) < 2:
        return None
    if origin is not None or time is not None:
        other = next(name for name in dated if name not in (origin, time))
        return origin or other, time or other
    calendar = dates.Calendar(table, dated, clock.date_format)
    first, second = map(calendar.column, dated)
    earlier, later = dated if np.sum(first < second) >= np.sum(first > second) else dated[::-1]
    if calendar.has_short_years and _ORIGIN_NAME.search(later) and not _ORIGIN_NAME.search(earlier):
        raise DataError(
            f"{_CENTURIES}, which puts {later!r} after {earlier!r}: write the years in full, or give "
            f"{give(origin=earlier)} if that is their order"
        )
    return earlier, later


def in_order(table: Table, dated: list[str], date_format: str | None) -> list[str]:
    """Sort date columns from the earliest to the latest, if their dates can be read."""
    try:
        calendar = dates.Calendar(table, dated, date_format)
    except DataError:
        return dated
    moments = {name: calendar.column(name) for name in dated}

    def columns_before(name: str) -> int:
        return sum(bool(np.nansum(np.sign(moments[name] - other)) > 0) for other in moments.values())

    return sorted(dated, key=columns_before)


def in_ages(table: Table, used: Mapping[str, str], origin: str | None, clock: Clock) -> Aged:
    if clock.after_end not in (None, "refuse", "censor"):
        raise DataError(f"after_end must be 'refuse' or 'censor', not {clock.after_end!r}")
    if clock.after_end == "censor" and (clock.end_of_study is None or "time_upper" in used):
        raise DataError(f"after_end needs {flag('end_of_study')}, and does not apply to windows: leave it out")
    if origin is None and clock.end_of_study is not None:
        raise DataError(f"end_of_study applies to dates: name the column from which ages count with {flag('origin')}")
    unit, names = dates.seconds_in(clock.time_unit), [used[role] for role in TIME_ROLES if role in used]
    lasting = [name for name, column in table.columns.items() if dates.holds_durations(column)]
    clocked = [name for name in names if name not in lasting and dates.holds_clock_times(table.columns[name])]
    lasting += clocked
    if lasting:
        durations = {name: dates.duration_seconds(table, name) / unit for name in lasting}
        note = f"durations are in {clock.time_unit or 'days'}"
        table = table._replace(columns=table.columns | durations, notes=(*table.notes, note))
    if origin is not None:
        return _since(origin, table, used, clock)
    if clock.time_unit is not None and used["time"] not in lasting:
        doubt = (
            f"column {used['time']!r} holds plain numbers, which were not converted to {clock.time_unit}: "
            f"{flag('time_unit')} applies only to dates and durations, so leave it out"
        )
        table = table._replace(doubts=(*table.doubts, doubt))
    return Aged(table, within_a_day=used["time"] in clocked and not np.any(table.columns[used["time"]] * unit >= DAY))


def _since(origin: str, table: Table, used: Mapping[str, str], clock: Clock) -> Aged:
    unit, last = dates.seconds_in(clock.time_unit), used["time"]
    serial = not dates.holds_dates(table.columns[last])

    def is_dated(name: str) -> bool:
        return dates.holds_dates(table.columns[name]) or (serial and dates.holds_serial_dates(table.columns[name]))

    names = [used[role] for role in TIME_ROLES if role in used and (role == "time" or is_dated(used[role]))]
    calendar = dates.Calendar(table, [origin, *names], clock.date_format)
    start, moments = calendar.column(origin), {name: calendar.column(name) for name in names}
    table.refuse(np.isnan(start), f"the date in column {origin!r} is missing; fill it in or remove the row")
    table.refuse(
        start > _YEAR_9000, f"the date in column {origin!r} is only a placeholder; correct it or remove the row"
    )
    for name in moments.keys() & {last, used.get("time_upper"), used.get("truncated_at")}:
        moments[name][_stands_for_never(moments[name], start)] = np.inf
    running = late = None
    if "time_upper" not in used:
        moments[last], running, late = _close_the_study(table, last, start, moments[last], calendar, clock)
    hint = f" ({_CENTURIES})" * calendar.has_short_years
    table.refuse(moments[last] < start, f"the unit's last date is before its date in {origin!r}{hint}; correct it")
    columns = table.columns | {name: (moment - start) / unit for name, moment in moments.items()}
    if "entry" in used and used["entry"] in moments:  # watched since before it was put in service
        columns[used["entry"]] = np.maximum(columns[used["entry"]], 0.0)
    del columns[origin]
    unused = {}
    for name in filter(is_dated, [name for name in columns if name not in used.values()]):
        with contextlib.suppress(DataError):  # a column with no role is no reason to refuse the file
            unused[name] = (dates.Calendar(table, [origin, last, name], clock.date_format).column(name) - start) / unit
    notes = [*table.notes, f"ages are in {clock.time_unit or 'days'} since {origin!r}"]
    notes += ["numbers were taken as a spreadsheet's serial dates"] * calendar.serial
    notes += (
        [f"{late.sum():,} row(s) with a later date are censored at the end of the study"] if late is not None else []
    )
    doubts = [*table.doubts, *_far_origins(table, origin, start)]
    for name in (origin, *names):
        moved = calendar.moved_by_zone(name)
        if len(moved):
            said = f"dates in {name!r} have no time zone, and were taken in that of the other date on their row"
            notes += [said]
            doubts += [f"{said}: state the zone on all of them, or on none"] * bool(np.any(moved % DAY))
    return Aged(
        table._replace(columns=columns, notes=tuple(notes), doubts=tuple(doubts)), origin, running, late, unused
    )


def _stands_for_never(moments: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Mark the rows with a placeholder such as 9999-12-31: a future date, far beyond all the others."""
    known = np.unique(np.concatenate([[start.max()], moments[moments > start.max()]]))
    gaps = np.diff(known)
    beyond = (gaps > np.maximum(_FAR, known[:-1] - known[0])) & (known[1:] > system_clock.time())
    return moments >= known[1:][beyond].min(initial=np.inf)


def _far_origins(table: Table, name: str, start: np.ndarray) -> list[str]:
    """A doubt for a date such as 1900-01-01, which databases write for one that is not known."""
    known = np.unique(start)
    # One table may have two such placeholders, and its real dates may be those of only a few batches.
    gaps = [known[i] - known[i - 1] >= max(_FAR, known[-1] - known[i]) for i in (1, 2) if len(known) > 2 * i]
    if len(start) < 5 or not any(gaps):
        return []
    row = start.argmin()
    return [
        f"{table.place(row)}: {tidy(table.columns[name][row])[:10]} in column {name!r} is far earlier than the other "
        "dates: if it stands for an unknown date, correct it or remove the row"
    ]


def _close_the_study(
    table: Table, name: str, start: np.ndarray, moments: np.ndarray, calendar: dates.Calendar, clock: Clock
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The last dates, cut off at the study's end; the rows that had none; and those that had a later one."""
    running = ~np.isfinite(moments)
    if clock.end_of_study is None:
        row = running.argmax()
        written = "blank" if np.isnan(moments[row]) else tidy(table.columns[name][row])[:10]
        table.refuse(
            running,
            f"the date in column {name!r} is {written}. If such units were still running, give the day up to which "
            f"they were watched, in the form {give(end_of_study='YYYY-MM-DD')}",
        )
        return moments, None, None
    stated = calendar.moment(clock.end_of_study)
    if stated is None:
        raise DataError(f"end_of_study must be a date such as 2024-12-31, not {clock.end_of_study!r}")
    end, whole_day = calendar.on_each_row(stated), (stated.hour, stated.minute, stated.second) == (0, 0, 0)
    late = ~running & (moments >= end + DAY if whole_day else moments > end)
    table.refuse(
        (running | late) & (end < start), "the unit starts after the end of the study; correct a date or remove the row"
    )
    if clock.after_end != "censor":
        table.refuse(
            late,
            f"the date in column {name!r} is after the end of the study: correct one of the two, or give "
            f"{give(after_end='censor')} to censor such units at the end",
        )
    return np.where(running | late, end, moments), running, late if late.any() else None


def censored_at_the_end(data: Data, late: np.ndarray) -> Data:
    """Censor these rows at the study's end, and forget their causes, which were not known then."""
    reported = None if data.reported is None else data.reported | late[:, None]
    upper, candidates = np.where(late, np.inf, data.upper), data.candidates | late[:, None]
    return dataclasses.replace(data, upper=upper, candidates=candidates, reported=reported)
