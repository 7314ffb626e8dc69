"""Turn the columns of dates or durations that hold a table's times into plain ages."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.io.advice import flag, give, listed
from jaxcr.io.columns import dates, roles
from jaxcr.io.formats.table import Table

TIME_ROLES = ("time", "time_upper", "entry", "truncated_at")
_ORIGIN_NAME = re.compile(r"birth|born|dob|start|entry|enrol|install|built|manufact", re.IGNORECASE)
_CENTURIES = "two-digit years are read as 1969 to 2068"  # by `strptime`


class Clock(NamedTuple):
    """The keywords of `read` that concern dates."""

    origin: str | None
    end_of_study: object
    time_unit: str | None
    date_format: str | None


class Aged(NamedTuple):
    table: Table  # with ages in place of those columns, and without the origin
    origin: str | None = None
    running: np.ndarray | None = None  # rows that have no end date, if the study's end was given for them


def pair_of_dates(table: Table, time: str | None, clock: Clock) -> tuple[str, str] | None:
    """The columns of each unit's first and last date, if the times are to come from dates."""
    origin = None if clock.origin is None else roles.find_column(table, clock.origin, "origin")
    if origin is None and time is not None and not dates.holds_dates(table.columns[time]):
        return None
    if origin is not None and time is not None:
        return origin, time
    dated = [name for name, column in table.columns.items() if name in (origin, time) or dates.holds_dates(column)]
    if len(dated) > 2:
        raise DataError(
            f"columns {listed(dated)} hold dates: name the one from which ages count with {flag('origin')}, and "
            f"that of the failure with {flag('time')}"
        )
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


def in_ages(table: Table, used: Mapping[str, str], origin: str | None, clock: Clock) -> Aged:
    unit, stated = dates.seconds_in(clock.time_unit), clock.time_unit or "days"
    names = [used[role] for role in TIME_ROLES if role in used]
    if origin is None and clock.end_of_study is not None:
        raise DataError(f"end_of_study applies to dates: name the column from which ages count with {flag('origin')}")
    lasting = [name for name, column in table.columns.items() if dates.holds_durations(column)]
    columns = table.columns | {name: dates.duration_seconds(table, name) / unit for name in lasting}
    notes = table.notes + (f"durations are in {stated}",) * bool(lasting)
    if origin is None:
        return Aged(table._replace(columns=columns, notes=notes))
    names = [name for name in names if name == used["time"] or dates.holds_dates(table.columns[name])]
    calendar = dates.Calendar(table, [origin, *names], clock.date_format)
    start = calendar.column(origin)
    table.refuse(np.isnan(start), f"the date in column {origin!r} is missing; fill it in or remove the row")
    moments = {name: calendar.column(name) for name in names}
    running = None
    if "time_upper" not in used:
        running = _close_the_study(table, used["time"], moments[used["time"]], calendar, clock.end_of_study)
    hint = f" ({_CENTURIES})" * calendar.has_short_years
    table.refuse(
        moments[used["time"]] < start, f"the unit's last date is before its date in {origin!r}{hint}; correct it"
    )
    columns |= {name: (moment - start) / unit for name, moment in moments.items()}
    if "entry" in used and used["entry"] in moments:  # watched since before it was put in service
        columns[used["entry"]] = np.maximum(columns[used["entry"]], 0.0)
    del columns[origin]
    notes += (f"ages are in {stated} since {origin!r}",)
    return Aged(table._replace(columns=columns, notes=notes), origin, running)


def _close_the_study(
    table: Table, name: str, moments: np.ndarray, calendar: dates.Calendar, end_of_study: object
) -> np.ndarray | None:
    """Give the units with no last date that of the study's end, and say which they are."""
    running = np.isnan(moments)
    if end_of_study is None:
        table.refuse(
            running,
            f"the date in column {name!r} is blank. If such units were still running, give the day up to which they "
            f"were watched, in the form {give(end_of_study='YYYY-MM-DD')}",
        )
        return None
    if (end := calendar.moment(end_of_study)) is None:
        raise DataError(f"end_of_study must be a date such as 2024-12-31, not {end_of_study!r}")
    whole_day = end % dates.UNITS["days"] == 0
    late = moments >= end + dates.UNITS["days"] if whole_day else moments > end
    table.refuse(late, f"the date in column {name!r} is after the end of the study; correct one of the two")
    moments[running] = end
    return running
