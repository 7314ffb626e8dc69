"""How many of the units still running will fail, and of what."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxcr.core.data import Columns, Data, columns_of, place, take
from jaxcr.core.errors import DataError
from jaxcr.core.numerics.arrays import pick
from jaxcr.fitting.binding import used_rows
from jaxcr.fitting.levels import check_level, tails
from jaxcr.fitting.result import Fit
from jaxcr.intervals.interval import Source, fit_of
from jaxcr.prediction import draws
from jaxcr.prediction.chances import Asked, Points, chances
from jaxcr.prediction.predict import ANY
from jaxcr.prediction.units import NewUnits
from jaxcr.runtime.eager import eager, warn
from jaxcr.runtime.progress import doing

if TYPE_CHECKING:
    import pandas as pd

_REPRESENTATIVES = 200  # units at which every draw is evaluated; they only carry changes from the estimate


class _Fleet(NamedTuple):
    columns: Columns
    age: np.ndarray
    delay: np.ndarray  # until it goes into service
    units: np.ndarray

    def asked(self, horizons: np.ndarray) -> Asked:
        return Asked(self.columns, self.age, self.age[:, None] + np.maximum(horizons - self.delay[:, None], 0))


@eager
def forecast(
    source: Source,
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

    fit, lengths = fit_of(source, "forecast"), np.unique(np.asarray(horizons, float))
    check_level(level)
    if not len(lengths) or not np.all((lengths > 0) & (lengths < np.inf)):
        raise DataError(f"horizons must be some positive, finite lengths of time, not {horizons!r}")
    fleet = _survivors(fit) if units is None else _others(fit, units)
    if fit.data.cluster is not None:
        warn("the limits allow for clusters in the fit, but take the further failures to be independent")
    with doing("forecasting"):
        [each] = _by_cause(chances(fit, Points.estimate(fit), fleet.asked(lengths)).value)
        expected = moments = _moments(fleet.units, each[None])
        if not plug_in:
            points = draws.from_a_fit(fit, seed) if source is fit else Points.drawn(source)
            moments = _at_draws(fit, points, fleet, lengths, each, expected)
        lower, upper = (_quantile(moments, chance, fleet.units.sum()) for chance in tails(level))
    causes = [*fit.model.causes, ANY]
    figures = {"expected": expected.mean[0], "lower": lower, "upper": upper}
    table = {"horizon": lengths.repeat(len(causes)), "cause": causes * len(lengths)}
    return pd.DataFrame(table | {name: values.T.ravel() for name, values in figures.items()})


def _survivors(fit: Fit) -> _Fleet:
    """A unit with a history goes on with its last values, or with its scheme's."""
    rows = used_rows(fit.model, fit.data)
    running = (rows.upper == np.inf) & (rows.lower < np.inf)
    if not running.any():
        raise DataError("no unit in the data is still running: say which to forecast with units= (--units)")
    if (known := running & ~rows.candidates.all(axis=1)).any():
        raise DataError(f"{place(rows, known.argmax())} has an eventual cause, so it is no longer running: give units=")
    rows = take(rows, running)
    return _Fleet(columns_of(rows), rows.lower, np.zeros(len(rows.lower)), rows.counts)


def _others(fit: Fit, units: Any) -> _Fleet:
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
    return _Fleet(new.columns(fit), age, delay, count)


def _by_cause(value: np.ndarray) -> np.ndarray:
    """With the chance of any failure in the last place."""
    return np.concatenate([value[..., :-1, :], -np.expm1(-value[..., -1:, :])], axis=-2)


class _Moments(NamedTuple):
    """Sums over the units, as draws by causes by horizons: of their chances, and of the squares of those."""

    mean: np.ndarray
    squares: np.ndarray


def _moments(count: np.ndarray, chance: np.ndarray) -> _Moments:
    return _Moments(np.einsum("u,dukh->dkh", count, chance), np.einsum("u,dukh,dukh->dkh", count, chance, chance))


def _at_draws(
    fit: Fit, points: Points, fleet: _Fleet, horizons: np.ndarray, each: np.ndarray, whole: _Moments
) -> _Moments:
    """From a few units, scaled so that at the estimate they give what all of them do."""
    size = (each / np.maximum(whole.mean, 1e-300)).mean(axis=(1, 2))
    chosen, weight = draws.representatives(fleet.units, size, _REPRESENTATIVES)
    found = _moments(weight, _by_cause(chances(fit, points, pick(fleet, chosen).asked(horizons)).value))
    there = _moments(weight, each[None, chosen])
    return _Moments(
        *(part * np.where(few > 0, exact / few, 1.0) for part, few, exact in zip(found, there, whole, strict=True))
    )


def _quantile(moments: _Moments, chance: float, units: float) -> np.ndarray:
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
