"""Parametric competing-risks inference in JAX."""

from jaxcr import _startup, datasets, generators, plot, schemes  # noqa: F401  (_startup must come before JAX)
from jaxcr.bayes.posterior import Posterior, posterior
from jaxcr.checks.compare import compare
from jaxcr.checks.effects import effects
from jaxcr.checks.goodness import goodness_of_fit
from jaxcr.checks.nonparametric import aalen_johansen
from jaxcr.checks.sensitivity import sensitivity
from jaxcr.checks.turnbull import turnbull
from jaxcr.core.data.histories import history
from jaxcr.core.data.record import Data
from jaxcr.core.errors import DataError, FitError, InferenceWarning, Status
from jaxcr.core.families.declaration import family
from jaxcr.core.families.flexible import piecewise, spline
from jaxcr.core.families.generators import generator
from jaxcr.core.families.record import Family
from jaxcr.core.inference.limits import limits
from jaxcr.core.inference.mle import Estimate, mle
from jaxcr.core.inference.refits import refits
from jaxcr.core.likelihood.loglik import information, loglik, score
from jaxcr.core.links import between, positive, real, unit
from jaxcr.core.model.copulas import copula
from jaxcr.core.model.specification import Model
from jaxcr.core.quantities.catalogue import (
    cause_probability,
    hazard,
    incidence,
    kendall_tau,
    mean_life,
    quantile,
    restricted_mean,
    survival,
    time_lost,
)
from jaxcr.core.schemes.simulate import simulate
from jaxcr.core.version import VERSION as __version__  # noqa: F401
from jaxcr.exact.laws import exact_law
from jaxcr.exact.unbiased import unbiased_rates
from jaxcr.fitting.attribution import attribution
from jaxcr.fitting.each import fit_each
from jaxcr.fitting.em import em
from jaxcr.fitting.fit import fit
from jaxcr.fitting.result import Fit
from jaxcr.intervals.interval import interval
from jaxcr.io.read import read
from jaxcr.io.store import load, save
from jaxcr.prediction.forecast import forecast
from jaxcr.prediction.predict import predict
from jaxcr.report.page.writing import write_report
from jaxcr.report.tables import write_table
from jaxcr.resampling.bootstrap import Bootstrap, bootstrap
from jaxcr.soundness.families import check_family
from jaxcr.studies.expected import expected_information
from jaxcr.studies.plan import plan
from jaxcr.studies.study import Study, study

__all__ = [
    "Bootstrap",
    "Data",
    "DataError",
    "Estimate",
    "Family",
    "Fit",
    "FitError",
    "InferenceWarning",
    "Model",
    "Posterior",
    "Status",
    "Study",
    "aalen_johansen",
    "attribution",
    "between",
    "bootstrap",
    "cause_probability",
    "check_family",
    "compare",
    "copula",
    "datasets",
    "effects",
    "em",
    "exact_law",
    "expected_information",
    "family",
    "fit",
    "fit_each",
    "forecast",
    "generator",
    "generators",
    "goodness_of_fit",
    "hazard",
    "history",
    "incidence",
    "information",
    "interval",
    "kendall_tau",
    "limits",
    "load",
    "loglik",
    "mean_life",
    "mle",
    "piecewise",
    "plan",
    "plot",
    "positive",
    "posterior",
    "predict",
    "quantile",
    "read",
    "real",
    "refits",
    "restricted_mean",
    "save",
    "schemes",
    "score",
    "sensitivity",
    "simulate",
    "spline",
    "study",
    "survival",
    "time_lost",
    "turnbull",
    "unbiased_rates",
    "unit",
    "write_report",
    "write_table",
]
