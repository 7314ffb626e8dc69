"""Run a pure function however its caller has laid the arrays out over devices.

JAX puts the layout into an array's type in two settings. On an explicit mesh, the default of `jax.make_mesh`, the type
says how each axis is split. Under `shard_map` it says over which of the mesh's axes the value varies. The core ignores
both, so `program` gives its arguments one type on the way in, and the loops here keep it that way.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

State = TypeVar("State")  # an array, or a record of arrays
Result = TypeVar("Result")


def on_any_mesh(function: Callable[..., Result], *, by_row: bool = False) -> Callable[..., Result]:
    """Make a function that `jax.jit` is tracing work on any mesh. Arguments that are not arrays pass through.

    On an explicit mesh the compiler lays out the work, and every device gets the whole result. With `by_row`, a result
    as long as an argument that is split on its first axis is split in the same way. Under `shard_map` each device
    works on its own block alone, so no derivative that is taken inside is summed over devices.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **keywords: Any) -> Result:
        given = varying((args, keywords))
        mesh = _explicit_mesh(given)
        if mesh is None:
            return function(*given[0], **given[1])
        automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
        with jax.sharding.use_abstract_mesh(automatic):
            args, keywords = _map_arrays(lambda array: _laid_out(array, automatic), given)
            result = function(*args, **keywords)
        splits = _first_axis_splits(given) if by_row else {}
        with jax.sharding.use_abstract_mesh(mesh):
            return _map_arrays(lambda array: _laid_out(array, mesh, *splits.get(array.shape[:1], ())), result)

    return wrapped


def program(*static: int, by_row: bool = False) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Compile the body of a pure function: `jax.jit` of `on_any_mesh`, with these arguments static."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        compiled = jax.jit(on_any_mesh(function, by_row=by_row), static_argnums=static)

        @functools.wraps(function)
        def wrapped(*args: Any) -> Result:
            return compiled(*placed(args))

        return wrapped

    return decorate


def placed(tree: State) -> State:
    """Under `jax.set_mesh`, put every traced float on the mesh. Call this before converting or reshaping one.

    Outside `jit`, the gradient in an array that is on no mesh can come back on an automatic one, which JAX then
    refuses. Resharding has the same fault, so this multiplies by one.
    """
    mesh = jax.sharding.get_abstract_mesh()

    def place(array: jax.Array) -> jax.Array:
        plain = isinstance(array, jax.core.Tracer) and jax.typeof(array).sharding.mesh.empty
        if plain and jnp.issubdtype(array.dtype, jnp.floating):
            return array * _laid_out(jnp.ones((), array.dtype), mesh)
        return array

    return _map_arrays(place, tree) if mesh.explicit_axes else tree


def _arrays(tree: object) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _map_arrays(change: Callable[[jax.Array], jax.Array], tree: State) -> State:
    return jax.tree.map(lambda leaf: change(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def _explicit_mesh(tree: object) -> AbstractMesh | None:
    """The explicit mesh of `jax.set_mesh` or, without one, of the arrays. None if there is none."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in _arrays(tree))]
    mesh = next((each for each in meshes if not each.empty), None)
    return mesh if mesh is not None and mesh.explicit_axes else None


def _laid_out(array: jax.Array, mesh: AbstractMesh, *splits: Any) -> jax.Array:
    return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec(*splits)))


def _splits(array: jax.Array) -> tuple[Any, ...]:
    return tuple(jax.typeof(array).sharding.spec.partitions)


def _first_axis_splits(tree: object) -> dict[tuple[int, ...], tuple[Any, ...]]:
    """How the arrays' first axes are split, keyed by the length of that axis."""
    firsts = [(array.shape[:1], _splits(array)[:1]) for array in _arrays(tree)]
    return {length: split for length, split in firsts if any(split)}


def varying_axes(tree: object) -> frozenset[Any]:
    """Under `shard_map`, the axes of the mesh over which any of these arrays varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(jax.typeof(array).manual_axis_type.varying for array in _arrays(tree)))


def varying(tree: State, like: object = None) -> State:
    """Mark every array as varying over the axes that any of them, or any in `like`, does. No value changes."""
    axes = varying_axes((tree, like))
    return _map_arrays(lambda array: _marked(array, axes), tree) if axes else tree


def _marked(array: jax.Array, axes: frozenset[Any]) -> jax.Array:
    return lax.pcast(array, tuple(axes - jax.typeof(array).manual_axis_type.varying), to="varying")


def matching(state: State, like: object) -> State:
    """Like `varying`, but for constants too. A loop's state must keep its type, and a tangent match its point."""
    return varying(jax.tree.map(jnp.asarray, state), like) if varying_axes((state, like)) else state


def while_loop(
    going: Callable[[State], Any], advance: Callable[[State], State], state: State, like: object = None
) -> State:
    """`lax.while_loop` for any mesh. The first state, or else `like`, must depend on the arguments."""
    return lax.while_loop(going, lambda now: matching(advance(now), now), matching(state, like))


def fori_loop(low: Any, high: Any, advance: Callable[[Any, State], State], state: State, like: object = None) -> State:
    """`lax.fori_loop` for any mesh; see `while_loop`."""
    low, high = varying((low, high))
    return lax.fori_loop(low, high, lambda i, now: matching(advance(i, now), now), matching(state, (high, like)))


def scan(
    step: Callable[[State, Any], tuple[State, Any]], state: State, items: Any, like: object = None
) -> tuple[State, Any]:
    """`lax.scan` for any mesh; see `while_loop`."""

    def carrying(now: State, item: Any) -> tuple[State, Any]:
        after, result = step(now, item)
        return matching(after, now), result

    return lax.scan(carrying, matching(state, (items, like)), items)
