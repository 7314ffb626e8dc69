"""Kundu's (2004) EM algorithm for unknown causes, corrected, with Louis' information."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.record import Data, take
from jaxcr.core.errors import FitError, Status
from jaxcr.core.likelihood.loglik import information, loglik
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import ByRow, Vector, pick
from jaxcr.engine import estimation
from jaxcr.fitting import diagnosis
from jaxcr.fitting.attribution import cause_shares
from jaxcr.fitting.binding import ModelSpec, bind, for_fitting, used_rows
from jaxcr.fitting.census import census, check_rows, masked_rows
from jaxcr.fitting.fit import fit
from jaxcr.fitting.result import Fit, assemble, require_a_likelihood
from jaxcr.formulas.encoding import Encoding
from jaxcr.runtime.eager import eager

_SETTLED = 1e-9  # in standard errors: a step that moves no estimate by more has converged


class EM(NamedTuple):
    params: dict[str, float]
    information: np.ndarray  # by Louis' identity, in the order of `params`
    loglik: float
    iterations: int


@eager
def em(data: Data, model: ModelSpec = "weibull", *, steps: int = 2000, **options: Any) -> EM:
    """Reach `fit`'s estimate by EM. It is slower than `fit`, and is here for teaching and comparison.

    Each failure of uncertain cause is split among its candidates by their current chances (E), and the
    completed data are fitted (M). Censored units, with or without an eventual cause, stay as they are.
    `options` are those of `Model`, such as `shared` and `formula`. Masking must not depend on the cause.

    data, model: as in `fit`.
    steps: the most iterations to allow.

    >>> import jaxcr as cr
    >>> round(cr.em(cr.datasets.appliance(), "exponential").loglik, 3)
    -344.045
    """
    check_rows(data)
    require_a_likelihood(data, "Louis' information")
    model, data, encoding = bind(data, model, **options)
    if model.masking:
        raise FitError("Kundu's EM algorithm assumes equal masking: use cr.fit")
    rows = used_rows(model, data)
    masked = masked_rows(rows)
    owner, cause = np.nonzero(rows.candidates & masked[:, None])
    plain = np.flatnonzero(~masked)
    source = np.concatenate([plain, owner])
    candidates = np.vstack([rows.candidates[plain], np.eye(len(model.causes), dtype=bool)[cause]])
    split = dataclasses.replace(
        take(data, np.flatnonzero(data.weight)[source]), causes=model.causes, candidates=candidates
    )

    def shared_out(shares: np.ndarray) -> Data:
        weight = np.concatenate([rows.weight[plain], rows.weight[owner] * shares[owner, cause]])
        return dataclasses.replace(split, weight=weight)

    shares, before = rows.candidates / rows.candidates.sum(axis=1, keepdims=True), None
    fit(shared_out(shares), model)  # for its checks of the data and the model
    for step in range(1, steps + 1):
        completed = _maximise(model, shared_out(shares), encoding)
        shares = cause_shares(completed, rows)
        if before is not None and np.all(np.abs(completed._solved.free - before) < _SETTLED * completed._solved.error):
            matrix = information(model, completed.params, completed.data) - _missing(
                model, completed.params, completed.data, source, rows.weight
            )
            return EM(completed.params, np.asarray(matrix), float(loglik(model, completed.params, data)), step)
        before = completed._solved.free
    raise FitError(f"EM did not converge in {steps} steps: allow more, or use cr.fit")


def _maximise(model: Model, completed: Data, encoding: Encoding) -> Fit:
    """The M step, on the columns as they are. `fit` would learn a formula's centres and knots from the split rows."""
    used = used_rows(model, completed)
    batch, found = estimation.estimate(model, pick(for_fitting(model, used), None))
    if found.status[0] != Status.CONVERGED:
        raise diagnosis.explain(model, census(used), pick(found, 0), batch)
    return assemble(completed, encoding, used, batch, estimation.at_point(batch, found)[0])


def _missing(
    model: Model, params: dict[str, float], completed: Data, source: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The information that masking loses: the variance of each row's score over its candidates."""

    def by_row(vector: Vector) -> ByRow:
        named = dict(zip(model.names, vector, strict=True))
        return jax.grad(lambda w: loglik(model, named, dataclasses.replace(completed, weight=w)))(completed.weight)

    scores = np.asarray(jax.jit(jax.jacfwd(by_row))(jnp.array(list(params.values()))))
    means = np.zeros((len(weight), len(params)))
    np.add.at(means, source, completed.weight[:, None] * scores / weight[source, None])
    deviations = scores - means[source]
    return deviations.T @ (completed.weight[:, None] * deviations)
