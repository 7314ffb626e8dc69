"""The one log-likelihood. Score and information come from it by autodiff."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcr.core.data import Data
from jaxcr.core.families.record import Params
from jaxcr.core.lifetimes import Lifetimes, complete, lifetimes
from jaxcr.core.model import Model
from jaxcr.core.numerics.elementary import LOG_ZERO, Time, float_type, log_sum, total
from jaxcr.core.rows import Rows, prepare
from jaxcr.core.windows import log_failing, log_failing_of


def row_terms(life: Lifetimes, rows: Rows) -> Array:
    """Each row's weighted term. A window's integral is written as S(lower) times a conditional one."""
    level = life.cumulative(rows.lower)
    terms = log_hazard_terms(life, rows) - rows.at_lower * level
    if rows.entry is not None and rows.at_entry is not None:
        terms += rows.at_entry * life.cumulative(rows.entry)
    if rows.bounded is not None:
        assert rows.upper is not None and rows.started is not None
        level = jnp.where(rows.started, level, 0.0)
        terms += rows.bounded * log_failing(life, level, rows.upper, rows.lower)
    if rows.narrowed is not None:
        terms += rows.narrowed * _narrowed_windows(life, rows)
    return terms


def log_hazard_terms(life: Lifetimes, rows: Rows) -> Array:
    """log h_C(t) on the rows that are failures at a known time."""
    logs = life.log_hazards(rows.lower)
    if rows.kinds.masked:
        return rows.exact * log_sum(logs, rows.among)
    return rows.exact * total(jnp.where(member, log, 0.0) for member, log in zip(rows.among, logs, strict=True))


def _narrowed_windows(life: Lifetimes, rows: Rows) -> Array:
    assert rows.upper is not None and rows.started is not None
    wanted = (rows.upper.log > rows.lower.log) | ~rows.started
    wanted &= ~jnp.stack(rows.among).all(axis=0)
    # The other rows get a short window that is sure to evaluate.
    lower = rows.lower.where(wanted | (rows.lower.log < 1e9), Time.from_log(rows.lower.log.min()))
    upper = rows.upper.where(wanted, Time.from_log(lower.log + 1e-3))
    among, started = [member | ~wanted for member in rows.among], rows.started | ~wanted

    def integrals() -> Array:
        return jnp.where(wanted, log_failing_of(life, among, lower, started, upper), 0.0)

    return integrals() if life.proportional else lax.cond(wanted.any(), integrals, lambda: 0 * rows.exact)


def loglik(model: Model, params: Params, data: Data) -> Array:
    """The log-likelihood: the log density on the time scale, with no combinatorial constant.

    A row with window (lower, upper], candidate causes C and h_C the sum of their hazards gives

        log h_C(t) + log S(t)                        if lower == upper == t
        log of the integral of h_C S over the window otherwise

    minus log S(entry), times its weight. A parameter may be an array with one value for each row.

    >>> import jaxcr as cr
    >>> data = cr.read({"time": [1.0, 3.0], "cause": ["a", 0]})
    >>> float(cr.loglik(cr.Model("exponential", ["a"]), {"a.rate": 1.0}, data))
    -4.0
    """
    return _loglik(model, _free(model, params, data), data)


def _free(model: Model, params: Params, data: Data) -> dict[str, Array]:
    values = complete(model, params, float_type(params, data.lower, data.weight))
    return {name: values[name] for name in model.names}


@jax.jit(static_argnums=0)
def _loglik(model: Model, free: Params, data: Data) -> Array:
    dtype = float_type(free, data.lower, data.weight)
    rows = prepare(model, data, dtype)
    value = row_terms(lifetimes(model, complete(model, free, dtype), [rows.columns] * len(model.causes)), rows).sum()
    return jnp.where(value < 1e-5 * LOG_ZERO, -jnp.inf, value)


def score(model: Model, params: Params, data: Data) -> dict[str, Array]:
    """The gradient of `loglik` in the free parameters, as a dict like `params`."""
    gradient = jax.grad(_loglik, argnums=1)(model, _free(model, params, data), data)
    return {name: gradient[name] for name in model.names}


def information(model: Model, params: Params, data: Data) -> Array:
    """The observed information, minus the Hessian of `loglik`, in the order of `model.names`."""
    free = _free(model, params, data)
    if any(value.ndim for value in free.values()):
        raise ValueError("information needs one value for each parameter; use jax.hessian on loglik")
    return _information(model, jnp.stack(list(free.values())), data)


@jax.jit(static_argnums=0)
def _information(model: Model, vector: Array, data: Data) -> Array:
    return -jax.hessian(lambda v: _loglik(model, dict(zip(model.names, v, strict=True)), data))(vector)
