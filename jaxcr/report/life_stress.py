"""The life-stress plot of an accelerated test."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxcr.checks.stress import celsius, stress_columns, stress_levels
from jaxcr.core.data.record import Label, Setting, candidate_counts, take
from jaxcr.core.errors import DataError
from jaxcr.core.quantities import catalogue
from jaxcr.fitting.binding import used_rows
from jaxcr.fitting.estimands import typical
from jaxcr.fitting.result import Fit
from jaxcr.formulas.groups import matching
from jaxcr.intervals.interval import Source
from jaxcr.report import style
from jaxcr.report.bands import Drawer
from jaxcr.report.paper import causes_shown, log_rescaling
from jaxcr.runtime.eager import eager

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 15
_ARROW = 6  # matplotlib's caret that points up
_MOST_MARKS = 200  # of one cause at one level
Place = Callable[[float], float]  # from a value of the stress to its place on the axis


@eager
def life_stress(
    fit: Source,
    ax: "Axes | None" = None,
    *,
    stress: str | None = None,
    cause: Label | None = None,
    at: Mapping[str, Setting] | None = None,
    level: float = 0.95,
    method: str | None = None,
) -> "Axes":
    """Each cause's median and B10 life, as if it acted alone, against the stress; with the failures at each level.

    The stress is on the scale that its formula uses, such as 1 / kT or a logarithm, so the fitted lines are straight.
    A failure within a window is drawn at the window's middle.

    fit, ax, level, method: as in `hazard`. The band is that of the median.
    stress: a numeric covariate that was held at a few levels; by default the first.
    cause: draw only this one.
    at: the use condition, to which the lines are extended. Other covariates are held at their values here, or else
        at typical ones, and each unit's time is rescaled to those.

    >>> import jaxcr as cr
    >>> data = cr.read({"time": [9, 14, 5, 4, 1, 2], "volts": [10, 10, 20, 20, 40, 40]})
    >>> cr.plot.life_stress(cr.fit(data, "exponential", formula="volts"), at={"volts": 5}).get_xlabel()
    'volts'
    """
    drawer = Drawer.of(fit, method, level)._replace(bars=False)
    fitted, levels = drawer.fit, stress_levels(drawer.fit)
    if levels is None:
        raise DataError("a life-stress plot needs a formula with a numeric covariate that was held at a few levels")
    name = levels.names[0] if stress is None else matching(stress, levels.names)
    if name is None:
        raise DataError(f"{stress!r} is not a stress of this fit: choose from {', '.join(levels.names)}")
    causes = causes_shown(fitted, cause)
    usual = typical(fitted, at)
    ax = style.axes(ax)
    fitted._encoding.columns(usual)  # refuses a wrong name or value
    of_row = np.array([each[name] for each in levels.settings], float)[levels.of_row]
    tested = np.unique(of_row).tolist()
    use_condition = np.array([usual[name]] if name in (at or {}) else [], float).tolist()
    marked = sorted({*tested, *use_condition})
    place = _stress_scale(fitted, name, usual, causes)
    values = np.linspace(marked[0], marked[-1], _POINTS).tolist()
    across = [place(value) for value in values]
    settings = [usual | {name: value} for value in values]
    heights = []
    for k in causes:
        label, look = fitted.model.causes[k], style.series(k)
        median, early = (drawer.curve(catalogue.quantile(p, label, at=settings)) for p in (0.5, 0.1))
        if len(median.limited) == len(values):
            band = median.within(1e-300, 1e300)
            ax.fill_between(across, band.lower, band.upper, color=look["color"], alpha=0.13, linewidth=0)
        whose = f"cause {label}, " if len(fitted.model.causes) > 1 else ""
        ax.plot(across, median.estimate, linewidth=2, label=style.plain(f"{whose}median"), **look)
        ax.plot(across, early.estimate, linewidth=0.9, label=style.plain(f"{whose}B10"), **look)
        heights += [median.estimate, early.estimate]
    for k in causes:
        for value in tested:
            heights += _draw_units(
                ax, fitted, k, of_row == value, usual | {name: value}, place(value), len(causes) == 1
            )
    every = np.concatenate(heights)
    every = every[(every > 0) & (every < np.inf)]
    ax.set(yscale="log", ylim=(every.min() / 1.5, every.max() * 1.5))
    style.log_ticks(ax.yaxis, every.max() / every.min())
    _mark_the_levels(ax, fitted, name, marked, tested, place)
    notes = ["points: failures"]
    if any(line.get_marker() == _ARROW for line in ax.lines):
        notes.append("arrows: still running")
    if marked[0] < tested[0] or marked[-1] > tested[-1]:
        notes.append("grey: not tested")
    x_label = name if celsius(fitted, name, tested[0]) is None else "temperature (°C)"
    return style.finish(ax, x_label, "time", f"{drawer.title()}\n{'; '.join(notes)}")


def _stress_scale(fit: Fit, name: str, usual: dict[str, Setting], causes: list[int]) -> Place:
    """The formulas' transform of the stress, such as 1 / kT, if they have just one. Otherwise the stress itself."""
    columns = {column for k in causes for column in stress_columns(fit.model.parts[k], [name])}
    if len(columns) != 1 or any(":" in column for column in columns):
        return float
    [column] = columns
    return lambda value: float(fit._encoding.columns(usual | {name: value})[column])


def _draw_units(
    ax: "Axes", fit: Fit, cause: int, own: np.ndarray, at: dict[str, Setting], place: float, alone: bool
) -> list[np.ndarray]:
    """Draw one level's known failures of a cause, and its oldest survivor. Return their times."""
    rows = take(used_rows(fit.model, fit.data), own)
    shift = log_rescaling(fit, cause, rows, at)
    if shift is None:
        return []
    known = (rows.upper < np.inf) & rows.candidates[:, cause] & (candidate_counts(rows.candidates) == 1)
    failures = np.unique(((rows.lower + rows.upper) / 2 * np.exp(shift))[known])
    failures = failures[:: max(len(failures) // _MOST_MARKS, 1)]
    ax.plot(np.full(len(failures), place), failures, **style.points(cause))
    running = np.sort((rows.lower * np.exp(shift))[rows.upper == np.inf])[-1:]
    if len(running) and (alone or not shift.any()):
        ax.plot([place], running, linestyle="", marker=_ARROW, color="0.3")
    return [failures, running]


def _mark_the_levels(ax: "Axes", fit: Fit, name: str, marked: list[float], tested: list[float], place: Place) -> None:
    """Put a tick at each level, in increasing order from the left, and shade the range that was not tested."""
    degrees = [celsius(fit, name, value) for value in marked]
    numbers = [value if shown is None else shown for value, shown in zip(marked, degrees, strict=True)]
    places = [place(value) for value in marked]
    ax.set_xticks(places, [f"{number:.4g}" for number in numbers])
    left, right = places[int(np.argmin(numbers))], places[int(np.argmax(numbers))]
    ax.set_xlim(left - 0.04 * (right - left), right + 0.04 * (right - left))
    for end, last in ((marked[0], tested[0]), (marked[-1], tested[-1])):
        if end != last:
            ax.axvspan(place(end), place(last), color="0.5", alpha=0.12, linewidth=0)
