"""Ages from durations, or from pairs of dates."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.io.advice import flag, give
from jaxcr.io.columns.cells import BLANKS, distinct
from jaxcr.io.formats.table import Table, tidy

_DAY = 86_400
UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": _DAY, "weeks": 7 * _DAY, "years": 365.25 * _DAY}
UNITS["months"] = UNITS["years"] / 12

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


def duration_seconds(table: Table, name: str) -> np.ndarray:
    column = table.columns[name]
    if column.dtype != object:
        return column.astype("timedelta64[us]") / np.timedelta64(1, "s")
    values = [np.nan if _is_blank(cell) else _seconds(cell) for cell in column]
    table.refuse(np.array([value is None for value in values]), f"column {name!r} holds durations, but this is not one")
    return np.array(values, float)


def _seconds(cell: object) -> float | None:
    if isinstance(cell, datetime.time):  # as a spreadsheet gives a duration of less than a day
        return 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
    if isinstance(cell, np.timedelta64):
        return float(cell / np.timedelta64(1, "s"))
    return cell.total_seconds() if isinstance(cell, datetime.timedelta) else None


class Calendar:
    """Reads some date columns of one table as seconds since 1970, with one format for them all."""

    def __init__(self, table: Table, names: Sequence[str], date_format: str | None) -> None:
        self.table = table
        texts = {name: _written(table.columns[name]) for name in names}
        self.format = date_format or self._only_format(texts)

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

    def column(self, name: str) -> np.ndarray:
        """NaN for a blank."""
        column = self.table.columns[name]
        if column.dtype.kind == "M":
            return (column.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        codes, cells = distinct(column)
        values = [np.nan if _is_blank(cell) else self.moment(cell) for cell in cells]
        if None in values:
            problem = f"{tidy(cells[values.index(None)])[:40]!r} in column {name!r} is not a date"
            like = f" like the others, {self.format}" if self.format else ""
            self.table.refuse(
                codes == values.index(None), f"{problem}{like}: correct it, or give {flag('date_format')}"
            )
        return np.array(values, float)[codes]

    def moment(self, cell: object) -> float | None:
        written = _from_format(tidy(cell), self.format) if self.format and isinstance(cell, str) else None
        if written is None and self.format and isinstance(cell, int | float):  # such as 20240131
            written = _from_format(f"{cell:.0f}", self.format)
        return _from_iso(tidy(cell)) if written is None else written


def _written(column: np.ndarray) -> list[str]:
    cells = distinct(column)[1] if column.dtype == object else []
    return [tidy(cell) for cell in cells if isinstance(cell, str) and not _is_blank(cell)]


def _from_iso(text: str) -> float | None:
    try:
        return _since_1970(datetime.datetime.fromisoformat(text)) if text[4:5] == "-" else None
    except ValueError:
        return None


def _from_format(text: str, date_format: str) -> float | None:
    try:
        return _since_1970(datetime.datetime.strptime(text, date_format))
    except (ValueError, re.error):
        return None


def _since_1970(moment: datetime.datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
