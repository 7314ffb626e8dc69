"""How XLA is asked to compile for a CPU. Nothing here changes a result, beyond rounding."""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxcr.runtime.threads import core_count


class Effort(enum.Enum):
    """How hard XLA works on a program, which should follow from how long the program will run."""

    NONE = enum.auto()  # compiles in half the time of LIGHT, and runs ten times slower
    LIGHT = enum.auto()  # small programs, called from our own threads
    LONG = enum.auto()  # long rows, which XLA may share among the cores
    BATCH = enum.auto()  # whole searches over many short rows


Options = dict[str, bool | int | str]
_ALWAYS: Options = {
    "xla_cpu_use_fusion_emitters": False,  # the older ones compile in half the time
    "xla_cpu_experimental_ynn_fusion_type": "",  # not optional: that fusion can miscompile (jax issue 39103)
    "xla_cpu_parallel_codegen_split_count": min(core_count(), 32),  # more parts than cores only add work
}
_WIDE = {"xla_cpu_prefer_vector_width": 512}
# Our own threads fill the cores, and a tree of partial sums only adds passes.
_SERIAL = {"xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner"}
_OPTIONS: dict[Effort, Options] = {
    Effort.NONE: {**_ALWAYS, **_SERIAL, "xla_backend_optimization_level": 0},
    Effort.LIGHT: {**_ALWAYS, **_SERIAL, **_WIDE, "xla_backend_optimization_level": 1},
    Effort.LONG: {**_ALWAYS, **_WIDE},
    Effort.BATCH: {**_ALWAYS, **_SERIAL, **_WIDE},
}

# Operations that need nothing of XLA's runtime. Sorts, scatters and calls to LAPACK are among those that do.
_SELF_CONTAINED = """
    abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim clamp closed_call concatenate cond
    convert_element_type copy cos cumsum custom_jvp_call custom_linear_solve digamma div dot_general dynamic_slice
    dynamic_update_slice eq erf erf_inv erfc exp expm1 floor gather ge gt integer_pow iota is_finite jit le lgamma
    log log1p logistic lt max min mul ne neg not or pad platform_index polygamma pow random_bits random_fold_in
    random_split random_unwrap random_wrap reduce reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape
    rev rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin slice split sqrt
    square squeeze stack stop_gradient sub tanh transpose unstack while xor
"""


def options(effort: Effort) -> Options | None:
    """The compiler options for this effort that this XLA knows."""
    if jax.default_backend() != "cpu":
        return None
    all_known = _accepts(*_OPTIONS[Effort.LIGHT].items())  # one trial, where nothing has been renamed
    return {name: value for name, value in _OPTIONS[effort].items() if all_known or _accepts((name, value))}


def joins_sums() -> bool:
    """Whether several sums taken together become one loop. Only the older emitters for a CPU do that."""
    return "xla_cpu_use_fusion_emitters" in (options(Effort.LIGHT) or {})


@functools.cache
def _accepts(*settings: tuple[str, bool | int | str]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict(settings)).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def in_turn(function: Callable[[Any, Any], Any], shared: Any, items: Any, used: Any, one_kernel: bool = True) -> Any:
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
        return lax.fori_loop(0, used, run, jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape), s.dtype), shapes))

    return _as_one_kernel(loop, used, (shared, items)) if one_kernel else loop(used, (shared, items))


def _as_one_kernel(loop: Callable[[Any, Any], Any], count: Any, arguments: Any) -> Any:
    """loop(count, arguments), compiled as one kernel in place of hundreds that are dispatched in turn.

    XLA does this by itself for tiny loops, and marks them as here. The mark is not a stable interface, so it
    is used with one version of JAX only. Later ones lose little by dispatching.
    """
    hidden_arguments = jax.config.values.get("jax_use_simplified_jaxpr_constants")
    if jax.default_backend() != "cpu" or jax.__version_info__ != (0, 10, 2) or hidden_arguments:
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
    names = {step.primitive.name for step in program.eqns}
    return names.union(*(_operations(inner) for step in program.eqns for inner in jaxprs_in_params(step.params)))
