"""Estimates and limits in words, with no more digits than the interval supports."""

import math
from typing import NamedTuple

from jaxcr.intervals.interval import Interval


class Rounded(NamedTuple):
    estimate: str
    lower: str
    upper: str

    @property
    def limits(self) -> str:
        return f"{self.lower} to {self.upper}"

    def __str__(self) -> str:
        return f"{self.estimate} ({self.limits})"


def rounded(row: Interval, scale: float = 1.0, suffix: str = "") -> Rounded:
    """Each limit's distance from the estimate keeps two digits, and the estimate is as fine as the nearer limit."""
    estimate, lower, upper = (scale * value for value in row[1:])
    below, above = abs(estimate - lower), abs(upper - estimate)
    nearer = min((gap for gap in (below, above) if gap > 0), default=math.nan)
    # A positive number is never rounded to 0, however far it is from the others.
    pairs = zip((estimate, lower, upper), (nearer, below, above), strict=True)
    return Rounded(*(_digits(value, min(gap, value) if lower > 0 else gap, suffix) for value, gap in pairs))


def _digits(value: float, gap: float, suffix: str) -> str:
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else "infinity" if value > 0 else "minus infinity"
    if value == 0:
        return f"0{suffix}"
    size = math.floor(math.log10(abs(value)))
    place = max(math.floor(math.log10(gap)) - 1, size - 9) if 0 < gap < math.inf else size - 2
    if not -5 <= max(size, place) < 10:
        return f"{value:.{max(size - place, 0)}e}{suffix}"
    return f"{round(value, -place) + 0.0:,.{max(-place, 0)}f}{suffix}"
