"""A simulation study: run its blocks, here or on workers, and gather them into a table."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcr.bayes.posterior import Prior, checked_priors, prior_in_words
from jaxcr.core.errors import DataError
from jaxcr.core.families.record import Params
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import join, pick
from jaxcr.core.schemes.base import Scheme
from jaxcr.engine.targets import values_at
from jaxcr.fitting import summary
from jaxcr.fitting.binding import ModelSpec
from jaxcr.fitting.confidence import check_level
from jaxcr.fitting.estimands import Targets, bind_targets
from jaxcr.fitting.truth import model_for, planned, true_point
from jaxcr.intervals.interval import check_lacking
from jaxcr.intervals.methods import find_method
from jaxcr.runtime.eager import check_count, eager, warn
from jaxcr.runtime.progress import report, reporting
from jaxcr.studies.block import Block, Job
from jaxcr.studies.checkpoint import Checkpoint
from jaxcr.studies.cluster import run_on
from jaxcr.studies.table import table_rows

if TYPE_CHECKING:
    import pandas as pd

_HEADLINE = ["design", "target", "method", "coverage", "coverage_se", "length", "unbounded", "bias", "mse"]
_MOST_LISTED = 200


@dataclass(frozen=True, eq=False, repr=False)
class Study(summary.Described):
    """Made by `study`. `table` has a row for each design, target and method; `docs/studies.md` explains its columns.

    >>> import jaxcr as cr
    >>> cr.study("exponential", {"a.rate": 2.0}, cr.schemes.Complete(20), replicates=200).table["target"].tolist()
    ['a.rate']
    """

    table: "pd.DataFrame"
    model: Model
    level: float
    replicates: int

    def _describe(self) -> list[summary.Summary]:
        counts = self.table.groupby("design", sort=False)[["redrawn", "failed"]].max().sum()
        lines = [
            *summary.model_lines(self.model),
            ("Study", f"{self.replicates:,} samples a design, {100 * self.level:g}% intervals"),
            (
                "",
                f"{counts['redrawn']:,} redrawn for lacking a cause, {counts['failed']:,} without an interval",
            ),
        ]
        shown = _HEADLINE + ["estimator"] * bool((self.table["estimator"] != "mle").any())
        return [summary.Summary(lines, shown, self.table[shown].to_numpy().tolist())]


@eager
def study(
    model: ModelSpec,
    params: Params,
    schemes: "Scheme | Sequence[Scheme] | Mapping[str, Scheme] | pd.DataFrame",
    *,
    replicates: int = 1000,
    methods: str | Sequence[str] = ("wald",),
    targets: Targets = None,
    bootstrap: int = 999,
    seed: int = 0,
    level: float = 0.95,
    lacking: str = "keep",
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    covariates: Any = None,
    prior: Prior = None,
    linex: float | Sequence[float] = (),
) -> Study:
    """Simulate each design, fit every sample and judge the intervals against the truth.

    `model` is a `Model`, or just a family: the names in `params` then give the causes and what is shared.
    A sample that lacks a cause is redrawn, and counted. `bootstrap` is the number of parametric
    replicates nested in each sample, and `lacking` is as in `interval`.

    replicates, methods: the number of samples of each design, and any of `interval`'s methods.
    covariates: a dict or a frame with a value for each unit, or a pattern that is repeated. Every sample has them.
    schemes: one, a list, a dict by label, or some rows of the table that `plan` gives.
    prior: as in `posterior`, for the methods "credible" and "hpd". In their rows the estimator is the posterior mean.
    linex: constants c of the loss exp(c d) - c d - 1, for which the table adds the Bayes estimates.
    executor: a `dask.distributed.Client` or a `concurrent.futures` executor. The table is the same with or without one.
    checkpoint: a folder for finished blocks. Run the same study again to resume it.
    targets, level: as in `interval`.
    seed: the random seed of all the samples and their replicates.

    >>> import jaxcr as cr
    >>> model = cr.Model("exponential", ["a"])
    >>> result = cr.study(model, {"a.rate": 2.0}, cr.schemes.Complete(20), replicates=200)
    >>> bool(0.88 < result.table["coverage"].iloc[0] < 0.99)
    True
    """
    import pandas as pd

    model = model if isinstance(model, Model) else model_for(params, model)
    designs = _designs(schemes)
    names = tuple(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    if not designs or not names:
        raise DataError("a study needs at least one scheme and one method")
    truth = planned(model, params, list(designs.values()), covariates)
    model = truth.model
    nested = "bootstrap" in {find_method(name).source for name in names}
    constants = tuple(np.atleast_1d(np.asarray(linex, float)).tolist())
    if (prior or constants) and "posterior" not in {find_method(name).source for name in names}:
        raise DataError("prior= and linex= are for the methods 'credible' and 'hpd': add one to methods=")
    if not all(0 < abs(constant) < np.inf for constant in constants):
        raise DataError(f"the constants of the LINEX loss must be finite and non-zero, not {linex!r}")
    job = Job(
        priors=checked_priors(model, prior),
        linex=constants,
        model=model,
        params=truth.params,
        columns=tuple(truth.columns),
        schemes=tuple(designs.values()),
        estimands=tuple(bind_targets(model, truth.encoding, targets, truth.units)),
        methods=names,
        replicates=check_count("replicates", replicates, 2, 10_000_000),
        bootstrap=check_count("bootstrap", bootstrap, 1, 1_000_000) if nested else 0,
        level=level,
        seed=check_count("seed", seed, 0, 2**128),
        drop_lacking=check_lacking(lacking),
    )
    check_level(level, job.bootstrap if nested else None)
    truths = _truths(job)
    store = None if checkpoint is None else Checkpoint(checkpoint, _settings(job, designs), _probes(job, truths))
    done = {block: found for block in job.blocks if store and (found := store.load(block))}
    if job.needs("posterior"):
        done |= {block: job.completed(*block, found) for block, found in done.items() if found.bayes is None}
    waiting = [block for block in job.blocks if block not in done]
    report("Simulating", len(done), len(job.blocks))
    for block, result in _run(job, waiting) if executor is None else run_on(executor, job, waiting):
        done[block] = result
        if store is not None:
            try:
                store.store(block, result)
            except OSError as error:
                warn(f"the checkpoint cannot be written ({error.strerror}), so the study goes on without it")
                store = None
        report("Simulating", len(done), len(job.blocks))
    rows = []
    for d, design in enumerate(designs):
        whole = join([done[block] for block in job.blocks if block[0] == d])
        rows += [{"design": design, **row} for row in table_rows(job, whole, truths)]
    table = pd.DataFrame(rows)
    if table["failed"].any():
        warn(
            f"up to {table['failed'].max():,} of {replicates:,} samples gave no interval in some row, and are left "
            "out of that row's figures: see the column 'failed'"
        )
    if table["doubtful"].any():
        warn(
            f"up to {table['doubtful'].max():,} of {replicates:,} posteriors failed a diagnostic: see the column "
            "'doubtful'"
        )
    return Study(table, model, level, replicates)


def _designs(schemes: Any) -> dict[str, Scheme]:
    if hasattr(schemes, "columns") and "scheme" in schemes.columns:
        schemes = schemes["scheme"]
    if isinstance(schemes, Mapping) or not hasattr(schemes, "__iter__"):
        return dict(schemes) if isinstance(schemes, Mapping) else {type(schemes).__name__: schemes}
    if len(schemes) > _MOST_LISTED:
        raise DataError(f"{len(schemes):,} designs are too many: study the best few, as in table.head(3)")
    pairs = schemes.items() if hasattr(schemes, "items") else enumerate(schemes)
    return {label if isinstance(label, str) else summary.scheme_text(scheme): scheme for label, scheme in pairs}


def _run(job: Job, blocks: Sequence[tuple[int, int]]) -> Iterator[tuple[tuple[int, int], Block]]:
    for block in blocks:
        with reporting(None):
            result = job.run(*block)
        yield block, result


def _truths(job: Job, nudge: float = 0.0) -> list[float]:
    """Each target's value at the true parameters or, with `nudge`, at a point beside them."""
    model = job.model
    coordinates, x = true_point(model, job.params)
    x = (x + nudge * np.arange(1, len(x) + 1))[None, None]
    batch = pick(coordinates, None)
    return [float(each.link.natural(values_at(model, each.target, batch, x), np)[0, 0]) for each in job.estimands]


