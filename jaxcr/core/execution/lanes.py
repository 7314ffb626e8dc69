"""Run one function over a batch of items: side by side in *lanes*, one after another in *turns*, or both.

Every layout gives the same results, to rounding.
"""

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
    """How hard XLA optimises a program for a CPU. A program that will run for longer deserves more."""

    NONE = enum.auto()  # compiles in half the time of LIGHT, and runs ten times slower
    LIGHT = enum.auto()  # small programs, called from our own threads
    LONG = enum.auto()  # long rows, which XLA may share among the cores
    BATCH = enum.auto()  # whole searches over many short rows


class Shared(enum.Enum):
    """What is divided among a CPU's cores, or among the accelerators."""

    NOTHING = enum.auto()
    ITEMS = enum.auto()
    ROWS = enum.auto()  # of one long sample


class Layout(NamedTuple):
    """One call takes up to `turns` batches, one after another, each of `lanes` items side by side.

    A batch lasts as long as its slowest lane, while a turn that is not needed costs nothing. On an accelerator, `lanes`
    is an upper limit for each device, and fewer may be used.
    """

    lanes: int = 1
    turns: int = 1
    effort: Effort = Effort.NONE
    shares_out: Shared = Shared.NOTHING

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of a call's items. There is none of length 1, since `vmap` runs both sides of a branch."""
        return tuple(size for size in (self.turns, self.lanes) if size > 1)

    @property
    def capacity(self) -> int:
        return math.prod(self.shape)


def run(
    function: OnItem, layout: Layout, shared: Any, items: Any, used: Any, prelude: OnItem | None, ours: bool = True
) -> Any:
    """Call function(shared, item) for each item in the first `used` turns.

    prelude: runs first, on all the items side by side, and gives a new `shared` and new items. It is the place for
        work that is slow in a loop, such as a product of matrices or a scatter.
    ours: whether we compile the program ourselves, with our own options, and not as part of a caller's.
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
        as_one_kernel = one_kernel.in_our_program if ours else one_kernel.in_any_program
        return as_one_kernel(loop, used, (shared, items))
    return loop(used, (shared, items))


def over_all(function: OnItem, layout: Layout, shared: Any, items: Any, prelude: OnItem | None = None) -> Any:
    """`run` for any number of items, inside a JAX program."""
    count = len(jax.tree.leaves(items)[0])
    batches = math.ceil(count / layout.lanes)
    layout = layout._replace(lanes=math.ceil(count / batches), turns=min(layout.turns, batches))
    firsts = np.arange(0, count, layout.capacity, dtype=np.int32)

    def call(first: Any) -> Any:
        offsets = np.arange(layout.capacity, dtype=np.int32).reshape(layout.shape)
        places = jnp.minimum(first + offsets, count - 1)  # the last item fills any spare places
        used = jnp.minimum((count - first + layout.lanes - 1) // layout.lanes, layout.turns)
        own = jax.tree.map(lambda leaf: leaf[places], items)
        return run(function, layout, shared, own, used, prelude, ours=False)

    def in_a_row(leaf: Any) -> Any:
        return leaf.reshape(len(firsts) * layout.capacity, *leaf.shape[1 + len(layout.shape) :])[:count]

    return jax.tree.map(in_a_row, lax.map(call, firsts))


def _in_turn(function: OnItem, used: Any, arguments: tuple[Any, Any]) -> Any:
    """Call function(shared, item) for the first `used` items, one after another. The other results are zeros.

    `used` is traced, so one program serves any number of items.
    """
    shared, items = arguments

    def run(index: Any, results: Any) -> Any:
        item = jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False), items)
        found = function(shared, item)
        return jax.tree.map(lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, index, 0), results, found)

    first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), items)
    capacity = len(jax.tree.leaves(items)[0])
    shapes = jax.eval_shape(function, shared, first)
    zeros = jax.tree.map(lambda each: jnp.zeros((capacity, *each.shape), each.dtype), shapes)
    return sharding.fori_loop(0, used, run, zeros, like=arguments)
