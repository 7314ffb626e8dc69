"""Compiled functions. XLA compiles in the background, so the next program can be traced meanwhile."""

import collections
import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxcr.core.execution.devices import Device, chosen_device, devices, platform
from jaxcr.core.execution.lanes import Effort
from jaxcr.runtime import memory, xla
from jaxcr.runtime.eager import own_settings
from jaxcr.runtime.progress import doing
from jaxcr.runtime.threads import stop_if_abandoned, wait_for

Result = TypeVar("Result")

MOST_KEPT = 128  # compiled programs, of a few megabytes each; the least recently used is dropped


class Build(NamedTuple):
    """A program for arguments of one shape, on one set of devices."""

    function: Any  # as made by `jax.jit`
    compiling: Future[None]
    measured: dict[str, float]


_builds: collections.OrderedDict[Hashable, Build] = collections.OrderedDict()
_tracing = threading.RLock()


class Program(Generic[Result]):
    """A pure function with its leading arguments fixed, compiled once for each shape of the others."""

    def __init__(self, function: Callable[..., Result], *static: Hashable, effort: Effort = Effort.NONE, what: str):
        self.function, self.static, self.effort = function, static, effort
        self._activity = f"compiling {what}"

    def __call__(self, *arguments: object) -> Result:
        return self.run(self.built(*arguments), *arguments)

    def run(self, build: Build, *arguments: object) -> Result:
        stop_if_abandoned()
        return build.function(*arguments)

    def prepare(self, *arguments: object) -> Result | None:
        """Start compiling for arguments of these shapes.

        If the shapes are new, return zeros shaped like the result, from which the next program can be prepared.
        """
        return self._started(arguments)[1]

    def built(self, *arguments: object) -> Build:
        """Wait until it is compiled for arguments of these shapes."""
        build = self._started(arguments)[0]
        if not build.compiling.done():
            with doing(self._activity):
                wait_for(build.compiling)
        return build

    def bytes_needed(self, *arguments: object) -> float:
        """The memory that XLA plans to use on each device, for the arguments, the result and temporaries."""
        build = self.built(*arguments)
        if "bytes" not in build.measured:
            try:
                plan = build.function.lower(*arguments).compile().memory_analysis()
            except jax.errors.JaxRuntimeError as error:  # a plan too large for the device may not even compile
                if not memory.ran_out(error):
                    raise
                return 2 * memory.free_bytes()
            parts = [getattr(plan, f"{part}_size_in_bytes", 0) for part in ("temp", "argument", "output")]
            build.measured["bytes"] = sum(parts)
        return build.measured["bytes"]

    def _started(self, arguments: tuple[object, ...]) -> tuple[Build, Result | None]:
        key = (self.function, self.static, self.effort, platform(), devices(), signature(arguments))
        build = _recently_used(key)
        if build is not None:
            return build, None
        with _tracing:
            build = _recently_used(key)  # another thread may have been tracing it
            if build is not None:
                return build, None
            bound = functools.partial(self.function, *self.static)
            bound.__name__ = self.function.__name__  # type: ignore[attr-defined]
            build = Build(jax.jit(bound, compiler_options=xla.options(self.effort)), Future(), {})
            with doing(self._activity), _no_collections():
                lowered = build.function.lower(*arguments)
            work = (lowered, chosen_device(), build.compiling)
            threading.Thread(target=_compile, args=work, name="jaxcr compiler").start()
            _builds[key] = build  # last, so that Ctrl-C cannot leave one that will never finish
            while len(_builds) > MOST_KEPT:
                _builds.popitem(last=False)
        return build, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), lowered.out_info)


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """Put off Python's search for garbage. Tracing makes so many objects that it would take a tenth of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _recently_used(key: Hashable) -> Build | None:
    try:
        _builds.move_to_end(key)
    except KeyError:
        return None
    return _builds.get(key)


def signature(arguments: tuple[object, ...]) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf) for leaf in leaves)


def _compile(lowered: jax.stages.Lowered, device: Device | None, compiling: Future[None]) -> None:
    """Compile into JAX's cache, where `jit` will find it. If this fails, the call itself fails again and says why."""
    try:
        with own_settings(), jax.default_device(device):
            lowered.compile()
    except jax.errors.JaxRuntimeError:
        pass
    finally:
        compiling.set_result(None)
