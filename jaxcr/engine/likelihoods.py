"""The log-likelihoods of a batch of samples, as one small compiled program that Python's searches call."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import ByCause, Indices, Tree, Vector, diagonal_matrix, join, pick
from jaxcr.core.numerics.expansion import Expansion, Mode
from jaxcr.core.solver import causes, newton, objective
from jaxcr.core.solver.causes import Factor, Sample
from jaxcr.core.solver.fused import Start
from jaxcr.core.solver.newton import Optimum
from jaxcr.core.solver.solution import block_diagonal, side_by_side
from jaxcr.runtime.programs import Chosen, Kernel, lanes_within
from jaxcr.runtime.threads import in_threads, thread_count
from jaxcr.runtime.xla import Effort

_FEW_ROWS = 1024  # up to here, a whole fit takes less time than optimising its code would
_BATCH_ELEMENTS = 8192  # whose derivatives stay in the cache
_MOST_STACKED = 2**20  # rows in all, if alike causes are to be copied into one batch


class Rough(NamedTuple):
    """The maxima of approximations."""

    optimum: Optimum
    exact: np.ndarray  # whether the approximation is the likelihood there, to within rounding


class Layout(NamedTuple):
    """How the likelihood is compiled. It follows from shapes alone, so that other data reuse the program."""

    mode: Mode
    block: int | None  # rows at a time
    lanes: int
    effort: Effort


@dataclass(frozen=True)
class Likelihoods:
    """Every array of `samples` has the samples on its first axis.

    `many` says that they belong to a job of many samples, which repays an optimised program.
    """

    model: Model
    samples: Sample
    many: bool = False

    def __len__(self) -> int:
        return len(self.samples.rows.exact)

    @functools.cached_property
    def failures(self) -> np.ndarray:
        return np.asarray(self.samples.rows.failures.sum(axis=-1))

    def expand(self, x: Vector, samples: Indices, alive: ByCause | None = None) -> Expansion:
        """Value, score and information of each of `samples`, at its own row of `x`."""
        if not self.splits:
            return self._whole(x, samples, alive)._replace(x=x)
        factors, parts = list[Factor](), list[Expansion]()
        for group in self.groups:
            points = np.concatenate([x[:, each.places] for each in group.factors])
            lanes = np.concatenate([samples + k * len(self) for k in range(len(group.factors))])
            living = None if alive is None else alive[:, group.causes].T.reshape(-1, 1)
            factors += group.factors
            parts += group.split(group.likelihoods.expand(points, lanes, living))
        return Expansion(
            x=x,
            value=np.sum([part.value for part in parts], axis=0),
            gradient=side_by_side(factors, [part.gradient for part in parts]),
            information=block_diagonal(factors, [part.information for part in parts]),
        )

    def ascend(self, start: Start, samples: Indices, steps: int) -> Optimum:
        """Newton's search of each of `samples`, from its own lane of `start`."""
        frozen = diagonal_matrix(causes.frozen_coordinates(self.model, start.alive).astype(float))

        def expand(x: Vector, lanes: Indices) -> Expansion:
            local = self.expand(x, samples[lanes], start.alive[lanes])
            return local._replace(information=local.information + frozen[lanes])

        failures = causes.failure_count(self.failures[samples], start.alive)
        return newton.ascend(expand, start.x, failures, steps, origin=start.origin, covariance=start.covariance)

    def rough_maxima(self, samples: Indices) -> Rough | None:
        """Those of some quick approximation, if there is one."""
        return None

    def confined(self, x: Vector, samples: Indices) -> Vector:
        """The points that `x` stands for. Only a likelihood with something held moves them."""
        return x

    def along(self, local: Expansion) -> Expansion:
        """Any expansion, in the directions that are free."""
        return local

    def _whole(self, x: Vector, samples: Indices, alive: ByCause | None) -> Expansion:
        def some(lanes: Indices | slice) -> Expansion:
            return self._kernel()(None, *self._items(x[lanes], samples[lanes], pick(alive, lanes)))

        if self.many or len(x) == 1 or not objective.integrates(self.model, self.samples.rows.kinds):
            return some(slice(None))
        shares = np.array_split(np.arange(len(x)), min(thread_count(), len(x)))  # dear enough to share out
        return join(list(in_threads(some, shares, len(shares))))

    def increasing(self, x: Vector) -> ByCause:
        """Whether each cause's cumulative hazard rises throughout, at each sample's row of `x`."""
        lanes = lanes_within(_BATCH_ELEMENTS, self.samples.rows.exact.shape[1]) if self.many else 1
        kernel = Kernel(_increasing, self.model, lanes=lanes, effort=Effort.NONE, what="the check of a spline")
        return kernel(None, self.samples, x)

    def prepare(self) -> None:
        """Start compiling."""
        for each in [group.likelihoods for group in self.groups] if self.splits else [self]:
            each._kernel().prepare(None, *each._items(np.zeros((1, len(each.model.names))), np.zeros(1, int), None))

    @functools.cached_property
    def splits(self) -> bool:
        """Whether it is a product over the causes. One cause's program is far smaller than the whole's."""
        return causes.separable(self.model, self.samples.rows.kinds)

    @functools.cached_property
    def groups(self) -> list["Alike"]:
        rows, factors = self.samples.rows, factors_of(self.model)
        stack = rows.exact.size * len(factors) <= _MOST_STACKED
        members: dict[Model | int, list[int]] = {}
        for cause, factor in enumerate(factors):
            members.setdefault(factor.model if stack else cause, []).append(cause)
        groups = []
        for alike in members.values():
            samples = [causes.sample_of_cause(self.samples, rows.among[k], factors[k].places) for k in alike]
            stacked = Likelihoods(factors[alike[0]].model, samples[0] if len(alike) == 1 else join(samples), self.many)
            groups.append(Alike(alike, [factors[k] for k in alike], stacked))
        return groups

    @functools.cached_property
    def layout(self) -> Layout:
        return _layout(self.model, self.samples.rows, self.many)

    def _kernel(self) -> Kernel[Expansion]:
        mode, block, lanes, effort = self.layout
        return Kernel(
            _expansion, self.model, mode, block, lanes=lanes, effort=effort, what="the likelihood", in_turn=True
        )

    def _items(self, x: Vector, samples: Indices, alive: ByCause | None) -> tuple[Chosen, Vector, ByCause]:
        alive = np.ones((len(x), len(self.model.causes)), bool) if alive is None else alive
        return Chosen(self._as_compiled, samples), x, alive

    @functools.cached_property
    def _as_compiled(self) -> Sample:
        """Without the distinctions that make no difference once rows are prepared."""
        rows = self.samples.rows
        return self.samples._replace(rows=dataclasses.replace(rows, kinds=rows.kinds._replace(edges=False, sets=False)))


