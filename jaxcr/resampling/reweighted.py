"""The likelihoods of a cases bootstrap, in which every replicate has the same rows and only the weights differ."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcr.core.model import Model
from jaxcr.core.numerics.arrays import ByCause, ByRow, Indices, Matrix, Vector, copies, pick
from jaxcr.core.numerics.expansion import Expansion, Mode
from jaxcr.core.solver import causes, objective
from jaxcr.fitting.likelihoods import Alike, Likelihoods, Rough, Sample, factors_of
from jaxcr.resampling.polynomial import Polynomials, degree_for
from jaxcr.runtime.programs import Chosen, Kernel, lanes_within
from jaxcr.runtime.xla import Effort

# These likelihoods repay their compiling from this many replicates; polynomials, if rows take this many array elements.
LEAST_REPLICATES, LEAST_ELEMENTS, _MOST_ROWS = 1000, 100, 20_000


class Template(NamedTuple):
    """What the replicates have in common."""

    model: Model
    units: Sample  # the rows, with weights of 1
    mode: Mode
    polynomials: Polynomials | None
    factors: tuple["Template", ...]  # by cause, if the likelihood is a product

    @classmethod
    def of(cls, model: Model, units: Sample, x: Vector, covariance: Matrix) -> "Template":
        rows, coordinates = units
        if causes.separable(model, rows.kinds):
            parts = [
                cls.of(
                    alone,
                    Sample(causes.rows_of_cause(rows, member), coordinates._replace(steps=coordinates.steps[own])),
                    x[own],
                    covariance[np.ix_(own, own)],
                )
                for (alone, own), member in zip(factors_of(model), rows.among, strict=True)
            ]
            return cls(model, units, Mode.FORWARD, None, tuple(parts))
        size = len(rows.exact)
        mode = Mode.REVERSE if len(x) > 5 else Mode.UNROLLED
        worthwhile = size <= _MOST_ROWS and size * objective.row_cost(model, rows.kinds) >= LEAST_ELEMENTS
        possible = (
            len(x) > 0
            and degree_for(len(x)) is not None
            and np.linalg.eigvalsh(covariance)[0] > 1e-13 * covariance.max()
        )
        return cls(
            model, units, mode, Polynomials.near(model, units, x, covariance) if worthwhile and possible else None, ()
        )

    def weighted(self, weights: np.ndarray) -> "Reweighted":
        """With a row of weights for each replicate.

        All that a search asks of the rows is how many failures each set of candidates has. So its samples hold
        just that, as one row for each set.
        """
        rows = self.units.rows
        _, first, kind = np.unique(np.column_stack(rows.among), True, True, axis=0)
        failures = np.einsum("br,kr->bk", weights, np.eye(len(first))[:, kind.ravel()] * rows.failures)
        few = self.units._replace(rows=dataclasses.replace(pick(rows, first), bounded=None, narrowed=None))
        each = copies(few, len(weights))
        samples = each._replace(rows=dataclasses.replace(each.rows, exact=failures))
        return Reweighted(self.model, samples, many=True, template=self, weights=weights)


@dataclass(frozen=True, kw_only=True)
class Reweighted(Likelihoods):
    template: Template
    weights: np.ndarray

    @functools.cached_property
    def groups(self) -> list[Alike]:
        pairs = enumerate(zip(factors_of(self.model), self.template.factors, strict=True))
        return [Alike([cause], [factor], own.weighted(self.weights)) for cause, (factor, own) in pairs]

    def rough_maxima(self, samples: Indices) -> Rough | None:
        polynomials = self.template.polynomials
        return None if polynomials is None else polynomials.maxima(self.weights[samples], self.failures[samples])

    def increasing(self, x: Vector) -> ByCause:
        return Likelihoods(self.model, copies(self.template.units, len(x)), many=True).increasing(x)

    def _whole(self, x: Vector, samples: Indices, alive: ByCause | None) -> Expansion:
        model, units, mode = self.model, self.template.units, self.template.mode
        lanes = lanes_within(12_000, self.weights.shape[1] * objective.row_cost(model, units.rows.kinds))
        kernel = Kernel(_expansion, model, mode, lanes=lanes, effort=Effort.LIGHT, what="the likelihood")
        return kernel(
            units,
            Chosen(self.weights, samples),
            x,
            np.ones((len(x), len(model.causes)), bool) if alive is None else alive,
        )


def _expansion(model: Model, mode: Mode, units: Sample, weights: ByRow, x: Vector, alive: ByCause) -> Expansion:
    rows = units.rows.scaled(lambda weight: weight * weights)
    return objective.expand(model, rows, units.coordinates, x, alive, mode)._replace(x=None)
