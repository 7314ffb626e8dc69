"""What a fit holds, and how it describes itself."""

import math
from dataclasses import dataclass

import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.errors import DataError
from jaxcr.core.likelihood.sandwich import robust_covariance
from jaxcr.core.model.coordinates import Coordinates, natural
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Array, pick
from jaxcr.core.solver import tuned
from jaxcr.core.solver.solution import Solution
from jaxcr.engine import estimation, row_wise
from jaxcr.engine.batch import Batch
from jaxcr.engine.estimation import ReportedSolution
from jaxcr.engine.row_wise import FittedLaws
from jaxcr.fitting import diagnosis
from jaxcr.fitting.binding import used_rows
from jaxcr.fitting.census import census, check_rows
from jaxcr.fitting.confidence import normal_reach
from jaxcr.fitting.summary import Cell, Described, Summary, data_lines, model_lines
from jaxcr.fitting.support import thin_terms
from jaxcr.formulas.encoding import Encoding
from jaxcr.formulas.other_data import encoded_like
from jaxcr.runtime.eager import warn

FEW_FAILURES = 20  # of a cause; with fewer, Wald limits cover too seldom
_THIN, _MOST_NAMED = 10, 3  # the same limit for a piece or a coefficient, and how many such to name
FEW_CLUSTERS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Described):
    """A maximum-likelihood fit, made by `fit`. Print it for a summary.

    params, se: the free parameters and their standard errors, by name. Fixed values are in `model`.
    covariance: the inverse of the observed information, in the order of `model.names`.
    loglik, aic, bic: with p free parameters and n units, AIC = 2p - 2 loglik and BIC = p log n - 2 loglik.
        With sampling weights or clusters the covariance is the sandwich, and there is no AIC or BIC.
    path: "tuned" if the rates had a closed form, or else "general".

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> round(fit.aic, 2)
    692.09
    """

    model: Model
    data: Data
    params: dict[str, float]
    se: dict[str, float]
    covariance: np.ndarray
    loglik: float
    aic: float
    bic: float
    path: str
    _coordinates: Coordinates
    _solved: ReportedSolution
    _encoding: Encoding

    def encode(self, data: Data) -> Data:
        """Give other data this fit's causes and formula columns, ready for the pure functions.

        Levels, knots and centres are those that the fit learnt. A level that it never saw raises `DataError`.

        data: the result of `read` or `simulate`, outside `jit`. The rows keep their order.

        >>> import jaxcr as cr
        >>> data = cr.read({"time": [1, 3, 2, 6, 4], "cause": ["a"] * 5, "site": ["n", "n", "s", "s", "s"]})
        >>> fit = cr.fit(data[:4], "exponential", formula="site")
        >>> round(float(cr.loglik(fit.model, fit.params, fit.encode(data[4:]))), 4)  # log(1/4) - 1
        -2.3863
        """
        with np.errstate(all="ignore"):
            check_rows(data)
            return encoded_like(self.model, self._encoding, self.data, data)

    @property
    def aicc(self) -> float:
        """AIC + 2p(p + 1)/(n - p - 1), for small samples."""
        return corrected_aic(self.aic, len(self.params), float(self.data.weight.sum()))

    @property
    def _fitted(self) -> FittedLaws:
        return FittedLaws.at(self._coordinates, self._solved.solution)

    def _describe(self) -> list[Summary]:
        return [describe(self)]


def corrected_aic(aic: float, size: int, units: float) -> float:
    return aic + (2 * size * (size + 1) / (units - size - 1) if units > size + 1 else math.inf)


def natural_errors(model: Model, solved: ReportedSolution) -> dict[str, Array]:
    return {
        name: model.links[name].slope(solved.free[..., i], np) * solved.error[..., i]
        for i, name in enumerate(model.names)
    }


