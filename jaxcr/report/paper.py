"""Probability plots: each cause by itself, on paper where a family is a straight line."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcr.checks.observed import Coverage, coverage, observed, on_another_clock
from jaxcr.checks.stress import setting_in_words
from jaxcr.core.data.histories import change_with_time
from jaxcr.core.data.record import Data, Label, Setting, cause_label, take
from jaxcr.core.errors import DataError
from jaxcr.core.families import built_in
from jaxcr.core.families.record import Family
from jaxcr.core.quantities import catalogue
from jaxcr.core.quantities.making import At
from jaxcr.fitting.attribution import cause_shares
from jaxcr.fitting.binding import used_rows
from jaxcr.fitting.estimands import typical
from jaxcr.fitting.result import Fit
from jaxcr.formulas.groups import MOST_GROUPS, groups_of, matching
from jaxcr.intervals.interval import Source
from jaxcr.report import style
from jaxcr.report.bands import Drawer
from jaxcr.report.curves import POINTS, Series, chance_of_failing, draw_curve, finish_curves, series_of
from jaxcr.runtime.eager import eager

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FINITE_ON_PAPER = (1e-300, 1 - 1e-16)  # the range of chances that map to finite heights; wider than any plot
_PERCENTS = np.array([1e-4, 0.001, 0.01, 0.1, 0.3, 1, 3, 10, 25, 50, 75, 90, 99, 99.9])


def _normal_score(surviving: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    return -ndtri(surviving)


Scale = Callable[[np.ndarray], np.ndarray]  # from the chance of surviving to a height on the paper
_SCALES: dict[str, Scale] = {
    "weibull": lambda surviving: np.log(-np.log(surviving)),
    "lognormal": _normal_score,
    "loglogistic": lambda surviving: np.log1p(-surviving) - np.log(surviving),
}


def printed_paper(family: Family) -> str | None:
    """The standard probability paper on which this family is always a straight line, if there is one."""
    if family in (built_in.exponential, built_in.weibull_rate):
        return "weibull"
    return family.name if family.declaration is None and family.name in _SCALES else None


class _Line(NamedTuple):
    label: str
    at: dict[str, Setting]
    rows: np.ndarray  # true for the rows whose failures are plotted with this line


class _Points(NamedTuple):
    times: np.ndarray
    surviving: np.ndarray
    name: str = ""


@eager
def probability(
    fit: Source,
    ax: "Axes | None" = None,
    *,
    paper: str = "weibull",
    at: At = None,
    level: float = 0.95,
    method: str | None = None,
    by: str | Sequence[str] | None = None,
    cause: Label | None = None,
    until: float | None = None,
) -> "Axes":
    """Each cause acting alone, on paper where a family is a straight line.

    Points are the middles of the Kaplan-Meier or Turnbull steps. With covariates that act on time, each unit's
    time is first rescaled to `at`. If units enter late, the points start from the fitted chance of having failed
    before enough were at risk.

    fit, ax, level, method: as in `hazard`.
    paper: "weibull", "lognormal" or "loglogistic"; or "own", for that of the first cause's fitted family.
    at: the covariates' values, for one unit.
    by: a covariate or several, such as the stress of an accelerated test. Each level then has its own points and
        line. If `at` sets another level, such as the use condition, that gets a line too.
    cause: draw only this one.
    until: extend the lines to this time.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.plot.probability(fit).get_xscale()
    'log'
    """
    if paper not in (*_SCALES, "own"):
        raise DataError(f"paper must be 'weibull', 'lognormal', 'loglogistic' or 'own', not {paper!r}")
    drawer = Drawer.of(fit, method, level)._replace(bars=False)
    fitted, span = drawer.fit, coverage(drawer.fit.data)
    causes, units = causes_shown(fitted, cause), series_of(fitted, at, None, span, with_steps=False)
    if len(units) > 1:
        raise DataError("a probability plot is for one unit: give at= a dict")
    lines = _lines(fitted, units[0].at, [by] if isinstance(by, str) else by)
    ax = style.axes(ax)
    marks = {(k, g): _plotting_points(drawer, k, line) for g, line in enumerate(lines) for k in causes}
    times = np.concatenate([each.times for each in marks.values()])
    surviving = np.concatenate([each.surviving for each in marks.values()])
    if len(times):
        first, last = times.min(), times.max()
    else:
        first, last = span.first or span.last / 100, span.last
    grid = np.geomspace(first / 1.3, 1.3 * max(last, until or 0, span.last if by else 0), POINTS)
    if paper == "own":
        paper, scale = _own_paper(drawer, causes[0], lines[0].at, grid)
    else:
        scale = _SCALES[paper]
    curves = []
    for index, ((k, g), points) in enumerate(marks.items()):
        name = fitted.model.causes[k]
        curves.append(drawer.curve(catalogue.survival(grid, name, at=lines[g].at)))
        whose = f"cause {name}" if len(causes) > 1 or not by else ""
        label = ", ".join(filter(None, [whose, lines[g].label]))
        series = index if by else k
        draw_curve(ax, curves[-1].within(*_FINITE_ON_PAPER), index, style.series(series), label, scale)
        ax.plot(points.times, scale(points.surviving), **style.points(series))
    shown = scale(surviving if len(surviving) else np.clip([curve.estimate for curve in curves], 0.001, 0.9999))
    if until:
        shown = np.append(shown, scale(np.clip(curves[-1].estimate[-1:], 0.01, 0.9999)))
    margin = 0.15 * np.ptp(scale(np.array([0.95, 0.05])))
    ax.set_yticks(scale(1 - _PERCENTS / 100), [f"{each:g}" for each in _PERCENTS])
    ax.set(xscale="log", xlim=(grid[0], grid[-1]), ylim=(shown.min() - margin, shown.max() + margin))
    style.log_ticks(ax.xaxis, grid[-1] / grid[0])
    if fitted.model.covariates and len(times):
        span = Coverage(0.0, first, max(last, span.last if by else 0))
    estimators = sorted({each.name for each in marks.values() if len(each.times)})
    note = f"points: {' or '.join(estimators)}" if estimators else ""
    y_label = f"per cent failed ({paper} paper)"
    return finish_curves(ax, y_label, drawer.title(), [] if by else units, span, note)


def causes_shown(fit: Fit, cause: Label | None) -> list[int]:
    causes = fit.model.causes
    if cause is not None and cause_label(cause) not in causes:
        raise DataError(f"no cause {cause!r}; the causes are {', '.join(causes)}")
    return list(range(len(causes))) if cause is None else [causes.index(cause_label(cause))]


def _lines(fit: Fit, at: dict[str, Setting], by: Sequence[str] | None) -> list[_Line]:
    """One line for each group of `by`, and one more if `at` sets a level that was not tested."""
    whole = take(fit.data, fit.data.weight != 0)
    if not by:
        return [_Line("", at, np.ones(len(whole.lower), bool))]
    groups = groups_of(whole, by)
    if len(groups.values) > MOST_GROUPS:
        raise DataError(f"by= may make at most {MOST_GROUPS} groups, but this makes {len(groups.values):,}")
    names = [matching(name, fit._encoding.variables) or name for name in groups.by]
    usual, lines = typical(fit, at), []
    for number, values in enumerate(groups.values):
        own = dict(zip(names, values, strict=True))
        setting = {name: own.get(name, value) for name, value in usual.items()}
        lines.append(_Line(setting_in_words(fit, own), setting, groups.of_row == number))
    if set(names) & set(at) and all(line.at != usual for line in lines):
        label = setting_in_words(fit, {name: usual[name] for name in names if name in usual})
        lines.append(_Line(f"{label}, not tested", usual, np.zeros(len(whole.lower), bool)))
    return lines


def _own_paper(drawer: Drawer, cause: int, at: dict[str, Setting], grid: np.ndarray) -> tuple[str, Scale]:
    """The name and scale of a cause's own paper. If there is no standard one, height is the log fitted quantile."""
    part = drawer.fit.model.parts[cause]
    printed = printed_paper(part.family)
    if printed is not None:
        return printed, _SCALES[printed]
    times = np.geomspace(grid[0] / 1e4, grid[-1] * 1e4, 600)
    heights = _SCALES["weibull"](drawer.estimates(catalogue.survival(times, part.label, at=at)))
    known = np.isfinite(heights)
    if known.sum() < 2:
        raise DataError(f"cause {part.label} has no fitted curve from which to make its own paper: use paper='weibull'")
    logs = np.log(times[known])
    return part.family.name, lambda surviving: np.interp(_SCALES["weibull"](surviving), heights[known], logs)


