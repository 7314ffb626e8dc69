"""Plots of the data with no fit, and the numbers at risk under a plot."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcr.checks.nonparametric import aalen_johansen
from jaxcr.checks.observed import coverage
from jaxcr.checks.turnbull import turnbull
from jaxcr.core.data.record import Data, spell_out, take
from jaxcr.core.errors import DataError
from jaxcr.fitting.census import at_risk, check_rows, tied_rows
from jaxcr.fitting.confidence import check_level
from jaxcr.formulas.groups import MOST_GROUPS, groups_of
from jaxcr.report import style
from jaxcr.runtime.eager import eager

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_FIRST_ROW, _ROW = 38, 12  # points below the axes, and between rows


class _Estimate(NamedTuple):
    table: "pd.DataFrame"
    by_turnbull: bool


def _groups(data: Data, by: str | None) -> dict[str, Data]:
    """Each group's rows, by its label. With no `by`, the label is empty."""
    check_rows(data)
    rows = spell_out(take(data, np.asarray(data.weight) != 0), np)
    groups = groups_of(rows, [] if by is None else [by])
    if len(groups.values) > MOST_GROUPS:
        raise DataError(f"by= needs a covariate with at most {MOST_GROUPS} values, but {by} has {len(groups.values):,}")
    return {groups.label(number): take(rows, groups.of_row == number) for number in range(len(groups.values))}


def _estimate(rows: Data, pooled: bool, given: float, level: float) -> _Estimate:
    try:
        return _Estimate(aalen_johansen(rows, pooled=pooled, given=given, level=level), False)
    except DataError:  # the order of the failures is not known
        return _Estimate(turnbull(rows, pooled=pooled, given=given), True)


@eager
def steps(
    data: Data,
    ax: "Axes | None",
    *,
    survival: bool,
    by: str | None = None,
    level: float = 0.95,
    until: float | None = None,
    at_risk: bool | None = None,
    **of_a_fit: Any,
) -> "Axes":
    """Kaplan-Meier survival, or Aalen-Johansen incidences; or Turnbull's estimate of either, if windows overlap."""
    for name, value in of_a_fit.items():
        if value is not None:
            raise DataError(f"{name}= needs a fit. A plot of the data alone takes by=, level=, until= and at_risk=")
    check_level(level)
    groups, span = _groups(data, by), coverage(spell_out(data, np))
    end = span.last if until is None else until
    if not span.given < end < np.inf:
        raise DataError(f"until must be a finite time later than {span.given:g}, the age from which the curves start")
    found = {label: _estimate(rows, survival, span.given, level) for label, rows in groups.items()}
    causes = list(dict.fromkeys(cause for each in found.values() for cause in each.table["cause"]))
    others = [cause for cause in causes if cause not in data.causes]  # such as "?"
    causes = ["any"] if survival else [*data.causes, *others]
    ax = style.axes(ax)
    for g, (label, rows) in enumerate(groups.items()):
        table = found[label].table
        for k, cause in enumerate(causes):
            name = "" if survival else _cause_in_words(cause)
            look = style.crossed(k, len(causes), g, len(groups))
            look["label"] = style.plain(", ".join(filter(None, [name, label])) or "all causes")
            _draw(ax, table[table["cause"] == cause], (span.given, coverage(rows).last), survival, look)
    low, high = ax.get_ylim()
    ax.set(xlim=(span.given, end), ylim=(max(low, 0) if survival else 0, min(high, 1.02)))
    y_label = "survival" if survival else "cumulative incidence"
    style.finish(ax, "time", y_label, _title(data, list(found.values()), survival, level, span.given))
    return ax if at_risk is False else numbers_at_risk(ax, data, by)


def _cause_in_words(cause: str) -> str:
    return "cause unknown" if cause == "?" else f"cause {cause}"


def _draw(ax: "Axes", table: "pd.DataFrame", ages: tuple[float, float], survival: bool, look: dict[str, Any]) -> None:
    """Draw one step curve and any limits. `ages` are where it starts, and the last time that a unit was observed."""
    times = [ages[0], *table["time"], max(ages)]

    def heights(column: str) -> np.ndarray:
        failed = np.pad(np.append(0.0, table[column]), (0, 1), "edge")
        return 1 - failed if survival else failed

    ax.step(times, heights("estimate"), where="post", linewidth=1.6, **look)
    if "lower" in table:
        band = {"color": look["color"], "alpha": 0.13, "linewidth": 0}
        ax.fill_between(times, heights("lower"), heights("upper"), step="post", **band)


def _title(data: Data, found: list[_Estimate], survival: bool, level: float, given: float) -> str:
    usual = "Kaplan-Meier" if survival else "Aalen-Johansen"
    estimators = ["Turnbull" if each.by_turnbull else usual for each in found]
    title = " and ".join(dict.fromkeys(estimators)) + " estimate"
    if not data.needs_sandwich and not all(each.by_turnbull for each in found):
        title += f", with {100 * level:g}% pointwise limits"
    if given:
        title += f"\nfor units that reach age {given:.4g}"
    if data.truncated_at is not None and np.all(data.truncated_at < np.inf):
        title += "\nfor units that fail by the last time of truncation"
    return title


def numbers_at_risk(ax: "Axes", data: Data, by: str | None = None) -> "Axes":
    """Write under each tick of the time axis how many units were under observation just before it, by group.

    A unit that failed in a window counts as at risk up to the window's end.
    """
    left, right = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if left <= tick <= right])
    ax.set_xticks(ticks)  # so that they stay above their numbers if the figure is resized

    def write(text: str, x: float, scale: str, across: float, row: int, **look: Any) -> None:
        place = {"xycoords": (scale, "axes fraction"), "xytext": (across, -_FIRST_ROW - row * _ROW)}
        look |= {"textcoords": "offset points", "annotation_clip": False, "va": "top", "fontsize": "small"}
        ax.annotate(text, (x, 0), **place, **look)  # type: ignore[arg-type]

    write("Number at risk", 0, "axes fraction", -10, 0, fontweight="bold")
    for row, (label, units) in enumerate(_groups(data, by).items(), 1):
        units, [times] = tied_rows(units, ticks)
        exits = np.where(units.upper < np.inf, units.upper, units.lower)
        # The curves start at the left edge, so there the count includes the units that enter at exactly that age.
        counts = at_risk(exits, units.entry, units.counts, times)
        counts += (ticks == left) * (left > 0) * units.counts[units.entry == times[:1]].sum()
        write(style.plain(label), 0, "axes fraction", -22, row, ha="right")
        for tick, count in zip(ticks, counts, strict=True):
            write(f"{count:,.0f}", tick, "data", 0, row, ha="center")
    return ax