class Alike(NamedTuple):
    """Causes of a separable model that share a program. Their samples follow one another in `likelihoods`."""

    causes: list[int]
    factors: list[Factor]
    likelihoods: Likelihoods

    def split(self, results: Tree) -> list[Tree]:
        """Results for every cause in turn, as a list by cause."""
        size = len(jax.tree.leaves(results)[0]) // len(self.causes)
        return [pick(results, slice(k * size, (k + 1) * size)) for k in range(len(self.causes))]


@functools.lru_cache(maxsize=256)
def factors_of(model: Model) -> list[Factor]:
    return [causes.factor(model, cause) for cause in range(len(model.causes))]


def _layout(model: Model, rows: Rows, many: bool) -> Layout:
    count, parameters, cost = rows.exact.shape[-1], len(model.names), objective.row_cost(model, rows.kinds)
    if objective.integrates(model, rows.kinds):
        # Forward mode skips the panels that an integral does not need, and a small block the rows that need none.
        mode = Mode.FORWARD if parameters <= 24 else Mode.REVERSE
        if many and not objective.integrates_windows(model, rows.kinds):  # a hazard's integrals are shared by a block
            return Layout(mode, 64, 16, Effort.LIGHT)
        block = min(8 if count <= _FEW_ROWS else 64, objective.block_rows(model, rows.kinds))
        return Layout(mode, block, 1, Effort.LIGHT)
    mode = Mode.FORWARD if parameters <= 5 else Mode.REVERSE
    if many and lanes_within(_BATCH_ELEMENTS, count * cost) > 1:
        return Layout(mode, None, lanes_within(2 * _BATCH_ELEMENTS, count * cost), Effort.LIGHT)
    if count > _FEW_ROWS and not many and len(model.causes) > 1 and cost == 1:
        # Unrolled over several causes, it would take seconds more to compile and save a fifth of a few passes.
        return Layout(Mode.FORWARD if parameters <= 6 else Mode.REVERSE, 256, 1, Effort.LIGHT)
    if count > _FEW_ROWS:
        return Layout(Mode.UNROLLED, None, 1, Effort.LONG)
    if many:
        return Layout(mode, None, 1, Effort.LIGHT)
    return Layout(mode, 64, 1, Effort.NONE if cost == 1 and parameters <= 12 else Effort.LIGHT)


def _increasing(model: Model, _: None, sample: Sample, x: Vector) -> ByCause:
    return objective.increasing(model, sample.rows, sample.coordinates, x)


def _expansion(
    model: Model, mode: Mode, block: int | None, _: None, sample: Sample, x: Vector, alive: ByCause
) -> Expansion:
    return objective.expand(model, sample.rows, sample.coordinates, x, alive, mode, block)._replace(x=None)
