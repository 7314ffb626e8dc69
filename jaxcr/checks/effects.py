"""The covariates' effects as ratios, with a test of each term of the formula."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.core.links import positive, unit
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import pick
from jaxcr.core.solver.solution import has_supremum
from jaxcr.engine.batch import job_of_fitting
from jaxcr.engine.estimation import set_up
from jaxcr.engine.restricted import holding
from jaxcr.fitting.binding import for_fitting, used_rows
from jaxcr.fitting.result import Fit
from jaxcr.intervals.interval import Source, fit_of, intervals
from jaxcr.runtime.eager import eager, warn
from jaxcr.runtime.progress import report

if TYPE_CHECKING:
    import pandas as pd

_ROUNDING = 1e-6  # a likelihood ratio further below 0 than this shows that the fit missed its maximum


class Term(NamedTuple):
    """The free coefficients that one term of a formula has, for one cause or one parameter."""

    name: str
    ratio_of: str  # what exp(coefficient) multiplies; empty if that is nothing
    coefficients: list[str]


@eager
def effects(source: Source, *, method: str | None = None, level: float = 0.95) -> "pd.DataFrame":
    """A table by coefficient: its `ratio`, exp(coefficient), with `lower` and `upper`, and its term's `p_value`.

    `ratio_of` says what one more unit of the covariate multiplies: the "time" to failure, the cause's "hazard", or
    a parameter with an `ancillary` formula. If that parameter is not positive or a chance, there is no ratio.

    The p-value is the likelihood-ratio test that all `df` coefficients of the `term` are 0 for that cause, with every
    other term kept. So a factor's levels share one p-value. A term that is also in an interaction is tested where the
    other covariate is 0, or at its first level. With sampling weights or clusters it is a sandwich Wald test.

    source: a fit with covariates, or a bootstrap or a posterior of one.
    method, level: the method and level of the limits, as in `interval`.

    >>> import jaxcr as cr
    >>> data = cr.read({"time": [1, 3, 2, 6, 4], "cause": ["a"] * 5, "site": ["n", "n", "s", "s", "s"]})
    >>> cr.effects(cr.fit(data, "exponential", formula="site"))[["ratio", "p_value"]].round(3).values.tolist()
    [[2.0, 0.462]]
    """
    import pandas as pd

    fit = fit_of(source, "effects")
    terms = _terms(fit)
    if not terms:
        raise DataError("this fit has no coefficients: fit it with formula= (--formula) to estimate effects")
    names = [name for term in terms for name in term.coefficients]
    limits = {row.target: row[1:] for row in intervals(source, names, method=method, level=level, median=True)}
    statistics = _wald_statistics(fit, terms) if fit.data.needs_sandwich else _likelihood_ratios(fit, terms)
    rows = []
    for term, statistic in zip(terms, statistics, strict=True):
        df = len(term.coefficients)
        for name in term.coefficients:
            ratios = np.exp(limits[name]) if term.ratio_of else [math.nan] * 3
            rows.append([*ratios, _p_value(statistic, df), df, term.name, term.ratio_of])
    columns = ["ratio", "lower", "upper", "p_value", "df", "term", "ratio_of"]
    table = pd.DataFrame(rows, pd.Index(names, name="coefficient"), columns)
    table.attrs["test"] = "Wald" if fit.data.needs_sandwich else "likelihood-ratio"
    return table


def _p_value(statistic: float, df: int) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(df, statistic))


def _terms(fit: Fit) -> list[Term]:
    """The formula's terms, in the order of the parameters. A term that the causes share comes once."""
    model = fit.model
    formulas = [(model.effect, part.coefficients) for part in model.parts]
    formulas += [(_multiplied(model, slot), coefficients) for slot, coefficients in model.driven.items()]
    found: dict[tuple[str, str], Term] = {}
    for ratio_of, coefficients in formulas:
        for column, name in coefficients.items():
            if name in model.names:
                owner, text = name.removesuffix(column), fit._encoding.term_of(column)
                term = found.setdefault((owner, text), Term(text, ratio_of, []))
                if name not in term.coefficients:
                    term.coefficients.append(name)
    return list(found.values())


def _multiplied(model: Model, slot: str) -> str:
    """What exp(coefficient) multiplies, for a coefficient on this parameter's link scale."""
    return {positive: slot, unit: f"odds of {slot}"}.get(model.links[slot], "")


def _wald_statistics(fit: Fit, terms: list[Term]) -> list[float]:
    top, statistics = fit._solved.solution, []
    for term in terms:
        own = np.isin(fit.model.names, term.coefficients)
        covariance = top.covariance[np.ix_(own, own)]
        if np.linalg.matrix_rank(covariance, hermitian=True) < own.sum():
            warn(f"{_words(term)} has no p-value, because there are too few clusters or failures to test it")
            statistics.append(math.nan)
        else:
            statistics.append(float(top.x[own] @ np.linalg.solve(covariance, top.x[own])))
    return statistics


def _likelihood_ratios(fit: Fit, terms: list[Term]) -> list[float]:
    """The likelihood-ratio statistic of each term. Refits hold coefficients at 0, so nothing new is compiled."""
    model, top = fit.model, fit._solved.solution
    rows = pick(for_fitting(model, used_rows(model, fit.data)), None)
    likelihoods, [starts] = set_up(job_of_fitting(model, rows), rows)
    statistics = []
    for done, term in enumerate(terms):
        report("Testing terms", done, len(terms))
        if math.isnan(fit.params[term.coefficients[0]]):  # its cause has no failures
            statistics.append(math.nan)
            continue
        held = np.isin(model.names, term.coefficients)
        # The term's own causes also start afresh, since without it their highest maximum may lie elsewhere.
        own_starts = np.vstack([top.x, np.where(_of_the_same_causes(model, term), starts, top.x)])
        without = holding(likelihoods, np.eye(len(held))[held], np.zeros((1, held.sum())))
        found = pick(without.maximise(np.where(held, 0.0, own_starts)[None]), 0)
        statistic = 2 * (fit.loglik - float(found.loglik))
        if not has_supremum(found.status):
            warn(f"{_words(term)} has no p-value, because the model could not be fitted without it")
            statistic = math.nan
        elif statistic < -_ROUNDING:
            warn(f"the model fits better without {_words(term)}, so this fit is only a local maximum: try start=")
            statistic = math.nan
        statistics.append(float(np.maximum(statistic, 0)))
    return statistics


def _of_the_same_causes(model: Model, term: Term) -> np.ndarray:
    """By free parameter: whether it belongs to a cause that has this term."""
    roles = [part.roles.values() for part in model.parts]
    return np.isin(model.names, [name for names in roles if term.coefficients[0] in names for name in names])


def _words(term: Term) -> str:
    return f"the term of {', '.join(term.coefficients[:3])}" + ", ..." * (len(term.coefficients) > 3)
