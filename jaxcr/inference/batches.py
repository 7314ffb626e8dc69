"""Fits and bootstrap replicates in batches: one sample for `interval`, a block of them for `study`."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core import objective, profile, windows
from jaxcr.core.chart import Chart
from jaxcr.core.data import Data
from jaxcr.core.errors import Status
from jaxcr.core.model import Model
from jaxcr.core.rows import Rows, prepare
from jaxcr.core.schemes.base import Scheme
from jaxcr.core.solver import Plan, solve
from jaxcr.core.target import Target
from jaxcr.inference.engine import compiled, key_of, lanes_for, map_groups, map_items, pick
from jaxcr.inference.fit import Fit, Solved, padded, summarise, used_rows
from jaxcr.inference.samplers import Sampler

_QUICK, _THOROUGH = Plan(steps=60, pairwise=True, confirm=False), Plan(rescue=True)


Extra = Callable[[int], tuple[Any, ...]]  # from a sample's index to more that its replicates share


def _no_extra(sample: int) -> tuple[Any, ...]:
    return ()


def data_cost(model: Model, data: Data) -> int:
    return data.lower.shape[-1] * objective.row_cost(model, data.kinds)


def target_cost(model: Model, target: Target) -> int:
    return 1 if target.measure is None else windows.NODES * max(family.nodes for family in model.families)


def evaluate(model: Model, target: Target, chart: Chart, solved: Solved) -> tuple[np.ndarray, np.ndarray]:
    """A target and its standard error on the link scale, for each of a row of solutions.

    Both are NaN where there is no maximum. A limit, such as the rate 0 of a cause without failures,
    has a value but no standard error.
    """
    if target.measure is None and target.function is None:
        value, error = solved.free[:, target.argument], solved.error[:, target.argument]
    else:
        x, covariance, _, status, alive, _ = solved.solution
        items = (chart, x, covariance, alive)
        value, error = map_items(_with_error, (model,), target, items, target_cost(model, target))
        value = np.where(status <= Status.NO_FAILURES, value, np.nan)
    return value, np.where(np.isfinite(value), error, np.nan)


def _with_error(model: Model, target: Target, item: tuple[Any, ...]) -> tuple[Array, Array]:
    return target.with_error(model, *item)


def values_at(model: Model, target: Target, chart: Chart, x: np.ndarray, alive: np.ndarray | None = None) -> Any:
    """A target on the link scale at points (samples, points, coordinates), with a chart a sample."""
    samples, points = x.shape[:2]
    alive = np.ones((samples, points, len(model.causes)), bool) if alive is None else alive
    items = (_repeat(chart, points), x.reshape(samples * points, -1), alive.reshape(samples * points, -1))
    return map_items(_value, (model,), target, items, target_cost(model, target)).reshape(samples, points)


def _value(model: Model, target: Target, item: tuple[Any, ...]) -> Array:
    return target.value(model, *item)


def _repeat(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: np.repeat(leaf, count, axis=0), tree)


@dataclass(frozen=True)
class Fits:
    """Fitted samples of one model. Every array has the samples on its first axis."""

    model: Model
    scheme: Scheme | None
    data: Data
    chart: Chart
    solved: Solved

    @classmethod
    def of(cls, fit: Fit) -> "Fits":
        arrays = (padded(fit.model, used_rows(fit.model, fit.data)), fit.chart, fit.solved)
        return cls(fit.model, fit.data.scheme, *jax.tree.map(lambda leaf: np.asarray(leaf)[None], arrays))

    def some(self, index: Any) -> "Fits":
        return Fits(self.model, self.scheme, *pick((self.data, self.chart, self.solved), index))

    def estimates(self, target: Target) -> tuple[np.ndarray, np.ndarray]:
        return evaluate(self.model, target, self.chart, self.solved)

    def limits(self, target: Target, roots: np.ndarray) -> np.ndarray:
        """Where each sample's signed likelihood root takes the values in its row of `roots`."""
        items = (self.data, self.chart, self.solved.solution, roots)
        cost = 16 * (data_cost(self.model, self.data) + target_cost(self.model, target))
        return map_items(_limits, (self.model,), target, items, cost)

    def profile(self, target: Target, values: np.ndarray) -> np.ndarray:
        """The first sample's profile log-likelihood along `values`, which lead away from its estimate."""
        shared = (*pick((self.data, self.chart, self.solved.solution.x), 0), target)
        return np.asarray(compiled(_heights, self.model)(shared, values))


def _heights(model: Model, shared: tuple[Any, ...], values: Array) -> Array:
    data, chart, x, target = shared
    rows = prepare(model, data, float)

    def step(x: Array, value: Array) -> tuple[Array, Array]:
        summit = profile.constrained(model, rows, chart, target, value, x, tolerance=1e-9)
        found = summit.status == Status.CONVERGED
        return jnp.where(found, summit.x, x), jnp.where(found, summit.value, jnp.nan)

    return jax.lax.scan(step, x, values)[1]


def _limits(model: Model, target: Target, item: tuple[Any, ...]) -> Array:
    data, chart, solution, roots = item
    rows = prepare(model, data, float)
    found = jax.lax.map(lambda root: profile.limit(model, rows, chart, target, solution, root), roots)
    return jnp.where(solution.status == Status.CONVERGED, found, jnp.nan)


