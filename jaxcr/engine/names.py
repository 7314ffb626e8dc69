"""Replace the names of causes and covariates by numbers, so that models of one structure share compiled code."""

import functools
from typing import Any, NamedTuple

import jax

from jaxcr.core.data.record import Data
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Tree
from jaxcr.core.numerics.stacked import Stacked
from jaxcr.runtime.items import Resident


class _NamesMatter(Exception):
    """Raised when a user's own code would see the names."""


class Renaming(NamedTuple):
    """A map from old names to new ones. Calling it renames every dict and `Data` in a tree of arrays."""

    causes: dict[str, str]
    keys: dict[str, str]  # the keys of dicts: covariate columns and parameters

    def __call__(self, tree: Tree) -> Tree:
        if not self.causes:
            return tree
        return jax.tree.map(self._node, tree, is_leaf=_has_names)

    def _node(self, node: Any) -> Any:
        if isinstance(node, dict):
            return {self.keys.get(key, key): self(value) for key, value in node.items()}
        if isinstance(node, Stacked):
            return Stacked((self.keys.get(name, name) for name in node), node.array)
        if isinstance(node, Data):
            children, (causes, *rest) = node.tree_flatten_with_keys()
            static = (tuple(map(self.causes.get, causes)), *rest)
            return Data.tree_unflatten(static, [self(child) for _, child in children])
        if isinstance(node, Resident):
            key = (*self.causes.items(), *self.keys.items())
            return node.form(key, lambda tree: Resident(self(tree)))
        if getattr(node, "reads_names", False):
            raise _NamesMatter
        return node

    def reversed(self) -> "Renaming":
        return Renaming(*({new: old for old, new in names.items()} for names in self))


def _has_names(node: object) -> bool:
    return isinstance(node, dict | Data | Stacked) or getattr(node, "reads_names", False)


class Nameless(NamedTuple):
    """A model with numbers for names, and the renamings to them and back."""

    model: Model
    hide: Renaming
    restore: Renaming


def without_names(model: Model, arguments: Tree) -> tuple[Nameless, Tree]:
    """A program's model and arguments with numbers for names, unless a user's target or scheme may read them."""
    nameless = _nameless(model)
    try:
        return nameless, nameless.hide(arguments)
    except _NamesMatter:
        return _as_it_is(model), arguments


def _as_it_is(model: Model) -> Nameless:
    return Nameless(model, Renaming({}, {}), Renaming({}, {}))


@functools.lru_cache(maxsize=256)
def _nameless(model: Model) -> Nameless:
    """The model with numbers for names, or as it is if renaming could confuse its parameters."""
    causes = {label: str(number) for number, label in enumerate(model.causes)}
    columns = {name: f"#{number}" for number, name in enumerate(model.covariates)}
    driven, shared = dict[str, tuple[str, ...]](), set[str]()
    for part in model.parts:
        shared |= {name for name, slot in (part.slots | part.others).items() if slot in model.shared}
        shared |= {columns[name] for name, slot in part.coefficients.items() if slot == name}
        for name, terms in part.ancillary.items():
            slot = name if name in model.shared else f"{causes[part.label]}.{name}"
            driven[slot] = tuple(columns[term] for term in terms)
    numbered = model.replace(
        causes=tuple(causes.values()),
        shared=tuple(sorted(shared)),
        held=(),
        tau=None,
        formulas=(None,) * len(causes),
        columns=tuple(tuple(map(columns.get, part.coefficients)) for part in model.parts),
        ancillary=tuple((slot, "") for slot in driven),
        ancillary_columns=tuple(driven.values()),
        sets=tuple(tuple(map(causes.get, each)) for each in model.sets),
    )
    slots = dict(zip(model.links, numbered.links, strict=False))
    ambiguous = any(slots.get(name, new) != new for name, new in columns.items())  # a column named like a parameter
    if ambiguous or list(model.links.values()) != list(numbered.links.values()):
        return _as_it_is(model)
    hide = Renaming(causes, slots | columns)
    held = tuple(sorted((slots[name], value) for name, value in model.fixed.items()))
    return Nameless(numbered.replace(held=held), hide, hide.reversed())
