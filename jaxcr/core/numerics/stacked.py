"""Many named arrays as one. A program then has a few operations for them all, and not a few for each."""

import functools
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.numerics.arrays import Array, namespace, product
from jaxcr.core.numerics.elementary import total

MANY = 8  # names


@jax.tree_util.register_pytree_node_class
class Stacked(Mapping[str, Array]):
    """A mapping that holds one array, with the names along its last axis."""

    def __init__(self, names: Iterable[str], array: Array) -> None:
        self.names, self.array = tuple(names), array

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}

    def __getitem__(self, name: str) -> Array:
        return self.array[..., self._places[name]]

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def take(self, names: Iterable[str]) -> Array:
        places = np.array([self._places[name] for name in names])
        in_a_row = np.all(np.diff(places) == 1)
        return self.array[..., slice(places[0], places[-1] + 1) if in_a_row else places]

    def tree_flatten(self) -> tuple[tuple[Array], tuple[str, ...]]:
        return (self.array,), self.names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], leaves: tuple[Array]) -> "Stacked":
        return cls(names, leaves[0])


def stacked_if_many(values: Mapping[str, Array]) -> Mapping[str, Array]:
    return Stacked(values, side_by_side(values, values)) if len(values) >= MANY else values


def overlaid(first: Mapping[str, Array], second: Mapping[str, Array]) -> Mapping[str, Array]:
    """Like `second | first`, but without taking either apart."""
    return ChainMap(first, *(second.maps if isinstance(second, ChainMap) else [second]))  # type: ignore[arg-type]


def side_by_side(values: Mapping[str, Array], names: Iterable[str]) -> Array:
    """The values with these names, along a last axis."""
    names = list(names)
    for each in values.maps if isinstance(values, ChainMap) else [values]:
        if isinstance(each, Stacked) and names[0] in each:
            return each.take(names)
    arrays = [values[name] for name in names]
    same_shape = len({np.shape(array) for array in arrays}) == 1
    return jnp.moveaxis(jnp.stack(arrays if same_shape else jnp.broadcast_arrays(*arrays)), 0, -1)


def minus(columns: Mapping[str, Array], centres: Mapping[str, Array], names: Iterable[str]) -> Mapping[str, Array]:
    """The columns with these names, each less its centre."""
    names = list(names)
    if len(names) < MANY:
        return {name: columns[name] - centres[name] for name in names}
    matrix, middle = side_by_side(columns, names), side_by_side(centres, names)
    return Stacked(names, matrix - namespace(middle).expand_dims(middle, tuple(range(matrix.ndim - 1))))


def linear_predictor(terms: Mapping[str, str], params: Mapping[str, Array], columns: Mapping[str, Array]) -> Array:
    """The sum of each column times its coefficient, which `terms` names. None if there are no terms."""
    if len(terms) >= MANY:
        coefficients = side_by_side(params, terms.values())
        if coefficients.ndim == 1:  # and not one for each row
            return product(side_by_side(columns, terms), coefficients)
    return total(params[slot] * columns[name] for name, slot in terms.items()) if terms else None
