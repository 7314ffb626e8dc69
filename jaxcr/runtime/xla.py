"""How XLA is asked to compile for a CPU. Nothing here changes a result, beyond rounding."""

import functools

import jax

from jaxcr.core.execution.devices import on_accelerator
from jaxcr.core.execution.lanes import Effort
from jaxcr.runtime.threads import core_count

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


def options(effort: Effort) -> Options | None:
    """The compiler options for this effort, less any that the installed XLA does not know."""
    if on_accelerator():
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
