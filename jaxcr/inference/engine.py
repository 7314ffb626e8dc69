"""Run pure functions eagerly: in float64, compiled, in chunks, on every core and every device."""

import contextlib
import contextvars
import functools
import inspect
import numbers
import os
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.errors import DataError, InferenceWarning
from jaxcr.inference import xla

P = ParamSpec("P")
T = TypeVar("T")
Progress = Callable[[str, int, int], None]

MAX_REPLICATES = 100_000_000
_BATCHES_A_CALL = 20
_warm: weakref.WeakSet[Any] = weakref.WeakSet()
_progress: contextvars.ContextVar[Progress | None] = contextvars.ContextVar("progress", default=None)
_threads: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)


def eager(function: Callable[P, T]) -> Callable[P, T]:
    """Compute in float64 whatever the caller's setting. Infinite limits are ordinary values here."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return wrapped


def warn(message: str) -> None:
    """Warn at the first frame outside this package."""
    frame, level, package = inspect.currentframe(), 1, str(Path(__file__).parents[1]) + os.sep
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InferenceWarning, stacklevel=level)


def check_count(name: str, value: Any, least: int = 1, most: int = MAX_REPLICATES) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise DataError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(value)


def stream(seed: int, *path: int) -> np.ndarray:
    """The key data of an independent random stream."""
    entropy = check_count("seed", seed, 0, 2**128)
    return np.random.SeedSequence(entropy, spawn_key=path).generate_state(2, np.uint32)


def key_of(words: Any, index: Any) -> jax.Array:
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), index)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def reporting(progress: Progress | None) -> contextlib.AbstractContextManager[None]:
    """Within this context, long work calls progress(what, done, total)."""
    return _setting(_progress, progress)


def report(what: str | None, done: int, count: int) -> None:
    if what is not None and (progress := _progress.get()) is not None:
        progress(what, done, count)


def using_threads(count: int | None) -> contextlib.AbstractContextManager[None]:
    return _setting(_threads, _threads.get() if count is None else check_count("threads", count, 1, 4096))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.lru_cache(maxsize=256)
def compiled(function: Callable[..., Any], *static: Any, work: str = "long") -> Callable[..., Any]:
    """`function` with its leading arguments fixed."""
    bound = functools.partial(function, *static)
    bound.__name__ = function.__name__  # type: ignore[attr-defined]
    return jax.jit(bound, compiler_options=xla.options(work))


def to_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def repeat(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: np.repeat(leaf, count, axis=0), tree)


def overwrite(tree: Any, index: Any, parts: Any) -> None:
    for leaf, part in zip(jax.tree.leaves(tree), jax.tree.leaves(parts), strict=True):
        leaf[index] = part


def lanes_for(cost: int) -> int:
    """How many items run side by side, given the array elements that one takes.

    A CPU wants a batch that fits its cache, and a batch lasts as long as its slowest lane. An
    accelerator wants all it can hold. The sizes divide the usual numbers of replicates.
    """
    if jax.default_backend() != "cpu":
        return int(np.clip(2**24 // cost, 1, 20_000))
    return next((lanes for lanes in (200, 40, 8) if lanes * cost <= 80_000), 1)


def _batches(
    function: Callable[..., Any], static: tuple[Any, ...], whole: bool, shared: Any, items: Any, used: Any
) -> Any:
    """Run the first `used` batches of items. That number is traced, so any count shares the code."""
    one = functools.partial(function, *static)
    capacity, lanes = jax.tree.leaves(items)[0].shape[:2]
    if capacity * lanes == 1:
        return pick(one(shared, pick(items, (0, 0))), (None, None))
    # A lone lane is not vectorised, so that its branches stay branches.
    batch = jax.jit(
        jax.vmap(one, (None, 0)) if lanes > 1 else lambda shared, item: pick(one(shared, pick(item, 0)), None)
    )
    shapes = jax.eval_shape(batch, shared, pick(items, 0))

    def loop(used: Any, arguments: Any) -> Any:
        shared, items = arguments

        def run(index: Any, results: Any) -> Any:
            parts = batch(shared, jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False), items))
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, 0), results, parts
            )

        return lax.fori_loop(0, used, run, jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape), s.dtype), shapes))

    return xla.as_one_kernel(loop, used, (shared, items)) if whole else loop(used, (shared, items))


def map_groups(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    groups: Sequence[tuple[Any, Any]],
    lanes: int,
    what: str | None = None,
    brief: bool = False,
) -> Any:
    """function(*static, shared, item) for each item of each (shared, items) group, in one long array.

    An item's lane depends on its index alone, so the number of threads or devices changes no result.
    `brief` says that the work in all is too little to repay optimising its code.
    """
    counts = [len(jax.tree.leaves(items)[0]) for _, items in groups]
    ends, devices = np.cumsum([0, *counts]).tolist(), jax.local_devices()
    threads = _threads.get() or 2 * max(_cores(), len(devices))  # half of them are busy in Python
    capacity = _BATCHES_A_CALL if lanes > 1 and jax.default_backend() == "cpu" else 1
    size = lanes * min(-(-ends[-1] // (2 * threads * lanes)), capacity)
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
    """`map_groups` for one group, whose items each take `cost` array elements."""
    single = len(jax.tree.leaves(items)[0]) == 1
    return map_groups(
        function, static, [(shared, items)], 1 if single else lanes_for(cost), brief=single and cost <= 50_000
    )
