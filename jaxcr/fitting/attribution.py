"""Which cause was it? The chance of each candidate, for failures whose cause is not known."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcr.core.coordinates import Coordinates, laws_at
from jaxcr.core.data import Data, take, with_kinds
from jaxcr.core.likelihood import row_terms
from jaxcr.core.model import Model
from jaxcr.core.rows import prepare
from jaxcr.fitting.binding import padded, used_rows
from jaxcr.fitting.census import masked_rows
from jaxcr.fitting.fit import Fit
from jaxcr.runtime.eager import compiled, eager

if TYPE_CHECKING:
    import pandas as pd


def cause_shares(model: Model, rows: Data, coordinates: Coordinates, x: np.ndarray) -> np.ndarray:
    """Rows by causes: the chance of each cause, given the row. Zero for censored rows."""
    shares = 1.0 * (rows.candidates & (rows.upper < np.inf)[:, None])
    if (masked := masked_rows(rows)).any():
        hidden = take(rows, masked)
        # Calling every window bounded keeps `padded` from reordering the rows.
        windows = bool(np.any(hidden.lower < hidden.upper))
        hidden = with_kinds(hidden, hidden.kinds._replace(bounded=windows, narrowed=False))
        shares[masked] = np.asarray(compiled(_shares, model)(padded(model, hidden), coordinates, x))[: masked.sum()]
    return shares


def _shares(model: Model, data: Data, coordinates: Coordinates, x: Array) -> Array:
    kinds = data.kinds._replace(masked=False, bounded=False, narrowed=data.kinds.bounded)

    def log_chance(only: Array) -> Array:
        single = with_kinds(data, kinds, candidates=jnp.broadcast_to(only, data.candidates.shape))
        rows = prepare(model, dataclasses.replace(single, weight=jnp.ones_like(data.weight)), float)
        return row_terms(laws_at(model, coordinates, x, rows.columns), rows)

    logs = jax.lax.map(log_chance, jnp.eye(len(model.causes), dtype=bool)).T
    return jax.nn.softmax(logs, axis=1, where=data.candidates)


@eager
def attribution(fit: Fit) -> "pd.DataFrame":
    """For each failure of uncertain cause, the chance of each cause: h_k(t) / h_C(t), or its window's.

    Rows are labelled with their line or row in the source and their time; columns are the causes.
    """
    import pandas as pd

    rows = used_rows(fit.model, fit.data)
    shares, masked = cause_shares(fit.model, rows, fit._coordinates, fit._solved.solution.x), masked_rows(rows)
    labels = [rows.source.numbers[masked], rows.lower[masked]]
    index = pd.MultiIndex.from_arrays(labels, names=[rows.source.unit, "time"])
    return pd.DataFrame(shares[masked], index=index, columns=list(fit.model.causes))