def assemble(data: Data, encoding: Encoding, used: Data, batch: Batch, found: Solution) -> Fit:
    """The fit at a maximum of one sample's likelihood, with the warnings that go with it."""
    model, coordinates = batch.model, batch.coordinates
    if used.needs_sandwich and model.names:
        found = _with_sandwich(model, used, pick(coordinates, 0), found)
    solved, covariance = pick(estimation.summarise(model, coordinates, np.zeros(1, int), found), 0)
    if solved.solution.drift.any():
        warn(diagnosis.only_local(model, solved.solution))
    for message in diagnosis.interchangeable(model, used):
        warn(message)
    params = {name: float(value) for name, value in natural(model, solved.free, np).items()}
    unknown = [name for name, value in params.items() if math.isnan(value)]
    if unknown:
        warn(f"with no failures the data say nothing of {', '.join(unknown)}: fix or share it to get a useful bound")
    finite = dict(zip(model.names, np.isfinite(solved.free), strict=True))
    lost = [name for name, value in params.items() if finite[name] and not model.links[name].holds(value)]
    if lost:
        warn(
            f"{', '.join(lost)} cannot be held in a float, because time 1 or covariates of zero are so far from "
            "the data. The other estimates and all predictions are right; centre the covariates or change "
            "the unit of time to see it."
        )
    slopes = np.array([model.links[name].slope(solved.free[i], np) for i, name in enumerate(model.names)])
    loglik, size = float(solved.solution.loglik), len(params)
    return Fit(
        model=model,
        data=data,
        params=params,
        se={name: float(value) for name, value in natural_errors(model, solved).items()},
        covariance=(covariance + covariance.T) / 2 * np.outer(slopes, slopes),
        loglik=loglik,
        aic=math.nan if data.needs_sandwich else 2 * size - 2 * loglik,
        bic=math.nan if data.needs_sandwich else size * math.log(data.weight.sum()) - 2 * loglik,
        path="tuned" if tuned.applies(model, data.kinds) else "general",
        _coordinates=pick(coordinates, 0),
        _solved=solved,
        _encoding=encoding,
    )


def _with_sandwich(model: Model, rows: Data, coordinates: Coordinates, found: Solution) -> Solution:
    groups = rows.counts.sum() if rows.cluster is None else len(np.unique(rows.cluster))
    if groups < 2:
        raise DataError("every unit is in one cluster, so nothing shows how clusters vary: leave out cluster=")
    if rows.cluster is not None and groups < max(FEW_CLUSTERS, 2 * len(model.names)):
        warn(f"with only {groups} clusters for {len(model.names)} parameters, sandwich errors tend to be too small")
    scores = row_wise.scores(model, FittedLaws.at(coordinates, pick(found, 0)), rows)
    return found._replace(covariance=robust_covariance(rows, scores, found.covariance[0])[None])


def require_a_likelihood(data: Data, what: str) -> None:
    if data.needs_sandwich:
        raise DataError(
            f"{what} rests on the likelihood, and is not valid with sampling weights or clusters: use Wald limits, "
            "which have sandwich errors, or the bootstrap's percentile, basic or bca ones"
        )


def lacking_causes(fit: Fit) -> list[str]:
    """The causes with no failures, which lacking="keep" left at a hazard of 0."""
    return [cause for cause, alive in zip(fit.model.causes, fit._solved.solution.alive, strict=True) if not alive]


def few_failures(fit: Fit) -> list[str]:
    """A note for causes, pieces of a hazard and coefficients whose Wald limits cannot be trusted."""
    lacking = lacking_causes(fit)
    if lacking:
        return [f"Cause {', '.join(lacking)} has no failures: for its bound use the method exact or profile."]
    few = [f"cause {cause} has {count:g}" for cause, count in census(fit.data).known.items() if count < FEW_FAILURES]
    with np.errstate(all="ignore"):
        thin = sorted(thin_terms(fit.model, used_rows(fit.model, fit.data), _THIN), key=lambda term: term[1])
    few += [f"about {count:.0f} of {words}" for words, count in thin[:_MOST_NAMED]]
    few += [f"{len(thin) - _MOST_NAMED} more like those"] * (len(thin) > _MOST_NAMED)
    if not few or not fit.params:
        return []
    note = f"Few known failures ({', '.join(few)}): Wald limits are optimistic."
    if fit.data.needs_sandwich:
        return [note]
    return [
        note,
        'For better ones use --interval calibrated, or cr.interval(cr.bootstrap(fit), method="calibrated").',
    ]


def fit_lines(fit: Fit) -> list[tuple[str, str]]:
    quality = f"log-likelihood {fit.loglik:.4f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}"
    if fit.data.needs_sandwich:
        quality = f"pseudo-log-likelihood {fit.loglik:.4f}, with sandwich errors and no AIC or BIC"
    return [*data_lines(fit.data), *model_lines(fit.model), ("Fit", quality)]


def describe(fit: Fit) -> Summary:
    reach = normal_reach(0.95) * np.array([-1.0, 1.0])
    with np.errstate(all="ignore"):
        rows: list[list[Cell]] = [
            [name, fit.params[name], fit.se[name], *fit.model.links[name].natural(free + reach * error, np)]
            for name, free, error in zip(fit.model.names, fit._solved.free, fit._solved.error, strict=True)
        ]
    header = ["", "estimate", "se", "lower", "upper"]
    return Summary([*fit_lines(fit), ("Limits", "95% wald")], header, rows, few_failures(fit))
