"""Fitted samples in a batch: one sample for `interval`, a block of them for `study`."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.derivatives import objective
from jaxcr.core.errors import Status
from jaxcr.core.execution import strategy
from jaxcr.core.execution.strategy import Driver, Task
from jaxcr.core.families.record import Params
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Indices, pick
from jaxcr.core.quantities.target import Target
from jaxcr.core.schemes.base import Scheme
from jaxcr.core.solver.causes import Sample
from jaxcr.core.solver.limits import Limit
from jaxcr.engine import estimation
from jaxcr.engine.batch import Batch, job_of_fitting
from jaxcr.engine.edge_limits import limits_from_the_edge
from jaxcr.engine.estimation import ReportedSolution, set_up
from jaxcr.engine.likelihoods import Likelihoods, stored
from jaxcr.engine.profile import Profile
from jaxcr.engine.restricted import Held
from jaxcr.engine.row_wise import FittedLaws
from jaxcr.engine.targets import Measurer, stacked, with_target
from jaxcr.fitting import support
from jaxcr.fitting.binding import for_fitting, used_rows
from jaxcr.fitting.result import Fit
from jaxcr.runtime.items import Chosen, Resident


def data_cost(model: Model, data: Data) -> int:
    """Array elements that one sample's likelihood takes, for each cause."""
    return data.lower.shape[-1] * objective.row_cost(model, data.kinds)


@dataclass(frozen=True)
class Fits:
    """Fitted samples of one model. Every array has the samples on its first axis."""

    model: Model
    scheme: Scheme | None
    data: Data
    coordinates: Coordinates
    solved: ReportedSolution
    total: int = 1  # the samples in the whole job, of which these may be only a part
    given: Batch | None = None  # their likelihoods, if they are at hand or are not just those of `data`

    @classmethod
    def of(cls, fit: Fit) -> "Fits":
        arrays = (for_fitting(fit.model, used_rows(fit.model, fit.data)), fit._coordinates, fit._solved)
        return cls(fit.model, fit.data.scheme, *jax.tree.map(lambda leaf: np.asarray(leaf)[None], arrays))

    @classmethod
    def fitted(
        cls, model: Model, data: Data, count: int, given: Params | None = None, retry_from: Status = Status.STEP_LIMIT
    ) -> "Fits":
        """Fit some samples from a job of `count` samples. The other arguments are as in `estimation.estimate`."""
        estimation.prepare_estimation(model, data, given, count)
        batch, solution = estimation.estimate(model, data, given, count, retry_from)
        solved = estimation.summarise(model, batch.coordinates, np.arange(len(batch)), solution, count)[0]
        return cls(model, None, data, batch.coordinates, solved, count, batch)

    def __len__(self) -> int:
        return len(self.solved.free)

    def some(self, samples: Indices) -> "Fits":
        if np.array_equal(samples, np.arange(len(self))):
            return self
        arrays = pick((self.data, self.coordinates, self.solved), samples)
        return Fits(self.model, self.scheme, *arrays, self.total, self.batch.some(samples))

    @functools.cached_property
    def batch(self) -> Batch:
        job = job_of_fitting(self.model, self.data, self.total)
        return self.given or Batch.of_data(job, Resident(self.data), self.coordinates)

    @functools.cached_property
    def likelihoods(self) -> Likelihoods:
        if self.total > 1 or self.given is not None:
            return stored(self.batch)
        rows = set_up(self.batch.job, self.data)[0].samples.rows  # by the program that the fit has compiled
        return Likelihoods.of(self.batch.job, Sample(rows, self.coordinates))

    def profile(self, measurer: Measurer, target: Target) -> Profile:
        job = with_target(self.batch.job, Task.LIMITS, target)
        stepwise = strategy.choose(job).driver is Driver.STEPWISE or isinstance(self.given, Held)
        return Profile(self.likelihoods if stepwise else self.batch.for_job(job), measurer, target)

    def estimates(self, measurer: Measurer, targets: Sequence[Target]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each target's value and standard error in every sample.

        Targets of one kind are evaluated together, but only once one is asked for: their program may still be
        compiling.
        """
        samples = np.arange(len(self))
        kinds = [target.kind for target in targets]
        found: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for index, target in enumerate(targets):
            if target.is_parameter:
                found[index] = measurer.estimates(target, Chosen(self.coordinates, samples), self.solved)
            elif index not in found:
                members = [other for other, kind in enumerate(kinds) if kind == kinds[index]]
                same_kind = Chosen(stacked([targets[m] for m in members]), np.arange(len(members)).repeat(len(self)))
                owners = np.tile(samples, len(members))
                both = measurer.estimates(same_kind, Chosen(self.coordinates, owners), pick(self.solved, owners))
                values, errors = (each.reshape(len(members), -1) for each in both)
                found |= dict(zip(members, zip(values, errors, strict=True), strict=True))
            yield found[index]

    def failures_behind(self, measurer: Measurer, targets: Sequence[Target], enough: float) -> np.ndarray:
        """Samples by targets: the failures on which each estimate rests, or `enough` if that is fewer."""
        solution, found = self.solved.solution, np.full((len(self), len(targets)), float(enough))
        samples = np.flatnonzero(solution.status == Status.CONVERGED)
        thin = samples[[support.leverages(self.model, self._rows(s)).max() * enough > 1 for s in samples.tolist()]]
        if not len(thin) or not len(targets):
            return found
        places = Chosen(self.coordinates, thin)
        gradients = np.stack([measurer.expand(each, places, solution.x[thin]).gradient for each in targets], axis=1)
        for s, own in zip(thin.tolist(), gradients, strict=True):
            fitted = FittedLaws.at(*pick((self.coordinates, solution), s))
            counts = support.failures_behind(self.model, fitted, self._rows(s), own @ solution.covariance[s])
            found[s] = np.fmin(counts, enough)
        return found

    def _rows(self, sample: int) -> Data:
        return pick(self.data, sample)

    def limits(self, measurer: Measurer, target: Target, roots: np.ndarray) -> Limit:
        """Where each sample's signed likelihood root takes the values in its row of `roots`."""
        solution, profile = self.solved.solution, self.profile(measurer, target)
        found = profile.limits(solution, roots)
        unfound = ~np.isfinite(found.value).all(axis=1)
        if unfound.any():
            [(estimates, _)] = self.estimates(measurer, [target])
            edge = np.flatnonzero(unfound & (np.isinf(estimates) | (solution.status == Status.NO_FAILURES)))
            lanes = edge.repeat(roots.shape[1])
            values = limits_from_the_edge(profile, lanes, pick(solution, lanes), estimates[lanes], roots[edge].ravel())
            found.value[edge], found.x[edge] = values.reshape(-1, roots.shape[1]), np.nan
        return found
