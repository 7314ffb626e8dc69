"""Approximate the likelihood of long data by a few weighted rows, and measure the error."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.derivatives import objective
from jaxcr.core.execution import strategy
from jaxcr.core.likelihood.rows import prepare
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import quadrature
from jaxcr.core.numerics.arrays import Array, pick
from jaxcr.engine.programs import Kernel
from jaxcr.prediction.representatives import calibrated, shares, systematic
from jaxcr.runtime.items import Chosen

_AT_ONCE = 8  # points
_BLOCK, _BLOCK_WITH_INTEGRALS = 4096, 64  # rows
_JUDGED = 32  # draws at which the few rows are compared with all


class Survey(NamedTuple):
    """The log-likelihood of all the rows at some points around the estimate."""

    probes: np.ndarray
    totals: np.ndarray  # the log-likelihood at each, less that at the estimate
    size: np.ndarray  # by row: how much it matters


@dataclass(frozen=True)
class Condenser:
    model: Model
    coordinates: Coordinates
    rows: Data
    estimate: np.ndarray

    def survey(self, covariance: np.ndarray, random: np.random.Generator) -> Survey:
        """Evaluate all the rows at pairs of opposite probes, and give each row a size for sampling.

        A row's size is its share of the slope, the squared slope and the curvature between those probes. Each parameter
        has an equal part in the last two, however few rows bear on it. So a small lot, or a piece of a hazard with few
        failures, gets as many rows as a large one.
        """
        pairs = _AT_ONCE // 2 * (4 + len(self.estimate) // 2)
        steps = 1.5 * random.multivariate_normal(np.zeros_like(self.estimate), covariance, pairs, method="eigh")
        probes = self.estimate + np.stack([steps, -steps], axis=1).reshape(2 * pairs, -1)
        weight = self.rows.weight
        totals, size = [], np.zeros(len(weight))
        for changes in self._changes(self.rows, probes):
            totals.append(changes @ weight)
            usable = (np.abs(totals[-1]) < 1e6).reshape(-1, 2).all(axis=1)
            for ahead, behind in zip(changes[::2][usable], changes[1::2][usable], strict=True):
                slope = np.abs(ahead - behind)
                size += shares(weight, np.stack([slope, slope**2, np.abs(ahead + behind)]))
        found = np.concatenate(totals)
        usable = np.abs(found) < 1e6  # a spline's likelihood, for one, is not defined everywhere
        return Survey(probes[usable], found[usable], size)

    def condense(self, survey: Survey, most: int) -> Data:
        """Choose up to `most` rows, weighted so that their log-likelihood matches that of all at every probe."""
        chosen, weight = systematic(self.rows.weight, survey.size, most)
        rows = pick(self.rows, chosen)
        if len(survey.probes):
            weight = calibrated(weight, np.concatenate(list(self._changes(rows, survey.probes))), survey.totals)
        return dataclasses.replace(rows, weight=weight)

    def error(self, rows: Data, draws: np.ndarray) -> float:
        """The standard deviation, over draws, of the gap between these rows' log-likelihood and the whole's.

        To first order it bounds the error of any posterior mean, in posterior standard deviations.
        """
        judged = draws[np.arange(_JUDGED) * len(draws) // _JUDGED]
        whole, part = (
            np.concatenate([changes @ each.weight for changes in self._changes(each, judged)])
            for each in (self.rows, rows)
        )
        return float(np.nan_to_num(np.std(whole - part), nan=np.inf))

    def _changes(self, rows: Data, points: np.ndarray) -> Iterator[np.ndarray]:
        """Points by rows, a few points at a time: a unit's log-likelihood, less that at the estimate."""
        count = len(rows.lower)
        block = _BLOCK if objective.row_cost(self.model, rows.kinds) == 1 else _BLOCK_WITH_INTEGRALS
        places = np.minimum(np.arange(-(-count // block) * block), count - 1).reshape(-1, block)
        blocks = Chosen(dataclasses.replace(rows, weight=np.ones(count)), places)
        kernel = Kernel(
            _terms, self.model, layout=strategy.layout_for_one(_JUDGED * _BLOCK), what="each row's likelihood"
        )

        def terms(x: np.ndarray) -> np.ndarray:
            filled = x[np.minimum(np.arange(_AT_ONCE), len(x) - 1)]
            return np.concatenate(kernel((self.coordinates, filled), blocks), axis=1)[: len(x), :count]

        at_estimate = terms(self.estimate[None])
        for first in range(0, len(points), _AT_ONCE):
            yield terms(points[first : first + _AT_ONCE]) - at_estimate


def _terms(model: Model, shared: tuple[Coordinates, Array], data: Data) -> Array:
    coordinates, points = shared
    rows = prepare(model, data, float)
    with quadrature.forward_mode():
        return jax.lax.map(lambda x: objective.terms(model, rows, coordinates, x), points)
