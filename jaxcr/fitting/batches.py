"""Fitted samples in a batch: one sample for `interval`, a block of them for `study`."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.errors import Status
from jaxcr.core.likelihood.rows import Rows, prepare
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Indices, join, pick
from jaxcr.core.quantities.target import Target
from jaxcr.core.schemes.base import Scheme
from jaxcr.core.solver import objective
from jaxcr.core.solver.causes import Sample
from jaxcr.core.solver.limits import Limit
from jaxcr.core.solver.start import start_count
from jaxcr.engine.edge_limits import limit_from_the_edge
from jaxcr.engine.estimation import Solved, set_up
from jaxcr.engine.likelihoods import Likelihoods
from jaxcr.engine.profile import Profile, fused_limits
from jaxcr.engine.row_wise import Fitted
from jaxcr.engine.targets import Measurer, stacked, target_cost
from jaxcr.fitting import support
from jaxcr.fitting.binding import for_fitting, used_rows
from jaxcr.fitting.result import Fit
from jaxcr.runtime.mapping import Group, map_groups
from jaxcr.runtime.programs import Chosen, Kernel, lanes_within
from jaxcr.runtime.threads import in_threads, thread_count
from jaxcr.runtime.xla import Effort

FUSED_SAMPLES = 5000  # from here on, a fused search for limits saves more time than it takes to compile
_LIMITS_A_THREAD = 500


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
    solved: Solved
    job_size: int = 1  # the samples in the whole job, of which these may be only a part
    given: Likelihoods | None = None  # in place of those of `data`

    @classmethod
    def of(cls, fit: Fit) -> "Fits":
        arrays = (for_fitting(fit.model, used_rows(fit.model, fit.data)), fit._coordinates, fit._solved)
        return cls(fit.model, fit.data.scheme, *jax.tree.map(lambda leaf: np.asarray(leaf)[None], arrays))

    def __len__(self) -> int:
        return len(self.solved.free)

    @property
    def many(self) -> bool:
        return self.job_size > 1

    def some(self, index: slice | Indices) -> "Fits":
        return Fits(self.model, self.scheme, *pick((self.data, self.coordinates, self.solved), index), self.job_size)

    @functools.cached_property
    def likelihoods(self) -> Likelihoods:
        if self.given is not None:
            return self.given
        if self.many:
            lanes = lanes_within(4096, self.data.lower.shape[-1])
            rows = Kernel(_rows, self.model, lanes=lanes, effort=Effort.NONE, what="the rows")(None, self.data)
        else:  # by the program that the fit has compiled
            rows = set_up(self.model, self.data, start_count(self.model, self.data.kinds)).samples.rows
        return Likelihoods(self.model, Sample(rows, self.coordinates), self.many)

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
                alike = Chosen(stacked([targets[m] for m in members]), np.arange(len(members)).repeat(len(self)))
                owners = np.tile(samples, len(members))
                both = measurer.estimates(alike, Chosen(self.coordinates, owners), pick(self.solved, owners))
                values, errors = (each.reshape(len(members), -1) for each in both)
                found |= dict(zip(members, zip(values, errors, strict=True), strict=True))
            yield found[index]

    def failures_behind(self, measurer: Measurer, targets: Sequence[Target], enough: float) -> np.ndarray:
        """Samples by targets: the failures on which each estimate rests, or `enough` if that is fewer."""
        solution, found = self.solved.solution, np.full((len(self), len(targets)), float(enough))
        samples = np.flatnonzero(solution.status == Status.CONVERGED)
        thin = np.array([s for s in samples if support.leverages(self.model, self._rows(s)).max() * enough > 1], int)
        if not len(thin) or not len(targets):
            return found
        places = Chosen(self.coordinates, thin)
        gradients = np.stack([measurer.expand(each, places, solution.x[thin]).gradient for each in targets], axis=1)
        for s, own in zip(thin, gradients, strict=True):
            fitted = Fitted.at(*pick((self.coordinates, solution), s))
            counts = support.failures_behind(self.model, fitted, self._rows(s), own @ solution.covariance[s])
            found[s] = np.fmin(counts, enough)
        return found

    def _rows(self, sample: int) -> Data:
        return pick(self.data, sample)

    def limits(self, measurer: Measurer, target: Target, roots: np.ndarray) -> Limit:
        """Where each sample's signed likelihood root takes the values in its row of `roots`."""
        found = self._limits_from_within(measurer, target, roots)
        if len(unfound := np.flatnonzero(~np.isfinite(found.value).all(axis=1))):
            [(estimates, _)] = self.estimates(measurer, [target])
            solution, profile = self.solved.solution, Profile(self.likelihoods, measurer, target)
            at_edge = np.isinf(estimates) | (solution.status == Status.NO_FAILURES)
            for s in unfound[at_edge[unfound]]:
                found.value[s] = [limit_from_the_edge(profile, s, pick(solution, s), estimates[s], r) for r in roots[s]]
                found.x[s] = np.nan
        return found

    def _limits_from_within(self, measurer: Measurer, target: Target, roots: np.ndarray) -> Limit:
        dear = objective.row_cost(self.model, self.data.kinds) > 1 or target.integrates(self.model)
        if self.job_size >= FUSED_SAMPLES and not dear:
            items = (self.data, self.coordinates, self.solved.solution, roots)
            cost = 16 * (data_cost(self.model, self.data) + target_cost(self.model, target))  # searches vary in length
            return map_groups(fused_limits, (self.model,), [Group(target, items)], cost)
        profile, owners = Profile(self.likelihoods, measurer, target), np.arange(len(self)).repeat(roots.shape[1])

        def search(lanes: Indices) -> Limit:
            return profile.limits(owners[lanes], pick(self.solved.solution, owners[lanes]), roots.ravel()[lanes])

        jobs = np.array_split(np.arange(roots.size), -(-roots.size // _LIMITS_A_THREAD))
        found = join([search(jobs[0])] if len(jobs) == 1 else list(in_threads(search, jobs, thread_count())))
        return Limit(found.value.reshape(roots.shape), found.x.reshape(*roots.shape, -1))


def _rows(model: Model, _: None, data: Data) -> Rows:
    return prepare(model, data, float)
