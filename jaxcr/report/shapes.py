"""Plots of the shape of a lifetime distribution: a density over a histogram, and the total time on test."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcr.checks.observed import Coverage, Observed, coverage, observed
from jaxcr.core.data.record import Data, spell_out, take
from jaxcr.core.errors import DataError
from jaxcr.core.quantities import catalogue
from jaxcr.fitting.binding import used_rows
from jaxcr.fitting.census import check_rows
from jaxcr.fitting.result import Fit
from jaxcr.intervals.interval import Source
from jaxcr.report import style
from jaxcr.report.bands import Drawer
from jaxcr.report.curves import before_truncation
from jaxcr.runtime.eager import check_count, eager

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200


def _fitted_survival(fit: Fit, times: np.ndarray, given: float) -> np.ndarray:
    """Survival from all causes. With covariates it is the mean of the units' curves, as the steps estimate."""
    targets = catalogue.survival(times, given=given or None)
    if fit._encoding.variables:
        rows = used_rows(fit.model, fit.data)
        group = before_truncation(fit, rows, np.ones(len(rows.lower), bool))
        targets = [replace(each, average="curve", group=group) for each in targets]
    return Drawer.of(fit, None, 0.95).estimates(targets)


def _steps(data: Data, fit: Fit | None) -> tuple[Observed, Coverage]:
    rows = spell_out(take(data, np.asarray(data.weight) != 0), np)
    span = coverage(rows)

    def failing(time: float) -> float:
        return 1.0 if fit is None else 1 - _fitted_survival(fit, np.array([time]), span.given)[0]

    steps = observed(rows, np.ones((len(rows.lower), 1)), span.given, failing)
    if not np.any(steps.times > span.given):
        raise DataError("this plot needs some failures")
    return steps, span


@eager
def density(fit: Source, ax: "Axes | None" = None, *, bins: int | None = None) -> "Axes":
    """The fitted density of failure from any cause, over a histogram.

    Each bar's area is the drop in the Kaplan-Meier or Turnbull curve across it, which allows for censoring. With
    covariates the curve is the mean of the units' densities.

    fit: a fit, or a bootstrap or a posterior of one.
    ax: matplotlib axes to draw on; by default new ones. Give the same axes again to add another fit's density.
    bins: the number of bars; by default it grows with the number of failure times.

    >>> import jaxcr as cr
    >>> cr.plot.density(cr.fit(cr.datasets.appliance(), "exponential")).get_ylabel()
    'density'
    """
    fitted, ax = Drawer.of(fit, None, 0.95).fit, style.axes(ax)
    steps, span = _steps(fitted.data, fitted)
    count = int(np.clip(np.sqrt(len(steps.times)) + 2, 3, 30)) if bins is None else check_count("bins", bins)
    first, last = steps.times[0], steps.times[-1]
    start = max(span.given, first - (last - first) / 4) if last > first and not steps.by_turnbull else span.given
    edges = np.linspace(start, last, count + 1)
    ends_in_a_window = np.any(fitted.data.lower[fitted.data.upper == last] < last)
    if bins is None and 1 < len(steps.times) <= 30 and ends_in_a_window:
        edges = np.unique(np.append(span.given, steps.times))  # one bar for each interval between inspections
    failed = np.append(0.0, steps.incidence[:, 0])[np.searchsorted(steps.times, edges[1:], "right")]
    heights = np.diff(failed, prepend=0.0) / np.diff(edges)
    if not ax.containers:
        look: dict[str, Any] = {
            "color": "0.85",
            "edgecolor": "white",
            "align": "edge",
            "label": steps.name("Kaplan-Meier"),
        }
        ax.bar(edges[:-1], heights, np.diff(edges), **look)
    times = np.linspace(edges[0], last + (last - edges[0]) / 10, _POINTS + 1)
    surviving = np.append(1.0, _fitted_survival(fitted, times[1:], span.given))
    curve = -np.diff(surviving) / np.diff(times)
    if times[0] > span.given:
        curve = curve[1:]  # the first difference includes all the failures before the plot starts
    middles = (times[1:] + times[:-1])[-len(curve) :] / 2
    ax.plot(middles, curve, linewidth=2, label=_name(fitted), **style.series(len(ax.lines)))
    # A density may be unbounded at its start, so the axis is capped at a multiple of the tallest bar.
    top = np.clip(_highest(ax), heights.max(), 2.5 * heights.max())
    ax.set(xlim=(times[0], times[-1]), ylim=(0, 1.1 * top))
    given = f", given survival to {span.given:.4g}" if span.given else ""
    return style.finish(ax, "time", "density", f"Failures from all causes{given}")


def _highest(ax: "Axes") -> float:
    return max(float(np.nanmax(line.get_ydata())) for line in ax.lines)


def _name(fit: Fit) -> str:
    return style.plain("/".join(dict.fromkeys(family.name for family in fit.model.families)))


@eager
def total_time_on_test(source: Data | Source, ax: "Axes | None" = None) -> "Axes":
    """The scaled total-time-on-test plot of Barlow and Campo, for all causes together.

    It follows the diagonal if the hazard is constant, bows above it if the hazard rises and below if it falls, and
    goes below and then above for a bathtub. Both axes are scaled to reach 1 at the last failure. The plot is made from
    the Kaplan-Meier or Turnbull curve, which allows for censoring.

    source: data; or a fit, whose own curve is then drawn too.
    ax: matplotlib axes to draw on; by default new ones. Give the same axes again to add another fit's curve.

    >>> import jaxcr as cr
    >>> cr.plot.total_time_on_test(cr.datasets.appliance()).get_xlabel()
    'share of the failures'
    """
    fitted = None if isinstance(source, Data) else Drawer.of(source, None, 0.95).fit
    data = source if fitted is None else fitted.data
    assert isinstance(data, Data)
    check_rows(data)
    steps, span = _steps(data, fitted)
    ax = style.axes(ax)
    if not ax.lines:
        failed = np.append(0.0, steps.incidence[:, 0])
        time_on_test = np.append(0.0, np.cumsum((1 - failed[:-1]) * np.diff(steps.times, prepend=span.given)))
        look: dict[str, Any] = style.points(0) | {
            "linestyle": "-",
            "linewidth": 0.8,
            "markevery": max(len(failed) // 100, 1),
        }
        ax.plot(failed / failed[-1], time_on_test / time_on_test[-1], label="observed", **look)
        ax.plot([0, 1], [0, 1], color="0.5", linewidth=1, label="constant hazard")
    if fitted is not None:
        times = span.given + (steps.times[-1] - span.given) * np.linspace(0, 1, _POINTS + 1) ** 2
        surviving = np.append(1.0, _fitted_survival(fitted, times[1:], span.given))
        time_on_test = np.append(0.0, np.cumsum(np.diff(times) * (surviving[1:] + surviving[:-1]) / 2))
        look = style.series(len(ax.lines) - 1)
        ax.plot(
            (1 - surviving) / (1 - surviving[-1]),
            time_on_test / time_on_test[-1],
            linewidth=2,
            label=_name(fitted),
            **look,
        )
    ax.set(xlim=(0, 1.01), ylim=(0, 1.01))
    title = "The curve bows up if the hazard rises, and down if it falls"
    return style.finish(ax, "share of the failures", "share of the total time on test", title)
