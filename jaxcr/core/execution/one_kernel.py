"""Have XLA compile a loop for a CPU as one kernel, in place of hundreds that are dispatched in turn.

XLA does this by itself for tiny loops, which it marks with an attribute. We set the same mark on ours. It is not a
stable interface, so it is used with one version of JAX only; later versions lose little time in dispatching.
No result depends on it.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxcr.core.execution.devices import on_accelerator

Loop = Callable[[Any, Any], Any]  # of a count and the other arguments

LIBRARY_FROM = 4096  # by default, XLA hands a sum of this many elements or more to the YNN library
# Operations that need nothing of XLA's runtime. Sorts, scatters and calls to LAPACK are among those that do.
_SELF_CONTAINED = """
    abs add add_any and argmax argmin asinh bitcast_convert_type broadcast_in_dim clamp closed_call concatenate cond
    convert_element_type copy cos cumsum custom_jvp_call custom_linear_solve digamma div dot_general dynamic_slice
    dynamic_update_slice eq erf erf_inv erfc exp expm1 floor gather ge gt integer_pow iota is_finite jit le lgamma
    log log1p logistic lt max min mul ne neg not or pad platform_index polygamma pow random_bits random_fold_in
    random_split random_unwrap random_wrap reduce reduce_and reduce_max reduce_min reduce_or reduce_precision
    reduce_sum rem reshape rev rsqrt scan select_n series_log series_log1p shift_left shift_right_arithmetic
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack
    while xor
"""
_SELF_CONTAINED_NAMES = frozenset(_SELF_CONTAINED.split())


def in_our_program(loop: Loop, count: Any, arguments: Any) -> Any:
    """Run loop(count, arguments), as one kernel if possible, in a program that we compile with YNN turned off."""
    return _marked(loop, _is_self_contained, count, arguments) if _is_possible() else loop(count, arguments)


def in_any_program(loop: Loop, count: Any, arguments: Any) -> Any:
    """The same in a caller's program. There the loop must also make no call to YNN, and no sum across devices."""
    if not (_is_possible() and jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty):
        return loop(count, arguments)

    def allowed(step: JaxprEqn) -> bool:
        return _is_self_contained(step) and not _may_use_the_library(step)

    @jax.custom_jvp
    @jax.custom_batching.sequential_vmap  # a caller's `vmap` would lengthen the sums after they were checked
    def marked(count: Any, arguments: Any) -> Any:
        return _marked(loop, allowed, *_never_constant((count, arguments)))

    marked.defjvp(lambda point, change: jax.jvp(loop, point, change))
    return marked(count, arguments)


def _never_constant(arguments: Any) -> Any:
    """The same values, in a form that XLA cannot see to be constant. It aborts if one kernel is given a constant."""
    never = jax.lax.rng_uniform(np.float32(0), np.float32(1), ()) > 2  # always false, but XLA cannot tell
    return jax.tree.map(lambda x: x ^ never if x.dtype == bool else x + never.astype(x.dtype), arguments)


def _is_possible() -> bool:
    hidden_arguments = jax.config.values.get("jax_use_simplified_jaxpr_constants")
    return not on_accelerator() and jax.__version_info__ == (0, 10, 2) and not hidden_arguments


def _is_self_contained(step: JaxprEqn) -> bool:
    return step.primitive.name in _SELF_CONTAINED_NAMES


def _may_use_the_library(step: JaxprEqn) -> bool:
    name = step.primitive.name
    if name in ("reduce", "reduce_sum", "reduce_max", "reduce_min", "cumsum"):
        return math.prod(getattr(step.invars[0].aval, "shape", ())) >= LIBRARY_FROM
    return name == "dot_general"


def _marked(loop: Loop, allowed: Callable[[JaxprEqn], bool], count: Any, arguments: Any) -> Any:
    """Run the loop, and mark it as one kernel if all its operations are `allowed`."""
    leaves, structure = jax.tree.flatten(arguments)

    @jax.jit
    def kernel(count: Any, filled: list[Any]) -> Any:
        # XLA aborts if such a kernel ignores an argument, so make the count appear to depend on them all.
        count = jnp.where(count < 0, sum(leaf.ravel()[0] > 0 for leaf in filled), count)
        rest = iter(filled)
        whole = [next(rest) if leaf.size else np.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        return loop(count, jax.tree.unflatten(structure, whole))

    filled = [leaf for leaf in leaves if leaf.size]
    results = kernel(count, filled)
    if not all(map(allowed, _steps(kernel.trace(count, filled).jaxpr.jaxpr))):
        return results
    # XLA moves the mark from a result to the call that made it. Mark them all, since a caller may use only some.
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _steps(program: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield the operations that a CPU would run."""
    for step in program.eqns:
        yield step
        inner = list(jaxprs_in_params(step.params))
        platforms = step.params.get("branches_platforms") or [("cpu",)] * len(inner)
        for each, own in zip(inner, platforms, strict=True):
            yield from _steps(each) if own else ()
