"""How many of the units still running will fail, and of what."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxcr.core.data.record import Data, columns_of, place, take
from jaxcr.core.errors import DataError
from jaxcr.core.numerics.arrays import pick
from jaxcr.core.quantities.expressions import ANY
from jaxcr.core.quantities.making import Causes
from jaxcr.fitting.binding import used_rows
from jaxcr.fitting.confidence import check_level, tails
from jaxcr.fitting.each import EachFit
from jaxcr.fitting.result import Fit
from jaxcr.intervals.interval import Source, fit_of
from jaxcr.prediction import draws
from jaxcr.prediction.chances import Points, warn_of_lost
from jaxcr.prediction.counting import Cost, Counting
from jaxcr.prediction.each import forecasts_of_each
from jaxcr.prediction.fleet import Fleet, Moments, Outlook
from jaxcr.prediction.limits import count_limit, total_cost_limits
from jaxcr.prediction.units import NewUnits
from jaxcr.runtime.eager import eager, warn
from jaxcr.runtime.progress import doing

if TYPE_CHECKING:
    import pandas as pd

_MANY_PARAMETERS = 10  # with fewer, draws that are off centre only show a skewed likelihood
_MOST_GAP = 0.35  # the limits' bias is about twice the gap, and at this size their coverage is near 0.9


@eager
def forecast(
    source: Source | EachFit,
    horizons: ArrayLike | Sequence[float],
    *,
    units: Any = None,
    level: float = 0.95,
    plug_in: bool = False,
    seed: int = 0,
    warranty: float | None = None,
    cost: Cost = None,
    without: Causes = None,
    per_period: bool = False,
) -> "pd.DataFrame":
    """Further failures among the survivors: a table of `horizon`, `cause`, `expected`, `lower` and `upper`.

    The cause "any" has the total. `expected` is at the maximum-likelihood estimate. The prediction limits allow for
    both random variation and the uncertainty of the fit: they are quantiles of the count's distribution, averaged over
    draws of the parameters.

    source: a fit, a bootstrap or a posterior. A fit's draws come from a posterior with a vague prior.
        The result of `fit_each` gives rows for each group; any `units` then need the group's column too.
    horizons: lengths of time from now. Each unit ages by that much.
    units: the units to forecast, by default the data's right-censored ones. Give a frame or a dict with the
        covariates and, optionally, `time` (the present age; 0 by default), `count`, and `delay` (the time until a
        shipment goes into service).
    plug_in: take the estimates as known, which gives limits that are too narrow. It is here for comparison.
    seed: the random seed for the draws.
    level: the chance that the limits are meant to cover the count.
    warranty: count only the failures up to this age.
    cost: the cost of one failure, as a number, or a dict by cause. It adds the columns `cost`, `cost_lower` and
        `cost_upper`.
    without: forecast as if this cause, or these, had never acted. That rests on the causes' being independent, or on
        the model's copula.
    per_period: give each row the failures since the horizon before it, in place of the running total.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.hoel_hybrid(), "exponential")
    >>> cr.forecast(fit, [100])["expected"].round(2).tolist()  # of 23 mice
    [1.71, 1.17, 2.88]
    >>> cr.forecast(fit, [100], cost={"1": 10, "2": 100})["cost"].round().tolist()
    [17.0, 117.0, 134.0]
    """
    check_level(level)
    model = source.model if isinstance(source, EachFit) else fit_of(source, "forecast").model
    counting = Counting.of(model.causes, horizons, per_period, warranty, without, cost)
    of_one = functools.partial(_forecast, counting=counting, level=level, plug_in=plug_in, seed=seed)
    table = forecasts_of_each(source, counting, units, of_one) if isinstance(source, EachFit) else of_one(source, units)
    table.attrs["per_period"] = counting.per_period
    return table


def _forecast(source: Source, units: Any, counting: Counting, level: float, plug_in: bool, seed: int) -> "pd.DataFrame":
    import pandas as pd

    fit = fit_of(source, "forecast")
    fleet = _survivors(fit) if units is None else _others(fit, units)
    fleet = fleet.merged()
    if fit.data.cluster is not None:
        warn("the limits allow for clusters in the fit, but take the further failures to be independent")
    causes, horizons = [*fit.model.causes, ANY], counting.horizons
    figures = np.zeros((len(counting.columns), len(causes), len(horizons)))
    covered = fleet.age < counting.warranty
    if covered.any():
        with doing("forecasting"):
            outlook = Outlook.of(fit, pick(fleet, covered), counting)
            moments = outlook.expected if plug_in else _at_draws(outlook, source, level, seed)
            figures = _figures(outlook, moments, level, seed)
    else:
        warn(f"every unit has already reached the warranty's age of {counting.warranty:g}, so no failure counts")
    table = {"horizon": horizons.repeat(len(causes)), "cause": causes * len(horizons)}
    return pd.DataFrame(table | {name: each.T.ravel() for name, each in zip(counting.columns, figures, strict=True)})


def _at_draws(outlook: Outlook, source: Source, level: float, seed: int) -> Moments:
    points = draws.from_a_fit(source, seed) if isinstance(source, Fit) else Points.drawn(source)
    moments = outlook.at_draws(points)
    lost = np.isnan(moments.mean).any(axis=(1, 2))
    warn_of_lost(int(lost.sum()), len(lost), level)
    if lost.all():
        return moments
    moments = pick(moments, ~lost)
    if isinstance(source, Fit) and len(source.model.names) >= _MANY_PARAMETERS:
        _warn_of_bias(outlook, moments, len(source.model.names))
    return moments


def _warn_of_bias(outlook: Outlook, moments: Moments, parameters: int) -> None:
    """Each level's draws are slightly biased. In a total over many levels the biases add up, and the errors cancel."""
    from scipy.special import ndtr, ndtri

    total = np.s_[:, len(outlook.counting.acting), -1]
    [expected], (mean, squares) = outlook.expected.mean[total], pick(moments, total)
    spread = np.sqrt(np.maximum(mean - squares, 1.0))  # a gap of less than one failure does not matter
    gap = ndtri(np.mean(ndtr((expected - mean) / spread)))
    if abs(gap) > _MOST_GAP:
        warn(
            f"these limits may be too {'low' if gap > 0 else 'high'}: there are too few failures for each of the "
            f"{parameters} parameters. The expected total, {expected:,.0f}, is {abs(gap):.2g} standard deviations from "
            "the middle of the forecast. Merge rare levels or causes, or use a simpler model"
        )


