"""The bootstrap: refit many replicates of a fit's data."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxcr.core.data.record import Data, take
from jaxcr.core.errors import DataError, Status
from jaxcr.core.model.coordinates import natural
from jaxcr.core.resampling.samplers import Sampler
from jaxcr.core.resampling.traced import KINDS
from jaxcr.core.schemes.grouped import groups_in
from jaxcr.core.schemes.masked import Masked
from jaxcr.fitting import summary
from jaxcr.fitting.attribution import cause_shares
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.binding import used_rows
from jaxcr.fitting.census import census
from jaxcr.fitting.result import Fit, lacking_causes, natural_errors
from jaxcr.fitting.summary import Cell
from jaxcr.formulas.groups import column_named, strata
from jaxcr.formulas.histories import changing_variables
from jaxcr.resampling import samplers
from jaxcr.resampling.masking import observed_masking
from jaxcr.resampling.masking_cells import Feature
from jaxcr.resampling.replicates import Replicates
from jaxcr.runtime.eager import check_count, eager, warn
from jaxcr.runtime.seeds import stream
from jaxcr.runtime.threads import using_threads
from jaxcr.soundness.fitted import blame_rounding

_MAX_BYTES = 8e9


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(summary.Described):
    """A bootstrap, with every replicate's `estimates`, `se` and `status`. No replicate is left out.

    If a replicate has no failures from some cause, that cause gets a rate of 0 or an infinite scale, and NaN for its
    other parameters. A replicate with no maximum is NaN throughout, though `interval` still counts it in the tail
    towards which its likelihood rises.

    Made by `bootstrap`, and given to `interval`. `kind` and `seed` say how the replicates were drawn, and
    `counts` how they ended.

    >>> import jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> cr.bootstrap(fit, 199).estimates["1.rate"].shape
    (199,)
    """

    fit: Fit
    kind: str
    seed: int
    estimates: dict[str, np.ndarray]
    se: dict[str, np.ndarray]
    status: np.ndarray
    _replicates: Replicates

    @property
    def counts(self) -> dict[str, int]:
        """How many replicates ended in each way."""
        return {Status(code).message: int(count) for code, count in enumerate(np.bincount(self.status)) if count}

    @functools.cached_property
    def _parametric(self) -> Replicates:
        """The same number of parametric replicates, or these replicates if the data cannot be simulated."""
        if self.kind == "parametric" or not can_simulate(self.fit):
            return self._replicates
        return draw(self.fit, len(self.status), self.seed, "parametric")

    def _describe(self) -> list[summary.Summary]:
        outcomes = ", ".join(f"{count:,} {what}" for what, count in self.counts.items())
        lines = [("Bootstrap", f"{len(self.status):,} {self.kind} replicates, seed {self.seed}: {outcomes}")]
        converged = self.status == Status.CONVERGED
        rows: list[list[Cell]] = [
            [name, self.fit.params[name], np.median(values[converged]), np.std(values[converged], ddof=1)]
            for name, values in self.estimates.items()
            if converged.sum() > 1
        ]
        return [summary.Summary(lines, ["converged only", "estimate", "median", "sd"], rows)]


@eager
def bootstrap(
    fit: Fit,
    replicates: int = 1999,
    *,
    seed: int = 0,
    kind: str | None = None,
    stratify: bool = False,
    threads: int | None = None,
) -> Bootstrap:
    """Refit `replicates` new data sets. A seed gives the same ones on any number of threads or devices.

    fit: the result of `fit`.
    kind: "parametric", the default with a scheme, runs the whole experiment again under the fitted
        model. Without a scheme it keeps each unit's entry and covariates, and estimates the masking
        and each group's censoring from the data. "cases", the default without a scheme, resamples the units,
        or whole clusters. "weights" gives each of those a random fractional weight instead, so that no replicate
        loses a rare cause. With sampling weights or clusters, the replicates' `se` are NaN.
    stratify: for "cases", resample the failures of uncertain cause separately from the other units.

    >>> import jaxcr as cr
    >>> cr.bootstrap(cr.fit(cr.datasets.appliance(), "exponential"), 199).counts
    {'converged': 199}
    """
    if not isinstance(fit, Fit) or not fit.params:
        raise DataError("bootstrap needs the result of cr.fit, with at least one free parameter")
    most = int(_MAX_BYTES / (8 * (len(fit.params) + 4) ** 2))
    kind = kind or ("cases" if fit.data.scheme is None or fit.data.needs_sandwich else "parametric")
    drawn = draw(fit, check_count("replicates", replicates, 1, most), seed, kind, stratify)
    with using_threads(threads):
        solved = drawn.solved
    status = solved.solution.status
    estimates, errors = natural(fit.model, solved.free, np), natural_errors(fit.model, solved)
    if fit.data.needs_sandwich:  # a replicate's curvature does not give its errors
        errors = {name: np.full_like(each, np.nan) for name, each in errors.items()}
    result = Bootstrap(fit, kind, seed, estimates, errors, status, drawn)
    failed = int(np.sum(status > Status.NO_FAILURES))
    if failed:
        why = blame_rounding(fit.model, fit.params)
        outcomes = ", ".join(f"{count:,} {what}" for what, count in result.counts.items())
        warn(f"{failed:,} of {replicates:,} bootstrap replicates have no estimate, and are NaN ({outcomes}){why}")
    return result


def can_simulate(fit: Fit) -> bool:
    if _why_not_simulated(fit):
        return False
    counts, whole = census(fit.data), bool(np.all(fit.data.weight == np.round(fit.data.weight)))
    return fit.data.scheme is not None or (whole and not counts.windows and counts.units <= samplers.MAX_SIMULATED)


def _why_not_simulated(fit: Fit) -> str | None:
    if fit.data.needs_sandwich:
        return "the model does not say how units were sampled, or how the units of a cluster depend on each other"
    if fit.data.scheme is None and changing_variables(fit.data, fit._encoding):
        return "a unit's covariates are unknown after its failure, unless the data are read with a StepStress scheme"
    return None


def draw(fit: Fit, count: int, seed: int, kind: str, stratify: bool = False) -> Replicates:
    """Set up the replicates, without drawing or refitting them yet."""
    if kind not in KINDS:
        raise DataError(f"kind must be 'parametric', 'cases' or 'weights', not {kind!r}")
    if stratify and kind != "cases":
        raise DataError("stratify applies to kind='cases' only: use that kind, or leave out stratify")
    reason = _why_not_simulated(fit) if kind == "parametric" else None
    if reason:
        raise DataError(f"these data cannot be simulated, because {reason}: use kind='cases'")
    lacking = lacking_causes(fit)
    if lacking:
        raise DataError(
            f"cause {lacking[0]} has no failures, so no replicate would have any: use the method profile or exact"
        )
    rows, scheme, whole = used_rows(fit.model, fit.data), fit.data.scheme, take(fit.data, fit.data.weight != 0)
    sampler: Sampler
    if kind == "cases":
        sampler = samplers.cases_sampler(rows, stratify, fit.model)
    elif kind == "weights":
        sampler = samplers.weights_sampler(rows, fit.model)
    elif scheme is not None and not np.isclose(scheme.n, rows.weight.sum(), rtol=1e-12, atol=0):
        raise DataError(f"the scheme has {scheme.n} units, but the data have {rows.weight.sum():g}")
    else:
        groups = groups_in(scheme)
        if groups:  # its units come group after group
            order = np.argsort(groups.group_of(whole), kind="stable")
            rows, whole = take(rows, order), take(whole, order)
        masking = observed_masking(rows, cause_shares(fit, rows), _features(fit, whole), fit.model.masking is not None)
        if fit.model.masking and isinstance(scheme, Masked):
            scheme = scheme.scheme
        if scheme is None:
            sampler = samplers.field_sampler(rows, masking, strata(whole, fit._encoding.variables).of_row)
        else:
            sampler = samplers.rerun(scheme, rows, masking)
    return Replicates.of(Fits.of(fit), sampler, stream(seed)[None], count)


def _features(fit: Fit, rows: Data) -> list[Feature]:
    """The covariates on which masking may depend. Those that change with time are left out: age stands for them."""
    changing = changing_variables(rows, fit._encoding)
    columns = [column_named(rows, name) for name in fit._encoding.variables if name not in changing]
    return [Feature(rows.covariates[name][:, None], ordered=name not in rows.levels) for name in columns]
