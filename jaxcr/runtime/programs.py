"""Compiled functions. XLA compiles in the background, so the next program can be traced meanwhile."""

import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxcr.core.numerics.arrays import Indices
from jaxcr.runtime import memory, xla
from jaxcr.runtime.eager import own_settings
from jaxcr.runtime.progress import doing
from jaxcr.runtime.threads import stop_if_abandoned, thread_count, wait_for
from jaxcr.runtime.xla import Effort

Result = TypeVar("Result")


class Program(Generic[Result]):
    """A pure function with its leading arguments fixed, compiled once for each shape of the others."""

    def __init__(self, function: Callable[..., Result], static: tuple[Hashable, ...], effort: Effort, what: str):
        bound = functools.partial(function, *static)
        bound.__name__ = function.__name__  # type: ignore[attr-defined]
        self.jitted = jax.jit(bound, compiler_options=xla.options(effort))
        self._activity = f"compiling {what}"
        self._builds: dict[object, Future[None]] = {}
        self._lock = threading.Lock()
        self.lanes: dict[object, int] = {}  # that an accelerator was found to have room for, by the shapes of one item

    def __call__(self, *arguments: object) -> Result:
        self.wait(*arguments)
        return self.run(*arguments)

    def run(self, *arguments: object) -> Result:
        """Once it has been waited for."""
        return self.jitted(*arguments)

    def bytes_needed(self, *arguments: object) -> float:
        """By XLA's own plan, for the arguments, the result and all between."""
        self.wait(*arguments)
        try:
            plan = self.jitted.lower(*arguments).compile().memory_analysis()
        except jax.errors.JaxRuntimeError as error:  # a plan too large for the device may not even compile
            if not memory.ran_out(error):
                raise
            return 2 * memory.free_bytes()
        return 0 if plan is None else plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes

    def prepare(self, *arguments: object) -> Result | None:
        """Start compiling for arguments of these shapes.

        If that was news, return zeros shaped like the result, from which the next program can be prepared.
        """
        signature = _signature(arguments)
        with self._lock:
            if signature in self._builds:
                return None
            with doing(self._activity):
                lowered = self.jitted.lower(*arguments)
            build = Future[None]()
            threading.Thread(target=_compile, args=(lowered, build), name="jaxcr compiler").start()
            self._builds[signature] = build  # last, so that Ctrl-C cannot leave one that will never finish
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), lowered.out_info)

    def wait(self, *arguments: object) -> None:
        """Until it is compiled for arguments of these shapes."""
        stop_if_abandoned()
        signature = _signature(arguments)
        if signature not in self._builds:
            self.prepare(*arguments)
        if not self._builds[signature].done():
            with doing(self._activity):
                wait_for(self._builds[signature])


def _signature(arguments: tuple[object, ...]) -> object:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf) for leaf in leaves)


def _compile(lowered: jax.stages.Lowered, build: Future[None]) -> None:
    """`jit` finds the result in JAX's own cache. If compiling fails, the call itself fails again and says why."""
    try:
        with own_settings():
            lowered.compile()
    except jax.errors.JaxRuntimeError:
        pass
    finally:
        build.set_result(None)


@functools.lru_cache(maxsize=512)
def compiled(
    function: Callable[..., Result], *static: Hashable, effort: Effort = Effort.NONE, what: str = "a program"
) -> Program[Result]:
    return Program(function, static, effort, what)


class Chosen(NamedTuple):
    """Items that are entries of a table, which need not be copied whole."""

    table: Any  # a record of arrays
    entries: Indices


