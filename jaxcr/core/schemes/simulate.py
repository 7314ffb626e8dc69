"""Run an experiment under a model."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.histories import Course, change_with_time, segment_count
from jaxcr.core.data.record import Columns, Data, spell_out, with_columns, with_kinds
from jaxcr.core.families.record import Params
from jaxcr.core.likelihood.rows import covariate_columns
from jaxcr.core.model.lifetimes import lifetimes
from jaxcr.core.model.parameters import complete
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Key
from jaxcr.core.numerics.elementary import float_type
from jaxcr.core.schemes.base import Scheme
from jaxcr.core.schemes.masked import Masked


def simulate(
    key: Key, model: Model, params: Params, scheme: Scheme, covariates: Mapping[str, Any] | None = None
) -> Data:
    """Simulate an experiment. The result has a fixed shape, and its unused rows have weight 0.

    `covariates` gives each of the model's columns a value for each of the scheme's units, or a `history`. A unit that
    never fails, and that the scheme never withdraws, is censored at an infinite time.

    key: a JAX random key.
    model, params: a `Model`, and its true values by name: each is one number, or a vector with one for each unit.

    >>> import jax, jaxcr as cr
    >>> model = cr.Model("exponential", ["a", "b"])
    >>> data = cr.simulate(jax.random.key(0), model, {"a.rate": 1, "b.rate": 2}, cr.schemes.TypeII(9, 4))
    >>> float(data.weight.sum())
    9.0
    """
    dtype = float_type(params)
    designed, levels = coded(scheme.settings())
    columns = covariate_columns(model, {**designed, **(covariates or {})}, levels, dtype)
    return _simulate(model, scheme, key, complete(model, params, dtype, scheme.n), columns)


@sharding.program(0, 1, by_row=True)
def _simulate(model: Model, scheme: Scheme, key: Key, params: Params, columns: Columns) -> Data:
    shape = (scheme.n, segment_count(columns)) if change_with_time(columns) else (scheme.n,)
    columns = {name: jnp.broadcast_to(column, shape) for name, column in columns.items()}
    life = lifetimes(model, params, [columns] * len(model.causes))
    data = spell_out(as_modelled(scheme, model).run(key, life), jnp)
    return with_columns(with_kinds(data, data.kinds._replace(edges=True), scheme=scheme), columns)


def as_modelled(scheme: Scheme, model: Model) -> Scheme:
    """Wrap the scheme in `Masked` if the model has masking by cause, which applies under any scheme."""
    return Masked(scheme, resolved=0.0) if model.masking and not isinstance(scheme, Masked) else scheme


def coded(settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, tuple[str, ...]]]:
    """Covariates as `Data` holds them: text becomes codes into its levels."""
    arrays = {name: each for name, each in settings.items() if not isinstance(each, Course)}
    texts = {name: np.unique(each, return_inverse=True) for name, each in arrays.items() if each.dtype.kind in "UO"}
    levels = {name: tuple(map(str, found[0])) for name, found in texts.items()}
    return {**settings, **{name: found[1] for name, found in texts.items()}}, levels
