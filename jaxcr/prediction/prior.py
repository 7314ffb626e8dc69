"""The prior for a forecast's draws. It is flat on the link scale, but tilted if several scales share a shape.

Call a cause's scale, or a coefficient, a *location*. A prior that is flat in each of many locations is far from neutral
about their shape. If the units are heavily censored, each lot's flat log scale has the effect of one failure fewer on
the Weibull shape. With 30 lots of 7 failures that lowers the shape by two standard errors, and the forecast with it.

So the prior gets the slope that gives the shapes their modified profile likelihood, in Severini's empirical form.
That form is the same however the model is written. The slope is that of log |J| - log |I| along the profile, where J
is the locations' information, and I sums the products of each unit's scores there and at the estimate. One location
for each cause, or one in all if the causes share a parameter, is left flat, as it is in a model with no others.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Data, take
from jaxcr.core.families.generators import has_threshold
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Matrix, Vector
from jaxcr.engine import row_wise
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.result import Fit
from jaxcr.runtime.eager import warn

_STEP = 0.01  # of the central differences, in standard errors
_ROWS_AT_ONCE = 20_000
_SMALL_SCORES = 0.1  # the tilt is halved where the scores' sum of squares is this share of the information
_REACH = 4.0  # in standard errors: how far the tilt goes on rising, beyond the shift that it makes


class Prior(NamedTuple):
    """A log density that is linear in the coordinates up to a ceiling, so that it cannot make a posterior improper."""

    estimate: Vector
    slope: Vector
    ceiling: float

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return np.minimum((x - self.estimate) @ self.slope, self.ceiling)


def prior_for(fit: Fit, rows: Data, covariance: Matrix) -> Prior:
    """`rows` are the fit's, with equal ones merged. `covariance` is that of the likelihood that will be sampled."""
    model, estimate = fit.model, fit._solved.solution.x
    flat = Prior(estimate, np.zeros(len(estimate)), 0.0)
    several_locations = _coefficient_axes(model).size or _shares_a_parameter(model)
    # With a threshold, the failure nearest to it can dominate the information, and the slope is then mostly noise.
    if not several_locations or _flat_is_exact(model, rows) or any(map(has_threshold, model.families)):
        return flat
    slope = _slope(fit, rows)
    if not np.isfinite(slope).all():
        warn(
            "these limits may be biased if there are many coefficients: the correction for that needs the likelihood's "
            "derivatives near the estimate, and they are not finite. Forecast from a bootstrap to check them"
        )
        return flat
    shift = np.sqrt(slope @ covariance @ slope)
    return Prior(estimate, slope, shift * (shift + _REACH))


def _flat_is_exact(model: Model, rows: Data) -> bool:
    """Whether there is one cause, covariates act on time, and each group is complete or censored at its own failures.

    In a location-scale family the flat prior then gives pivotal limits. The scores cannot show such censoring.
    """
    failed, censored = rows.lower == rows.upper, rows.upper == np.inf
    truncated = rows.truncated_at is not None or np.any(rows.entry > 0)
    plain = np.all(failed | censored) and rows.history is None and not truncated
    if len(model.causes) > 1 or model.effect != "time" or not plain:
        return False
    moment = np.unique(np.column_stack([rows.lower, *rows.covariates.values()]), axis=0, return_inverse=True)[1]
    failures_then = np.bincount(moment, rows.counts * failed)[moment]
    return bool(np.all(failures_then[censored] == 1))  # more would be a tie of rounded times


def _shares_a_parameter(model: Model) -> bool:
    return any(slot in model.places and not model.owns(slot) for part in model.parts for slot in part.slots.values())


def _coefficient_axes(model: Model) -> Matrix:
    """A column for each free coefficient of the causes' formulas."""
    slots = {slot for part in model.parts for slot in part.coefficients.values()}
    return np.eye(len(model.names))[:, [name in slots for name in model.names]]


