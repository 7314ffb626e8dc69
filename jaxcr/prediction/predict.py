"""Incidences or survival, with limits, for a whole table of new units."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxcr.core.errors import DataError
from jaxcr.core.links import loglog, unit
from jaxcr.core.quantities.expressions import ANY
from jaxcr.fitting.confidence import check_level, normal_reach, tails
from jaxcr.fitting.result import Fit, lacking_causes
from jaxcr.intervals.interval import Source, fit_of
from jaxcr.prediction.chances import Asked, Points, at_the_estimate, chances, warn_of_lost
from jaxcr.prediction.units import NewUnits
from jaxcr.resampling.bootstrap import Bootstrap
from jaxcr.runtime.eager import eager, warn

if TYPE_CHECKING:
    import pandas as pd

_MOST_PAIRS = 500_000  # of draws and units that are held at once


@eager
def predict(
    source: Source,
    rows: Any,
    times: ArrayLike,
    *,
    quantity: str = "incidence",
    given: str | ArrayLike | None = None,
    level: float = 0.95,
) -> "pd.DataFrame":
    """A table of `row`, `time`, `cause`, `estimate`, `lower` and `upper`, for each of some new units.

    source: a fit, for Wald limits. A bootstrap or a posterior gives percentile or credible ones from up to 2,000
        draws, and takes that many times as long. A posterior's estimate is the mean over those draws.
    rows: the covariates, as a frame, a Series, a dict of columns or a list of dicts; None if the model has none.
        `row` is a pandas frame's index, or else the position from 0.
    times: ages, counted from 0.
    quantity: "incidence", for each cause; or "survival", whose cause is "any".
    given: the age that the units have reached: a number, one for each unit, or the name of a column. At an earlier
        time the incidence is 0 and survival is 1.
    level: the confidence level.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.hoel_hybrid(), "exponential")
    >>> cr.predict(fit, None, [365])["estimate"].round(3).tolist()
    [0.23, 0.156]
    """
    import pandas as pd

    fit, units, ages = fit_of(source, "predict"), NewUnits.of(rows), np.atleast_1d(np.asarray(times, float))
    check_level(level)
    if quantity not in ("incidence", "survival"):
        raise DataError(f"quantity must be 'incidence' or 'survival', not {quantity!r}; cr.interval takes any other")
    if ages.ndim > 1 or not len(ages) or not np.all((ages >= 0) & (ages < np.inf)):
        raise DataError(f"times must be one or more finite ages of 0 or more, not {times!r}")
    reached, (ordered, order) = _reached(units, given), np.unique(ages, return_inverse=True)
    asked = Asked(units.columns(fit), reached, np.maximum(ordered, reached[:, None]))
    causes = list(fit.model.causes) if quantity == "incidence" else [ANY]
    found = _wald(fit, asked, quantity, level) if source is fit else _drawn(source, asked, quantity, level)
    estimate, lower, upper = (each[:, :, order].swapaxes(1, 2).ravel() for each in found)
    return pd.DataFrame(
        {
            "row": units.labels.repeat(len(ages) * len(causes)),
            "time": np.tile(ages.repeat(len(causes)), len(reached)),
            "cause": pd.Index(causes).take(np.arange(len(estimate)) % len(causes)),
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
        }
    )


def _reached(units: NewUnits, given: str | ArrayLike | None) -> np.ndarray:
    if isinstance(given, str):
        return units.numbers(given, least=0)
    ages = np.asarray(0.0 if given is None else given)
    if ages.shape not in ((), units.labels.shape):
        raise DataError("given must be one age, one for each unit, or the name of a column")
    return NewUnits(units.labels, {"given": np.broadcast_to(ages, units.labels.shape)}).numbers("given", least=0)


def _natural(value: np.ndarray, quantity: str) -> np.ndarray:
    return value[..., :-1, :] if quantity == "incidence" else np.exp(-value[..., -1:, :])


def _wald(fit: Fit, asked: Asked, quantity: str, level: float) -> np.ndarray:
    """Wald limits on the same scales as `interval`: the logit of an incidence, and log(-log) of survival."""
    if lacking_causes(fit):
        warn("these Wald limits treat a cause with no failures as impossible; use a posterior under a proper prior")
    found = at_the_estimate(fit, asked, errors=True)
    assert found.variance is not None
    [value], [error] = found.value, np.sqrt(found.variance)
    estimate = _natural(value, quantity)
    if quantity == "survival":
        link, free, error = loglog, -np.log(value[:, -1:]), (error / value)[:, -1:]
    else:  # 1 - estimate, as survival plus the other causes' incidences, which keeps more digits
        rest = np.exp(-value[:, -1:]) + (estimate.sum(axis=1, keepdims=True) - estimate)
        link, free, error = unit, np.log(estimate / rest), error[:, :-1] / (estimate * rest)
    reach = normal_reach(level) * np.where(np.isfinite(free), error, 0.0)
    return np.stack([estimate, link.natural(free - reach, np), link.natural(free + reach, np)])


def _drawn(source: Source, asked: Asked, quantity: str, level: float) -> np.ndarray:
    fit, points, parts = fit_of(source, "predict"), Points.drawn(source), []
    check_level(level, len(points.x))
    size, lost = max(_MOST_PAIRS // len(points.x), 1), 0
    for first in range(0, len(asked.given), size):
        own = asked.some(slice(first, first + size))
        draws = _natural(chances(fit, points, own).value, quantity)
        missing = np.isnan(draws).sum(axis=0)
        lost = max(lost, int(missing.max()))
        if isinstance(source, Bootstrap):
            [centre] = _natural(at_the_estimate(fit, own).value, quantity)
        else:
            centre = np.nansum(draws, axis=0) / (len(draws) - missing)
        quantile = np.nanquantile if missing.any() else np.quantile  # the first is far slower
        parts.append(np.stack([centre, *quantile(draws, tails(level), axis=0, method="weibull")]))
    warn_of_lost(lost, len(points.x), level)
    return np.concatenate(parts, axis=1)
