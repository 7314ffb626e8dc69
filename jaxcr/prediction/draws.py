"""Draws of the parameters that carry a fit's uncertainty into a forecast."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcr.bayes import particles
from jaxcr.core.data.record import Data, take, with_kinds
from jaxcr.core.derivatives import objective
from jaxcr.core.errors import DataError
from jaxcr.core.numerics.arrays import Indices, pick
from jaxcr.engine import row_wise
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.binding import padded, used_rows
from jaxcr.fitting.result import Fit, lacking_causes
from jaxcr.prediction.chances import Points
from jaxcr.prediction.condensed import Condenser
from jaxcr.prediction.prior import Prior, prior_for
from jaxcr.prediction.representatives import distinct
from jaxcr.runtime.eager import warn
from jaxcr.runtime.seeds import stream

# How many rows represent long data, at each try. The sampler evaluates their likelihood some 30,000 times.
_ROWS, _ROWS_WITH_INTEGRALS = (256, 1024, 4096, 16_384), (64, 256)
_ROWS_A_PARAMETER = 4  # there are about as many probes, so fewer rows could not be weighted to match them all
_LONG_WALK = particles.Moves(each_stage=12)  # to reach along the curved ridge of a shape and its scales
_MOVES_WITH_INTEGRALS = particles.Moves(1, 2)  # reweighting does most of the work, and each move takes seconds
_GOOD, _TOLERABLE = 0.15, 0.3  # bounds on the error, in standard errors. Chance alone moves a limit by about 0.07
_NEGLIGIBLE = 1e-8  # a singular value of the scores, as a share of the largest


class _Target(NamedTuple):
    """A posterior to sample, and the linear map that then gives its draws the fit's covariance."""

    rows: Data
    covariance: np.ndarray  # the inverse of their information
    prior: Prior
    stretch: np.ndarray


def from_a_fit(fit: Fit, seed: int) -> Points:
    """Draw from the posterior, with the prior of `prior.py`."""
    lacking = lacking_causes(fit)
    if lacking:
        raise DataError(
            f"cause {lacking[0]} has no failures: forecast from cr.posterior(fit, prior), with a proper prior"
        )
    if not fit.model.names:
        return Points.estimate(fit)
    top, target = fit._solved.solution, _target(fit)
    found = _draws(fit, target, seed)
    if found.doubtful:
        warn("there are too few failures for these limits to be trusted: forecast from a posterior with a proper prior")
    return Points(_stretched(fit, target, found.x), np.tile(top.alive, (len(found.x), 1)))


def _target(fit: Fit) -> _Target:
    """The likelihood to sample. With sandwich errors it sets the draws' skewness, and the sandwich their spread."""
    top, rows = fit._solved.solution, used_rows(fit.model, fit.data)
    plain = dataclasses.replace(rows, sampling=None, cluster=None)
    keys = (rows.covariates, rows.upper == np.inf, rows.candidates, rows.lower, rows.upper, rows.entry)
    chosen, weight = distinct((*keys, rows.history, rows.truncated_at, rows.reported), rows.weight)
    merged = dataclasses.replace(take(plain, chosen), weight=weight)
    if not rows.needs_sandwich:
        return _Target(merged, top.covariance, prior_for(fit, merged, top.covariance), np.eye(len(top.x)))
    one_failure = _weight_of_one_failure(fit, rows)
    [information] = Fits.of(fit).likelihoods.expand(top.x[None], np.zeros(1, int)).information / one_failure
    root = np.linalg.cholesky(information)
    ratios, axes = np.linalg.eigh(root.T @ top.covariance @ root)
    stretch = np.linalg.solve(root.T, axes * np.sqrt(np.abs(ratios)) @ axes.T @ root.T)
    covariance = np.linalg.inv(information)
    prior = prior_for(fit, merged, covariance)
    return _Target(dataclasses.replace(merged, weight=weight / one_failure), covariance, prior, stretch)


def _weight_of_one_failure(fit: Fit, rows: Data) -> float:
    """The sampling weight that counts as one failure when the likelihood is sampled.

    For any one combination of the parameters, that is the weighted mean of the weights of the failures that it rests
    on, as in Kish's effective sample size. The least such mean is taken, so that no level has less than one failure.
    """
    from scipy.linalg import orth

    if rows.sampling is None:
        return 1.0
    failed = rows.upper < np.inf
    failures, sampling = with_kinds(take(rows, failed), rows.kinds), rows.sampling[failed]
    scores = np.sqrt(failures.weight)[:, None] * row_wise.failure_scores(fit.model, fit._fitted, failures)
    axes = orth(scores, rcond=_NEGLIGIBLE)
    return float(np.linalg.eigvalsh(sampling * axes.T @ axes)[0])


def _stretched(fit: Fit, target: _Target, x: np.ndarray) -> np.ndarray:
    estimate = fit._solved.solution.x
    return estimate + (x - estimate) @ target.stretch.T


def _draws(fit: Fit, target: _Target, seed: int) -> particles.Particles:
    """Sample with more and more rows, until their likelihood at the draws is close to that of all the rows."""
    condenser = Condenser(fit.model, fit._coordinates, target.rows, fit._solved.solution.x)
    *smaller, largest = _ROWS if objective.row_cost(fit.model, target.rows.kinds) == 1 else _ROWS_WITH_INTEGRALS
    sizes = [most for most in smaller if most >= _ROWS_A_PARAMETER * len(fit.model.names)] + [largest]
    survey, found = None, None
    for most in sizes:
        if len(target.rows.lower) <= most:
            return _sample(fit, target, seed)
        survey = survey or condenser.survey(target.covariance, np.random.default_rng(stream(seed, 1)))
        rows = condenser.condense(survey, most)
        if found is not None and most < largest and condenser.error(rows, found.x) > _GOOD:
            continue  # the last draws show that these rows are too few as well
        found = _sample(fit, target._replace(rows=rows), seed)
        error = condenser.error(rows, found.x)
        if error <= _GOOD:
            break
    assert found is not None
    if error > _TOLERABLE:
        warn(
            f"these limits cannot be trusted: sampling the whole likelihood would be too slow, and {most:,} rows do "
            f"not approximate it well (the limits may be off by {error:.2g} standard errors). Forecast from a bootstrap"
        )
    return found


def _sample(fit: Fit, target: _Target, seed: int) -> particles.Particles:
    model, rows = fit.model, target.rows
    cheap = objective.row_cost(model, rows.kinds) == 1
    usual = _LONG_WALK if len(model.names) < particles.MANY_PARAMETERS else particles.Moves()
    data, moves = (padded(rows), usual) if cheap else (rows, _MOVES_WITH_INTEGRALS)
    density = particles.log_densities(Fits(model, None, *pick((data, fit._coordinates, fit._solved), None)), None)

    def log_density(x: np.ndarray, samples: Indices) -> np.ndarray:
        value = density(x, samples) + target.prior.log_density(x)
        if fit.data.needs_sandwich and objective.may_decrease(model):  # a spline must rise once it is stretched, too
            value = np.where(np.isfinite(density(_stretched(fit, target, x), samples)), value, -np.inf)
        return value

    return particles.sample_one(log_density, fit._solved.solution.x, target.covariance, stream(seed), moves)
