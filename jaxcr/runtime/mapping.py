"""Map a pure function over many items: in batches, on every core and every device."""

import contextlib
import contextvars
import functools
import math
import os
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.runtime import xla
from jaxcr.runtime.eager import check_count, compiled, eager, overwrite, pick, report, setting

_BATCHES_A_CALL = 20
_LEAST_A_CALL = 20_000  # array elements; less work than this does not repay a call of its own
_warm: weakref.WeakSet[Any] = weakref.WeakSet()
_threads: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)


def using_threads(count: int | None) -> contextlib.AbstractContextManager[None]:
    return setting(_threads, _threads.get() if count is None else check_count("threads", count, 1, 4096))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lanes_for(cost: int) -> int:
    """How many items run side by side, given the array elements that one takes.

    A CPU wants a batch that fits its cache, and a batch lasts as long as its slowest lane. An
    accelerator wants all it can hold. The sizes divide the usual numbers of replicates.
    """
    if jax.default_backend() != "cpu":
        return int(np.clip(2**24 // cost, 1, 20_000))
    return next((lanes for lanes in (200, 40, 8) if lanes * cost <= 80_000), 1)


def _batches(
    function: Callable[..., Any], static: tuple[Any, ...], fused: bool, shared: Any, items: Any, used: Any
) -> Any:
    """Run the first `used` batches of items. That number is traced, so any count shares the code."""
    one = functools.partial(function, *static)
    capacity, lanes = jax.tree.leaves(items)[0].shape[:2]
    if capacity * lanes == 1:
        return pick(one(shared, pick(items, (0, 0))), (None, None))

    @jax.jit
    def batch(shared: Any, items: Any) -> Any:
        if lanes == 1:  # not vectorised, so that its branches stay branches
            return pick(one(shared, pick(items, 0)), None)
        return jax.vmap(one, (None, 0))(shared, items)

    def loop(used: Any, arguments: Any) -> Any:
        shared, items = arguments

        def run(index: Any, results: Any) -> Any:
            parts = batch(shared, jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False), items))
            return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), results, parts)

        shapes = jax.eval_shape(batch, shared, pick(items, 0))
        return lax.fori_loop(0, used, run, jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape), s.dtype), shapes))

    return xla.as_one_kernel(loop, used, (shared, items)) if fused else loop(used, (shared, items))


def map_groups(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    groups: Sequence[tuple[Any, Any]],
    cost: int | None,
    what: str | None = None,
    brief: bool = False,
) -> Any:
    """function(*static, shared, item) for each item of each (shared, items) group, in one long array.

    `cost` is the array elements that an item takes, or None to run them one at a time.
    An item's lane depends on its index alone, so the number of threads or devices changes no result.
    `brief` says that the work in all is too little to repay optimising its code.
    """
    counts = [len(jax.tree.leaves(items)[0]) for _, items in groups]
    ends, devices = np.cumsum([0, *counts]).tolist(), jax.local_devices()
    threads = _threads.get() or 2 * max(_cores(), len(devices))  # half of them are busy in Python
    lanes = 1 if cost is None else lanes_for(cost)
    capacity = _BATCHES_A_CALL if lanes > 1 and jax.default_backend() == "cpu" else 1
    share = max(ends[-1] / (2 * threads), _LEAST_A_CALL / (cost or _LEAST_A_CALL))
    size = lanes * min(math.ceil(share / lanes), capacity)
    jobs = [(group, first) for group, count in enumerate(counts) for first in range(0, count, size)]
    work = "once" if brief else "batch" if lanes > 1 else "long"
    call = compiled(_batches, function, static, work == "batch", work=work)

    @eager
    def run(job: int) -> Any:
        group, first = jobs[job]
        shared, items = groups[group]
        count = min(size, counts[group] - first)
        index = first + np.minimum(np.arange(capacity * lanes), count - 1).reshape(capacity, lanes)
        arguments = (shared, pick(items, index), -(-count // lanes))
        if len(devices) > 1:
            arguments = jax.device_put(arguments, devices[job % len(devices)])
        return jax.tree.map(lambda x: np.asarray(x).reshape(index.size, *x.shape[2:])[:count], call(*arguments))

    report(what, 0, ends[-1])
    pool, result = ThreadPoolExecutor(threads), None
    try:
        # Code that may not be compiled yet runs once before the threads start.
        ahead = [run(0)] if len(jobs) == 1 or call not in _warm else []
        _warm.add(call)
        for (group, first), part in zip(jobs, chain(ahead, pool.map(run, range(len(ahead), len(jobs)))), strict=True):
            result = result or jax.tree.map(lambda leaf: np.empty((ends[-1], *leaf.shape[1:]), leaf.dtype), [part])
            done = min(ends[group] + first + size, ends[group + 1])
            overwrite(result, slice(ends[group] + first, done), part)
            report(what, done, ends[-1])
    finally:
        pool.shutdown(cancel_futures=True)
    assert result is not None
    return result[0]


def map_items(function: Callable[..., Any], static: tuple[Any, ...], shared: Any, items: Any, cost: int) -> Any:
    """`map_groups` for one group."""
    single = len(jax.tree.leaves(items)[0]) == 1
    return map_groups(function, static, [(shared, items)], None if single else cost, brief=single and cost <= 50_000)