def _settings(job: Job, designs: Mapping[str, Scheme]) -> dict[str, object]:
    return {
        "model": repr(job.model),
        "params": {name: float(value) for name, value in job.params.items()},
        "schemes": [[str(name), repr(scheme)] for name, scheme in designs.items()],
        "targets": [estimand.label for estimand in job.estimands],
        **{name: getattr(job, name) for name in ("methods", "replicates", "bootstrap", "level", "seed")},
        "lacking": job.drop_lacking,
        "block size": job.block_size,
        **({"prior": prior_in_words(job.model, job.priors)} if job.priors else {}),
        **({"linex": job.linex} if job.linex else {}),
    }


def _probes(job: Job, truths: list[float]) -> list[float]:
    """Numbers that change if a user's function is edited, which its name would not show."""
    probes = truths + _truths(job, 0.1)
    if job.log_prior is not None:
        x = true_point(job.model, job.params)[1]
        probes += [float(job.log_prior(x + nudge)) for nudge in (0.0, 0.1)]
    for design in range(len(job.schemes)):
        data, _ = job.draw(design, np.arange(min(job.block_size, job.replicates)))
        times = np.where(data.lower < np.inf, data.lower, 0.0)
        probes += [float(np.sum(data.weight * times)), float(np.sum(data.weight * data.candidates[..., 0]))]
        probes += [
            float(np.arange(1, len(x) + 1) @ np.reshape(x, (len(x), -1))[:, 0]) for x in job.columns[design].values()
        ]
    return probes