def _slope(fit: Fit, rows: Data) -> Vector:
    model, estimate, likelihoods = fit.model, fit._solved.solution.x, Fits.of(fit).likelihoods

    def information_at(x: Vector) -> Matrix:
        return likelihoods.expand(x[None], np.zeros(1, int)).information[0]

    information = information_at(estimate)
    products, with_intercepts = _products_of_scores(fit, rows)
    if not np.isfinite(with_intercepts).all():
        return np.full(len(estimate), np.nan)
    intercepts = _intercept_directions(model, products, with_intercepts)
    locations = np.column_stack([intercepts, _coefficient_axes(model)])
    left_flat = intercepts.sum(axis=1, keepdims=True) if _shares_a_parameter(model) else intercepts
    shapes = _split(locations, information)[1]
    if not shapes.size:
        return np.zeros(len(estimate))

    # The change in log |M| is the trace of its inverse times its own change.
    of_all, of_flat = (_inverses(each, information, products) for each in (locations, left_flat))
    of_information, of_products = of_all - of_flat
    points = estimate + _STEP * np.concatenate([shapes.T, -shapes.T])
    values = np.array([np.sum(of_information * information_at(x)) for x in points])
    for block in _blocks(rows):
        weighted = block.weight[:, None] * _scores(fit, block, estimate) @ of_products
        values -= [np.sum(weighted * _scores(fit, block, x)) for x in points]
    ahead, behind = np.split(values, 2)
    return information @ shapes @ (ahead - behind) / (2 * _STEP)


def _blocks(rows: Data) -> Iterator[Data]:
    for first in range(0, len(rows.lower), _ROWS_AT_ONCE):
        yield take(rows, slice(first, first + _ROWS_AT_ONCE))


def _scores(fit: Fit, rows: Data, x: Vector) -> np.ndarray:
    return row_wise.scores(fit.model, fit._fitted._replace(x=x), rows)


def _products_of_scores(fit: Fit, rows: Data) -> tuple[Matrix, Matrix]:
    """Sums over the units, of the products of their scores with those scores, and with the intercepts' scores."""
    size = len(fit.model.names)
    sums = np.zeros((size, size + len(fit.model.causes)))
    for block in _blocks(rows):
        scores = _scores(fit, block, fit._fitted.x)
        of_intercepts = row_wise.intercept_scores(fit.model, fit._fitted, block)
        sums += (block.weight * scores.T) @ np.column_stack([scores, of_intercepts])
    return sums[:, :size], sums[:, size:]


def _intercept_directions(model: Model, products: Matrix, with_intercepts: Matrix) -> Matrix:
    """A column for each cause: the move in its own parameters that comes closest to an intercept in its formula.

    That is a regression of the intercept's score on theirs. It finds the scale in a user's family too.
    """
    directions = np.zeros_like(with_intercepts)
    for k, part in enumerate(model.parts):
        own = np.array([model.places[slot] for slot in part.slots.values() if model.owns(slot)], int)
        directions[own, k] = np.linalg.pinv(products[np.ix_(own, own)]) @ with_intercepts[own, k]
    return directions


def _split(directions: Matrix, information: Matrix) -> tuple[Matrix, Matrix]:
    """Uncorrelated steps of one standard error: some that span these directions, and the rest, along the profile."""
    root = np.linalg.cholesky(information)
    axes = np.linalg.solve(root.T, np.linalg.svd(root.T @ directions)[0])
    rank = np.count_nonzero(directions.any(axis=0))
    return axes[:, :rank], axes[:, rank:]


def _inverses(directions: Matrix, information: Matrix, products: Matrix) -> np.ndarray:
    """The inverses of the information and of the products, within these directions.

    The products are usually about as large as the information. In a level of one or two units that have all failed
    they can be nearly 0, and dividing by them would give any slope at all. Such a level needs no tilt, so it fades out.
    """
    steps = _split(directions, information)[0]
    sizes, axes = np.linalg.eigh(steps.T @ products @ steps)
    steps, inverse_sizes = steps @ axes, sizes / (sizes**2 + _SMALL_SCORES**2)
    return np.stack([steps * (sizes * inverse_sizes) @ steps.T, steps * inverse_sizes @ steps.T])
