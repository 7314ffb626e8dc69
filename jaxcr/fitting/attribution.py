"""Which cause was it? The chance of each candidate, for failures whose cause is not known."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Data, take, with_kinds
from jaxcr.core.derivatives import objective
from jaxcr.core.likelihood.loglik import row_terms
from jaxcr.core.likelihood.rows import prepare
from jaxcr.core.model.coordinates import Coordinates, laws_at
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.solver.solution import Solution
from jaxcr.engine.programs import computed
from jaxcr.fitting.binding import padded, used_rows
from jaxcr.fitting.census import masked_rows
from jaxcr.fitting.result import Fit
from jaxcr.runtime.eager import eager

if TYPE_CHECKING:
    import pandas as pd


def cause_shares(fit: Fit, rows: Data) -> np.ndarray:
    """Rows by causes: the chance of each cause, given the row. Zero for censored rows."""
    model, solution = fit.model, fit._solved.solution
    shares = 1.0 * (rows.candidates & (rows.upper < np.inf)[:, None])
    masked = masked_rows(rows)
    if masked.any():
        hidden = take(rows, masked)
        windows = bool(np.any(hidden.lower < hidden.upper))
        hidden = padded(with_kinds(hidden, hidden.kinds._replace(masked=False, bounded=False, narrowed=windows)))
        cost = len(hidden.lower) * objective.row_cost(model, hidden.kinds) // 2
        found = computed(_shares, model, hidden, fit._coordinates, solution, cost=cost, what="the causes' shares")
        shares[masked] = found[: masked.sum()]
    return shares


def _shares(model: Model, data: Data, coordinates: Coordinates, solution: Solution) -> Array:
    reported = data.candidates if data.reported is None else data.reported

    def log_chance(only: Array) -> Array:
        single = with_kinds(
            data, data.kinds, candidates=jnp.broadcast_to(only, data.candidates.shape), reported=reported
        )
        rows = prepare(model, dataclasses.replace(single, weight=jnp.ones_like(data.weight)), float)
        return row_terms(laws_at(model, coordinates, solution.x, rows.columns, solution.alive), rows)

    logs = jax.lax.map(log_chance, jnp.eye(len(model.causes), dtype=bool)).T
    return jax.nn.softmax(logs, axis=1, where=data.candidates)


@eager
def attribution(fit: Fit) -> "pd.DataFrame":
    """For each failure of uncertain cause, the chance of each cause: its share of the candidates' hazard.

    That is h_k(t) / h_C(t) for an exact time, and the share of the candidates' incidence for a window.
    Under masking by cause, each hazard is weighted by the fitted chance of that report, given the cause.

    Rows are labelled with their line or row in the source and their time, or their window's start. Columns are the
    causes.

    fit: the result of `fit`.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.attribution(fit).round(3).values[0]  # 17 and 16 of the 33 known causes
    array([0.515, 0.485])
    """
    import pandas as pd

    rows = used_rows(fit.model, fit.data)
    shares, masked = cause_shares(fit, rows), masked_rows(rows)
    labels = [rows.source.numbers[masked], rows.lower[masked]]
    index = pd.MultiIndex.from_arrays(labels, names=[rows.source.unit, "time"])
    return pd.DataFrame(shares[masked], index=index, columns=list(fit.model.causes))
