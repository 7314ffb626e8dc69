"""Map a fused program over very many items: in batches, on every core and every device."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxcr.core.numerics.arrays import Array, overwrite, pick
from jaxcr.runtime import memory, xla
from jaxcr.runtime.programs import Program, compiled
from jaxcr.runtime.progress import report
from jaxcr.runtime.threads import in_threads, thread_count
from jaxcr.runtime.xla import Effort

Result = TypeVar("Result")

_BATCHES_A_CALL = 20
_CALLS_A_DEVICE = 2  # on an accelerator: one runs while the other's results come back
_LEAST_A_CALL = 20_000  # array elements; less work than this does not repay a call of its own
_CACHE_ELEMENTS, _ACCELERATOR_ELEMENTS = 80_000, 2**24


class Group(NamedTuple):
    """Items, as a record of arrays with an entry for each, and what they have in common."""

    shared: Any
    items: Any


class _Call(NamedTuple):
    group: int
    first: int
    size: int


def lanes_for(cost: int) -> int:
    """How many items run side by side, given the array elements that one takes.

    A CPU wants a batch that fits its cache, and a batch lasts as long as its slowest lane. The sizes
    divide the usual numbers of replicates. For an accelerator this is only the most that are worth trying.
    """
    if memory.on_accelerator():
        return int(np.clip(_ACCELERATOR_ELEMENTS // cost, 1, 20_000))
    return next((lanes for lanes in (200, 40, 8) if lanes * cost <= _CACHE_ELEMENTS), 1)


def map_groups(
    function: Callable[..., Result],
    static: tuple[Hashable, ...],
    groups: Sequence[Group],
    cost: int,
    what: str | None = None,
    brief: bool = False,
) -> Result:
    """function(*static, shared, item) for each item of each group, in one long array.

    `cost` is the array elements that an item takes.
    An item's lane depends on its index alone, so the number of threads or devices changes no result.
    `brief` says that the work in all is too little to repay optimising its code.
    """
    lanes = lanes_for(cost)
    effort = Effort.NONE if brief else Effort.BATCH if lanes > 1 else Effort.LONG
    program = compiled(_batches, function, static, effort is Effort.BATCH, effort=effort, what="a large job")
    job = _Job(program, groups, cost, what)
    if not memory.on_accelerator():
        return job.run(lanes, _BATCHES_A_CALL if lanes > 1 else 1, thread_count(per_core=2))  # half are busy in Python

    def bytes_for(lanes: int) -> float:
        return program.bytes_needed(*job.arguments(_Call(0, 0, 1), lanes, 1))

    wanted = min(lanes, 1 << (max(job.counts) - 1).bit_length())
    lanes = memory.lanes_that_fit(wanted, bytes_for, _CALLS_A_DEVICE)
    return memory.halving(lambda lanes: job.run(lanes, 1, _CALLS_A_DEVICE * jax.local_device_count()), lanes)


class _Job(NamedTuple):
    program: Program[Any]
    groups: Sequence[Group]
    cost: int
    what: str | None

    @property
    def counts(self) -> list[int]:
        return [len(jax.tree.leaves(group.items)[0]) for group in self.groups]

    def arguments(self, call: _Call, lanes: int, capacity: int) -> tuple[Any, Any, int]:
        index = call.first + np.minimum(np.arange(capacity * lanes), call.size - 1).reshape(capacity, lanes)
        return self.groups[call.group].shared, pick(self.groups[call.group].items, index), -(-call.size // lanes)

    def run(self, lanes: int, capacity: int, threads: int) -> Any:
        """In calls of up to `capacity` batches."""
        counts, devices = self.counts, jax.local_devices()
        total = sum(counts)
        size = lanes * min(math.ceil(max(total / (2 * threads), _LEAST_A_CALL / self.cost) / lanes), capacity)
        calls = [
            _Call(g, first, min(size, count - first))
            for g, count in enumerate(counts)
            for first in range(0, count, size)
        ]

        def one(number: int) -> Any:
            arguments = self.arguments(calls[number], lanes, capacity)
            if len(devices) > 1:
                arguments = jax.device_put(arguments, devices[number % len(devices)])
            found = self.program(*arguments)
            return jax.tree.map(
                lambda x: np.asarray(x).reshape(capacity * lanes, *x.shape[2:])[: calls[number].size], found
            )

        report(self.what, 0, total)
        whole, done = list[Any](), 0
        for call, part in zip(calls, in_threads(one, range(len(calls)), threads), strict=True):
            whole = whole or jax.tree.map(lambda leaf: np.empty((total, *leaf.shape[1:]), leaf.dtype), [part])
            overwrite(whole[0], slice(done, done + call.size), part)
            done += call.size
            report(self.what, done, total)
        return whole[0]


def _batches(
    function: Callable[..., Result], static: tuple[Hashable, ...], fused: bool, shared: Any, items: Any, used: Array
) -> Result:
    """Run the first `used` batches of items."""
    one = functools.partial(function, *static)
    capacity, lanes = jax.tree.leaves(items)[0].shape[:2]
    if capacity * lanes == 1:
        return pick(one(shared, pick(items, (0, 0))), (None, None))
    return xla.in_turn(jax.vmap(one, (None, 0)), shared, items, used, fused)
