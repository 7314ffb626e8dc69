"""Choose a few weighted rows to represent many. The caller must measure their error against all the rows."""

from typing import NamedTuple

import jax
import numpy as np

from jaxcr.core.numerics.arrays import Indices, Tree

_SLACK = 1e-3  # how far a calibrated total may miss, so that an unreachable one cannot give wild weights
_MOST_STEPS = 50  # of the search for the weights; with too few rows for the totals, it would crawl


class Weighted(NamedTuple):
    rows: Indices
    weight: np.ndarray


def distinct(table: Tree, weight: np.ndarray) -> Weighted:
    """One row from each set of equal rows, with their summed weight, sorted by the table's arrays in turn.

    Later results then cannot depend on the order of the rows, or on whether equal units shared a row.
    """
    columns = [column for array in jax.tree.leaves(table) for column in np.reshape(array, (len(weight), -1)).T]
    order = np.lexsort(columns[::-1])
    differs = np.zeros(len(weight), bool)
    differs[0] = True
    for column in columns:
        ordered = column[order]
        differs[1:] |= ordered[1:] != ordered[:-1]
    firsts = np.flatnonzero(differs)
    return Weighted(order[firsts], np.add.reduceat(weight[order], firsts))


def shares(weight: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Each row's share of the weighted total, averaged over the kinds of amount, which are on the first axis."""
    totals = amounts @ weight
    inverses = np.divide(1.0, totals, out=np.zeros_like(totals), where=totals > 1e-300)
    return weight * (inverses @ amounts) / len(amounts)


def systematic(weight: np.ndarray, size: np.ndarray, most: int) -> Weighted:
    """Sample rows at even steps of their cumulative size. A row larger than a step is kept with its own weight."""
    if len(weight) <= most:
        return Weighted(np.arange(len(weight)), weight)
    size = size + 1e-6 * size.mean() + 1e-300  # every row can be chosen
    largest = np.sort(size)[::-1]
    steps = np.cumsum(largest[::-1])[::-1][:most] / (most - np.arange(most))  # once 0, 1, ... rows are set aside
    step = steps[np.argmax(largest[:most] <= steps)]
    chance = np.minimum(size / step, 1.0)
    rows = np.unique(np.searchsorted(np.cumsum(chance), np.arange(most) + 0.5))
    return Weighted(rows, weight[rows] / chance[rows])


def calibrated(weight: np.ndarray, values: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The nearest positive weights for which `values @ weight` is `totals`, by raking as in a survey."""
    from scipy.optimize import minimize

    scale = np.maximum(np.abs(totals), 1.0)
    basis, lengths, rotation = np.linalg.svd((values * weight).T / scale, full_matrices=False)
    kept = lengths > _SLACK / 100
    if not kept.any():
        return weight
    basis, lengths = basis[:, kept], lengths[kept]
    wanted = rotation[kept] @ (totals / scale) / lengths
    ridge = (_SLACK / lengths) ** 2

    def dual(multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        factors = np.exp(basis @ multipliers)
        value = factors.sum() - wanted @ multipliers + ridge @ multipliers**2 / 2
        return value, factors @ basis - wanted + ridge * multipliers

    def curvature(multipliers: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return (np.exp(basis @ multipliers) * (basis @ direction)) @ basis + ridge * direction

    # A method that factors the Hessian would use SciPy's BLAS between calls of NumPy's, whose threads then compete.
    options = {"gtol": 1e-8, "max_trust_radius": 10.0, "maxiter": _MOST_STEPS}
    found = minimize(dual, np.zeros(len(lengths)), jac=True, hessp=curvature, method="trust-ncg", options=options)
    return weight * np.exp(basis @ found.x)
