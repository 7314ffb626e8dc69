"""Does the fitted model describe the data? Kolmogorov-Smirnov distances that respect censoring."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.coordinates import Coordinates, laws_at
from jaxcr.core.data import Data
from jaxcr.core.errors import FitError, Status
from jaxcr.core.model import Model
from jaxcr.core.numerics.elementary import log_sum, total
from jaxcr.core.rows import Rows, prepare
from jaxcr.core.solver.search import Solution
from jaxcr.fitting.census import census
from jaxcr.fitting.fit import Fit
from jaxcr.resampling.bootstrap import draw
from jaxcr.resampling.replicates import redraw, refit
from jaxcr.runtime.eager import check_count, compiled, eager, pick, warn

if TYPE_CHECKING:
    import pandas as pd


@eager
def goodness_of_fit(fit: Fit, replicates: int = 999, *, seed: int = 0) -> "pd.DataFrame":
    """The `distance` and its `p_value`, for all causes together and for each alone.

    The distance is the largest gap between the fitted survival curve and the Kaplan-Meier one, over
    the times observed. Each unit is measured by its own fitted cumulative hazard, so covariates are
    allowed for. A failure of uncertain cause is split by its fitted chances. The p-value comes from
    refitting parametric replicates, so it allows for censoring and for the estimation.
    """
    import pandas as pd

    if census(fit.data).windows:
        raise FitError(
            "the distance needs exact failure times; with windows, test against a wider family by cr.compare"
        )
    drawn = draw(fit, check_count("replicates", replicates), seed, "parametric")
    sample = pick((drawn.fits.data, drawn.fits.coordinates, drawn.fits.solved.solution), 0)
    observed = np.asarray(compiled(_observed, fit.model)(*sample))
    simulated = drawn.map(_replicate, what="Checking the fit")
    usable = ~np.isnan(simulated).any(axis=1)
    if not usable.all():
        warn(f"{np.sum(~usable):,} of {replicates:,} replicates have no maximum, and are left out of the p-values")
    p_values = (1 + np.sum(simulated[usable] >= observed, axis=0)) / (1 + usable.sum())
    labels = ["all causes", *fit.model.causes][: len(observed)]
    return pd.DataFrame({"distance": observed, "p_value": p_values}, index=pd.Index(labels, name="cause"))


def _observed(model: Model, data: Data, coordinates: Coordinates, solution: Solution) -> Array:
    return _distances(model, prepare(model, data, float), coordinates, solution)


def _replicate(model: Model, shared: tuple[Any, ...], index: Array) -> Array:
    rows, coordinates, x = redraw(model, shared, index)
    solution = refit(model, rows, coordinates, x).solution
    return jnp.where(solution.status <= Status.NO_FAILURES, _distances(model, rows, coordinates, solution), jnp.nan)


def _distances(model: Model, rows: Rows, coordinates: Coordinates, solution: Solution) -> Array:
    life = laws_at(model, coordinates, solution.x, rows.columns, solution.alive)
    exits, logs = life.cumulatives(rows.lower), life.log_hazards(rows.lower)
    entries = [0 * each for each in exits]
    if rows.entry is not None and rows.at_entry is not None:
        entries = [jnp.where(rows.at_entry > 0, each, 0.0) for each in life.cumulatives(rows.entry)]
    curves = [(total(exits), total(entries), rows.exact)]
    if len(model.causes) > 1:
        either = log_sum(logs, rows.among)
        shares = [jnp.where(member, jnp.exp(log - either), 0.0) for member, log in zip(rows.among, logs, strict=True)]
        curves += [(a, b, rows.exact * share) for a, b, share in zip(exits, entries, shares, strict=True)]
    return jnp.stack([_distance(*curve, jnp.maximum(rows.at_lower, rows.exact), rows.kinds.entry) for curve in curves])


def _distance(exits: Array, entries: Array, failures: Array, weight: Array, late: bool) -> Array:
    """On the scale of the cumulative hazard, where the fitted survival curve is exp(-level)."""
    order = jnp.lexsort((-failures, exits))
    levels, failed, present = exits[order], failures[order], weight[order]
    at_risk = weight.sum() - jnp.cumsum(present) + present
    if late:
        arrival = jnp.argsort(entries)
        entered = jnp.concatenate([jnp.zeros(1), jnp.cumsum(weight[arrival])])
        at_risk -= weight.sum() - entered[jnp.searchsorted(entries[arrival], jnp.maximum(levels, 1e-300))]
    after = jnp.cumprod(1 - jnp.where(failed > 0, failed / jnp.maximum(at_risk, failed), 0.0))
    before, fitted = jnp.concatenate([jnp.ones(1), after[:-1]]), jnp.exp(-levels)
    return jnp.max(jnp.where(present > 0, jnp.maximum(jnp.abs(after - fitted), jnp.abs(before - fitted)), 0.0))
