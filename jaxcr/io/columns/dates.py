"""Ages from durations, or from pairs of dates."""

import datetime
import re
import zoneinfo
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.io.advice import flag, give
from jaxcr.io.columns.cells import BLANKS, distinct
from jaxcr.io.formats.table import DAY, Table, tidy

UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY, "years": 365.25 * DAY}
UNITS["months"] = UNITS["years"] / 12

_EPOCH = datetime.datetime(1970, 1, 1)
SERIAL_DATES = (25_569, 73_051)  # as a spreadsheet numbers the days from 1970 to 2100
_LAST_SERIAL = 2_958_465  # 9999-12-31
_CLOCK = re.compile(r"(?=\d)(?:(\d+) days?,? ?)?(?:(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?))?")

_MONTH = r"[^\W\d]{3,9}\.?"
_DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|\d{{1,2}}[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d{{1,2}},? \d{{4}})"
    r"([ T]\d{1,2}:\d\d.*)?"
)
_DAYS = [
    *(mark.join(order) for mark in "/-." for order in (("%Y", "%m", "%d"), ("%d", "%m", "%Y"), ("%m", "%d", "%Y"))),
    *(mark.join(order) for mark in "/-." for order in (("%d", "%m", "%y"), ("%m", "%d", "%y"), ("%y", "%m", "%d"))),
    *(f"%d{mark}{month}{mark}{year}" for mark in ("-", " ", "") for month in ("%b", "%B") for year in ("%Y", "%y")),
    *(f"{month} %d{comma} %Y" for month in ("%b", "%B") for comma in (",", "")),
]
_FORMATS = [day + clock for day in _DAYS for clock in ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")]


def seconds_in(unit: str | None) -> float:
    if (unit or "days") not in UNITS:
        raise DataError(f"time_unit must be one of {', '.join(UNITS)}, not {unit!r}")
    return UNITS[unit or "days"]


def _is_blank(cell: object) -> bool:
    return cell is None or tidy(cell).casefold() in BLANKS | {"*"}


def _sample(column: np.ndarray) -> list[object]:
    """Some cells that are not blank. Most of a column of failure dates may be."""
    filled = (cell for cell in column if not _is_blank(cell))
    return [cell for cell, _ in zip(filled, range(20), strict=False)]


def holds_dates(column: np.ndarray) -> bool:
    if column.dtype != object:
        return column.dtype.kind == "M"
    dated = [isinstance(cell, datetime.date | np.datetime64) or _DATE.fullmatch(tidy(cell)) for cell in _sample(column)]
    return sum(map(bool, dated)) > len(dated) / 2


def holds_durations(column: np.ndarray) -> bool:
    if column.dtype != object:
        return column.dtype.kind == "m"
    return any(isinstance(cell, datetime.timedelta | np.timedelta64) for cell in _sample(column))


def holds_clock_times(column: np.ndarray) -> bool:
    """Whether the cells look like 125:30:00 or "5 days 05:30:00". In a time column these are durations."""
    timed = [_seconds(cell) is not None for cell in _sample(column)] if column.dtype == object else []
    return sum(timed) > len(timed) / 2


def holds_serial_dates(column: np.ndarray) -> bool:
    numbers = [number for cell in _sample(column) if (number := _number(cell)) is not None]
    return bool(numbers and SERIAL_DATES[0] <= np.median(numbers) <= SERIAL_DATES[1])


def _number(cell: object) -> float | None:
    return float(tidy(cell).replace(",", ".")) if re.fullmatch(r"\d+([.,]\d+)?", tidy(cell)) else None


def duration_seconds(table: Table, name: str) -> np.ndarray:
    column = table.columns[name]
    if column.dtype != object:
        return column.astype("timedelta64[us]") / np.timedelta64(1, "s")
    values = [np.nan if _is_blank(cell) else _seconds(cell) for cell in column]
    table.refuse(
        np.array([value is None for value in values]),
        f"column {name!r} holds durations, but this cell is not a duration; correct it",
    )
    return np.array(values, float)


def _seconds(cell: object) -> float | None:
    if isinstance(cell, datetime.time):  # as a spreadsheet gives a duration of less than a day
        return 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
    if isinstance(cell, np.timedelta64):
        return float(cell / np.timedelta64(1, "s"))
    if isinstance(cell, str) and (clock := _CLOCK.fullmatch(tidy(cell))):
        return sum(float(part or 0) * unit for part, unit in zip(clock.groups(), (DAY, 3600, 60, 1), strict=True))
    return cell.total_seconds() if isinstance(cell, datetime.timedelta) else None


class _Readings(NamedTuple):
    """The local clock time and time zone of each row of a column."""

    seconds: np.ndarray  # since 1970 on that clock; NaN for a blank
    offsets: np.ndarray  # from UTC; NaN if none is stated
    zones: np.ndarray


class Calendar:
    """Reads some date columns of one table as seconds since 1970, with one format for them all.

    A date with no time zone takes the zone of another date on its row, if one has a zone.
    """

    def __init__(self, table: Table, names: Sequence[str], date_format: str | None) -> None:
        self.table = table
        texts = {name: _written(table.columns[name]) for name in names}
        self.format = date_format or self._only_format(texts)
        self.serial = date_format is None and any(holds_serial_dates(table.columns[name]) for name in names)
        self._readings = {name: self._read(name) for name in names}
        self._zoned = np.zeros(len(table.numbers), bool)
        self._zones = np.full(len(table.numbers), None)
        for readings in self._readings.values():
            self._zoned |= ~np.isnan(readings.offsets)
            self._zones = np.where(np.isnan(readings.offsets), self._zones, readings.zones)

    @property
    def has_short_years(self) -> bool:
        return "%y" in (self.format or "")

    def _only_format(self, texts: dict[str, list[str]]) -> str | None:
        """The format of the dates that are not ISO. 03/04/2020 is refused unless another date shows the order."""
        cells = [cell for each in texts.values() for cell in each if _from_iso(cell) is None and _DATE.fullmatch(cell)]
        fitting = _FORMATS
        for cell in cells:
            fitting = [each for each in fitting if _from_format(cell, each) is not None] or fitting
        if not cells:
            return None
        for cell in cells:
            readings = {_from_format(cell, each): each for each in reversed(fitting)}
            if len(readings.keys() - {None}) > 1:
                name = next(name for name, each in texts.items() if cell in each)
                choices = " or ".join(
                    give(date_format=each) for key, each in reversed(readings.items()) if key is not None
                )
                rows = np.array([tidy(each) == cell for each in self.table.columns[name]])
                self.table.refuse(rows, f"in {cell!r} in column {name!r}, day and month are ambiguous: give {choices}")
        return fitting[0]

    def _read(self, name: str) -> _Readings:
        column = self.table.columns[name]
        if column.dtype.kind == "M":
            seconds = (column.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
            return _Readings(seconds, np.full(len(column), np.nan), np.full(len(column), None))
        codes, cells = distinct(column)
        moments = [None if _is_blank(cell) else self.moment(cell) for cell in cells]
        for code, cell in enumerate(cells):
            if moments[code] is None and not _is_blank(cell):
                like = f" like the others, {self.format}" if self.format else ""
                compact = re.fullmatch(r"(19|20)\d{6}(\.0)?", tidy(cell))
                cure = give(date_format="%Y%m%d") if compact else flag("date_format")
                problem = f"{tidy(cell)[:40]!r} in column {name!r} is not a date{like}: correct it, or give {cure}"
                self.table.refuse(codes == code, problem)
        return _readings(moments, codes)

    def column(self, name: str) -> np.ndarray:
        """The column in seconds since 1970, UTC, with NaN for a blank."""
        return self._in_utc(self._readings[name])

    def on_each_row(self, moment: datetime.datetime) -> np.ndarray:
        """One date for the whole table. Its time zone, if it has one, is ignored on a row that has none."""
        readings = _readings([moment], np.zeros(len(self._zoned), int))
        return self._in_utc(readings._replace(offsets=np.where(self._zoned, readings.offsets, np.nan)))

    def _in_utc(self, readings: _Readings) -> np.ndarray:
        offsets = np.nan_to_num(readings.offsets)
        for row in np.flatnonzero(self._borrows_zone(readings)):
            shown = _EPOCH + datetime.timedelta(seconds=readings.seconds[row])
            offsets[row] = _offset(shown.replace(tzinfo=self._zones[row]))
        return readings.seconds - offsets

    def _borrows_zone(self, readings: _Readings) -> np.ndarray:
        return self._zoned & np.isnan(readings.offsets) & ~np.isnan(readings.seconds)

    def moved_by_zone(self, name: str) -> np.ndarray:
        """The local times on the rows where a borrowed time zone makes a difference."""
        readings = self._readings[name]
        return readings.seconds[self._borrows_zone(readings) & (self._in_utc(readings) != readings.seconds)]

    def moment(self, cell: object) -> datetime.datetime | None:
        if isinstance(cell, datetime.datetime):
            return datetime.datetime.combine(cell.date(), cell.timetz())
        if self.serial and (days := _number(cell)) is not None and 0 < days <= _LAST_SERIAL:
            return _EPOCH + datetime.timedelta(days=days - SERIAL_DATES[0])
        written = _from_format(tidy(cell), self.format) if self.format and isinstance(cell, str) else None
        if written is None and self.format and isinstance(cell, int | float):  # such as 20240131
            written = _from_format(f"{cell:.0f}", self.format)
        return _from_iso(tidy(cell)) if written is None else written


def _readings(moments: Sequence[datetime.datetime | None], codes: np.ndarray) -> _Readings:
    seconds = [(each.replace(tzinfo=None) - _EPOCH).total_seconds() if each else np.nan for each in moments]
    offsets = [_offset(each) if each else np.nan for each in moments]
    zones = np.array([_zone(each) if each else None for each in moments], object)
    return _Readings(np.array(seconds)[codes], np.array(offsets)[codes], zones[codes])


def _zone(moment: datetime.datetime) -> datetime.tzinfo | None:
    """The moment's time zone, rebuilt by name, since pytz (in pandas 2) fixes a zone at that moment's offset."""
    name = getattr(moment.tzinfo, "zone", None)
    return zoneinfo.ZoneInfo(name) if name else moment.tzinfo


def _offset(moment: datetime.datetime) -> float:
    offset = moment.utcoffset()
    return np.nan if offset is None else offset.total_seconds()


def _written(column: np.ndarray) -> list[str]:
    cells = distinct(column)[1] if column.dtype == object else []
    return [tidy(cell) for cell in cells if isinstance(cell, str) and not _is_blank(cell)]


def _from_iso(text: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.fromisoformat(text.replace(" UTC", "Z")) if text[4:5] == "-" else None
    except ValueError:
        return None


def _from_format(text: str, date_format: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.strptime(text, date_format)
    except (ValueError, re.error):
        return None
