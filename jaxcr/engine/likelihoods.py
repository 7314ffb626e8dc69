"""A batch whose rows are held in NumPy, as a problem for searches that Python drives step by step."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcr.core.data.histories import segment_count
from jaxcr.core.derivatives import objective
from jaxcr.core.execution import strategy
from jaxcr.core.execution.strategy import Job, Strategy, Task
from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.model.factors import factors_of, groups_of_like, separable
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import ByCause, Indices, Tree, Vector, join, overwrite, pick
from jaxcr.core.numerics.expansion import Expansion
from jaxcr.core.resampling.sources import Stored
from jaxcr.core.solver import causes, tuned
from jaxcr.core.solver.causes import Sample
from jaxcr.core.solver.newton import LocalOptimum
from jaxcr.core.solver.problem import Alike, Problem, Product, Proposal, Solver, Starts
from jaxcr.core.solver.solution import Solution, block_diagonal, side_by_side
from jaxcr.engine.batch import Batch, all_alive, blank_point
from jaxcr.engine.windows.likelihood import WindowLikelihoods
from jaxcr.runtime.items import Chosen, Resident

_MOST_STACKED = 2**20  # the most rows in all for which causes with one structure are stacked in one batch


@dataclass(frozen=True)
class Likelihoods(Batch):
    """A batch whose rows are held in NumPy. Every array of `samples` has the lanes on its first axis."""

    samples: Sample

    @classmethod
    def of(cls, job: Job, samples: Sample, **more: Any) -> Any:
        rows = samples.rows
        # `edges` makes no difference once rows are prepared, so clear it and share one program.
        kinds = rows.kinds._replace(edges=False)
        as_compiled = samples._replace(rows=dataclasses.replace(rows, kinds=kinds))
        segments = segment_count(rows.columns)
        job = job._replace(kinds=rows.kinds, rows=rows.exact.shape[1], segments=segments)
        items = Chosen(Resident(as_compiled), np.arange(len(rows.exact)))
        return cls(job, Stored(), items, samples.coordinates, samples, **more)

    @functools.cached_property
    def strategy(self) -> Strategy:
        return strategy.stepwise(self.job)

    @functools.cached_property
    def failures(self) -> np.ndarray:
        return np.asarray(self.samples.rows.failures.sum(axis=-1))

    def problem(self) -> Problem | Product:
        """The problem of maximising every sample's likelihood, cause by cause if possible."""
        closed_form = self.strategy.closed_form
        if self._groups and not closed_form:
            return Product([Alike(group.causes, group.places, group.solve) for group in self._groups])

        def expand(x: Vector, alive: ByCause, lanes: Indices) -> Expansion:
            return self.expand(x, lanes, alive)

        proposal = Proposal(self._closed_form, exact=True) if closed_form else None
        problem = causes.problem_on(self.model, self.samples.rows, expand, self.increasing, proposal)
        if self.strategy.panels_in_python and self.job.task is Task.FIT:
            # A fit passes wild points on its way. Those are not worth compiling the whole quadrature for.
            return problem._replace(rough=lambda x, alive, lanes: self._windows.expand(x, alive, lanes)[0])
        return problem

    @functools.cached_property
    def _windows(self) -> WindowLikelihoods:
        return WindowLikelihoods(self.model, self.samples)

    def _with_panels_in_python(self, x: Vector, alive: ByCause, lanes: Indices) -> Expansion:
        """In the lanes where that misses the tolerance, the compiled quadrature takes over."""
        found, resolved = self._windows.expand(x, alive, lanes)
        missed = np.flatnonzero(~resolved & np.isfinite(x).all(axis=1))
        if len(missed):
            compiled = super().expand(x[missed], lanes[missed], alive[missed])
            overwrite(found._replace(x=None), missed, compiled._replace(x=None))
        return found

    def _closed_form(self, start: Vector, alive: ByCause, lanes: Indices) -> LocalOptimum:
        return self.map(_tuned, each=(start, alive), lanes=lanes, what="the likelihood")

    def expand(self, x: Vector, lanes: Indices, alive: ByCause | None = None) -> Expansion:
        """Like `Batch.expand`, but cause by cause if the likelihood is a product, for a far smaller program."""
        if self.strategy.panels_in_python:
            return self._with_panels_in_python(x, all_alive(self.model, len(x)) if alive is None else alive, lanes)
        if not self._groups:
            return super().expand(x, lanes, alive)
        places, parts = list[np.ndarray](), list[Expansion]()
        for group in self._groups:
            points = np.concatenate([x[:, own] for own in group.places])
            stacked = np.concatenate([lanes + k * len(self) for k in range(len(group.causes))])
            living = None if alive is None else alive[:, group.causes].T.reshape(-1, 1)
            places += list(group.places)
            parts += group.split(group.likelihoods.expand(points, stacked, living))
        return Expansion(
            x=x,
            value=np.sum([part.value for part in parts], axis=0),
            gradient=side_by_side(places, [part.gradient for part in parts]),
            information=block_diagonal(places, [part.information for part in parts]),
        )

    def prepare(self) -> None:
        if self.strategy.panels_in_python:
            self._windows.prepare()
            return
        for each in [group.likelihoods for group in self._groups] or [self]:
            Batch.prepare(each)

    def prepare_search(self) -> None:
        """Start compiling what a search is sure to need."""
        if self.strategy.closed_form:
            kernel = self._kernel(_tuned, (), self.strategy.layout, "the likelihood")
            kernel.prepare((self.source, None), self.items, *blank_point(self.model))
        self.prepare()

    @functools.cached_property
    def _groups(self) -> list["_Group"]:
        """The causes, in groups that share a program. It is empty unless the likelihood is a product."""
        rows = self.samples.rows
        if not separable(self.model, rows.kinds):
            return []
        factors = factors_of(self.model)
        if rows.exact.size * self.job.segments * len(factors) <= _MOST_STACKED:
            members = groups_of_like(factors)
        else:
            members = [[cause] for cause in range(len(factors))]
        groups = []
        for alike in members:
            samples = [causes.sample_of_cause(self.samples, rows.among[k], factors[k].places) for k in alike]
            job = self.job._replace(model=factors[alike[0]].model)
            stacked = Likelihoods.of(job, samples[0] if len(alike) == 1 else join(samples))
            groups.append(_Group(alike, np.stack([factors[k].places for k in alike]), stacked))
        return groups


