"""The tuned path: with H_k = rate_k G(t), the rates have a closed form and only G is searched for."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Kinds
from jaxcr.core.errors import Status
from jaxcr.core.likelihood.rows import Rows
from jaxcr.core.model.coordinates import Coordinates, laws_at
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.model.specification import Model
from jaxcr.core.model.structure import Structure
from jaxcr.core.numerics.arrays import Array, ByCause, Lanes, Vector
from jaxcr.core.numerics.elementary import total
from jaxcr.core.numerics.expansion import Expansion, Mode, Point, expand, minus_infinity
from jaxcr.core.numerics.matrices import invert, sandwich
from jaxcr.core.solver.causes import named_failures
from jaxcr.core.solver.newton import LocalOptimum, ascend

_MOST_STEPS = 100


def applies(model: Model, kinds: Kinds) -> bool:
    """Whether the rates have a closed form, for this model and these kinds of row."""
    # If some units never fail, a survivor's eventual cause also shows that it will fail, which the closed form ignores.
    revealing = kinds.narrowed and not model.families[0].proper
    too_large = model.families[0].integrated  # the program would hold several quadratures, and be slow to compile
    return bool(model.rates) and model.preserves(Structure.RATES, kinds) and not (revealing or too_large)


def exposure(curve: Lifetimes, rows: Rows) -> Array:
    """The total time on test, measured by the curve's cumulative hazard."""
    value = jnp.sum(rows.at_lower * curve.cumulative(rows.lower))
    if rows.entry is None:
        return value
    return value - jnp.sum(rows.entry.weight * curve.cumulative(rows.entry.time))


def maximise(model: Model, rows: Rows, coordinates: Coordinates, alive: ByCause, start: Vector) -> LocalOptimum:
    """The maximum and its covariance. If the counts do not determine the rates, the status is STEP_LIMIT.

    With each rate replaced by its cause's expected number of failures, the likelihood is a product of two
    factors that share no parameter: one for the curve G, and one for the counts.
    """
    rates = np.array([model.names.index(name) for name in model.rates])
    others = np.setdiff1d(np.arange(len(model.names)), rates)
    order = np.argsort(np.concatenate([others, rates]))
    origin = start[rates[0]]

    def curve(shared: Point) -> Lifetimes:
        """G is the first cause's cumulative hazard, with its rate held where it started."""
        point = [*shared, *[origin] * len(rates)]
        return laws_at(model, coordinates, [point[index] for index in order], {}).only([0])

    shape = _best_curve(curve, rows, start[others])
    counts = _best_counts(rows, alive)

    def whole_point(both: Array) -> Array:
        """The model's coordinates, from those of the curve and the logs of the expected failures."""
        shared, log_means = both[: len(others)], both[len(others) :]
        spent = shape.extra
        assert isinstance(spent, Expansion)
        # The exposure was last evaluated a negligible step away, so first order is enough.
        log_exposure = spent.value + jnp.sum(spent.gradient * (shared - spent.x))
        power = model.families[0].power(curve(shared).laws[0].params)
        return jnp.concatenate([shared, origin + (log_means - log_exposure) / power])[order]

    both = jnp.concatenate([shape.x, counts.x])
    x, jacobian = whole_point(both), jax.jacfwd(whole_point)(both)
    settled = (counts.status == Status.CONVERGED) & jnp.isfinite(x).all()
    return LocalOptimum(
        jnp.where(jnp.isfinite(x), x, start),
        shape.value + counts.value,
        sandwich(jacobian, jax.scipy.linalg.block_diag(shape.covariance, counts.covariance)),
        jnp.where(settled, shape.status, Status.STEP_LIMIT.value).astype(jnp.int32),
        jnp.concatenate([shape.drift, counts.drift])[order],
    )


def _best_curve(curve: Callable[[Point], Lifetimes], rows: Rows, start: Vector) -> LocalOptimum:
    """Maximise the profile likelihood of G. The result's `extra` is the expansion of the log of the exposure."""
    failures = rows.exact.sum()

    def profile(shared: Vector, _: Lanes = None) -> Expansion:
        hazards = expand(lambda at: rows.exact * curve(at).log_hazards(rows.lower)[0], shared)
        spent = expand(lambda at: jnp.log(exposure(curve(at), rows)), shared, Mode.UNROLLED)
        return Expansion(
            x=shared,
            value=hazards.value - failures * spent.value,
            gradient=hazards.gradient - failures * spent.gradient,
            information=hazards.information - failures * spent.information,
            extra=spent,
        )

    if len(start):
        return ascend(profile, start, failures, _MOST_STEPS, extra=minus_infinity(start))
    known = profile(start)
    return LocalOptimum(start, known.value, known.information, jnp.int32(Status.CONVERGED), start, known.extra)


def _best_counts(rows: Rows, alive: ByCause) -> LocalOptimum:
    """The maximum over the logs of the expected failures. Unknown causes are shared out as the known ones are."""
    failures, named = rows.exact.sum(), named_failures(rows)

    def loglik(logs: Point) -> Array:
        mean = total(jnp.where(living, jnp.exp(log), 0.0) for living, log in zip(alive, logs, strict=True))
        unnamed = (failures - named.sum()) * jnp.log(jnp.where(alive.any(), mean, 1.0))
        return total(count * log for count, log in zip(named, logs, strict=True)) + unnamed - mean

    expected = jnp.where(alive, failures * named / named.sum(), 1.0)
    local = expand(loglik, jnp.log(expected), Mode.UNROLLED)
    covariance, pivot = invert(local.information + jnp.diag(~alive).astype(local.x.dtype))
    status = jnp.where(pivot > 0, Status.CONVERGED.value, Status.SINGULAR.value)
    return LocalOptimum(local.x, local.value, covariance, status, jnp.zeros_like(local.x))
