"""Run one function over a batch of items: side by side in lanes, in turn, or both. No layout changes a result."""

import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.execution import one_kernel
from jaxcr.core.numerics import sharding

OnItem = Callable[[Any, Any], Any]  # of what all the items share, and one item


class Effort(enum.Enum):
    """How hard XLA works on a program for a CPU, which should follow from how long the program will run."""

    NONE = enum.auto()  # compiles in half the time of LIGHT, and runs ten times slower
    LIGHT = enum.auto()  # small programs, called from our own threads
    LONG = enum.auto()  # long rows, which XLA may share among the cores
    BATCH = enum.auto()  # whole searches over many short rows


class Shared(enum.Enum):
    """What is shared out among a CPU's cores, or among the accelerators."""

    NOTHING = enum.auto()
    ITEMS = enum.auto()
    ROWS = enum.auto()  # of one long sample


class Layout(NamedTuple):
    """One call takes up to `turns` batches, one after another, each of `lanes` items side by side.

    A batch lasts as long as its slowest lane, while a turn that is not needed costs nothing. On an accelerator
    `lanes` is only the most that are worth trying, on each device.
    """

    lanes: int = 1
    turns: int = 1
    effort: Effort = Effort.NONE
    shares_out: Shared = Shared.NOTHING

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of a call's items. A single item has none, so its branches stay branches."""
        return tuple(size for size in (self.turns, self.lanes) if size > 1)

    @property
    def capacity(self) -> int:
        return math.prod(self.shape)


def run(
    function: OnItem, layout: Layout, shared: Any, items: Any, used: Any, prelude: OnItem | None, ours: bool = True
) -> Any:
    """function(shared, item) for each item in the first `used` turns.

    A `prelude` first gives a new `shared` and a new item for each, all side by side. It is the place for work that
    is slow in a loop, such as a product of matrices or a scatter. The program is `ours` if we compile it ourselves.
    """
    if prelude is not None:
        for _ in layout.shape:
            prelude = jax.vmap(prelude, (None, 0), (None, 0))
        shared, items = prelude(shared, items)
    batch = function if layout.lanes == 1 else jax.vmap(function, (None, 0))
    if layout.turns == 1:
        return batch(shared, items)
    loop = functools.partial(_in_turn, jax.jit(batch))  # traced once, for its shapes and for the loop
    if layout.lanes == 1 or layout.effort is Effort.BATCH:
        return (one_kernel.in_our_program if ours else one_kernel.in_any_program)(loop, used, (shared, items))
    return loop(used, (shared, items))


def over_all(function: OnItem, layout: Layout, shared: Any, items: Any, prelude: OnItem | None = None) -> Any:
    """`run` for any number of items, inside a JAX program."""
    count = len(jax.tree.leaves(items)[0])
    batches = math.ceil(count / layout.lanes)
    layout = layout._replace(lanes=math.ceil(count / batches), turns=min(layout.turns, batches))
    firsts = np.arange(0, count, layout.capacity, dtype=np.int32)

    def call(first: Any) -> Any:
        places = jnp.minimum(first + np.arange(layout.capacity, dtype=np.int32).reshape(layout.shape), count - 1)
        used = jnp.minimum((count - first + layout.lanes - 1) // layout.lanes, layout.turns)
        return run(function, layout, shared, jax.tree.map(lambda leaf: leaf[places], items), used, prelude, ours=False)

    def in_a_row(leaf: Any) -> Any:
        return leaf.reshape(len(firsts) * layout.capacity, *leaf.shape[1 + len(layout.shape) :])[:count]

    return jax.tree.map(in_a_row, lax.map(call, firsts))


def _in_turn(function: OnItem, used: Any, arguments: tuple[Any, Any]) -> Any:
    """function(shared, item) for the first `used` items, one after another. The other results are zeros.

    That number is traced, so any count shares the code.
    """
    shared, items = arguments

    def run(index: Any, results: Any) -> Any:
        found = function(shared, jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False), items))
        return jax.tree.map(lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, index, 0), results, found)

    first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), items)
    capacity, shapes = len(jax.tree.leaves(items)[0]), jax.eval_shape(function, shared, first)
    zeros = jax.tree.map(lambda each: jnp.zeros((capacity, *each.shape), each.dtype), shapes)
    return sharding.fori_loop(0, used, run, zeros, like=arguments)
