"""Fitted curves with pointwise Wald bands, over what the data say without a model."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxcr.checks.nonparametric import Steps, steps
from jaxcr.core import quantities
from jaxcr.core.data import Data
from jaxcr.core.errors import DataError
from jaxcr.core.quantities import At, Quantity
from jaxcr.fitting.attribution import cause_shares
from jaxcr.fitting.binding import used_rows
from jaxcr.fitting.result import Fit
from jaxcr.intervals.interval import intervals
from jaxcr.report import style
from jaxcr.runtime.eager import eager

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 120


def _span(rows: Data) -> tuple[float, float]:
    times = np.concatenate([rows.lower, rows.upper])
    times = times[(times > 0) & (times < np.inf)]
    return times.min(), times.max()


def _grid(fit: Fit, until: float | None) -> np.ndarray:
    return (until or _span(fit.data)[1]) * np.linspace(0.02, 1, _POINTS) ** 1.5


def _band(
    ax: "Axes",
    fit: Fit,
    targets: list[Quantity],
    look: tuple[int, str, float],
    scale: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray:
    index, label, level = look
    times = [target.argument for target in targets]
    estimate, lower, upper = scale(np.array([row[1:] for row in intervals(fit, targets, level=level)]).T)
    ax.fill_between(times, lower, upper, color=style.series(index)["color"], alpha=0.13, linewidth=0)
    ax.plot(times, estimate, label=style.plain(label), linewidth=2, **style.series(index))
    return estimate


def _steps(fit: Fit, stretch: np.ndarray | float = 1.0) -> Steps | None:
    """Failures of uncertain cause are split by their fitted chances. None if windows overlap."""
    rows = used_rows(fit.model, fit.data)
    shares = cause_shares(fit, rows)
    times = {name: getattr(rows, name) * stretch for name in ("lower", "upper", "entry")}
    try:
        return steps(dataclasses.replace(rows, **times), shares)
    except DataError:
        return None


def _draw_steps(ax: "Axes", fit: Fit, counted: Steps, values: np.ndarray, start: float, index: int) -> None:
    times = [0, *counted.times, _span(fit.data)[1]]
    ax.step(times, [start, *values, values[-1]], where="post", linewidth=1, **style.series(index))


def _title(fit: Fit, level: float, at: At, reference: str = "") -> str:
    where = "\nat " + ", ".join(f"{name} = {value}" for name, value in at.items()) if at else ""
    return f"Fitted, with {100 * level:g}% pointwise bands{reference and '; ' + reference}{where}"


@eager
def incidence(
    fit: Fit, ax: "Axes | None" = None, *, at: At = None, level: float = 0.95, until: float | None = None
) -> "Axes":
    """Each cause's cumulative incidence, over the Aalen-Johansen steps if there are no covariates.

    ax: matplotlib axes to draw on; by default new ones.
    at: the covariates' values, if the model has any.
    level: of the bands.
    until: the last time shown; by default the last in the data.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.plot.incidence(fit).get_ylabel()
    'cumulative incidence'
    """
    ax, counted = style.axes(ax), None if fit.model.covariates else _steps(fit)
    for k, cause in enumerate(fit.model.causes):
        _band(ax, fit, quantities.incidence(cause, _grid(fit, until), at=at), (k, f"cause {cause}", level))
        if counted is not None:
            _draw_steps(ax, fit, counted, counted.incidence()[0][:, k], 0.0, k)
    ax.set(xlim=(0, _grid(fit, until)[-1]), ylim=(0, min(ax.get_ylim()[1], 1.02)))
    title = _title(fit, level, at, "steps: Aalen-Johansen" * (counted is not None))
    return style.finish(ax, "time", "cumulative incidence", title)


@eager
def survival(
    fit: Fit, ax: "Axes | None" = None, *, at: At = None, level: float = 0.95, until: float | None = None
) -> "Axes":
    """Survival from all causes, over the Kaplan-Meier steps if there are no covariates.

    ax: matplotlib axes to draw on; by default new ones.
    at: the covariates' values, if the model has any.
    level: of the bands.
    until: the last time shown; by default the last in the data.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.plot.survival(fit).get_ylabel()
    'survival'
    """
    ax, counted = style.axes(ax), None if fit.model.covariates else _steps(fit)
    _band(ax, fit, quantities.survival(_grid(fit, until), at=at), (0, "all causes", level))
    if counted is not None:
        _draw_steps(ax, fit, counted, 1 - counted.incidence()[0].sum(axis=1), 1.0, 0)
    ax.set(xlim=(0, _grid(fit, until)[-1]), ylim=(max(ax.get_ylim()[0], 0), min(ax.get_ylim()[1], 1.02)))
    return style.finish(ax, "time", "survival", _title(fit, level, at, "steps: Kaplan-Meier" * (counted is not None)))


@eager
def hazard(
    fit: Fit, ax: "Axes | None" = None, *, at: At = None, level: float = 0.95, until: float | None = None
) -> "Axes":
    """Each cause's hazard.

    ax: matplotlib axes to draw on; by default new ones.
    at: the covariates' values, if the model has any.
    level: of the bands.
    until: the last time shown; by default the last in the data.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.plot.hazard(fit).get_ylabel()
    'hazard'
    """
    ax, times = style.axes(ax), _grid(fit, until)
    curves = [
        _band(ax, fit, quantities.hazard(times, cause, at=at), (k, f"cause {cause}", level))
        for k, cause in enumerate(fit.model.causes)
    ]
    # A falling hazard is unbounded at 0, and must not flatten the rest.
    ax.set(xlim=(0, times[-1]), ylim=(0, min(ax.get_ylim()[1], 2 * np.max(np.array(curves)[:, 8:]))))
    return style.finish(ax, "time", "hazard", _title(fit, level, at))


@eager
def probability(
    fit: Fit, ax: "Axes | None" = None, *, paper: str = "weibull", at: At = None, level: float = 0.95
) -> "Axes":
    """Each cause acting alone, on "weibull" or "lognormal" paper, where that family is a straight line.

    Points are the middles of the Kaplan-Meier steps. With covariates that act on time, each unit's time
    is first carried to `at`.

    ax: matplotlib axes to draw on; by default new ones.
    at: the covariates' values, if the model has any.
    level: of the bands.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.plot.probability(fit).get_xscale()
    'log'
    """
    from scipy.special import ndtri

    papers = {"weibull": lambda alive: np.log(-np.log(alive)), "lognormal": lambda alive: -ndtri(alive)}
    if paper not in papers:
        raise DataError(f"paper must be 'weibull' or 'lognormal', not {paper!r}")
    ax, scale = style.axes(ax), papers[paper]
    marks = [_plotting_points(fit, k, at) for k in range(len(fit.model.causes))]
    times, alive = (np.concatenate(each) for each in zip(*marks, strict=True))
    first, last = (times.min(), times.max()) if len(times) else _span(fit.data)
    curves = []
    for k, cause in enumerate(fit.model.causes):
        targets = quantities.survival(np.geomspace(first / 1.3, last * 1.3, _POINTS), cause, at=at)
        curves.append(_band(ax, fit, targets, (k, f"cause {cause}", level), scale))
        ax.plot(marks[k][0], scale(marks[k][1]), **style.points(k))
    shown = scale(alive) if len(alive) else np.clip(curves, *scale(np.array([0.9999, 0.001])))
    percents = np.array([1e-4, 0.001, 0.01, 0.1, 0.3, 1, 3, 10, 25, 50, 75, 90, 99, 99.9])
    ax.set_yticks(scale(1 - percents / 100), [f"{each:g}" for each in percents])
    ax.set(xscale="log", ylim=(shown.min() - 0.6, shown.max() + 0.6))
    _plain_log_ticks(ax, last / first)
    title = _title(fit, level, at, "points: Kaplan-Meier" * bool(len(times)))
    return style.finish(ax, "time", f"per cent failed ({paper} paper)", title)


def _plain_log_ticks(ax: "Axes", ratio: float) -> None:
    from matplotlib import ticker

    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(6) if ratio < 4 else ticker.LogLocator(subs=(1, 2, 5) if ratio < 200 else (1,))
    )
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def _plotting_points(fit: Fit, cause: int, at: At) -> tuple[np.ndarray, np.ndarray]:
    model, rows, here = fit.model, used_rows(fit.model, fit.data), fit._encoding.columns(at or {})
    values, terms = fit.params | model.fixed, model.parts[cause].coefficients
    shift = sum(values[slot] * (here[name] - rows.covariates[name]) for name, slot in terms.items())
    counted = None if terms and model.effect != "time" else _steps(fit, np.exp(shift))
    if counted is None:
        return np.zeros(0), np.zeros(0)
    own = counted.failures[:, cause]
    alive = np.cumprod(np.append(1.0, 1 - own / counted.at_risk))
    middles = (alive[1:] + alive[:-1]) / 2
    shown = (own >= 0.5) & (counted.times > 0) & (middles > 0)
    every = max(shown.sum() // 500, 1)
    return counted.times[shown][::every], middles[shown][::every]
