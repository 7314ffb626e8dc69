"""Run pure functions eagerly: in float64, compiled, with seeds, warnings and progress."""

import contextlib
import contextvars
import functools
import inspect
import numbers
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxcr.core.errors import DataError, InferenceWarning
from jaxcr.runtime import xla

P = ParamSpec("P")
T = TypeVar("T")
Progress = Callable[[str, int, int], None]

MAX_REPLICATES = 100_000_000
_progress: contextvars.ContextVar[Progress | None] = contextvars.ContextVar("progress", default=None)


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
def setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def reporting(progress: Progress | None) -> contextlib.AbstractContextManager[None]:
    """Within this context, long work calls progress(what, done, total)."""
    return setting(_progress, progress)


def report(what: str | None, done: int, count: int) -> None:
    if what is not None and (progress := _progress.get()) is not None:
        progress(what, done, count)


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