def _figures(outlook: Outlook, moments: Moments, level: float, seed: int) -> np.ndarray:
    """The table's columns by causes by horizons. The last cause is "any"."""
    costs, acting, units = outlook.counting.costs, outlook.counting.acting, outlook.fleet.units.sum()
    of_counts = np.s_[:, : len(acting) + 1]
    limits = [count_limit(pick(moments, of_counts), chance, units) for chance in tails(level)]
    counts = np.stack([outlook.expected.mean[of_counts][0], *limits])
    if costs is None:
        return counts
    money = counts * np.append(costs, costs.max())[:, None]
    if np.count_nonzero(costs) == 1:
        money[:, -1] = money[:, costs.argmax()]
    elif np.ptp(costs[acting]) > 0:  # the total is then no multiple of one count
        money[0, -1] = money[0, :-1].sum(axis=0)
        money[1:, -1] = total_cost_limits(moments, costs, tails(level), seed)
    return np.concatenate([counts, money])


def _survivors(fit: Fit) -> Fleet:
    """The units still running. One with a history keeps its last values, or follows its scheme's steps."""
    rows = used_rows(fit.model, fit.data)
    running = (rows.upper == np.inf) & (rows.lower < np.inf)
    if not running.any():
        raise DataError("no unit in the data is still running: say which to forecast with units= (--units)")
    known = running & ~rows.candidates.all(axis=1)
    if known.any():
        raise DataError(
            f"{place(rows, known.argmax())} is censored but has an eventual cause, so it is no longer running: say "
            "which units to forecast with units= (--units)"
        )
    rows = take(rows, running)
    return Fleet(columns_of(rows), np.zeros(len(rows.lower)), rows.lower, rows.counts)


def _others(fit: Fit, units: Any) -> Fleet:
    if isinstance(units, Data):
        raise DataError("units must be a frame or a dict of columns, such as {'time': [0], 'count': [500]}")
    new = NewUnits.of(units)
    usual, covariates = {"time": 0.0, "delay": 0.0, "count": 1.0}, {name.casefold() for name in fit._encoding.variables}
    for name in sorted(covariates & usual.keys()):
        warn(
            f"`{name}` is a covariate of the model, so that column of the units is read as the covariate, and each "
            f"row's {name} for the forecast is taken to be {usual[name]:g}. To set both, rename the covariate"
        )
    names = {name.casefold() for name in new.table} - covariates
    spare = names - usual.keys()
    if spare and not {"time", "count"} <= names:  # one of them may be the age or the count, under another name
        unused = ", ".join(sorted(spare))
        warn(f"the units' column {unused} was not used; ages go in `time`, and numbers of units in `count`")
    age, delay, count = (
        new.numbers(name, 0) if name in names else np.full(len(new.labels), x) for name, x in usual.items()
    )
    new.refuse(count != np.round(count), "`count` must be a whole number")
    return Fleet(new.columns(fit), delay, age, count)