@dataclass(frozen=True)
class Replicates:
    """`count` bootstrap replicates of each sample. Their data are drawn afresh, by index, when needed."""

    fits: Fits
    samplers: Sequence[Sampler]
    streams: Sequence[np.ndarray]
    count: int

    @functools.cached_property
    def solved(self) -> Solved:
        """The refits, sample after sample. Those that stall are tried again, more thoroughly."""
        solved = self.map(_refit, (_QUICK,), what="Refitting")
        return self._mend(solved, solved.solution.status >= Status.STEP_LIMIT, _refit, (_THOROUGH,))

    def _mend(
        self,
        results: Any,
        wanted: np.ndarray,
        function: Callable[..., Any],
        static: tuple[Any, ...],
        extra: Extra = _no_extra,
    ) -> Any:
        """Replace the few `wanted` results by what `function` gives for those replicates."""
        if wanted.any():
            rows = enumerate(wanted.reshape(-1, self.count))
            groups = [(self._shared(s, *extra(s)), np.flatnonzero(row)) for s, row in rows if row.any()]
            again = map_groups(function, (self.fits.model, *static), groups, 1)
            for leaf, better in zip(jax.tree.leaves(results), jax.tree.leaves(again), strict=True):
                leaf[wanted] = better
        return results

    def _shared(self, sample: int, *extra: Any) -> tuple[Any, ...]:
        origin = (pick(self.fits.chart, sample), self.fits.solved.solution.x[sample])
        return (self.samplers[sample], self.streams[sample], *origin, *extra)

    @functools.cached_property
    def _cost(self) -> int:
        leaves, structure = jax.tree.flatten(self._shared(0))
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype) for leaf in leaves)
        return _replicate_cost(self.fits.model, structure, shapes)

    def map(
        self,
        function: Callable[..., Any],
        static: tuple[Any, ...] = (),
        extra: Extra = _no_extra,
        cost: int = 0,
        what: str | None = None,
    ) -> Any:
        """function(model, *static, shared, index) on every replicate; `redraw` gives it the rows."""
        indices = np.arange(self.count)
        groups = [(self._shared(s, *extra(s)), indices) for s in range(len(self.samplers))]
        return map_groups(function, (self.fits.model, *static), groups, lanes_for(self._cost + cost), what)

    def estimates(self, target: Target) -> tuple[np.ndarray, np.ndarray]:
        chart = _repeat(self.fits.chart, self.count)
        value, error = evaluate(self.fits.model, target, chart, self.solved)
        return value.reshape(-1, self.count), error.reshape(-1, self.count)

    def roots(self, target: Target) -> np.ndarray:
        """Each replicate's signed likelihood root at the value that its sample estimates."""
        value, model = self.fits.estimates(target)[0], self.fits.model
        sketch, solution = target.sketch(model), self.solved.solution
        cost = target_cost(model, target)
        heights = self.map(_constrained, (), lambda s: (target, sketch, value[s]), cost, "Calibrating")
        if sketch is not None:
            wanted = (
                np.isnan(heights) & (solution.status <= Status.NO_FAILURES) & np.repeat(np.isfinite(value), self.count)
            )
            heights = self._mend(heights, wanted, _constrained, (), lambda s: (target, None, value[s]))
        ratio = np.where(solution.status <= Status.NO_FAILURES, 2 * (solution.loglik - heights), np.nan)
        ratio = ratio.reshape(-1, self.count)
        # A replicate that says nothing of the target, such as a missing cause's shape, has no direction.
        side = np.sign(self.estimates(target)[0] - value[:, None])
        side = np.where(np.isnan(side) & (ratio < 1e-3), 0.0, side)
        return np.where(ratio > -1e-4, side * np.sqrt(np.maximum(ratio, 0)), np.nan)

    def scores(self, target: Target) -> np.ndarray:
        """Each replicate's score at its sample's estimate, in the target's least favourable direction."""
        covariance = self.fits.solved.solution.covariance
        return self.map(_score, (), lambda s: (target, covariance[s])).reshape(-1, self.count)


@functools.lru_cache(maxsize=256)
def _replicate_cost(model: Model, structure: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> int:
    return data_cost(model, jax.eval_shape(lambda shared: _draw(model, shared, 0), structure.unflatten(leaves)))


def _draw(model: Model, shared: tuple[Any, ...], index: Any) -> Data:
    sampler, words, chart, x = shared[:4]
    return sampler.draw(key_of(words, index), model, chart, x)


def redraw(model: Model, shared: tuple[Any, ...], index: Array) -> tuple[Rows, Chart, Array]:
    """A replicate's rows, with the chart and the estimate of the sample that it belongs to."""
    return prepare(model, _draw(model, shared, index), float), shared[2], shared[3]


def refit(model: Model, rows: Rows, chart: Chart, x: Array, plan: Plan = _QUICK) -> Solved:
    return summarise(model, chart, solve(model, rows, chart, x[None], plan))[0]


def _refit(model: Model, plan: Plan, shared: tuple[Any, ...], index: Array) -> Solved:
    return refit(model, *redraw(model, shared, index), plan)


def _constrained(model: Model, shared: tuple[Any, ...], index: Array) -> Array:
    rows, chart, x = redraw(model, shared, index)
    target, sketch, value = shared[4:]
    summit = profile.constrained(model, rows, chart, sketch or target, value, x, tolerance=1e-5, pairwise=True)
    found = summit.status == Status.CONVERGED
    if sketch is not None:
        found &= jnp.abs(sketch.value(model, chart, summit.x) - target.value(model, chart, summit.x)) < 1e-5
    return jnp.where(found, summit.value, jnp.nan)


def _score(model: Model, shared: tuple[Any, ...], index: Array) -> Array:
    rows, chart, x = redraw(model, shared, index)
    target, covariance = shared[4:]
    direction = covariance @ jax.grad(lambda x: target.value(model, chart, x))(x)
    return jax.jvp(lambda x: objective.terms(model, rows, chart, x).sum(), (x,), (direction,))[1]
