"""Search many rows for several maxima: run every start on a subset, and only the distinct results on all the rows."""

import numpy as np

from jaxcr.core.errors import Status
from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.numerics.arrays import copies, pick
from jaxcr.core.solver.problem import Starts
from jaxcr.core.solver.search import search
from jaxcr.core.solver.solution import Solution
from jaxcr.engine.likelihoods import Likelihoods

_KEPT = 8192  # the rows in the subset
_SAME_POINT = 1e-3  # maxima whose coordinates all differ by no more than this count as one


def scouted(likelihoods: Likelihoods, starts: Starts) -> Solution | None:
    """One sample's solution, or None if this way finds no maximum."""
    sample = pick(likelihoods.samples, 0)
    plan = likelihoods.strategy.plan._replace(rescue=None)
    thinned = copies(sample._replace(rows=_thinned(sample.rows)), starts.shape[1])
    ends = search(Likelihoods.of(likelihoods.job, thinned).problem(), starts.swapaxes(0, 1), plan)
    few = _promising(ends, starts)
    if few is None:
        return None
    found = search(likelihoods.problem(), few, plan)
    return found if found.status[0] == Status.CONVERGED else None


def _promising(ends: Solution, starts: Starts) -> Starts | None:
    """The starts for all the rows: the distinct maxima on the subset, or None if it has none.

    If the highest run did not converge, its start is kept too.
    """
    converged = ends.status == Status.CONVERGED
    if not converged.any():
        return None
    kept: list[np.ndarray] = []
    for x in ends.x[converged]:
        if all(np.abs(x - other).max() > _SAME_POINT for other in kept):
            kept.append(x)
    highest = np.argmax(np.nan_to_num(ends.loglik, nan=-np.inf))
    if not converged[highest]:
        kept.append(starts[0, highest])
    return np.array(kept)[None]


def _thinned(rows: Rows) -> Rows:
    """A systematic sample of each kind of row, weighted to represent the data. A rare kind keeps all its rows."""
    weight = np.maximum(rows.at_lower, rows.failures)
    kind = 1 * (rows.failures > 0)
    for member in rows.among:
        kind = (2 * kind + member) % 1021  # beyond a few causes, kinds may share a number
    kind = np.where(weight > 0, kind, -1)
    kinds = np.flatnonzero(np.bincount(kind + 1)[1:])
    quota = _KEPT // len(kinds)
    chosen, factors = [], []
    for each in kinds:
        own = np.flatnonzero(kind == each)
        if len(own) <= quota:
            chosen.append(own)
            factors.append(np.ones(len(own)))
        else:  # in proportion to the weights, so that a row with a large count is not missed
            passed = np.cumsum(weight[own])
            taken = own[np.searchsorted(passed, (np.arange(quota) + 0.5) / quota * passed[-1])]
            chosen.append(taken)
            factors.append(passed[-1] / quota / weight[taken])
    index, factor = np.concatenate(chosen), np.concatenate(factors)
    spare = (0, _KEPT - len(index))
    return pick(rows, np.pad(index, spare, "edge")).scaled(lambda weight: weight * np.pad(factor, spare))
