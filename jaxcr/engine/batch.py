"""A batch of samples of one model, and the strategy by which a job on them runs."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.derivatives import objective
from jaxcr.core.derivatives.objective import Derivatives
from jaxcr.core.execution import strategy
from jaxcr.core.execution.lanes import Layout
from jaxcr.core.execution.strategy import Job, Strategy, Task
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import ByCause, Indices, Tree, Vector, pick
from jaxcr.core.numerics.expansion import Expansion
from jaxcr.core.resampling import sources
from jaxcr.core.solver.causes import Sample
from jaxcr.engine.programs import Kernel
from jaxcr.runtime.items import Chosen, Resident, count_of, some_of


def job_of_fitting(model: Model, data: Data, count: int = 1) -> Job:
    """The job of fitting `count` samples, of which `data` may hold only some."""
    return Job(Task.FIT, model, data.kinds, data.lower.shape[-1], count)


def all_alive(model: Model, lanes: int) -> ByCause:
    return np.ones((lanes, len(model.causes)), bool)


def blank_point(model: Model) -> tuple[Vector, ByCause]:
    """An `x` and an `alive` for one lane. Only their shapes matter: they let a program compile before it is needed."""
    return np.zeros((1, len(model.names))), all_alive(model, 1)


@dataclass(frozen=True)
class Batch:
    """Samples of one model, each in its own lane.

    `source` is what they share, and `items` what each has of its own: see `core/resampling/sources.py`.
    """

    job: Job
    source: Any
    items: Any
    coordinates: Coordinates  # by lane

    @classmethod
    def of_data(cls, job: Job, data: Resident[Data], coordinates: Coordinates) -> "Batch":
        own = Chosen(data, np.arange(len(coordinates.steps)))
        return cls(job, sources.Unprepared(), (own, coordinates), coordinates)

    def __len__(self) -> int:
        return count_of(self.items)

    @property
    def model(self) -> Model:
        return self.job.model

    @functools.cached_property
    def strategy(self) -> Strategy:
        return strategy.choose(self.job)

    def some(self, lanes: Indices | slice) -> "Batch":
        return Batch(self.job, self.source, some_of(self.items, lanes), pick(self.coordinates, lanes))

    def for_job(self, job: Job) -> "Batch":
        return Batch(job, self.source, self.items, self.coordinates)

    def map(
        self,
        function: Callable[..., Tree],
        *static: Hashable,
        common: object = None,
        each: tuple[object, ...] = (),
        lanes: Indices | None = None,
        layout: Layout | None = None,
        what: str,
        counting: str | None = None,
    ) -> Tree:
        """Call function(model, *static, sample, common, *own) in every lane, or only in `lanes`.

        static: arguments that are compiled into the program.
        common: arrays that every lane gets whole.
        each: arrays with one entry for each lane that is run. A lane's entries are its `own`.
        what, counting: the names that the user sees, of the program while it compiles and of a progress bar.
        """
        items = self.items if lanes is None else some_of(self.items, lanes)
        kernel = self._kernel(function, static, layout or self.strategy.layout, what)
        return kernel((self.source, common), items, *each, counting=counting)

    def _kernel(self, function: Callable[..., Tree], static: Hashable, layout: Layout, what: str) -> Kernel[Tree]:
        return Kernel(_on_a_sample(function), self.model, static, layout=layout, what=what, prelude=self._prelude)

    @property
    def _prelude(self) -> Callable[..., Any] | None:
        """The step that draws a reweighted replicate's weights, unless its rows are already stored."""
        return _ready if self.job.reweighted and not isinstance(self.source, sources.Stored) else None

    def layout_for(self, cost: int, loops: bool = False) -> Layout:
        """The layout of a program other than a search, with this cost for each sample."""
        if self.job.count > 1:
            return strategy.layout_for(cost, self.job.count, loops)
        shares_out = strategy.choose(self.job).layout.shares_out
        return strategy.layout_for_one(cost)._replace(shares_out=shares_out)

    def expand(self, x: Vector, lanes: Indices, alive: ByCause | None = None) -> Expansion:
        """Value, score and information of each of `lanes`, at its own row of `x`."""
        alive = all_alive(self.model, len(x)) if alive is None else alive
        found = self.map(_expansion, self.strategy.derivatives, each=(x, alive), lanes=lanes, what="the likelihood")
        return found._replace(x=x)

    def prepare(self) -> None:
        """Start compiling `expand`."""
        kernel = self._kernel(_expansion, (self.strategy.derivatives,), self.strategy.layout, "the likelihood")
        kernel.prepare((self.source, None), self.items, *blank_point(self.model))

    def increasing(self, x: Vector) -> ByCause:
        """Whether each cause's cumulative hazard rises throughout, at each lane's row of `x`."""
        return self.map(_increasing, each=(x,), layout=self.layout_for(self.job.rows), what="the check of a spline")

    def confined(self, x: Vector, lanes: Indices) -> Vector:
        """Project `x` onto the allowed points. Here all are allowed; `Held` overrides this."""
        return x

    def along(self, local: Expansion) -> Expansion:
        """Project an expansion onto the free directions. Here all are free; `Held` overrides this."""
        return local


@functools.cache
def _on_a_sample(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Wrap a function of a sample as one of a source and an item. It is cached, so that its program is reused."""

    @functools.wraps(function)
    def on_a_lane(model: Model, static: tuple[Hashable, ...], shared: Any, item: Any, *own: Any) -> Tree:
        source, common = shared
        return function(model, *static, source.sample(model, item), common, *own)

    return on_a_lane


def _ready(model: Model, _: object, shared: Any, items: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    source, item = sources.ready(model, shared[0], items[0])
    return (source, shared[1]), (item, *items[1:])


def _expansion(model: Model, derivatives: Derivatives, sample: Sample, _: None, x: Vector, alive: ByCause) -> Expansion:
    return objective.expand(model, sample.rows, sample.coordinates, x, alive, derivatives)._replace(x=None)


def _increasing(model: Model, sample: Sample, _: None, x: Vector) -> ByCause:
    return objective.increasing(model, sample.rows, sample.coordinates, x)
