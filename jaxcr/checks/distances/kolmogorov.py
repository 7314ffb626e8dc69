"""Distances from the Kaplan-Meier curve of exact and right-censored times, with their law by parametric bootstrap."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.checks.distances.expected_counts import Distances
from jaxcr.checks.distances.rounding import require_even_rounding, rounding_step, warn_of_ties
from jaxcr.checks.nonparametric import enough_at_risk
from jaxcr.core.data.record import Data, with_kinds
from jaxcr.core.errors import FitError
from jaxcr.core.model.coordinates import Coordinates, laws_at
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import ByCause, ByRow, Key, Scalar, Vector, pick
from jaxcr.core.numerics.elementary import log_sum, total
from jaxcr.core.resampling.samplers import Sampler
from jaxcr.core.solver.causes import Sample
from jaxcr.core.solver.solution import Solution, has_supremum
from jaxcr.engine.batch import Batch
from jaxcr.fitting.census import tied_rows
from jaxcr.fitting.result import Fit
from jaxcr.resampling.bootstrap import draw
from jaxcr.resampling.replicates import Replicates


def distances(fit: Fit, replicates: int, seed: int) -> list[Distances]:
    """One set of distances or, for rounded times, one for each way that they may have been rounded."""
    fit = replace(fit, data=tied_rows(fit.data)[0])
    drawn, step = draw(fit, replicates, seed, "parametric"), rounding_step(fit.data)
    [observed] = _distances(drawn.fits.likelihoods, drawn.fits.solved.solution, step is not None)
    if step is None:
        return [Distances(observed, _simulated(drawn, False))]
    try:
        require_even_rounding(fit.data, step)
    except FitError as reason:
        warn_of_ties(reason)
    samplers = [Rounded(drawn.sampler.tree, np.float64(step), np.float64(shift)) for shift in (0.5, 0.0)]
    ways = [Replicates.of(drawn.fits, sampler, drawn.streams, replicates) for sampler in samplers]
    return [Distances(observed, _simulated(each, True)) for each in ways]


def _simulated(drawn: Replicates, rounded: bool) -> np.ndarray:
    """The replicates' distances. One with no maximum is measured where its search ended; a failed search gives NaN."""
    refits = drawn.solved.solution
    found = drawn.map(lambda places, batch: _distances(batch, pick(refits, places), rounded), "Checking the fit")
    return np.where(has_supremum(refits.status)[:, None], found, np.nan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rounded:
    """A sampler that rounds another's failure times to a grid."""

    sampler: Sampler
    step: Scalar
    shift: Scalar  # 0.5 rounds to the nearest point, and 0 upwards

    def draw(self, key: Key, model: Model, coordinates: Coordinates, x: Vector) -> Data:
        data = self.sampler.draw(key, model, coordinates, x)
        earliest = jnp.floor(data.entry / self.step + 1e-9) + 1
        time = self.step * jnp.maximum(jnp.ceil(data.lower / self.step - self.shift), earliest)
        failed = (data.lower == data.upper) & (data.weight > 0)
        return with_kinds(
            data, data.kinds, lower=jnp.where(failed, time, data.lower), upper=jnp.where(failed, time, data.upper)
        )


class _Residuals(NamedTuple):
    """Each row on the scale of a fitted cumulative hazard, where the fitted survival curve is exp(-level)."""

    exit: ByRow
    entry: ByRow
    failures: ByRow


def _distances(batch: Batch, solution: Solution, rounded: bool) -> np.ndarray:
    """A row for each sample: the statistics of all causes together, then of each alone if there are several."""
    layout = batch.layout_for(batch.job.rows * max(family.nodes for family in batch.model.families))
    weight, curves = batch.map(_residuals, each=(solution.x, solution.alive), layout=layout, what="the residuals")
    return np.column_stack([_distance(curve, weight, batch.job.kinds.entry, rounded) for curve in curves])


def _residuals(model: Model, sample: Sample, _: None, x: Vector, alive: ByCause) -> tuple[ByRow, list[_Residuals]]:
    """The weight of each row, and the curves."""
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
    return jnp.maximum(rows.at_lower, rows.exact), curves


def _distance(curve: _Residuals, weight: np.ndarray, late: bool, rounded: bool) -> np.ndarray:
    """For each sample, statistics of the gap between the Kaplan-Meier curve of the residuals and exp(-level).

    With late entry both are conditional on reaching the level at which enough units are at risk. A rounded time
    stands for failures on either side of it, so there the fitted curve should cross the middle of the step.
    """
    order = np.lexsort((-curve.failures, curve.exit))
    levels, failed, present = (np.take_along_axis(each, order, 1) for each in (curve.exit, curve.failures, weight))
    at_risk, start = np.cumsum(present[:, ::-1], axis=1)[:, ::-1], np.zeros((len(levels), 1))
    if late:
        # A unit that enters at 0 is at risk even at a level that has underflowed.
        waiting = map(_not_yet_entered, curve.entry, weight, np.maximum(levels, 1e-300))
        at_risk = at_risk - np.array(list(waiting))
        start = np.array(list(map(enough_at_risk, curve.exit, curve.entry, weight)))[:, None]
        failed, present = failed * (levels >= start), present * (levels >= start)
    after = np.cumprod(1 - np.where(failed > 0, failed / np.maximum(at_risk, failed), 0.0), axis=1)
    before, fitted = np.column_stack([np.ones(len(after)), after[:, :-1]]), np.exp(start - levels)
    integrals = _squared_gaps(levels - start, before, after, present)
    if rounded:
        before = after = _middles(levels, before, after)
    gaps = np.where(present > 0, np.maximum(np.abs(after - fitted), np.abs(before - fitted)), 0.0)
    return np.column_stack([gaps.max(axis=1), *integrals])


def _squared_gaps(levels: np.ndarray, before: np.ndarray, after: np.ndarray, present: np.ndarray) -> list[np.ndarray]:
    """n times the integral of the squared gap over F, first unweighted and then weighted by 1 / (F (1 - F)).

    They end at the last unit, unless no survivor is left there. So without censoring they are the classical
    statistics of Cramér and von Mises, and of Anderson and Darling.
    """
    last = np.where(present > 0, levels, 0.0).max(axis=1, keepdims=True)
    levels, emptied = np.clip(np.where(np.isnan(levels), last, levels), 0, last), after[:, -1:] < 1e-9
    edges = np.column_stack([0 * last, levels, np.where(emptied, np.maximum(last, 1e3), last)])
    alive, failed = np.column_stack([before, np.where(emptied, 0.0, after[:, -1:])]), -np.expm1(-edges)
    plain = ((failed[:, 1:] - (1 - alive)) ** 3 - (failed[:, :-1] - (1 - alive)) ** 3) / 3
    log_failed = np.log(np.maximum(failed, 1e-300))
    weighted = (1 - alive) ** 2 * np.diff(log_failed) + alive**2 * np.diff(edges) - np.diff(failed)
    return [present.sum(axis=1) * each.sum(axis=1) for each in (plain, weighted)]


def _middles(levels: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The middle of the whole step that tied rows make together."""
    new = np.diff(levels, axis=1, prepend=-1.0, append=np.inf) > 1e-9 * np.column_stack([levels, levels[:, -1]])
    top = np.minimum.accumulate(np.where(new[:, :-1], before, 1.0), axis=1)
    bottom = np.maximum.accumulate(np.where(new[:, 1:], after, 0.0)[:, ::-1], axis=1)[:, ::-1]
    return (top + bottom) / 2


def _not_yet_entered(entries: np.ndarray, weight: np.ndarray, levels: np.ndarray) -> np.ndarray:
    arrival = np.argsort(entries)
    entered = np.append(0.0, np.cumsum(weight[arrival]))
    return weight.sum() - entered[np.searchsorted(entries[arrival], levels)]
