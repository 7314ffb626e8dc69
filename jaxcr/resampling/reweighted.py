"""The likelihoods of a cases bootstrap, in which every replicate has the same rows and only the weights differ."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import ByCause, ByRow, Indices, Matrix, Scalar, Tree, Vector, copies, pick
from jaxcr.core.numerics.expansion import Expansion, Mode
from jaxcr.core.solver import causes, fused, objective
from jaxcr.core.solver.causes import Sample
from jaxcr.core.solver.fused import Start
from jaxcr.core.solver.newton import Optimum
from jaxcr.engine.likelihoods import Alike, Likelihoods, Rough, factors_of
from jaxcr.resampling.polynomial import Polynomials
from jaxcr.runtime.programs import Chosen, Kernel, lanes_within
from jaxcr.runtime.xla import Effort, joins_sums

LEAST_REPLICATES = 1000  # from here on, these likelihoods repay their compiling
# Polynomials do if the rows take so many array elements: few if they can be exact, more if they are only a start.
_LEAST_ELEMENTS, _LEAST_FOR_A_START, _MOST_ROWS = 100, 400, 20_000


class Template(NamedTuple):
    """What the replicates have in common."""

    model: Model
    units: Sample  # the rows, with weights of 1
    polynomials: Polynomials | None
    factors: tuple["Template", ...]  # by cause, if the likelihood is a product

    @classmethod
    def of(cls, model: Model, units: Sample, x: Vector, covariance: Matrix) -> "Template":
        rows = units.rows
        if causes.separable(model, rows.kinds):
            parts = [
                cls.of(alone, causes.sample_of_cause(units, member, own), x[own], covariance[np.ix_(own, own)])
                for (alone, own), member in zip(factors_of(model), rows.among, strict=True)
            ]
            return cls(model, units, None, tuple(parts))
        near = Polynomials.near(model, units, x, covariance) if _polynomials_repay(model, rows) else None
        return cls(model, units, near, ())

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

    def ascend(self, start: Start, samples: Indices, steps: int) -> Optimum:
        """Compiled whole. Lane by lane that takes little longer to compile than one step, and it frees every core."""
        return self._kernel_of(_ascend)((self.template.units, np.int32(steps)), Chosen(self.weights, samples), start)

    def increasing(self, x: Vector) -> ByCause:
        return Likelihoods(self.model, copies(self.template.units, len(x)), many=True).increasing(x)

    def _whole(self, x: Vector, samples: Indices, alive: ByCause | None) -> Expansion:
        alive = np.ones((len(x), len(self.model.causes)), bool) if alive is None else alive
        return self._kernel_of(_expansion)(self.template.units, Chosen(self.weights, samples), x, alive)

    def _kernel_of(self, function: Callable[..., Tree]) -> Kernel[Tree]:
        model, rows = self.model, self.template.units.rows
        lanes = lanes_within(2**18, len(rows.exact) * objective.row_cost(model, rows.kinds), 1024)
        return Kernel(
            function, model, _mode(model, rows), lanes=lanes, effort=Effort.LIGHT, what="the likelihood", in_turn=True
        )


def _polynomials_repay(model: Model, rows: Rows) -> bool:
    elements = len(rows.exact) * objective.row_cost(model, rows.kinds) * len(model.causes)
    return len(rows.exact) <= _MOST_ROWS and elements >= (
        _LEAST_ELEMENTS if len(model.names) <= 2 else _LEAST_FOR_A_START
    )


def _mode(model: Model, rows: Rows) -> Mode:
    if len(model.names) <= 4 and objective.row_cost(model, rows.kinds) == 1 and joins_sums():
        return Mode.ONE_PASS
    return Mode.FORWARD if len(model.names) <= 5 else Mode.REVERSE


def _expansion(model: Model, mode: Mode, units: Sample, weights: ByRow, x: Vector, alive: ByCause) -> Expansion:
    rows = units.rows.scaled(lambda weight: weight * weights)
    return objective.expand(model, rows, units.coordinates, x, alive, mode)._replace(x=None)


def _ascend(model: Model, mode: Mode, shared: tuple[Sample, Scalar], weights: ByRow, start: Start) -> Optimum:
    units, steps = shared
    rows = units.rows.scaled(lambda weight: weight * weights)
    return fused.ascend_among(model, rows, units.coordinates, mode, start, steps)
