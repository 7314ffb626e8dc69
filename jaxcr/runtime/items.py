"""The arguments of a kernel: records of arrays, with an entry for each item."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxcr.core.numerics.arrays import Indices

Tree = TypeVar("Tree")


class Resident(Generic[Tree]):
    """A job's data, copied to an accelerator once and kept there for the life of this object."""

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self._forms: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def form(self, key: Hashable, make: Callable[[Tree], Any]) -> Any:
        """Return make(tree), computed once for each key."""
        with self._lock:
            if key not in self._forms:
                self._forms[key] = make(self.tree)
            return self._forms[key]

    def on(self, sharding: jax.sharding.Sharding) -> Tree:
        return self.form(sharding, lambda tree: jax.device_put(tree, sharding))


class Chosen(NamedTuple):
    """Items that are entries of a table, which need not be copied whole."""

    table: Any  # a record of arrays, which may be `Resident`
    entries: Indices


def is_chosen(node: object) -> bool:
    return isinstance(node, Chosen)


def on_host(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.tree if isinstance(leaf, Resident) else leaf, tree)


def some_of(items: Tree, places: Indices | slice) -> Tree:
    """Select some items, without copying any table."""

    def chosen(part: Any) -> Any:
        return Chosen(part.table, part.entries[places]) if is_chosen(part) else part[places]

    return jax.tree.map(chosen, items, is_leaf=is_chosen)


def count_of(items: Any) -> int:
    first = jax.tree.leaves(items, is_leaf=is_chosen)[0]
    return len(first.entries if is_chosen(first) else first)


def taker(items: Tree) -> Callable[[int | slice | np.ndarray], Tree]:
    """A function that gives the items at some places, as plain arrays."""
    parts, structure = jax.tree.flatten(items, is_leaf=is_chosen)
    tables = [jax.tree.flatten(on_host(part.table)) if is_chosen(part) else None for part in parts]

    def take(places: int | slice | np.ndarray) -> Tree:
        taken = []
        for part, table in zip(parts, tables, strict=True):
            if table is None:
                taken.append(part[places])
            else:
                entries = part.entries[places]
                taken.append(jax.tree.unflatten(table[1], [leaf[entries] for leaf in table[0]]))
        return jax.tree.unflatten(structure, taken)

    return take
