"""Estimates and limits in words, with no more digits than the interval supports."""

import math
from typing import NamedTuple

from jaxcr.intervals.interval import Interval

_LEAST_CHANCE = 1e-6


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
    """Round each limit so that its distance from the estimate has two digits, and the estimate like the nearer one."""
    estimate, lower, upper = (scale * value for value in row[1:])
    below, above = abs(estimate - lower), abs(upper - estimate)
    nearer = min((gap for gap in (below, above) if gap > 0), default=math.nan)
    texts = []
    for value, gap in ((estimate, nearer), (lower, below), (upper, above)):
        if lower > 0:
            gap = min(gap, value)  # so that a positive number is never rounded to 0
        texts.append(_digits(value, gap, suffix))
    return Rounded(*texts)


def _digits(value: float, gap: float, suffix: str) -> str:
    """Round `value` at the second significant digit of `gap`, or to three digits if there is no finite gap."""
    if math.isnan(value):
        return "n/a"
    if math.isinf(value):
        return "infinity" if value > 0 else "minus infinity"
    if value == 0:
        return f"0{suffix}"
    size = math.floor(math.log10(abs(value)))
    place = max(math.floor(math.log10(gap)) - 1, size - 9) if 0 < gap < math.inf else size - 2
    if not -5 <= max(size, place) < 10:
        return f"{value:.{max(size - place, 0)}e}{suffix}"
    return f"{round(value, -place) + 0.0:,.{max(-place, 0)}f}{suffix}"


def percent(row: Interval) -> Rounded:
    """A chance as a percentage. One that is very near 0 or 1 is given as a bound, such as "under 0.0001%"."""
    shown = zip(row[1:], rounded(row, 100, "%"), strict=True)
    return Rounded(*(_bounded(value, text) for value, text in shown))


def _bounded(chance: float, text: str) -> str:
    if 0 < chance < _LEAST_CHANCE:
        return f"under {100 * _LEAST_CHANCE:g}%"
    if 1 - _LEAST_CHANCE < chance < 1:
        return f"over {100 - 100 * _LEAST_CHANCE:.10g}%"
    if chance < 1 and text.startswith("100"):  # rounding must not make it look certain
        shortfall = float(f"{100 * (1 - chance):.1g}")
        return f"{100 - shortfall:.10g}%"
    return text


def amount(value: float, digits: int = 5) -> str:
    """A number that has no interval, with separators for its thousands."""
    if not math.isfinite(value):
        return _digits(value, math.nan, "")
    shortened = float(f"{value:.{digits}g}")
    return f"{shortened:,.10g}"


def three_digits(value: float) -> str:
    """Three significant digits, and at most three decimals. Rounding for each in turn would make 1.4946 into 1.5."""
    return amount(value if abs(value) >= 0.1 else round(value, 3), 3)


def p_value(value: float) -> str:
    if math.isnan(value):
        return "n/a"
    if value < 0.001:
        return "< 0.001"
    return f"{value:.3f}" if value < 0.1 else f"{value:.2f}"