def log_rescaling(fit: Fit, cause: int, rows: Data, at: dict[str, Setting]) -> np.ndarray | None:
    """For each row, the log of the factor that converts its time to the equivalent time at `at`, for this cause.

    None if the covariates do not simply rescale time.
    """
    model, here = fit.model, fit._encoding.columns(at)
    if rows.history is not None or change_with_time(here):
        return None
    part, values = model.parts[cause], fit.params | model.fixed
    moved = {name for name in model.covariates if not np.allclose(rows.covariates[name], here[name], 1e-12, 0)}
    on_parameters = {name for terms in part.ancillary.values() for name in terms}
    if moved & on_parameters or (model.effect != "time" and moved & set(part.coefficients)):
        return None
    shift = np.zeros(len(rows.lower))
    for name in sorted(moved & set(part.coefficients)):
        shift += values[part.coefficients[name]] * (here[name] - rows.covariates[name])
    return shift if np.isfinite(shift).all() else None


def _plotting_points(drawer: Drawer, cause: int, line: _Line) -> _Points:
    """The nonparametric survival from this cause alone, with each time rescaled to the line's covariates."""
    fit = drawer.fit
    every = used_rows(fit.model, fit.data)
    rows = take(every, line.rows)
    none = _Points(np.zeros(0), np.zeros(0))
    if fit.model.copula or not np.any(rows.upper < np.inf):
        return none
    shift = log_rescaling(fit, cause, rows, line.at)
    if shift is None:
        return none
    moved = on_another_clock(rows, lambda times: times * np.exp(shift)[:, None])
    given, shares = coverage(moved).given, cause_shares(fit, every)[line.rows]
    steps = observed(moved, shares, given, chance_of_failing(fit, Series("", line.at, None, np.inf), given))
    surviving = steps.alone(cause)
    if given:
        start = catalogue.survival(np.array([given]), fit.model.causes[cause], at=line.at)
        surviving = surviving * drawer.curve(start).estimate
    if np.any((rows.lower < rows.upper) & (rows.upper < np.inf)):
        heights = surviving[1:]  # the end of each step, since all of a window's failures have happened by its end
    else:
        heights = (surviving[1:] + surviving[:-1]) / 2
    jumps = np.diff(steps.incidence, axis=0, prepend=0.0)
    shown = (jumps[:, cause] > 0.1 * jumps.sum(axis=1)) & (steps.times > 0) & (heights > 1e-4) & (heights < 1)
    thinned = slice(None, None, max(shown.sum() // 500, 1))
    return _Points(steps.times[shown][thinned], heights[shown][thinned], steps.name("Kaplan-Meier"))
