"""A table from a Stata, SAS or SPSS file. pyreadstat gives the stored values; their dates and labels are read here."""

import io
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcr.core.data.record import cause_label
from jaxcr.core.errors import DataError
from jaxcr.io.advice import flag
from jaxcr.io.formats.frames import from_columns, moments
from jaxcr.io.formats.table import DAY, Coded, Table, tidy

_READERS = {"Stata": "read_dta", "SAS": "read_sas7bdat", "SAS transport": "read_xport", "SPSS": "read_sav"}
# Only a column's display format says that it holds dates, and pyreadstat knows few of them.
_SAS_SECONDS = r"DATETIME|TOD|DATEAMPM|MDYAMPM|DT[A-Z]|NLDATM|EURDFDT|(B|E|IS)8601(D[NTXZ]|LX)"
_SAS_DAYS = (
    r"DATE|DAY|DDMMYY|MMDDYY|MMYY|YY[MQ]|YEAR|MON(YY|TH|NAME)|QTR|WEEK(DA|[UVW]\b)|WORDDAT|DOWNAME|JUL(IAN|DAY)"
    r"|NLDATE|EURDF|MINGUO|NENGO|(B|E|IS)8601DA"
)
# A format's beginning, the day from which it counts, and the seconds in its unit.
_CLOCKS: dict[str, list[tuple[str, str, float]]] = {
    "Stata": [("%-?t[cC]", "1960-01-01", 0.001), ("%-?t?d", "1960-01-01", DAY)],
    "SAS": [(_SAS_SECONDS, "1960-01-01", 1), (_SAS_DAYS, "1960-01-01", DAY)],
    "SPSS": [("[AEJS]?DATE|YMDHMS|QYR|MOYR|WKYR", "1582-10-14", 1)],
}
_STATA_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2}  # in a year
# The months that began just after a leap second. Stata's %tC counts those seconds, and its %tc does not.
_LEAPS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    "datetime64[s]",
)


def from_readstat(content: bytes, kind: str, encoding: str | None) -> Table:
    if kind == "SAS transport":
        _check_transport(content)
    stored, about, notes = _stored(content, kind, encoding)
    columns, coded = {}, {}
    for name, cells in stored.items():
        if about.readstat_variable_types[name] == "string":
            columns[name] = np.array(cells, object)
            continue
        numbers = np.array(cells, float)
        columns[name] = _as_shown(numbers, kind.split()[0], about.original_variable_types[name] or "")
        if columns[name] is numbers and name in about.variable_value_labels:
            coded[name] = Coded(numbers, about.variable_value_labels[name])
    return with_value_labels(from_columns(columns)._replace(notes=notes), coded)


def _check_transport(content: bytes) -> None:
    """Refuse a file that is cut short or holds several data sets. It has no row count, so both would go unseen."""
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("this SAS transport file holds several data sets: save the one that you want by itself")
    if len(content.rstrip(b"\x1a\r\n")) % 80 and len(content) % 80:
        raise DataError("this SAS transport file is cut short, or was copied as text: get it again")


def _stored(content: bytes, kind: str, encoding: str | None) -> tuple[Mapping[str, Any], Any, tuple[str, ...]]:
    """The columns, what the file says about them, and a note if its encoding had to be guessed."""
    import pyreadstat

    def read(encoding: str | None) -> tuple[Mapping[str, Any], Any]:
        reader = getattr(pyreadstat, _READERS[kind])
        return reader(io.BytesIO(content), encoding=encoding, output_format="dict", disable_datetime_conversion=True)

    try:
        return *read(encoding), ()
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if encoding is not None or not (
            isinstance(error, UnicodeError) or re.search("encoding|character set", str(error))
        ):
            raise
    return *read("cp1252"), (f"text was taken as cp1252; if labels look wrong, give {flag('encoding')}",)


def _as_shown(numbers: np.ndarray, program: str, shown: str) -> np.ndarray:
    """Dates or durations, if that is how the program shows these numbers."""
    if program == "SPSS" and re.match("[DM]?TIME", shown):
        return moments(numbers) - np.datetime64(0, "us")
    if program == "Stata" and (period := re.match("%-?t([wmqh])", shown)):
        return _first_days(numbers, _STATA_PERIODS[period[1]])
    for pattern, epoch, unit in _CLOCKS[program]:
        if re.match(pattern, shown if program == "Stata" else shown.upper()):
            dates = moments(numbers * unit, epoch)
            return _without_leap_seconds(dates) if re.match("%-?tC", shown) else dates
    return numbers


def _first_days(periods: np.ndarray, in_a_year: int) -> np.ndarray:
    """The first day of each of Stata's weeks, months, quarters or half-years since 1960."""
    years, within = np.divmod(np.nan_to_num(periods).astype(int), in_a_year)
    months = np.datetime64("1960-01") + 12 * years + within * (12 // in_a_year)
    days = months.astype("datetime64[D]") + 7 * within * (in_a_year == 52)
    return np.where(np.isnan(periods), np.datetime64("NaT", "D"), days)


def _without_leap_seconds(dates: np.ndarray) -> np.ndarray:
    counted = np.sort(_LEAPS) + np.arange(1, len(_LEAPS) + 1)
    return dates - np.searchsorted(counted.astype(dates.dtype), dates, "right").astype("timedelta64[s]")


def _labels_in_use(codes: np.ndarray, labels: Mapping[float, str]) -> dict[float, str]:
    """The labels of the codes that occur. A label that several codes share gets the code added."""
    present = np.unique(codes).tolist() if labels else []
    used = {code: tidy(labels[code]) for code in present if tidy(labels.get(code, ""))}
    uses = Counter(used.values())
    return {code: label if uses[label] == 1 else f"{label} ({cause_label(code)})" for code, label in used.items()}


def with_value_labels(table: Table, declared: Mapping[str, Coded]) -> Table:
    """A column is a factor if most of its values have labels. A label for "90 or over" does not make age one."""
    in_use = {tidy(name): Coded(codes, _labels_in_use(codes, labels)) for name, (codes, labels) in declared.items()}
    coded = {name: each for name, each in in_use.items() if each.labels}
    factors = [name for name, (codes, labels) in coded.items() if 2 * len(labels) > _count_values(codes)]
    return table._replace(coded=coded).with_labels(factors)


def _count_values(codes: np.ndarray) -> int:
    return len(np.unique(codes[~np.isnan(codes)]))