class _Group(NamedTuple):
    """Causes of a product that share a program. Their samples follow one another in `likelihoods`."""

    causes: list[int]
    places: np.ndarray
    likelihoods: Likelihoods

    def solve(self, solver: Solver, starts: list[Starts]) -> list[Solution]:
        return self.split(solver(self.likelihoods.problem(), np.concatenate(starts)))

    def split(self, results: Tree) -> list[Tree]:
        """Split results that hold one cause after another into a list by cause."""
        size = len(jax.tree.leaves(results)[0]) // len(self.causes)
        return [pick(results, slice(k * size, (k + 1) * size)) for k in range(len(self.causes))]


def _tuned(model: Model, sample: Sample, _: None, start: Vector, alive: ByCause) -> LocalOptimum:
    return tuned.maximise(model, sample.rows, sample.coordinates, alive, start)


def stored(batch: Batch, like: Job | None = None) -> Likelihoods:
    """The batch with its rows drawn or prepared, and held in NumPy.

    Rows that take integrals are given the shape of those in the job `like`, so that they reuse its program.
    """
    if isinstance(batch, Likelihoods):
        return batch
    # The cost allows for calibration, which draws the rows several times.
    cost = 4 * batch.job.rows * max(family.nodes for family in batch.model.families)
    rows = batch.map(_rows, layout=batch.layout_for(cost, loops=True), what="the rows")
    if objective.integrates(batch.model, rows.kinds) and like is not None:
        rows = _shaped_like(_integrals_first(rows), like)
    return Likelihoods.of(batch.job, Sample(rows, batch.coordinates))


def _rows(model: Model, sample: Sample, _: None) -> Rows:
    return sample.rows


def _integrals_first(rows: Rows) -> Rows:
    """Each lane's rows in an order that lets whole blocks be skipped: integrals first, unused rows last."""
    rank = 1 * ~rows.used
    if rows.narrowed is not None:
        rank = rank - (rows.narrowed != 0)
    order = np.argsort(rank, axis=1, kind="stable")
    return jax.tree.map(lambda leaf: leaf[np.arange(len(order))[:, None], order], rows)


def _shaped_like(rows: Rows, job: Job) -> Rows:
    """Pad the rows, and add terms of weight 0, so that they have the same shape and kinds as that job's."""
    count = rows.exact.shape[1]
    rows = pick(rows, (slice(None), np.minimum(np.arange(max(count, job.rows)), count - 1)))
    rows = rows.scaled(lambda weight: np.where(np.arange(weight.shape[1]) < count, weight, 0.0))
    if job.kinds.bounded and rows.report is None and rows.kinds.narrowed and not rows.kinds.bounded:
        kinds = rows.kinds._replace(bounded=True)
        rows = dataclasses.replace(rows, bounded=np.zeros_like(rows.exact), kinds=kinds)
    return rows
