"""Residual plots, which check a model that has covariates."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from jaxcr.checks.observed import coverage, observed, on_another_clock
from jaxcr.core.data.record import take
from jaxcr.core.likelihood.sandwich import independent_sums
from jaxcr.engine import row_wise
from jaxcr.fitting.binding import used_rows
from jaxcr.fitting.result import Fit
from jaxcr.formulas.groups import groups_of
from jaxcr.intervals.interval import Source
from jaxcr.report import style
from jaxcr.report.bands import Drawer
from jaxcr.runtime.eager import eager

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 10


@eager
def residuals(fit: Source, ax: "Axes | None" = None, *, against: str | None = None) -> "Axes":
    """Cox-Snell residuals, whose cumulative hazard follows the diagonal if the model is right.

    fit: a fit, or a bootstrap or a posterior of one.
    ax: matplotlib axes to draw on; by default new ones.
    against: a covariate, in the model or not. The plot then shows each cause's mean martingale residual (observed minus
        expected failures) at each level or decile of that covariate, with two standard errors either side.

    >>> import jaxcr as cr
    >>> cr.plot.residuals(cr.fit(cr.datasets.appliance(), "exponential")).get_xlabel()
    'Cox-Snell residual'
    """
    fitted, ax = Drawer.of(fit, None, 0.95).fit, style.axes(ax)
    return _cox_snell(fitted, ax) if against is None else _martingale(fitted, ax, against)


def _cox_snell(fit: Fit, ax: "Axes") -> "Axes":
    rows = used_rows(fit.model, fit.data)
    rows = on_another_clock(rows, functools.partial(row_wise.levels, fit.model, fit._fitted, rows))
    given = coverage(rows).given
    steps = observed(rows, np.ones((len(rows.lower), 1)), given, lambda level: -np.expm1(given - level))
    surviving = steps.alone(0)
    shown = surviving > 1e-9
    end = max(steps.times.max(initial=0), given + 1e-3)
    heights = given - np.log(surviving[shown])
    ax.step(np.append(given, steps.times)[shown], heights, where="post", label="observed", **style.series(0))
    ax.plot([given, end], [given, end], label="if the model is right", **style.series(1))
    return style.finish(ax, "Cox-Snell residual", "its cumulative hazard", "Residuals, all causes together")


def _martingale(fit: Fit, ax: "Axes", name: str) -> "Axes":
    rows, whole = used_rows(fit.model, fit.data), take(fit.data, fit.data.weight != 0)
    groups = groups_of(whole, [name])
    values, text = whole.covariates[groups.by[0]], groups.by[0] in whole.levels
    bins = groups.of_row
    if not text and len(groups.values) > _BINS:
        edges = np.quantile(values, np.arange(1, _BINS) / _BINS, weights=rows.weight, method="inverted_cdf")
        bins = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
    sizes = np.bincount(bins, rows.weight)
    places = np.arange(len(sizes)) if text else np.bincount(bins, rows.weight * values) / sizes
    found = row_wise.martingale_residuals(fit.model, fit._fitted, rows)
    for k, cause in enumerate(fit.model.causes):
        means = np.bincount(bins, rows.weight * found[:, k]) / sizes
        by_bin = np.eye(len(sizes))[bins] * found[:, [k]]
        errors = np.linalg.norm(independent_sums(rows, by_bin), axis=0) / sizes
        apart = 0.012 * np.ptp(places) * (k - (found.shape[1] - 1) / 2)
        ax.errorbar(
            places + apart, means, 2 * errors, elinewidth=1, label=style.plain(f"cause {cause}"), **style.points(k)
        )
    if text:
        ax.set_xticks(places, [style.plain(level) for (level,) in groups.values])
    ax.axhline(0, color="black", linewidth=1)
    title = "Mean martingale residuals, ± 2 standard errors"
    return style.finish(ax, name, "observed - expected failures, per unit", title)
