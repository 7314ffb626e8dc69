"""The one log-likelihood. Score and information come from it by autodiff."""

import jax
import jax.numpy as jnp

from jaxcr.core.data.record import Data
from jaxcr.core.families.record import Params
from jaxcr.core.likelihood import windows
from jaxcr.core.likelihood.rows import Rows, prepare
from jaxcr.core.model.lifetimes import Lifetimes, lifetimes
from jaxcr.core.model.parameters import complete
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import LOG_ZERO, float_type


def row_terms(life: Lifetimes, rows: Rows) -> Array:
    """Each row's term. With C its candidate causes and H = -log S, a row of weight 1 gives

        - H(lower)                                  it outlived `lower`
        + log h_C(lower)                            if it failed just then
        + log P(failure from C by upper | alive)    if it failed in a window
        + H(entry)                                  it was seen only because it had outlived its entry
        - log P(failure by r | alive at entry)      or only because it had failed by r

    Each line has a weight of its own in `rows`, which is zero on the rows that lack it. Under masking by
    cause, each cause in C is weighted by the chance that it would be reported as this row was.
    """
    level, log_hazards = life.level_and_log_hazards(rows.lower)
    weights = None if life.reporting is None else life.reporting.log_weights(rows.report)
    log_hazard = life.log_hazard_among(rows.among, log_hazards, rows.kinds.masked, weights)
    terms = -rows.at_lower * level + rows.exact * log_hazard
    if rows.bounded is not None:  # every cause is a candidate
        terms += rows.bounded * windows.log_any_failure(life, rows.window(weights), level)
    if rows.narrowed is not None:
        terms += rows.narrowed * windows.log_candidate_failure(life, rows.window(weights), level)
    at_entry: Array = 0.0
    if rows.entry is not None:
        at_entry = life.cumulative(rows.entry.time)
        terms += rows.entry.weight * at_entry
        at_entry = jnp.where(rows.entry.weight != 0, at_entry, 0.0)
    if rows.truncation is not None:
        terms -= rows.truncation.weight * windows.log_failing(life, at_entry, rows.truncation.time, rows.lower)
    return terms


def loglik(model: Model, params: Params, data: Data, *, by_row: bool = False) -> Array:
    """The log-likelihood: the log density on the time scale, with no combinatorial constant.

    A row with window (lower, upper], candidate causes C and h_C the sum of their hazards gives

        log h_C(t) + log S(t)                        if lower == upper == t
        log of the integral of h_C S over the window otherwise

    minus log S(entry), or log(S(entry) - S(r)) if it is truncated at r, times its weight. A parameter may be an array
    of shape (rows,), with one value for each row. A column of shape (rows, 1) is refused.

    model: a `Model`.
    params: a value for each of `model.names`, by name.
    data: as made by `read` or `simulate`.
    by_row: give each row's term, times its weight, in place of their sum. A row of weight 0 gives 0.

    >>> import jaxcr as cr
    >>> data = cr.read({"time": [1.0, 3.0], "cause": ["a", 0]})
    >>> float(cr.loglik(cr.Model("exponential", ["a"]), {"a.rate": 1.0}, data))
    -4.0
    >>> cr.loglik(cr.Model("exponential", ["a"]), {"a.rate": 1.0}, data, by_row=True).tolist()
    [-1.0, -3.0]
    """
    return _loglik(model, _free(model, params, data), data, bool(by_row))


def _free(model: Model, params: Params, data: Data) -> dict[str, Array]:
    """Checked, and in the shapes that were given, which their gradients must have too."""
    values = complete(model, params, float_type(params, data.lower, data.weight), len(data.lower))
    return {name: values[name].reshape(jnp.asarray(params[name]).shape) for name in model.names}


@sharding.program(0, 3, by_row=True)
def _loglik(model: Model, free: Params, data: Data, by_row: bool = False) -> Array:
    dtype = float_type(free, data.lower, data.weight)
    rows = prepare(model, data, dtype)
    params = complete(model, free, dtype, len(data.lower))
    terms = row_terms(lifetimes(model, params, [rows.columns] * len(model.causes)), rows)
    value = terms if by_row else terms.sum()
    return jnp.where(value < 1e-5 * LOG_ZERO, -jnp.inf, value)


def score(model: Model, params: Params, data: Data) -> dict[str, Array]:
    """The gradient of `loglik` in the free parameters, as a dict like `params`.

    model, params, data: as in `loglik`.

    >>> import jaxcr as cr
    >>> model, data = cr.Model("exponential", ["a"]), cr.read({"time": [1.0, 3.0], "cause": ["a", 0]})
    >>> float(cr.score(model, {"a.rate": 0.5}, data)["a.rate"])  # failures / rate - total time
    -2.0
    """
    gradient = _score(model, _free(model, params, data), data)
    return {name: gradient[name] for name in model.names}


@sharding.program(0, by_row=True)
def _score(model: Model, free: Params, data: Data) -> dict[str, Array]:
    return jax.grad(_loglik, argnums=1)(model, free, data)


def information(model: Model, params: Params, data: Data) -> Array:
    """The observed information, minus the Hessian of `loglik`, in the order of `model.names`.

    model, params, data: as in `loglik`.

    >>> import jaxcr as cr
    >>> model, data = cr.Model("exponential", ["a"]), cr.read({"time": [1.0, 3.0], "cause": ["a", 0]})
    >>> float(cr.information(model, {"a.rate": 0.5}, data)[0, 0])  # failures / rate^2
    4.0
    """
    free = _free(model, params, data)
    if several := [name for name, value in free.items() if value.size != 1]:
        raise ValueError(
            f"information needs one value for each parameter, unlike {several[0]}; use jax.hessian on loglik"
        )
    return _information(model, jnp.stack([value.reshape(()) for value in free.values()]), data)


@sharding.program(0)
def _information(model: Model, vector: Array, data: Data) -> Array:
    return -jax.hessian(lambda v: _loglik(model, dict(zip(model.names, v, strict=True)), data))(vector)
