"""Fitted curves with their limits, drawn over the nonparametric estimates."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcr.checks.observed import Coverage, Observed, coverage, observed
from jaxcr.core.data.record import Data, Setting, take
from jaxcr.core.errors import DataError
from jaxcr.core.quantities import catalogue
from jaxcr.core.quantities.expressions import Group, Quantity
from jaxcr.core.quantities.making import At
from jaxcr.engine import row_wise
from jaxcr.fitting.attribution import cause_shares
from jaxcr.fitting.binding import used_rows
from jaxcr.fitting.estimands import typical
from jaxcr.fitting.result import Fit
from jaxcr.formulas.groups import MOST_GROUPS, column_named, groups_of
from jaxcr.formulas.histories import changing_variables
from jaxcr.intervals.interval import Source, intervals
from jaxcr.report import nonparametric, style
from jaxcr.report.bands import Curve, Drawer
from jaxcr.runtime.eager import eager

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS = 60


class Series(NamedTuple):
    """One curve of a plot: the covariates of its units, and their nonparametric estimate, if that is drawn."""

    label: str
    at: dict[str, Setting]
    steps: Observed | None
    last: float  # the last time at which any of these units was observed
    group: Group | None = None  # if the curve is the mean of several units' curves

    def of(self, quantity: Quantity) -> Quantity:
        """The quantity for these units."""
        quantity = replace(quantity, at=tuple(self.at.items()))
        return quantity if self.group is None else replace(quantity, average="curve", group=self.group)


def _settings(at: At) -> list[dict[str, Setting]]:
    """The covariates of each unit in `at`. Any quantity would serve to parse it."""
    made = catalogue.mean_life(at=at)
    return [dict(each.at) for each in (made if isinstance(made, list) else [made])]


def series_of(fit: Fit, at: At, by: str | None, span: Coverage, with_steps: bool = True) -> list[Series]:
    """One series for each unit in `at`, or for each value of the covariate `by`."""
    rows, variables = used_rows(fit.model, fit.data), fit._encoding.variables
    settings = _settings(at)
    if hasattr(at, "index") or hasattr(at, "columns"):  # a frame may have columns that the model does not use
        settings = [{name: value for name, value in each.items() if name in variables} for each in settings]
    if by is None:
        steps = None
        if with_steps and not variables:
            failing = chance_of_failing(fit, Series("", {}, None, span.last), span.given)
            steps = observed(rows, cause_shares(fit, rows), span.given, failing)
        several = len(settings) > 1
        return [Series(_words(each) if several else "", each, steps, span.last) for each in settings]
    whole = take(fit.data, fit.data.weight != 0)
    groups = groups_of(whole, [by])
    shares = cause_shares(fit, rows)
    if len(groups.values) > MOST_GROUPS or len(settings) > 1:
        raise DataError(f"by= needs a covariate with at most {MOST_GROUPS} values, and at most one unit in at=")
    # The steps describe the units at their observed covariates, so they cannot be compared with a curve at others.
    comparable = with_steps and not set(settings[0]) & set(variables)
    comparable = comparable and not changing_variables(fit.data, fit._encoding)
    series = []
    for number in range(len(groups.values)):
        own = groups.of_row == number
        units = take(whole, own)
        last = coverage(take(rows, own)).last
        each = Series(groups.label(number), typical(fit, settings[0], units), None, last)
        if comparable and _covariates_differ(units, variables):
            each = each._replace(at=settings[0], group=before_truncation(fit, rows, own))
        if comparable:
            steps = observed(take(rows, own), shares[own], span.given, chance_of_failing(fit, each, span.given))
            each = each._replace(steps=steps)
        series.append(each)
    return series


def _covariates_differ(units: Data, names: Iterable[str]) -> bool:
    return any(np.ptp(units.covariates[column_named(units, name)]) > 0 for name in names)


def before_truncation(fit: Fit, rows: Data, own: np.ndarray) -> Group:
    """The population from which the rows marked in `own` were drawn. This is what their steps estimate.

    Late entry favours robust units, and right truncation frail ones, so each row is weighted by one over its chance
    of being in the data.
    """
    if not (rows.kinds.entry or rows.kinds.truncated):
        return Group(rows.weight * own)
    limit = np.full(len(own), np.inf) if rows.truncated_at is None else rows.truncated_at
    at_entry, at_limit = row_wise.levels(fit.model, fit._fitted, rows, np.column_stack([rows.entry, limit])).T
    log_seen = np.where(limit < np.inf, np.log(-np.expm1(at_entry - at_limit)), 0.0) - at_entry
    return Group(np.where(own, rows.weight * np.exp(log_seen[own].min() - log_seen), 0.0))


def chance_of_failing(fit: Fit, series: Series, given: float) -> Callable[[float], float]:
    """The fitted chance that a unit of this series fails by a time, given that it reaches the age `given`."""

    def chance(time: float) -> float:
        [surviving] = intervals(fit, series.of(catalogue.survival(time, given=given or None)))
        return 1 - surviving.estimate

    return chance


def _words(at: dict[str, Setting]) -> str:
    return ", ".join(
        f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}" for name, value in at.items()
    )


def _grid(span: Coverage, until: float | None, given: float) -> np.ndarray:
    end = until or span.last
    if end <= given:
        raise DataError(f"until must be later than {given:g}, the age from which the curves start")
    return given + (end - given) * np.linspace(0.02, 1, POINTS) ** 1.5


def draw_curve(
    ax: "Axes",
    curve: Curve,
    index: int,
    look: dict[str, Any],
    label: str,
    scale: Callable[..., np.ndarray] = np.asarray,
) -> None:
    colour, lower, upper = look["color"], scale(curve.lower), scale(curve.upper)
    if len(curve.limited) == len(curve.times):
        ax.fill_between(curve.times, lower, upper, color=colour, alpha=0.13, linewidth=0)
    else:
        places = curve.times[curve.limited] * (0.997 - 0.012 * index)  # shifted, so that bars do not hide each other
        ax.vlines(places, lower, upper, color=colour, linewidth=2, alpha=0.5)
    ax.plot(curve.times, scale(curve.estimate), label=style.plain(label), linewidth=2, **look)


def _draw_steps(ax: "Axes", series: Series, given: float, values: np.ndarray, look: dict[str, Any]) -> None:
    """`values` has the height at the age `given`, and then the height after each step."""
    assert series.steps is not None
    times = [given, *series.steps.times, series.last]
    ax.step(times, [*values, values[-1]], where="post", linewidth=1, **look)


def finish_curves(
    ax: "Axes", y_label: str, title: str, series: list[Series], span: Coverage, marks: str = ""
) -> "Axes":
    """Shade the ages outside the data, and add the labels. `marks` says what the steps or points are."""
    left, right = ax.get_xlim()
    notes = [marks] if marks else []
    outside = [(left, span.given), (span.last, right)]
    shaded = [(start, end) for start, end in outside if end - start > 1e-9 * right]
    if shaded:
        notes.append("grey: extrapolated")
    for start, end in shaded:
        ax.axvspan(start, end, color="0.5", alpha=0.12, linewidth=0)
    if any(each.group for each in series):
        title += "\ncurves: the mean over each group's units"
    elif len(series) == 1 and series[0].at:
        notes.append(f"at {_words(series[0].at)}")
    if notes:
        title += "\n" + "; ".join(notes)
    return style.finish(ax, "time", y_label, title)


def _steps_note(series: list[Series], usual: str) -> str:
    return f"steps: {series[0].steps.name(usual)}" if series[0].steps is not None else ""


def _label(cause: str, series: Series) -> str:
    return ", ".join(filter(None, [f"cause {cause}", series.label]))


def _conditional(name: str, span: Coverage) -> str:
    return f"{name}, given survival to {span.given:.4g}" if span.given else name


@eager
def incidence(
    fit: Source | Data,
    ax: "Axes | None" = None,
    *,
    at: At = None,
    level: float = 0.95,
    until: float | None = None,
    by: str | None = None,
    method: str | None = None,
    at_risk: bool | None = None,
) -> "Axes":
    """Each cause's cumulative incidence, over the Aalen-Johansen or Turnbull steps.

    If units enter late, both are conditional on survival to the first age at which enough units are at risk.

    fit: a fit, a bootstrap or a posterior, for Wald, percentile or credible bands.
        Data, as made by `read`, give the steps alone, with Greenwood limits where those exist.
    ax: matplotlib axes to draw on; by default new ones.
    at: the covariates' values, for one unit or several. A model with covariates has steps only with `by`.
    by: a covariate. Each of its groups gets its own steps, and the mean of its units' fitted curves. Colour shows the
        cause, and the dash shows the group. If `at` sets a covariate of the model, or one changes with time, the curve
        is that of the group's typical unit instead. The steps are then left out, since they are not comparable.
    level, method: of the limits. "wald" and the source's default give a band. Any other method is too slow for that,
        and gives error bars at three times.
    until: the last time shown; by default the last in the data.
    at_risk: write the numbers at risk under the plot. By default, only a plot of data has them.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.plot.incidence(fit).get_ylabel()
    'cumulative incidence'
    """
    if isinstance(fit, Data):
        return nonparametric.steps(
            fit, ax, survival=False, by=by, level=level, until=until, at_risk=at_risk, at=at, method=method
        )
    drawer = Drawer.of(fit, method, level)
    ax, span, causes = style.axes(ax), coverage(drawer.fit.data), drawer.fit.model.causes
    series, times = series_of(drawer.fit, at, by, span), _grid(span, until, span.given)
    for s, each in enumerate(series):
        for k, cause in enumerate(causes):
            targets = catalogue.incidence(cause, times, given=span.given or None)
            curve = drawer.curve([each.of(target) for target in targets])
            look = style.crossed(k, len(causes), s, len(series))
            draw_curve(ax, curve, s * len(causes) + k, look, _label(cause, each))
            if each.steps is not None:
                _draw_steps(ax, each, span.given, np.append(0.0, each.steps.incidence[:, k]), look)
    ax.set(xlim=(span.given, times[-1]), ylim=(0, min(ax.get_ylim()[1], 1.02)))
    y_label = _conditional("incidence" if span.given else "cumulative incidence", span)
    finish_curves(ax, y_label, drawer.title(), series, span, _steps_note(series, "Aalen-Johansen"))
    return nonparametric.numbers_at_risk(ax, drawer.fit.data, by) if at_risk else ax


@eager
def survival(
    fit: Source | Data,
    ax: "Axes | None" = None,
    *,
    at: At = None,
    level: float = 0.95,
    until: float | None = None,
    by: str | None = None,
    method: str | None = None,
    at_risk: bool | None = None,
) -> "Axes":
    """Survival from all causes, over the Kaplan-Meier or Turnbull steps.

    fit, ax, at, by, level, method, until, at_risk: as in `incidence`.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.plot.survival(fit).get_ylabel()
    'survival'
    """
    if isinstance(fit, Data):
        return nonparametric.steps(
            fit, ax, survival=True, by=by, level=level, until=until, at_risk=at_risk, at=at, method=method
        )
    drawer = Drawer.of(fit, method, level)
    ax, span = style.axes(ax), coverage(drawer.fit.data)
    series, times = series_of(drawer.fit, at, by, span), _grid(span, until, span.given)
    for s, each in enumerate(series):
        targets = catalogue.survival(times, given=span.given or None)
        curve = drawer.curve([each.of(target) for target in targets])
        draw_curve(ax, curve, s, style.series(s), each.label or "all causes")
        if each.steps is not None:
            _draw_steps(ax, each, span.given, np.append(1.0, 1 - each.steps.incidence.sum(axis=1)), style.series(s))
    ax.set(xlim=(span.given, times[-1]), ylim=(max(ax.get_ylim()[0], 0), min(ax.get_ylim()[1], 1.02)))
    finish_curves(ax, _conditional("survival", span), drawer.title(), series, span, _steps_note(series, "Kaplan-Meier"))
    return nonparametric.numbers_at_risk(ax, drawer.fit.data, by) if at_risk else ax


@eager
def hazard(
    fit: Source,
    ax: "Axes | None" = None,
    *,
    at: At = None,
    level: float = 0.95,
    until: float | None = None,
    by: str | None = None,
    method: str | None = None,
) -> "Axes":
    """Each cause's hazard or, under a copula, that of its margin.

    fit, ax, at, by, level, method, until: as in `incidence`, but with no bars in place of a band.
        With `by`, the hazards are those of each group's typical unit.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.plot.hazard(fit).get_ylabel()
    'hazard'
    """
    drawer = Drawer.of(fit, method, level)._replace(bars=False)
    ax, span = style.axes(ax), coverage(drawer.fit.data)
    series, times = series_of(drawer.fit, at, by, span, with_steps=False), _grid(span, until, 0.0)
    causes = drawer.fit.model.causes
    curves = [drawer.curve(catalogue.hazard(times, cause, at=each.at)) for each in series for cause in causes]
    # A falling hazard may be unbounded at 0, so the earliest times do not set the height of the axis.
    highest = max(curve.estimate[POINTS // 15 :].max() for curve in curves)
    for index, curve in enumerate(curves):
        s, k = divmod(index, len(causes))
        look = style.crossed(k, len(causes), s, len(series))
        draw_curve(ax, curve.within(0, 4 * highest), index, look, _label(causes[k], series[s]))
    ax.set(xlim=(0, times[-1]), ylim=(0, min(ax.get_ylim()[1], 2 * highest) or None))
    return finish_curves(ax, "hazard", drawer.title(), series, span)
