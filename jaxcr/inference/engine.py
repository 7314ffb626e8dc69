"""Run pure functions eagerly: in float64, compiled, in chunks, on every core and every device."""

import contextlib
import contextvars
import functools
import inspect
import numbers
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import lax

from jaxcr.core.errors import DataError, InferenceWarning

P, T = ParamSpec("P"), TypeVar("T")
Progress = Callable[[str, int, int], None]

MAX_REPLICATES = 100_000_000
_BATCHES_A_CALL = 5
_progress: contextvars.ContextVar[Progress | None] = contextvars.ContextVar("progress", default=None)
_threads: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)

# Measured on CPUs: the first halves compilation, and the rest speed up short reductions.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
_QUICK_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 0}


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


def _options(quick: bool) -> dict[str, Any] | None:
    """The tuning options that this XLA knows. They change speed only."""
    if jax.default_backend() != "cpu":
        return None
    wanted = _CPU_OPTIONS | (_QUICK_OPTIONS if quick else {})
    return {name: value for name, value in wanted.items() if _accepts(name, value)}


@functools.cache
def _accepts(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


@functools.lru_cache(maxsize=256)
def compiled(function: Callable[..., Any], *static: Any, quick: bool = False) -> Callable[..., Any]:
    """`function` with its leading arguments fixed. `quick` compiles faster and runs slower."""
    bound = functools.partial(function, *static)
    bound.__name__ = function.__name__  # type: ignore[attr-defined]
    return jax.jit(bound, compiler_options=_options(quick))


def to_host(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)


def pick(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def lanes_for(cost: int) -> int:
    """How many items run side by side, given the array elements that one takes.

    A CPU wants a batch that fits its cache, and a batch lasts as long as its slowest lane. An
    accelerator wants all it can hold. The sizes divide the usual numbers of replicates.
    """
    if jax.default_backend() != "cpu":
        return int(np.clip(2**24 // cost, 1, 20_000))
    return next((lanes for lanes in (200, 40, 8) if lanes * cost <= 2**15), 1)


def _batches(
    function: Callable[..., Any], static: tuple[Any, ...], lanes: int, shared: Any, items: Any
) -> Any:
    return lax.map(
        lambda item: function(*static, shared, item), items, batch_size=lanes if lanes > 1 else None
    )


def map_groups(
    function: Callable[..., T],
    static: tuple[Any, ...],
    groups: Sequence[tuple[Any, Any]],
    lanes: int,
    what: str | None = None,
) -> T:
    """function(*static, shared, item) for each item of each (shared, items) group, in one long array.

    The batches depend on the problem alone, so the number of threads or devices changes no result.
    """
    counts = [len(jax.tree.leaves(items)[0]) for _, items in groups]
    size = lanes * min(-(-max(counts) // lanes), _BATCHES_A_CALL if lanes > 1 else 1)
    call, devices = compiled(_batches, function, static, lanes), jax.local_devices()
    ends = np.cumsum([0, *counts])
    jobs = [(group, first) for group, count in enumerate(counts) for first in range(0, count, size)]

    @eager
    def run(job: int) -> T:
        group, first = jobs[job]
        shared, items = groups[group]
        count = min(size, counts[group] - first)
        index = (
            slice(first, first + size) if count == size else first + np.minimum(np.arange(size), count - 1)
        )
        arguments = (shared, pick(items, index))
        if len(devices) > 1:
            arguments = jax.device_put(arguments, devices[job % len(devices)])
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], call(*arguments))

    report(what, 0, int(ends[-1]))
    first_part = run(0)  # compiles once, before the threads start
    result = jax.tree.map(lambda leaf: np.empty((ends[-1], *leaf.shape[1:]), leaf.dtype), first_part)

    def store(job: int, part: T | None = None) -> int:
        start = ends[jobs[job][0]] + jobs[job][1]
        leaves = jax.tree.leaves(run(job) if part is None else part)
        for whole, leaf in zip(jax.tree.leaves(result), leaves, strict=True):
            whole[start : start + len(leaf)] = leaf
        return int(start) + len(leaves[0])

    report(what, store(0, first_part), int(ends[-1]))
    if len(jobs) > 1:
        pool = ThreadPoolExecutor(_threads.get() or max(_cores(), len(devices)))
        try:
            for done in pool.map(store, range(1, len(jobs))):
                report(what, done, int(ends[-1]))
        finally:
            pool.shutdown(cancel_futures=True)
    return result


def map_items(function: Callable[..., T], static: tuple[Any, ...], shared: Any, items: Any, cost: int) -> T:
    """`map_groups` for one group, whose items each take `cost` array elements."""
    single = len(jax.tree.leaves(items)[0]) == 1
    return map_groups(function, static, [(shared, items)], 1 if single else lanes_for(cost))
