"""What the names of a chart's periods say: that they are periods, and whether one is missing."""

import re

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.io.columns import roles

_MONTH = re.compile(r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?")
_IN_A_YEAR = (4, 12, 13, 52, 53)  # quarters, months, four-week periods and weeks, after which numbers start again


def names_a_period(name: str) -> bool:
    return bool(re.search(r"\d", name) or _MONTH.fullmatch(roles.plain(name)))


def month_number(name: str) -> int | None:
    """The month in a name such as Feb, Feb-24, 2024-02 or 02/2024. Only a year of four digits is added in."""
    said = re.sub(r"^(\d{4}-\d\d)-01( 00:00:00)?$", r"\1", name)
    parts = re.findall(r"\d+|[^\W\d_]+", said.casefold())
    years = [int(part) for part in parts if re.fullmatch(r"(19|20)\d\d", part)]
    months = [
        "janfebmaraprmayjunjulaugsepoctnovdec".index(part[:3]) // 3 + 1 for part in parts if _MONTH.fullmatch(part)
    ]
    if years and not months:
        months = [int(part) for part in parts if re.fullmatch(r"0?[1-9]|1[0-2]", part)]
    return 12 * sum(years) + months[0] if len(months) == 1 and len(parts) <= 2 else None


def check_in_turn(periods: list[str]) -> None:
    """Refuse a gap in the periods. Ages are counts of columns, so a gap would make later returns too young."""
    steps = _steps(periods)
    if not len(steps) or not steps.all():  # months that repeat, so the periods are days or weeks
        return
    if np.any(steps < 0) or np.ptp(steps) > 0:
        place = int(np.argmax(steps < 0 if np.any(steps < 0) else steps != steps.min()))
        raise DataError(
            f"column {periods[place + 1]!r} follows {periods[place]!r}, but a Nevada chart needs equal periods in "
            "order: add a column of zeros for a period with no returns"
        )


def _steps(periods: list[str]) -> np.ndarray:
    """From each period to the next, if all are named by a month, or by one number as in "W7" or "3 MIS"."""
    months = np.array([month_number(name) for name in periods], float)
    if not np.isnan(months).any():
        return np.diff(months) if np.all(months > 12) else np.diff(months) % 12
    found = [re.fullmatch(r"\D*(\d{1,3})\D*", name) for name in periods]
    numbers = np.array([int(each[1]) for each in found if each])
    if len(numbers) < len(periods):
        return np.empty(0)
    new_year = np.isin(numbers[:-1], _IN_A_YEAR) & (numbers[1:] == 1)
    return np.where(new_year, 1, np.diff(numbers))