class Kernel(Generic[Result]):
    """function(*static, shared, *item), for any number of items, by one program with a fixed number of lanes.

    With one lane the function is not vectorised, so its branches stay branches. Nor is it with `in_turn`, by which
    a CPU takes the lanes one after another: each search then stops when it is done, and spare lanes cost nothing.
    """

    def __init__(
        self,
        function: Callable[..., Result],
        *static: Hashable,
        lanes: int,
        effort: Effort,
        what: str,
        in_turn: bool = False,
    ) -> None:
        self.lanes, self.in_turn = lanes, in_turn and lanes > 1 and not memory.on_accelerator()
        body = function if lanes == 1 else (_in_turn if self.in_turn else _vectorised)(function, len(static))
        self.program = compiled(body, *static, effort=effort, what=what)

    def __call__(self, shared: object, *items: object) -> Result:
        """Each of `items` is a record of arrays with an entry for each item, or is `Chosen` from one."""
        if self.lanes == 1 or not memory.on_accelerator():
            return self._run(shared, items, self.lanes)
        count, batch = self._batches(items, 1)
        wanted = min(self.lanes, 1 << (count - 1).bit_length() + (count - 1).bit_length() % 2)  # a power of four
        key = (_signature((shared, *batch(0))), wanted)

        def bytes_for(lanes: int) -> float:
            return self.program.bytes_needed(shared, *self._batches(items, lanes)[1](0))

        def run(lanes: int) -> Result:
            self.program.lanes[key] = lanes
            return self._run(shared, items, lanes)

        return memory.halving(
            run, self.program.lanes.get(key) or memory.lanes_that_fit(wanted, bytes_for, thread_count())
        )

    def _run(self, shared: object, items: tuple[object, ...], lanes: int) -> Result:
        count, batch = self._batches(items, lanes)
        results = [self.program(shared, *batch(0))]
        for start in range(lanes, count, lanes):
            stop_if_abandoned()
            results.append(self.program.run(shared, *batch(start)))
        gather = np.array if self.lanes == 1 else np.concatenate
        return jax.tree.map(lambda *parts: gather([np.asarray(part) for part in parts])[:count], *results)

    def prepare(self, shared: object, *items: object) -> Result | None:
        """As `Program.prepare`. The zeros are those of one item. On an accelerator the lanes are not yet known."""
        blank = self.program.prepare(shared, *self._batches(items, 1 if memory.on_accelerator() else self.lanes)[1](0))
        return jax.tree.map(lambda leaf: leaf[None] if self.lanes == 1 else leaf[:1], blank)

    def _batches(self, items: tuple[object, ...], lanes: int) -> tuple[int, Callable[[int], list[object]]]:
        """The number of items, and a function that gives the lanes from one of them on."""
        tables = [jax.tree.flatten(each.table if isinstance(each, Chosen) else each) for each in items]
        indices = [each.entries if isinstance(each, Chosen) else None for each in items]
        count = len(tables[0][0][0] if indices[0] is None else indices[0])

        def batch(start: int) -> list[object]:
            places: int | slice | np.ndarray = start if self.lanes == 1 else slice(start, start + lanes)
            if start + lanes > count:  # the last item fills the spare lanes
                places = np.minimum(start + np.arange(lanes), count - 1)
            entries = [places if index is None else index[places] for index in indices]
            chosen = [
                jax.tree.unflatten(structure, [leaf[entry] for leaf in leaves])
                for (leaves, structure), entry in zip(tables, entries, strict=True)
            ]
            return [*chosen, np.int32(min(lanes, count - start))] if self.in_turn else chosen

        return count, batch


@functools.cache
def _vectorised(function: Callable[..., Result], static_count: int) -> Callable[..., Result]:
    @functools.wraps(function)
    def over_lanes(*arguments: object) -> Result:
        fixed, items = arguments[: static_count + 1], arguments[static_count + 1 :]
        return jax.vmap(functools.partial(function, *fixed))(*items)

    return over_lanes


@functools.cache
def _in_turn(function: Callable[..., Result], static_count: int) -> Callable[..., Result]:
    @functools.wraps(function)
    def lane_by_lane(*arguments: object) -> Result:
        static, (shared, *items, used) = arguments[:static_count], arguments[static_count:]
        return xla.in_turn(lambda shared, item: function(*static, shared, *item), shared, items, used)

    return lane_by_lane


def lanes_within(budget: int, cost: int, most: int = 256) -> int:
    """The largest power of two of items that fit in a budget of array elements. An accelerator's is far larger,
    and is then cut down to its memory.
    """
    if memory.on_accelerator():
        budget, most = 64 * budget, 8 * most
    return 1 << max(min(budget // max(cost, 1), most).bit_length() - 1, 0)
