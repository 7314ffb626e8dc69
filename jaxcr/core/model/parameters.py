"""Check the parameter values that a caller gives for a model."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxcr.core.families.record import Params
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array, unfused


def complete(model: Model, params: Params, dtype: DTypeLike, rows: int | None = None) -> dict[str, Array]:
    """Check the names and shapes of the free parameters, and add the fixed ones.

    Each has one value, or one for each of `rows`. If `rows` is None, those with several values must agree in shape.
    """
    missing = [name for name in model.names if name not in params]
    unknown = [name for name in params if name not in model.links]
    if missing or unknown:
        wrong = f"{missing[0]!r} is missing" if missing else f"{unknown[0]!r} is not one of them"
        raise ValueError(f"the model's parameters are {', '.join(model.names)}, but {wrong}")
    for name, value in model.fixed.items():
        stated = params.get(name, value)
        if isinstance(stated, jax.core.Tracer) or np.any(np.asarray(stated != value)):
            raise ValueError(f"the model fixes {name} at {value}: leave it out of the parameters")
    given = sharding.placed({**params, **model.fixed})
    values: dict[str, Array] = {name: unfused(jnp.asarray(value, dtype)) for name, value in given.items()}
    if rows is not None:
        return {name: _for_rows(name, value, rows) for name, value in values.items()}
    _check_same_shape(values)
    return values


def _for_rows(name: str, value: Array, rows: int) -> Array:
    """The value as a scalar, or as a vector by row. Any other shape would broadcast, and count rows many times."""
    if value.size == 1:
        return value.reshape(())
    if value.size == rows == value.shape[-1]:
        return value.reshape(rows)
    advice = "flatten it with .ravel()" if value.size == rows else "for several sets of parameters, use jax.vmap"
    raise ValueError(
        f"{name} has shape {value.shape}, but needs one value, or shape ({rows},) with one for each row: {advice}"
    )


def _check_same_shape(values: Params) -> None:
    shapes = {name: value.shape for name, value in values.items() if value.size != 1}
    for (first, shape), (second, other) in itertools.pairwise(shapes.items()):
        if shape != other:
            raise ValueError(
                f"{first} has shape {shape}, but {second} has shape {other}: give each parameter one value or the "
                "same shape as the others, with .ravel() for a column"
            )
