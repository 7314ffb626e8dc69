"""Bootstrap replicates of a batch of samples: their refits, and what the interval methods need of each.

Python drives their searches, chunk by chunk, through small programs that every target shares. Only a job large
enough to repay it compiles a whole search, in `fused.py`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.errors import Status
from jaxcr.core.likelihood.rows import Rows, prepare
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, Indices, Tree, Vector, dot, join, overwrite, pick, times, to_host
from jaxcr.core.quantities.target import Target
from jaxcr.core.solver import objective, tuned
from jaxcr.core.solver.causes import Sample
from jaxcr.core.solver.fused import Plan
from jaxcr.core.solver.limits import ABOVE_THE_TOP
from jaxcr.core.solver.solution import has_supremum
from jaxcr.engine import estimation
from jaxcr.engine.estimation import Solved
from jaxcr.engine.likelihoods import Likelihoods
from jaxcr.engine.profile import Profile
from jaxcr.engine.search import search
from jaxcr.engine.targets import Measurer, target_cost
from jaxcr.fitting.batches import Fits, data_cost
from jaxcr.resampling import fused
from jaxcr.resampling.reweighted import LEAST_REPLICATES, Template
from jaxcr.resampling.samplers import Cases, Clusters, Origin, Sampler
from jaxcr.runtime.mapping import Group, map_groups
from jaxcr.runtime.memory import on_accelerator
from jaxcr.runtime.programs import Chosen, Kernel, compiled, lanes_within
from jaxcr.runtime.progress import report
from jaxcr.runtime.threads import in_threads, thread_count
from jaxcr.runtime.xla import Effort

# From here on, a fused program saves more time than it takes to compile, or would if the job were run again.
FUSED_REPLICATES, FUSED_ROWS = 10_000, 1_000_000
_CHUNK_REPLICATES, _CHUNK_ELEMENTS = 1024, 2**17
_FEW_ROWS = 100  # with more, polynomials are quicker than a tuned search
_KEPT_ROWS = 2**20  # up to this many in all, replicates are drawn once and kept
_MOVED, _RUN_AWAY, _UNDETERMINED = 2.0, 30.0, 1e3  # in the sample's own standard errors
_QUICK, _THOROUGH = Plan(steps=fused.STEPS, shortcuts=False), Plan(shortcuts=False, rescue=True)


class Chunk(NamedTuple):
    """Some replicates of one sample."""

    sample: int
    indices: Indices


@dataclass(frozen=True)
class Replicates:
    """`count` bootstrap replicates of each sample. Their data follow from their index, and can be drawn again.

    `job_size` is the number of replicates in the whole job, if these are only a part of it.
    """

    fits: Fits
    samplers: Sequence[Sampler]
    streams: Sequence[np.ndarray]
    count: int
    job_size: int | None = None
    _kept: dict[tuple[int, bytes], Likelihoods] = field(default_factory=dict, repr=False)

    @property
    def total(self) -> int:
        return self.job_size or self.count * len(self.samplers)

    @property
    def follow_the_model(self) -> bool:
        """Whether they are simulated, and so could be from other parameters too."""
        return not isinstance(self.samplers[0], Cases | Clusters)

    def some(self, samples: Indices) -> "Replicates":
        samplers, streams = [self.samplers[s] for s in samples], [self.streams[s] for s in samples]
        return Replicates(self.fits.some(samples), samplers, streams, self.count, self.total)

    def drawn_at(self, x: Vector) -> "Replicates":
        """From the same random numbers, but with a row of `x` in place of each sample's estimate."""
        solved = self.fits.solved._replace(solution=self.fits.solved.solution._replace(x=x))
        return Replicates(
            dataclasses.replace(self.fits, solved=solved), self.samplers, self.streams, self.count, self.total
        )

    def origin(self, sample: int) -> Origin:
        coordinates, x = pick(self.fits.coordinates, sample), self.fits.solved.solution.x[sample]
        return Origin(self.samplers[sample], self.streams[sample], coordinates, x)

    @functools.cached_property
    def solved(self) -> Solved:
        """The refits, sample after sample. Those that stall are tried again, more thoroughly."""
        if self._is_large:
            solved = self._map_fused(fused.refit, self.origin, "Refitting")
        else:
            solved = self.map(functools.partial(self._refit, _QUICK), "Refitting")
        if (stalled := solved.solution.status >= Status.STEP_LIMIT).any():
            overwrite(solved, stalled, self.map(functools.partial(self._refit, _THOROUGH), "Refitting again", stalled))
        return solved

    def _refit(self, plan: Plan, chunk: Chunk, likelihoods: Likelihoods) -> Solved:
        starts = np.tile(self.fits.solved.solution.x[chunk.sample], (len(likelihoods), 1, 1))
        owners = np.full(len(likelihoods), chunk.sample)
        return estimation.summarise(
            self.fits.model,
            self.fits.coordinates,
            owners,
            search(likelihoods, starts, plan),
            many=self.total >= _CHUNK_REPLICATES,
        ).solved

    def estimates(self, measurer: Measurer, target: Target) -> tuple[np.ndarray, np.ndarray]:
        """Each replicate's estimate and standard error on the link scale, as samples by replicates.

        One with no maximum has the value that the target tends to as the likelihood rises, which may be infinite.
        """
        solved, owners = self.solved, np.arange(len(self.samplers)).repeat(self.count)

        def measure(part: slice) -> tuple[np.ndarray, np.ndarray]:
            return measurer.estimates(target, Chosen(self.fits.coordinates, owners[part]), pick(solved, part))

        size = len(owners) if target.is_parameter else _CHUNK_REPLICATES
        parts = [slice(first, first + size) for first in range(0, len(owners), size)]
        value, error = join(list(in_threads(measure, parts, thread_count())))
        status = solved.solution.status
        if len(lanes := np.flatnonzero(has_supremum(status) & (status > Status.NO_FAILURES))):
            measurer = dataclasses.replace(measurer, order=max(measurer.order, 1))
            [(own_value, own_error)] = self.fits.estimates(measurer, [target])
            ends, own = pick(solved.solution, lanes), owners[lanes]
            local = measurer.expand(target, Chosen(self.fits.coordinates, own), ends.x, ends.alive)
            spread = np.sqrt(dot(local.gradient, times(ends.covariance, local.gradient)))
            value[lanes], error[lanes] = _in_the_limit(local.value, spread, own_value[own], own_error[own])
        return value.reshape(-1, self.count), error.reshape(-1, self.count)

    def roots(self, measurer: Measurer, target: Target, value: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """Each replicate's signed likelihood root at its sample's `value`, given its own estimate."""
        solution = self.solved.solution
        ratio = 2 * (solution.loglik - self._held_heights(measurer, target, value))
        ratio = np.where(has_supremum(solution.status), ratio, np.nan).reshape(-1, self.count)
        # A replicate that says nothing of the target, such as a missing cause's shape, has no direction.
        side = np.sign(estimates - value[:, None])
        side = np.where(np.isnan(side) & (ratio < 10 * ABOVE_THE_TOP), 0.0, side)
        return np.where(ratio > -ABOVE_THE_TOP, side * np.sqrt(np.maximum(ratio, 0)), np.nan)

    def _held_heights(self, measurer: Measurer, target: Target, value: np.ndarray) -> np.ndarray:
        """Each replicate's highest log-likelihood with the target held at its sample's `value`."""
        if self._is_large and self.total >= 5 * FUSED_REPLICATES and not target.integrates(self.fits.model):
            cost = target_cost(self.fits.model, target)
            return self._map_fused(
                fused.height, lambda s: fused.Held(self.origin(s), target, value[s]), "Calibrating", cost
            )
        usable = has_supremum(self.solved.solution.status).reshape(-1, self.count)

        def heights(chunk: Chunk, likelihoods: Likelihoods) -> np.ndarray:
            found = np.full(len(likelihoods), np.nan)
            if len(lanes := np.flatnonzero(usable[chunk.sample, chunk.indices] & np.isfinite(value[chunk.sample]))):
                held, starts = np.full(len(lanes), value[chunk.sample]), self.fits.solved.solution.x[chunk.sample]
                profile = Profile(likelihoods, measurer, target)
                optimum = profile.highest(lanes, held, np.tile(starts, (len(lanes), 1)), fused.ROOT_HEIGHT_TOLERANCE)
                found[lanes] = np.where(optimum.status == Status.CONVERGED, optimum.value, np.nan)
            return found

        return self.map(heights, "Calibrating")

    def scores(self, measurer: Measurer, target: Target) -> np.ndarray:
        """Each replicate's score at its sample's estimate, in the target's least favourable direction."""
        fits = self.fits.solved.solution
        gradient = measurer.expand(target, Chosen(self.fits.coordinates, np.arange(len(fits.x))), fits.x).gradient
        direction = times(fits.covariance, gradient)

        def score(chunk: Chunk, likelihoods: Likelihoods) -> np.ndarray:
            local = likelihoods.expand(
                np.tile(fits.x[chunk.sample], (len(likelihoods), 1)), np.arange(len(likelihoods))
            )
            return np.asarray(dot(local.gradient, direction[chunk.sample]))

        return self.map(score, "Scoring").reshape(-1, self.count)

    def map(self, function: Callable[[Chunk, Likelihoods], Tree], what: str, only: np.ndarray | None = None) -> Tree:
        """The function's results for every replicate, or for those marked in `only`, in one long array."""
        chunks = self._chunks(only)
        self._prepare()
        total, done, parts = sum(len(chunk.indices) for chunk in chunks), 0, []
        report(what, 0, total)
        results = in_threads(lambda chunk: function(chunk, self._drawn(chunk)), chunks, thread_count())
        for chunk, part in zip(chunks, results, strict=True):
            parts.append(part)
            done += len(chunk.indices)
            report(what, done, total)
        return join(parts)

    def _chunks(self, only: np.ndarray | None) -> list[Chunk]:
        size = int(np.clip(_CHUNK_ELEMENTS // data_cost(self.fits.model, self._shape), 32, _CHUNK_REPLICATES))
        size = _CHUNK_REPLICATES if self._only_weights_vary else size
        size = max(min(size, 16 * _CHUNK_ELEMENTS // self._shape.lower.size), 1)  # long samples must fit in memory
        size = 1 << size.bit_length() - 1
        marked = np.ones((len(self.samplers), self.count), bool) if only is None else only.reshape(-1, self.count)
        return [
            Chunk(sample, indices[first : first + size])
            for sample, indices in enumerate(map(np.flatnonzero, marked))
            for first in range(0, len(indices), size)
        ]

    def _drawn(self, chunk: Chunk) -> Likelihoods:
        key = (chunk.sample, chunk.indices.tobytes())
        if key in self._kept:
            return self._kept[key]
        found = self._draw_kernel()(self.origin(chunk.sample), chunk.indices)
        drawn = self._template.weighted(found) if self._only_weights_vary else self._likelihoods(chunk.sample, found)
        if self.count * len(self.samplers) * self._shape.lower.size <= _KEPT_ROWS:
            self._kept[key] = drawn
        return drawn

    def _likelihoods(self, sample: int, rows: Rows) -> Likelihoods:
        if objective.integrates(self.fits.model, rows.kinds):
            rows = _like_the_sample(_dearest_first(rows), self.fits.data)
        coordinates = pick(self.fits.coordinates, np.full(len(rows.exact), sample))
        return Likelihoods(self.fits.model, Sample(rows, coordinates), many=True)

    def _prepare(self) -> None:
        blank = self._draw_kernel().prepare(self.origin(0), np.zeros(1, int))
        if self._only_weights_vary:
            _ = self._template  # once, before the threads want it
        elif blank is not None:
            self._likelihoods(0, blank).prepare()

    @functools.cached_property
    def _only_weights_vary(self) -> bool:
        """Rows that take integrals keep to the fit's program, and a few replicates to that of parametric ones."""
        model, shape = self.fits.model, self._shape
        short = shape.lower.size <= objective.block_rows(model, shape.kinds)
        repays = self.count >= LEAST_REPLICATES and not objective.integrates(model, shape.kinds)
        return not self.follow_the_model and short and repays

    @functools.cached_property
    def _template(self) -> Template:
        [sampler], model, top = self.samplers, self.fits.model, pick(self.fits.solved.solution, 0)
        assert isinstance(sampler, Cases | Clusters)
        rows = to_host(compiled(_with_unit_weights, model, what="the rows")(sampler.rows))
        return Template.of(model, Sample(rows, pick(self.fits.coordinates, 0)), top.x, top.covariance)

    def _draw_kernel(self) -> Kernel[Any]:
        rows = self._shape.lower.size
        if self._only_weights_vary:
            return Kernel(
                _weights, self.fits.model, lanes=lanes_within(2**15, rows), effort=Effort.LIGHT, what="the draws"
            )
        cost = rows * max(family.nodes for family in self.fits.model.families)
        effort = Effort.NONE if cost <= 64 else Effort.LIGHT
        return Kernel(
            _draw, self.fits.model, lanes=lanes_within(2**14, cost), effort=effort, what="the simulation", in_turn=True
        )

    @functools.cached_property
    def _shape(self) -> Data:
        """One replicate's data, with shapes in place of arrays."""
        leaves, structure = jax.tree.flatten(self.origin(0))
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype) for leaf in leaves)
        return _replicate_shape(self.fits.model, structure, shapes)

    @property
    def _is_large(self) -> bool:
        """Fusing gains nothing where rows are dear. On a CPU, only a tuned search outruns reweighted likelihoods."""
        quicker = tuned.applies(self.fits.model, self._shape.kinds) and self._shape.lower.size < _FEW_ROWS
        if self._only_weights_vary and not quicker and not on_accelerator():
            return False
        large = self.total >= FUSED_REPLICATES or self.total * self._shape.lower.size >= FUSED_ROWS
        return large and objective.row_cost(self.fits.model, self._shape.kinds) == 1

    def _map_fused(
        self, function: Callable[..., Tree], shared: Callable[[int], object], what: str, cost: int = 0
    ) -> Tree:
        groups = [Group(shared(sample), np.arange(self.count)) for sample in range(len(self.samplers))]
        return map_groups(function, (self.fits.model,), groups, self._shape.lower.size + cost, what)


def _in_the_limit(
    value: np.ndarray, error: np.ndarray, own_value: np.ndarray, own_error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From a target where searches gave up, and its sample's own estimate.

    If the likelihood still determines it there, it has settled. Otherwise it is infinite on the side to which it has
    moved; or NaN if it has hardly moved, as when neither of two levels that it compares has a failure.
    """
    moved = (value - own_value) / own_error
    settled = (error < _UNDETERMINED * own_error) & (np.abs(moved) < _RUN_AWAY)
    limit = np.where(np.abs(moved) > _MOVED, np.sign(moved) * np.inf, np.nan)
    return np.where(settled | np.isinf(value), value, limit), np.where(settled, error, np.nan)


@functools.lru_cache(maxsize=256)
def _replicate_shape(
    model: Model, structure: jax.tree_util.PyTreeDef, leaves: tuple[jax.ShapeDtypeStruct, ...]
) -> Data:
    return jax.eval_shape(lambda origin: origin.replicate(model, np.int64(0)), structure.unflatten(leaves))


def _draw(model: Model, origin: Origin, index: Array) -> Rows:
    return prepare(model, origin.replicate(model, index), float)


def _weights(model: Model, origin: Origin, index: Array) -> Array:
    return origin.replicate(model, index).weight


def _with_unit_weights(model: Model, rows: Data) -> Rows:
    return prepare(model, dataclasses.replace(rows, weight=jnp.ones_like(rows.weight)), float)


def _dearest_first(rows: Rows) -> Rows:
    """Each replicate's rows in an order that lets whole blocks be skipped: integrals first, unused rows last."""
    rank = 1 * ~rows.used
    order = np.argsort(rank if rows.narrowed is None else rank - (rows.narrowed != 0), axis=1, kind="stable")
    return jax.tree.map(lambda leaf: leaf[np.arange(len(order))[:, None], order], rows)


def _like_the_sample(rows: Rows, sample: Data) -> Rows:
    """With the sample's unused rows and unused terms, so that the program compiled for its fit serves again."""
    count = rows.exact.shape[1]
    rows = pick(rows, (slice(None), np.minimum(np.arange(max(count, sample.lower.shape[1])), count - 1)))
    timed = [each.weight for each in (rows.entry, rows.truncation) if each is not None]
    for weight in (rows.at_lower, rows.exact, rows.bounded, rows.narrowed, *timed):
        if weight is not None:
            weight[:, count:] = 0
    if sample.kinds.bounded and rows.report is None and rows.kinds.narrowed and not rows.kinds.bounded:
        rows = dataclasses.replace(rows, bounded=np.zeros_like(rows.exact), kinds=rows.kinds._replace(bounded=True))
    return rows
