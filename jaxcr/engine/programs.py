"""Compiled functions of a model. Models that differ only in their names share them."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax

from jaxcr.core.execution import strategy
from jaxcr.core.execution.lanes import Layout
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import to_host
from jaxcr.engine.names import without_names
from jaxcr.runtime import kernels
from jaxcr.runtime.items import on_host
from jaxcr.runtime.programs import Program

Result = TypeVar("Result")


class Kernel(Generic[Result]):
    """Computes function(model, *static, shared, *item) for each item.

    It is the `Kernel` of `runtime/kernels.py`, with the model's names hidden from the program.
    """

    def __init__(
        self,
        function: Callable[..., Result],
        model: Model,
        *static: Hashable,
        layout: Layout,
        what: str,
        prelude: Callable[..., Any] | None = None,
    ) -> None:
        self.model = model
        self._kernel = lambda model: kernels.Kernel(function, model, *static, layout=layout, what=what, prelude=prelude)

    def __call__(self, shared: object, *items: object, counting: str | None = None) -> Result:
        nameless, arguments = without_names(self.model, (shared, *items))
        return nameless.restore(self._kernel(nameless.model)(*arguments, counting=counting))

    def prepare(self, shared: object, *items: object) -> Result | None:
        nameless, arguments = without_names(self.model, (shared, *items))
        return nameless.restore(self._kernel(nameless.model).prepare(*arguments))


def computed(function: Callable[..., Result], model: Model, *arguments: object, cost: int = 0, what: str) -> Result:
    """Compile function(model, *arguments) and call it once. `cost` is in array elements."""
    nameless, arguments = without_names(model, arguments)
    program = Program(function, nameless.model, effort=strategy.layout_for_one(cost).effort, what=what)
    return nameless.restore(to_host(program(*on_host(arguments))))


def shapes_of(function: Callable[..., Result], model: Model, *arguments: object) -> Result:
    """The shapes of the result of function(model, *arguments). Nothing is computed."""
    nameless, arguments = without_names(model, arguments)
    leaves, structure = jax.tree.flatten(on_host(arguments))
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return nameless.restore(_shapes(function, nameless.model, structure, shapes))


@functools.lru_cache(maxsize=256)
def _shapes(function: Callable[..., Result], model: Model, structure: Any, shapes: tuple[Any, ...]) -> Result:
    return jax.eval_shape(functools.partial(function, model), *structure.unflatten(shapes))
