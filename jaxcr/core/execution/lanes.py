"""Run one function over a batch of items: side by side in lanes, in turn, or both. No layout changes a result."""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxcr.core.execution.devices import on_accelerator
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


# Operations that need nothing of XLA's runtime. Sorts, scatters and calls to LAPACK are among those that do.
_SELF_CONTAINED = """
    abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim clamp closed_call concatenate cond
    convert_element_type copy cos cumsum custom_jvp_call custom_linear_solve digamma div dot_general dynamic_slice
    dynamic_update_slice eq erf erf_inv erfc exp expm1 floor gather ge gt integer_pow iota is_finite jit le lgamma
    log log1p logistic lt max min mul ne neg not or pad platform_index polygamma pow random_bits random_fold_in
    random_split random_unwrap random_wrap reduce reduce_and reduce_max reduce_min reduce_or reduce_precision
    reduce_sum rem reshape rev rsqrt scan select_n series_log series_log1p shift_left shift_right_arithmetic
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack
    while xor
"""


def run(function: OnItem, layout: Layout, shared: Any, items: Any, used: Any, prelude: OnItem | None = None) -> Any:
    """function(shared, item) for each item in the first `used` turns.

    A `prelude` first gives a new `shared` and a new item for each, all side by side. It is the place for work that
    is slow in a loop, such as a product of matrices or a scatter.
    """
    if prelude is not None:
        for _ in layout.shape:
            prelude = jax.vmap(prelude, (None, 0), (None, 0))
        shared, items = prelude(shared, items)
    batch = function if layout.lanes == 1 else jax.vmap(function, (None, 0))
    if layout.turns == 1:
        return batch(shared, items)
    return _in_turn(batch, shared, items, used, layout.lanes == 1 or layout.effort is Effort.BATCH)


def over_all(function: OnItem, layout: Layout, shared: Any, items: Any, prelude: OnItem | None = None) -> Any:
    """`run` for any number of items, inside a JAX program."""
    count = len(jax.tree.leaves(items)[0])
    batches = math.ceil(count / layout.lanes)
    layout = layout._replace(lanes=math.ceil(count / batches), turns=min(layout.turns, batches))
    firsts = np.arange(0, count, layout.capacity, dtype=np.int32)

    def call(first: Any) -> Any:
        places = jnp.minimum(first + np.arange(layout.capacity, dtype=np.int32).reshape(layout.shape), count - 1)
        used = jnp.minimum((count - first + layout.lanes - 1) // layout.lanes, layout.turns)
        return run(function, layout, shared, jax.tree.map(lambda leaf: leaf[places], items), used, prelude)

    def in_a_row(leaf: Any) -> Any:
        return leaf.reshape(len(firsts) * layout.capacity, *leaf.shape[1 + len(layout.shape) :])[:count]

    return jax.tree.map(in_a_row, lax.map(call, firsts))


def _in_turn(function: Callable[[Any, Any], Any], shared: Any, items: Any, used: Any, one_kernel: bool) -> Any:
    """function(shared, item) for the first `used` items, one after another. The other results are zeros.

    That number is traced, so any count shares the code.
    """
    once = jax.jit(function)  # traced for its shapes and for the loop

    def loop(used: Any, arguments: tuple[Any, Any]) -> Any:
        shared, items = arguments

        def run(index: Any, results: Any) -> Any:
            found = once(shared, jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False), items))
            return jax.tree.map(lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, index, 0), results, found)

        first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), items)
        capacity, shapes = len(jax.tree.leaves(items)[0]), jax.eval_shape(once, shared, first)
        zeros = jax.tree.map(lambda each: jnp.zeros((capacity, *each.shape), each.dtype), shapes)
        return sharding.fori_loop(0, used, run, zeros, like=arguments)

    return _as_one_kernel(loop, used, (shared, items)) if one_kernel else loop(used, (shared, items))


def _as_one_kernel(loop: Callable[[Any, Any], Any], count: Any, arguments: Any) -> Any:
    """loop(count, arguments), compiled as one kernel in place of hundreds that are dispatched in turn.

    XLA does this by itself for tiny loops, and marks them as here. The mark is not a stable interface, so it
    is used with one version of JAX only. Later ones lose little by dispatching.
    """
    hidden_arguments = jax.config.values.get("jax_use_simplified_jaxpr_constants")
    if on_accelerator() or jax.__version_info__ != (0, 10, 2) or hidden_arguments:
        return loop(count, arguments)
    leaves, structure = jax.tree.flatten(arguments)

    @jax.jit
    def kernel(count: Any, filled: list[Any]) -> Any:
        # XLA aborts if such a kernel turns out to ignore an argument, so the count seems to depend on each.
        count = jnp.where(count < 0, sum(leaf.ravel()[0] > 0 for leaf in filled), count)
        rest = iter(filled)
        whole = [next(rest) if leaf.size else np.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        return loop(count, jax.tree.unflatten(structure, whole))

    filled = [leaf for leaf in leaves if leaf.size]
    results, shape = jax.tree.flatten(kernel(count, filled))
    if _operations(kernel.trace(count, filled).jaxpr.jaxpr) <= set(_SELF_CONTAINED.split()):
        results[0] = set_xla_metadata(results[0], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(shape, results)


def _operations(program: Jaxpr) -> set[str]:
    """Those that a CPU would run."""
    names = {step.primitive.name for step in program.eqns}
    for step in program.eqns:
        inner = list(jaxprs_in_params(step.params))
        platforms = step.params.get("branches_platforms") or [("cpu",)] * len(inner)
        names = names.union(*(_operations(each) for each, own in zip(inner, platforms, strict=True) if own))
    return names
