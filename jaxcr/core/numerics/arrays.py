"""Names for arrays by shape, and helpers for records of arrays.

The solver's steps are written once, for JAX and for NumPy. In JAX they see one problem, and `vmap` adds the
batch. In NumPy they see the whole batch, on a first axis of *lanes*. Shapes below show that axis as "...".
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.numerics import sharding

if TYPE_CHECKING:  # mypy cannot follow the union through arithmetic, so it checks each use as NumPy's
    Array: TypeAlias = np.ndarray | Any
else:
    Array = np.ndarray | jax.Array
Key = jax.Array  # of JAX's random numbers
Scalar = Annotated[Array, "..."]
Flag = Annotated[Array, "bool ..."]
Vector = Annotated[Array, "... parameters"]
Matrix = Annotated[Array, "... parameters parameters"]
ByCause = Annotated[Array, "... causes"]
ByRow = Annotated[Array, "... rows"]
Indices = Annotated[np.ndarray, "int lanes"]
Lanes: TypeAlias = Annotated[Array, "int lanes, or None"]  # which problems of a NumPy batch are meant; None in JAX

Tree = TypeVar("Tree")  # an array, or a record of arrays


def namespace(array: Array) -> ModuleType:
    """`jax.numpy` for a JAX array, and `numpy` for any other."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def lanes_of(x: Vector) -> Lanes:
    """Every lane of a NumPy batch of points."""
    return np.arange(len(x)) if namespace(x) is np else None


def choose(condition: Flag, chosen: Tree, other: Tree) -> Tree:
    """`where` for whole records, lane by lane."""
    xp = namespace(condition)

    def leaf(first: Array, second: Array) -> Array:
        trailing = (1,) * (max(xp.ndim(first), xp.ndim(second)) - condition.ndim)
        return xp.where(condition.reshape(condition.shape + trailing), first, second)

    return jax.tree.map(leaf, chosen, other)


def diagonal(matrix: Matrix) -> Vector:
    return matrix.diagonal(axis1=-2, axis2=-1)


def diagonal_matrix(vector: Vector) -> Matrix:
    xp, size = namespace(vector), vector.shape[-1]
    return xp.where(np.eye(size, dtype=bool), vector[..., None], 0.0)


def dot(first: Vector, second: Vector) -> Scalar:
    return (first * second).sum(axis=-1)


def times(matrix: Matrix, vector: Vector) -> Vector:
    """matrix @ vector. Tiny matrices multiply quicker as sums than as a batched product."""
    return dot(matrix, vector[..., None, :])


def outer(first: Vector, second: Vector) -> Matrix:
    return first[..., :, None] * second[..., None, :]


def to_host(tree: Tree) -> Tree:
    return jax.tree.map(np.asarray, tree)


def pick(tree: Tree, index: object) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def repeat(tree: Tree, count: int) -> Tree:
    return jax.tree.map(lambda leaf: np.repeat(leaf, count, axis=0), tree)


def join(trees: Sequence[Tree]) -> Tree:
    """Concatenate batches along their first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def overwrite(tree: Tree, index: object, parts: Tree) -> None:
    for leaf, part in zip(jax.tree.leaves(tree), jax.tree.leaves(parts), strict=True):
        leaf[index] = part


def lanes_last(tree: Tree) -> Tree:
    """The same arrays with the lanes adjacent in memory, where NumPy's sums over short axes are ten times quicker."""
    return jax.tree.map(
        lambda leaf: np.asfortranarray(leaf) if isinstance(leaf, np.ndarray) and leaf.ndim > 1 else leaf, tree
    )


def _some_lanes(tree: Tree, lanes: Indices) -> Tree:
    return jax.tree.map(lambda leaf: leaf.T.take(lanes, axis=-1).T, tree)


def iterate(going: Callable[[Tree], Flag], advance: Callable[[Tree, Lanes], Tree], state: Tree, lanes: Lanes) -> Tree:
    """Advance a search while it is going: the one place where the two drivers differ.

    Without `lanes` this is `lax.while_loop`, and compiles into the caller's program. With them it is a Python
    loop that compiles nothing, and a lane that has finished leaves the batch.
    """
    if lanes is None:
        return sharding.while_loop(going, lambda state: advance(state, None), state)
    state, places = lanes_last(state), np.arange(len(lanes))
    finished, finished_places = [], []
    while (unfinished := np.asarray(going(state))).any():
        if not unfinished.all():
            finished.append(_some_lanes(state, np.flatnonzero(~unfinished)))
            finished_places.append(places[~unfinished])
            state, places = _some_lanes(state, np.flatnonzero(unfinished)), places[unfinished]
        state = advance(state, lanes[places])
    if not finished:
        return state
    return _some_lanes(join([*finished, state]), np.argsort(np.concatenate([*finished_places, places])))


def copies(tree: Tree, count: int) -> Tree:
    """A batch of `count` copies, as views that take no memory."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def product(first: Array, second: Array) -> Array:
    """first @ second. Unless told otherwise, a GPU would round float32 factors to three digits."""
    if namespace(first) is namespace(second) is np:
        return first @ second
    return unfused(jnp.matmul(first, second, precision="highest"))


def unfused(array: Array) -> Array:
    """The same numbers, from an operation that XLA's YNN fusion cannot cross. Its derivative is the same operation.

    On a CPU that fusion can give a wrong sum of a matrix product (jax issue 39103). The eager verbs turn it off. A pure
    function cannot, so it passes its own products through this, and any array that may be a product of the caller's.
    """
    if not isinstance(array, jax.core.Tracer) or array.ndim == 0:
        return array
    precision = jnp.finfo(array.dtype)
    return jax.lax.reduce_precision(array, precision.nexp, precision.nmant)
