"""Run a compiled function over any number of items: in batches, on every core or on every accelerator."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcr.core.execution import lanes
from jaxcr.core.execution.devices import devices, on_accelerator
from jaxcr.core.execution.lanes import Layout, Shared
from jaxcr.core.numerics.arrays import overwrite, pick
from jaxcr.runtime import memory
from jaxcr.runtime.items import Chosen, Resident, count_of, is_chosen, on_host, taker
from jaxcr.runtime.programs import Program
from jaxcr.runtime.progress import report
from jaxcr.runtime.threads import in_a_worker, in_threads, thread_count

Result = TypeVar("Result")

_CALLS_AT_ONCE = 2  # on an accelerator: one runs while the other's results come back
_AXIS = "devices"


class _Body(NamedTuple):
    """What a program does with each item."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    prelude: Callable[..., Any] | None

    def over(self, layout: Layout, shared: Any, items: Any, used: Any) -> Any:
        def one(shared: Any, item: Any) -> Any:
            return self.function(*self.static, shared, *item)

        prelude = self.prelude and functools.partial(self.prelude, *self.static)
        return lanes.run(one, layout, shared, items, used, prelude)


class Kernel(Generic[Result]):
    """Computes function(*static, shared, *item) for each item, with one compiled program for any number of items.

    `prelude(*static, shared, item)` is as in `lanes.run`. An item's lane depends on its index alone, so the number
    of threads changes no result.
    """

    def __init__(
        self,
        function: Callable[..., Result],
        *static: Hashable,
        layout: Layout,
        what: str,
        prelude: Callable[..., Any] | None = None,
    ) -> None:
        self.body, self.layout, self.what = _Body(function, static, prelude), layout, what

    def __call__(self, shared: object, *items: object, counting: str | None = None) -> Result:
        """Any part of `items` may be `Chosen`, and any of `shared` `Resident`. `counting` names a progress bar."""
        if on_accelerator():
            return _OnDevices(self, shared, items).run(counting)
        count, take, shared, layout = count_of(items), taker(items), on_host(shared), self.layout
        size, threads = layout.capacity, 1
        batch = layout.lanes if layout.lanes > 1 else layout.turns
        if layout.shares_out is Shared.ITEMS and count > batch and not in_a_worker():
            threads = thread_count(per_core=2)  # half of them are busy in Python
            size = min(batch * math.ceil(count / (batch * threads)), size)
        program = self._program(_on_a_cpu, layout)
        arguments = self._arguments(shared, take, 0, min(size, count))
        build = program.built(*arguments)

        if threads == 1 and not layout.shape and counting is None:
            # Each call is queued while the one before it runs, and the results are unpacked once.
            found = [program.run(build, shared, take(place), arguments[-1]) for place in range(count)]
            return jax.tree.map(lambda *leaves: np.array([np.asarray(leaf) for leaf in leaves]), *found)

        def call(first: int) -> Result:
            used = min(size, count - first)
            found = program.run(build, *(self._arguments(shared, take, first, used) if first else arguments))
            return jax.tree.map(lambda leaf: _in_a_row(leaf, layout.shape)[:used], found)

        firsts = range(0, count, size)
        return _gathered(in_threads(call, firsts, threads) if threads > 1 else map(call, firsts), count, counting)

    def prepare(self, shared: object, *items: object) -> Result | None:
        """Like `Program.prepare`, with zeros for one item. It does nothing on an accelerator."""
        if on_accelerator():
            return None
        blank = self._program(_on_a_cpu, self.layout).prepare(*self._arguments(on_host(shared), taker(items), 0, 1))
        return jax.tree.map(lambda leaf: _in_a_row(leaf, self.layout.shape)[:1], blank)

    def _program(self, frame: Callable[..., Any], *static: Hashable) -> Program[Any]:
        named = _named(frame, self.body.function.__name__)
        return Program(named, self.body, *static, effort=self.layout.effort, what=self.what)

    def _arguments(self, shared: object, take: Callable[[Any], Any], first: int, size: int) -> tuple[Any, ...]:
        layout = self.layout
        places: Any = slice(first, first + size) if layout.shape else first
        if size < layout.capacity or len(layout.shape) > 1:  # the last item fills the spare places
            places = first + np.minimum(np.arange(layout.capacity), size - 1).reshape(layout.shape)
        return shared, take(places), np.int32(-(-size // layout.lanes))


def _on_a_cpu(body: _Body, layout: Layout, shared: Any, items: Any, used: Any) -> Any:
    return body.over(layout, shared, items, used)


@functools.cache
def _named(frame: Callable[..., Any], name: str) -> Callable[..., Any]:
    """Name a function, so that JAX's logs and profiles say which program is which."""
    named = functools.partial(frame)
    named.__name__ = name  # type: ignore[attr-defined]
    return named


def _in_a_row(leaf: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.asarray(leaf).reshape(math.prod(shape), *leaf.shape[len(shape) :])


def _gathered(parts: Iterable[Result], count: int, counting: str | None) -> Result:
    """Join the parts into writable arrays, reporting progress."""
    whole, done = list[Any](), 0
    report(counting, 0, count)
    for part in parts:
        whole = whole or jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), [part])
        size = len(jax.tree.leaves(part)[0])
        overwrite(whole[0], slice(done, done + size), part)
        done += size
        report(counting, done, count)
    return whole[0]


class _OnDevices:
    """One use of a kernel on the accelerators. Each call is one program, of which every device runs its share."""

    def __init__(self, kernel: Kernel[Any], shared: object, items: tuple[object, ...]) -> None:
        self.kernel, self.count, shares_out = kernel, count_of(items), kernel.layout.shares_out
        self.mesh = Mesh(np.array(devices()[:1] if shares_out is Shared.NOTHING else devices()), (_AXIS,))
        self.shares = self.mesh.size if shares_out is Shared.ITEMS else 1
        whole = NamedSharding(self.mesh, PartitionSpec())
        by_row = NamedSharding(self.mesh, PartitionSpec(None, _AXIS)) if shares_out is Shared.ROWS else whole
        self.by_item = NamedSharding(self.mesh, PartitionSpec(_AXIS)) if self.shares > 1 else whole

        def placed(leaf: Any) -> Any:
            return leaf.on(whole) if isinstance(leaf, Resident) else jax.device_put(leaf, whole)

        def table_of(part: Any) -> Chosen:
            return Chosen(part.table.on(by_row) if _resides(part) else None, None)  # type: ignore[arg-type]

        # From a table that is already on the devices, only the numbers of the entries need be sent.
        self.shared = jax.tree.map(placed, shared)
        self.tables = jax.tree.map(table_of, items, is_leaf=is_chosen)
        self.take = taker(jax.tree.map(lambda x: x.entries if _resides(x) else x, items, is_leaf=is_chosen))

    def run(self, counting: str | None) -> Any:
        def bytes_for(lanes: int) -> float:
            shapes = jax.tree.map(self._shape_of, self.take(self._places(lanes, 0)))
            return self._program(lanes).bytes_needed(self.shared, self.tables, shapes)

        wanted = min(self.kernel.layout.lanes, _rounded_up(-(-self.count // self.shares)))
        fitting = memory.lanes_that_fit(wanted, bytes_for, _CALLS_AT_ONCE)
        return memory.halving(lambda lanes: self._in_calls(lanes, counting), fitting)

    def _in_calls(self, lanes: int, counting: str | None) -> Any:
        program, size = self._program(lanes), lanes * self.shares

        def call(first: int) -> Any:
            items = jax.device_put(self.take(self._places(lanes, first)), self.by_item)
            found = jax.device_get(program(self.shared, self.tables, items))
            order = np.arange(size).reshape(self.shares, lanes).T.ravel()
            return pick(found, order[: self.count - first])

        # Two programs that both sum across the devices could each wait for the other.
        threads = 1 if self.kernel.layout.shares_out is Shared.ROWS else _CALLS_AT_ONCE
        return _gathered(in_threads(call, range(0, self.count, size), threads), self.count, counting)

    def _program(self, lanes: int) -> Program[Any]:
        return self.kernel._program(_on_devices, lanes, self.mesh, self.shares)

    def _places(self, lanes: int, first: int) -> np.ndarray:
        """Items are dealt out in turn, so that every device has some. The last one fills the spare lanes."""
        return np.minimum(first + np.arange(lanes * self.shares).reshape(lanes, self.shares).T.ravel(), self.count - 1)

    def _shape_of(self, leaf: np.ndarray) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=self.by_item)


def _resides(part: Any) -> bool:
    return is_chosen(part) and isinstance(part.table, Resident)


def _rounded_up(count: int) -> int:
    """Round up to a power of two (below 256, of four), so that calls can share a program."""
    power = (count - 1).bit_length()
    return 1 << (power + power % 2 if power < 8 else power)


def _on_devices(body: _Body, lanes: int, mesh: Mesh, shares: int, shared: Any, tables: Any, entries: Any) -> Any:
    def looked_up(part: Chosen, entry: Any) -> Any:
        if part.table is None:
            return entry
        only_one = len(jax.tree.leaves(part.table)[0]) == 1
        return pick(part.table, 0 if only_one else entry)

    def on_one_device(shared: Any, tables: Any, entries: Any) -> Any:
        def one(entry: Any) -> Any:
            return body.over(Layout(), shared, jax.tree.map(looked_up, tables, entry, is_leaf=is_chosen), None)

        return pick(one(pick(entries, 0)), None) if lanes == 1 else jax.vmap(one)(entries)

    if shares == 1:
        return on_one_device(shared, tables, entries)
    whole, by_item = PartitionSpec(), PartitionSpec(_AXIS)
    spread = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(whole, whole, by_item), out_specs=by_item, check_vma=False
    )
    return spread(shared, tables, entries)
