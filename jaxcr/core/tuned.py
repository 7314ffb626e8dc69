"""The tuned path: with H_k = rate_k G(t), the rates have a closed form and only G is searched for."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.chart import Chart, laws_at
from jaxcr.core.data import Kinds
from jaxcr.core.lifetimes import Lifetimes
from jaxcr.core.model import Model
from jaxcr.core.newton import ascend, derivatives
from jaxcr.core.rows import Rows


def applies(model: Model, kinds: Kinds) -> bool:
    return bool(model.rates) and not (kinds.sets or kinds.bounded)


def exposure(curve: Lifetimes, rows: Rows) -> Array:
    """The total time on test, measured by the curve's cumulative hazard."""
    value = jnp.sum(rows.at_lower * curve.cumulative(rows.lower))
    if rows.entry is None or rows.at_entry is None:
        return value
    return value - jnp.sum(rows.at_entry * curve.cumulative(rows.entry))


def named_failures(rows: Rows) -> Array:
    """For each cause, the units whose candidates include it but do not include every cause."""
    informative = rows.failures
    if len(rows.among) > 1 and (rows.kinds.masked or rows.kinds.bounded):
        informative = jnp.where(jnp.stack(rows.among).all(axis=0), 0.0, informative)
    return jnp.stack([jnp.sum(jnp.where(member, informative, 0.0)) for member in rows.among])


def profiled(model: Model, rows: Rows, chart: Chart, start: Array, steps: int) -> Array:
    """The maximum, as a point at which the general likelihood then only has to confirm it."""
    rates = [model.names.index(name) for name in model.rates]
    others = [index for index in range(len(model.names)) if index not in rates]
    failures = rows.exact.sum()

    def point(shared: Any) -> list[Array]:
        return [shared[others.index(i)] if i in others else start[rates[0]] for i in range(len(model.names))]

    def curve(shared: Any) -> Lifetimes:
        return laws_at(model, chart, point(shared), {}).only([0])

    def profile(shared: Any) -> Array:
        life = curve(shared)
        return jnp.sum(rows.exact * life.log_hazards(rows.lower)[0]) - failures * jnp.log(exposure(life, rows))

    shared = start[np.array(others, int)]
    if others:
        shared = ascend(lambda x: derivatives(profile, x, pairwise=True), shared, failures, steps, rough=True).x
    life, named = curve(shared), named_failures(rows)
    log_multiples = jnp.log(failures / exposure(life, rows) * named / named.sum())
    moves = log_multiples / life.families[0].power(life.laws[0].params)
    x = point(shared)
    for cause, index in enumerate(rates):
        x[index] += jnp.where(jnp.isfinite(moves[cause]), moves[cause], 0.0)
    return jnp.stack(x)
