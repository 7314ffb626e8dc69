"""How many of the units still running will fail, and of what."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxcr.core.data.record import Data, columns_of, place, take
from jaxcr.core.errors import DataError
from jaxcr.core.numerics.arrays import pick
from jaxcr.fitting.binding import used_rows
from jaxcr.fitting.confidence import check_level, tails
from jaxcr.fitting.each import EachFit
from jaxcr.fitting.result import Fit
from jaxcr.intervals.interval import Source, fit_of
from jaxcr.prediction import draws
from jaxcr.prediction.chances import Points, warn_of_lost
from jaxcr.prediction.each import forecasts_of_each
from jaxcr.prediction.fleet import Fleet, Moments, Outlook
from jaxcr.prediction.predict import ANY
from jaxcr.prediction.units import NewUnits
from jaxcr.runtime.eager import eager, warn
from jaxcr.runtime.progress import doing

if TYPE_CHECKING:
    import pandas as pd


@eager
def forecast(
    source: Source | EachFit,
    horizons: ArrayLike | Sequence[float],
    *,
    units: Any = None,
    level: float = 0.95,
    plug_in: bool = False,
    seed: int = 0,
) -> "pd.DataFrame":
    """Further failures among the survivors: a table of `horizon`, `cause`, `expected`, `lower` and `upper`.

    The cause "any" has the total. `expected` is at the maximum-likelihood estimate. The prediction limits carry both
    chance and the uncertainty of the fit: they are quantiles of the count's law, averaged over draws of the parameters.

    source: a fit, whose draws come from the posterior that is flat on the link scale; a bootstrap; or a posterior.
        The result of `fit_each` gives each group's rows, with its name. Any `units` then need that column too.
    horizons: lengths of time from now, in which each unit ages by as much.
    units: others than the data's right-censored ones: a frame or a dict with the covariates and, optionally, `time`
        (the present age; 0 by default), `count`, and `delay` (the time until a shipment goes into service).
    plug_in: take the estimates as known, which gives limits that are too narrow. It is here for comparison.
    seed: of the draws.
    level: the chance that the limits are meant to cover.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.hoel_hybrid(), "exponential")
    >>> cr.forecast(fit, [100])["expected"].round(2).tolist()  # of 23 mice
    [1.71, 1.17, 2.88]
    """
    import pandas as pd

    lengths = np.unique(np.asarray(horizons, float))
    check_level(level)
    if not len(lengths) or not np.all((lengths > 0) & (lengths < np.inf)):
        raise DataError(f"horizons must be some positive, finite lengths of time, not {horizons!r}")
    if isinstance(source, EachFit):
        of_one = functools.partial(forecast, horizons=lengths, level=level, plug_in=plug_in, seed=seed)
        return forecasts_of_each(source, lengths, units, of_one)
    fit = fit_of(source, "forecast")
    fleet = _survivors(fit) if units is None else _others(fit, units)
    fleet = fleet.merged()
    if fit.data.cluster is not None:
        warn("the limits allow for clusters in the fit, but take the further failures to be independent")
    with doing("forecasting"):
        outlook = Outlook.of(fit, fleet, lengths)
        expected = moments = outlook.expected
        if not plug_in:
            points = draws.from_a_fit(fit, seed) if source is fit else Points.drawn(source)
            moments = outlook.at_draws(points)
            lost = np.isnan(moments.mean).any(axis=(1, 2))
            warn_of_lost(int(lost.sum()), len(lost), level)
            moments = moments if lost.all() else pick(moments, ~lost)
        lower, upper = (_quantile(moments, chance, fleet.units.sum()) for chance in tails(level))
    causes = [*fit.model.causes, ANY]
    figures = {"expected": expected.mean[0], "lower": lower, "upper": upper}
    table = {"horizon": lengths.repeat(len(causes)), "cause": causes * len(lengths)}
    return pd.DataFrame(table | {name: values.T.ravel() for name, values in figures.items()})


def _survivors(fit: Fit) -> Fleet:
    """A unit with a history goes on with its last values, or with its scheme's."""
    rows = used_rows(fit.model, fit.data)
    running = (rows.upper == np.inf) & (rows.lower < np.inf)
    if not running.any():
        raise DataError("no unit in the data is still running: say which to forecast with units= (--units)")
    if (known := running & ~rows.candidates.all(axis=1)).any():
        raise DataError(f"{place(rows, known.argmax())} has an eventual cause, so it is no longer running: give units=")
    rows = take(rows, running)
    return Fleet(columns_of(rows), np.zeros(len(rows.lower)), rows.lower, rows.counts)


def _others(fit: Fit, units: Any) -> Fleet:
    if isinstance(units, Data):
        raise DataError("units must be a frame or a dict of columns, such as {'time': [0], 'count': [500]}")
    new = NewUnits.of(units)
    usual, covariates = {"time": 0.0, "delay": 0.0, "count": 1.0}, {name.casefold() for name in fit._encoding.variables}
    for name in sorted(covariates & usual.keys()):
        warn(f"`{name}` is a covariate of the model, so the units' own {name} is taken to be {usual[name]:g}")
    names = {name.casefold() for name in new.table} - covariates
    spare = names - usual.keys()
    if spare and not {"time", "count"} <= names:  # one of them may be the age or the count, under another name
        warn(f"the units' {', '.join(sorted(spare))} was not used; ages go in `time`, and numbers of units in `count`")
    age, delay, count = (
        new.numbers(name, 0) if name in names else np.full(len(new.labels), x) for name, x in usual.items()
    )
    new.refuse(count != np.round(count), "`count` must be a whole number")
    return Fleet(new.columns(fit), delay, age, count)


def _quantile(moments: Moments, chance: float, units: float) -> np.ndarray:
    """The least count whose averaged cdf reaches that chance.

    Given a draw, the count is taken as binomial with the right mean and variance. That is exact for alike units.
    """
    from scipy.special import betainc

    each = np.clip(np.where(moments.mean > 0, moments.squares / moments.mean, 0.5), 1e-12, 1.0)
    trials = moments.mean / each
    low, high = np.full(moments.mean.shape[1:], -1.0), np.full(moments.mean.shape[1:], np.ceil(units))
    while np.any(high - low > 1):
        middle = np.ceil((low + high) / 2)
        short = trials > middle + 1e-9
        above = np.where(short, betainc(middle + 1, np.where(short, trials - middle, 1.0), each), 0.0)
        reached = 1 - above.mean(axis=0) >= chance
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.where(np.isnan(moments.mean).any(axis=0), np.nan, high)
