"""Plots of uncertainty: profiles, replicates, coverage, sensitivity and forecasts."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.engine.targets import Measurer
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.confidence import normal_reach
from jaxcr.fitting.estimands import Estimand, Targets, targets_of
from jaxcr.fitting.result import Fit, require_a_likelihood
from jaxcr.intervals.interval import Source, intervals
from jaxcr.report import style
from jaxcr.report.bands import Drawer
from jaxcr.resampling.bootstrap import Bootstrap
from jaxcr.runtime.eager import eager
from jaxcr.studies.study import Study

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def _single_target(fit: Fit, target: Targets) -> Estimand:
    estimands = targets_of(fit, fit.model.names[:1] if target is None else target)
    if len(estimands) != 1:
        raise DataError("this plot shows one target at a time")
    return estimands[0]


@eager
def profile(fit: Source, target: Targets = None, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
    """The profile log-likelihood of a target, by default the first parameter, beside Wald's parabola.

    fit: a fit, or a bootstrap or a posterior of one.
    ax: matplotlib axes to draw on; by default new ones.
    level: marked by a line, which crosses the curve at the profile limits.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.plot.profile(fit, "2.rate").get_xlabel()
    '2.rate'
    """
    fit = Drawer.of(fit, None, level).fit
    require_a_likelihood(fit.data, "a profile")
    ax = style.axes(ax)
    estimand = _single_target(fit, target)
    fits = Fits.of(fit)
    reach = normal_reach(level)
    measurer = Measurer(fit.model, order=2)
    [((estimate,), (error,))] = fits.estimates(measurer, [estimand.target])
    ends = fits.limits(measurer, estimand.target, np.array([[1.25 * reach, -1.25 * reach]])).value[0]
    widths = np.where(np.isnan(ends), [-1.5, 1.5], (ends - estimate) / (error * reach))  # in Wald half-widths
    ends = estimate + error * reach * np.clip(widths, -3, 3)
    below, above = (np.linspace(estimate, end, 30) for end in ends)
    values = np.concatenate([below[::-1], above])
    curve, top = fits.profile(measurer, estimand.target), fit._solved.solution.x
    heights = np.concatenate([curve.along(below, top)[::-1], curve.along(above, top)])
    natural = estimand.link.natural(values, np)
    ax.plot(natural, heights - fit.loglik, label="profile", linewidth=2, **style.series(0))
    ax.plot(natural, -0.5 * ((values - estimate) / error) ** 2, label="Wald", **style.series(1))
    ax.axhline(-(reach**2) / 2, color="0.3", linestyle=":", label=f"{100 * level:g}% limit")
    ax.set_ylim(-0.8 * reach**2, 0.1 * reach**2)
    if natural.min() > 0 and natural.max() > 50 * natural.min():
        ax.set_xscale("log")
    return style.finish(ax, estimand.label, "log-likelihood minus its maximum", "Profile likelihood")


@eager
def bootstrap(boot: Bootstrap, target: Targets = None, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
    """The replicates of a target, with its estimate and percentile limits. The title counts any not shown.

    boot, target, level: as the source, one target and the level of `interval`. The default is the first parameter.
    ax: matplotlib axes to draw on; by default new ones.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.plot.bootstrap(cr.bootstrap(fit, 199), "2.rate").get_xlabel()
    '2.rate'
    """
    ax, estimand = style.axes(ax), _single_target(boot.fit, target)
    measurer = Measurer(boot.fit.model, points=max(len(boot.status), 2000))
    values = estimand.link.natural(boot._replicates.estimates(measurer, estimand.target)[0][0], np)
    [row] = intervals(boot, estimand.label if target is None else target, level=level)
    low, high = np.quantile(values[np.isfinite(values)], [0.002, 0.998])
    shown = values[(values >= low - 0.2 * (high - low)) & (values <= high + 0.2 * (high - low))]
    wide = shown.min() > 0 and shown.max() > 50 * shown.min()
    bins = (np.geomspace if wide else np.linspace)(shown.min(), shown.max(), 41)
    ax.hist(shown, bins=bins.tolist(), color="#9ecae1", edgecolor="white", linewidth=0.5, label="replicates")
    ax.set_xscale("log" if wide else "linear")
    ax.axvline(row.estimate, color="black", label="estimate")
    finite_limits = [end for end in (row.lower, row.upper) if np.isfinite(end)]
    for i, end in enumerate(finite_limits):
        ax.axvline(end, label=None if i else f"{100 * level:g}% percentile limits", **style.series(1))
    title = f"{len(values):,} {boot.kind} replicates"
    if len(shown) < len(values):
        title += f"; {len(values) - len(shown):,} not shown (extreme, infinite or without an estimate)"
    return style.finish(ax, estimand.label, "replicates", title)


def coverage(study: Study, ax: "Axes | None" = None) -> "Axes":
    """Each method's coverage, with two Monte Carlo errors either side, against the nominal level.

    study: as made by `cr.study`.
    ax: matplotlib axes to draw on; by default new ones.

    >>> import jaxcr as cr
    >>> study = cr.study("exponential", {"a.rate": 2.0}, cr.schemes.Complete(20), replicates=200)
    >>> cr.plot.coverage(study).get_xlabel()
    'coverage'
    """
    ax, table = style.axes(ax), study.table
    cells = list(dict.fromkeys(zip(table["design"], table["target"], strict=True)))
    methods = list(dict.fromkeys(table["method"]))
    for m, method in enumerate(methods):
        rows = table[table["method"] == method]
        places = np.arange(len(cells)) + 0.6 * ((m + 0.5) / len(methods) - 0.5)
        ax.errorbar(
            rows["coverage"],
            places,
            xerr=2 * rows["coverage_se"],
            label=method,
            elinewidth=1,
            **style.points(m),
        )
    ax.axvline(study.level, color="black", linewidth=1, label="nominal")
    ax.set_yticks(range(len(cells)), [style.plain(f"{design}: {target}") for design, target in cells])
    ax.set_ylim(len(cells) - 0.5, -0.5)
    style.finish(ax, "coverage", "", f"Coverage in {study.replicates:,} samples")
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def sensitivity(table: "pd.DataFrame", ax: "Axes | None" = None) -> "Axes":
    """Each target of `cr.sensitivity`, with its limits, against the assumption that is varied.

    table: as made by `cr.sensitivity`.
    ax: matplotlib axes to draw on; by default new ones.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.plot.sensitivity(cr.sensitivity(fit, cr.mean_life("1"), tau=[0, 0.5])).get_xlabel()
    "Kendall's tau, in the Clayton copula"
    """
    if next(iter(getattr(table, "columns", ())), None) not in ("tau", "odds"):
        raise DataError("this plot needs the result of cr.sensitivity")
    ax, name = style.axes(ax), table.columns[0]
    for index, (target, rows) in enumerate(table.sort_values(name).groupby("target", sort=False)):
        colour = style.series(index)["color"]
        ax.fill_between(rows[name], rows["lower"], rows["upper"], color=colour, alpha=0.13, linewidth=0)
        ax.plot(rows[name], rows["estimate"], label=style.plain(target), **style.points(index) | style.series(index))
    ax.axvline(1 if name == "odds" else 0, color="0.3", linewidth=1, linestyle=":", label="the usual assumption")
    if name == "odds":
        ax.set_xscale("log")
        values = table[name].unique()
        ax.set_xticks(values, [f"{value:g}" for value in values])
        ax.set_xticks([], minor=True)
    if table["lower"].min() > 0 and table["upper"].max() > 30 * table["lower"].min():
        ax.set_yscale("log")
    return style.finish(ax, table.attrs.get("assumption", name), "estimate", "Refitted at each value, with its limits")


def forecast(table: "pd.DataFrame", ax: "Axes | None" = None) -> "Axes":
    """The expected further failures of `cr.forecast`, by cause and in all, with their prediction limits.

    table: as made by `cr.forecast`.
    ax: matplotlib axes to draw on; by default new ones.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.hoel_hybrid(), "exponential")
    >>> cr.plot.forecast(cr.forecast(fit, [100, 200])).get_ylabel()
    'further failures'
    """
    if "horizon" not in getattr(table, "columns", ()):
        raise DataError("this plot needs the result of cr.forecast")
    ax, series = style.axes(ax), list(table.groupby("cause", sort=False))
    if table.attrs.get("per_period"):
        origin, y_label = [], "failures in each period"
    else:
        origin, y_label = [0], "further failures"
    drawn = series[-1:] if len(series) == 2 else series  # the last is the total, which a single cause would repeat
    for index, (cause, rows) in enumerate(drawn):
        look = style.series(index)
        label = "any cause" if cause == series[-1][0] else f"cause {cause}"
        apart = rows["horizon"] + 0.008 * table["horizon"].max() * (index - (len(series) - 1) / 2)
        ax.vlines(apart, rows["lower"], rows["upper"], color=look["color"], linewidth=2, alpha=0.5)
        ax.plot(
            [*origin, *rows["horizon"]],
            [*origin, *rows["expected"]],
            label=style.plain(label),
            markevery=slice(len(origin), None),
            **style.points(index) | look,
        )
    ax.set(xlim=(0, None), ylim=(0, None))
    legend: Literal["best", "upper left"] = "upper left" if origin else "best"
    return style.finish(ax, "time from now", y_label, "Expected, with prediction limits", legend)
