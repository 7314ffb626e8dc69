"""Does the fitted model describe the data? Kolmogorov-Smirnov distances that respect censoring."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcr.core.coordinates import laws_at
from jaxcr.core.errors import FitError, Status
from jaxcr.core.model import Model
from jaxcr.core.numerics.arrays import ByCause, ByRow, Vector, pick
from jaxcr.core.numerics.elementary import log_sum, total
from jaxcr.core.solver.solution import Solution
from jaxcr.fitting.census import census
from jaxcr.fitting.likelihoods import Likelihoods, Sample
from jaxcr.fitting.result import Fit
from jaxcr.resampling.bootstrap import draw
from jaxcr.runtime.eager import check_count, eager, warn
from jaxcr.runtime.programs import Kernel, lanes_within
from jaxcr.runtime.xla import Effort

if TYPE_CHECKING:
    import pandas as pd


@eager
def goodness_of_fit(fit: Fit, replicates: int = 999, *, seed: int = 0) -> "pd.DataFrame":
    """The `distance` and its `p_value`, for all causes together and for each alone.

    The distance is the largest gap between the fitted survival curve and the Kaplan-Meier one, over
    the times observed. Each unit is measured by its own fitted cumulative hazard, so covariates are
    allowed for. A failure of uncertain cause is split by its fitted chances. The p-value comes from
    refitting parametric replicates, so it allows for censoring and for the estimation.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.goodness_of_fit(fit, 99).index.tolist()
    ['all causes', '1', '2']
    """
    import pandas as pd

    if census(fit.data).windows:
        raise FitError(
            "the distance needs exact failure times; with windows, test against a wider family by cr.compare"
        )
    drawn = draw(fit, check_count("replicates", replicates), seed, "parametric")
    [observed] = _distances(drawn.fits.likelihoods, drawn.fits.solved.solution)
    refits = drawn.solved.solution
    simulated = drawn.map(lambda chunk, each: _distances(each, pick(refits, chunk.indices)), "Checking the fit")
    usable = ~np.isnan(simulated).any(axis=1) & (refits.status <= Status.NO_FAILURES)
    if not usable.all():
        warn(f"{np.sum(~usable):,} of {replicates:,} replicates have no maximum, and are left out of the p-values")
    p_values = (1 + np.sum(simulated[usable] >= observed, axis=0)) / (1 + usable.sum())
    labels = ["all causes", *fit.model.causes][: len(observed)]
    return pd.DataFrame({"distance": observed, "p_value": p_values}, index=pd.Index(labels, name="cause"))


class _Residuals(NamedTuple):
    """Each row on the scale of a fitted cumulative hazard, where the fitted survival curve is exp(-level)."""

    exit: ByRow
    entry: ByRow
    failures: ByRow


def _distances(likelihoods: Likelihoods, solution: Solution) -> np.ndarray:
    """Samples by curves: all causes together, then each alone if there are several."""
    model, rows = likelihoods.model, likelihoods.samples.rows
    cost = rows.exact.shape[1] * max(family.nodes for family in model.families)
    lanes = lanes_within(8192, cost) if likelihoods.many else 1
    effort = Effort.LIGHT if likelihoods.many and cost > 512 else Effort.NONE
    kernel = Kernel(_residuals, model, lanes=lanes, effort=effort, what="the residuals")
    weight = np.maximum(rows.at_lower, rows.exact)
    curves = kernel(None, likelihoods.samples, solution.x, solution.alive)
    return np.column_stack([_distance(curve, weight, rows.kinds.entry) for curve in curves])


def _residuals(model: Model, _: None, sample: Sample, x: Vector, alive: ByCause) -> list[_Residuals]:
    rows = sample.rows
    life = laws_at(model, sample.coordinates, x, rows.columns, alive)
    exits, logs = life.cumulatives(rows.lower), life.log_hazards(rows.lower)
    entries = [0 * each for each in exits]
    if rows.entry is not None:
        entries = [jnp.where(rows.entry.weight > 0, each, 0.0) for each in life.cumulatives(rows.entry.time)]
    curves = [_Residuals(total(exits), total(entries), rows.exact)]
    if len(model.causes) > 1:
        either = log_sum(logs, rows.among)
        for left, entered, member, log in zip(exits, entries, rows.among, logs, strict=True):
            curves.append(_Residuals(left, entered, rows.exact * jnp.where(member, jnp.exp(log - either), 0.0)))
    return curves


def _distance(curve: _Residuals, weight: np.ndarray, late: bool) -> np.ndarray:
    """For each sample, the largest gap between the Kaplan-Meier curve of the residuals and exp(-level)."""
    order = np.lexsort((-curve.failures, curve.exit))
    levels, failed, present = (np.take_along_axis(each, order, 1) for each in (curve.exit, curve.failures, weight))
    at_risk = np.cumsum(present[:, ::-1], axis=1)[:, ::-1]
    if late:
        # A unit that enters at 0 is at risk even at a level that has underflowed.
        waiting = map(_not_yet_entered, curve.entry, weight, np.maximum(levels, 1e-300))
        at_risk = at_risk - np.array(list(waiting))
    after = np.cumprod(1 - np.where(failed > 0, failed / np.maximum(at_risk, failed), 0.0), axis=1)
    before, fitted = np.column_stack([np.ones(len(after)), after[:, :-1]]), np.exp(-levels)
    return np.where(present > 0, np.maximum(np.abs(after - fitted), np.abs(before - fitted)), 0.0).max(axis=1)


def _not_yet_entered(entries: np.ndarray, weight: np.ndarray, levels: np.ndarray) -> np.ndarray:
    arrival = np.argsort(entries)
    entered = np.append(0.0, np.cumsum(weight[arrival]))
    return weight.sum() - entered[np.searchsorted(entries[arrival], levels)]
