"""A study's figures, each with its Monte Carlo error."""

import math
from collections.abc import Iterator

import numpy as np

from jaxcr.fitting.summary import Cell
from jaxcr.intervals.methods import METHODS
from jaxcr.studies.block import Block, Job


def _mean(name: str, values: np.ndarray) -> dict[str, float]:
    if len(values) < 2:
        return {name: float(values[0]) if len(values) else math.nan, f"{name}_se": math.nan}
    return {name: float(values.mean()), f"{name}_se": float(values.std(ddof=1) / math.sqrt(len(values)))}


def _point(errors: np.ndarray) -> dict[str, float]:
    spread = (errors - errors.sum() / len(errors)) ** 2 * len(errors) / np.float64(len(errors) - 1)
    return _mean("bias", errors) | _mean("variance", spread) | _mean("mse", errors**2) | _mean("mae", np.abs(errors))


def _bayes(job: Job, results: Block, fitted: np.ndarray, target: int, truth: float) -> dict[str, float]:
    assert results.bayes is not None
    squared, *others = (results.bayes[fitted, target] - truth).T
    figures = _point(squared) | _mean("wald_variance", np.zeros(0))
    for constant, errors in zip(job.linex, others, strict=True):
        name, loss = f"linex({constant:g})", np.expm1(constant * errors) - constant * errors
        figures |= _mean(f"{name}_bias", errors) | _mean(f"{name}_mse", errors**2) | _mean(f"{name}_risk", loss)
    return figures


def table_rows(job: Job, results: Block, truths: list[float]) -> Iterator[dict[str, Cell]]:
    """One design's rows, by target and then by method."""
    for t, (estimand, truth) in enumerate(zip(job.estimands, truths, strict=True)):
        fitted = ~np.isnan(results.estimate[:, t])
        by_likelihood = _point(results.estimate[fitted, t] - truth) | _mean(
            "wald_variance", results.error[fitted, t] ** 2
        )
        for m, method in enumerate(job.methods):
            lower, upper = results.lower[:, t, m], results.upper[:, t, m]
            made = ~np.isnan(lower) & ~np.isnan(upper)
            lower, upper = lower[made], upper[made]
            finite = np.isfinite(lower) & np.isfinite(upper)
            bayesian = METHODS[method].source == "posterior"
            yield {
                "target": estimand.label,
                "method": method,
                "truth": truth,
                **_mean("coverage", (lower <= truth) & (truth <= upper)),
                **_mean("miss_low", truth < lower),
                **_mean("miss_high", truth > upper),
                **_mean("length", upper[finite] - lower[finite]),
                "unbounded": float(np.sum(~finite) / np.float64(len(finite))),
                **(_bayes(job, results, fitted, t, truth) if bayesian else by_likelihood),
                "samples": int(made.sum()),
                "failed": int(np.sum(~made)),
                "redrawn": int(results.redrawn.sum()),
                "unused_replicates": int(results.unused[made, t, m].sum()),
                "estimator": "posterior mean" if bayesian else "mle",
                "doubtful": int(results.doubtful[:, t].sum()) if bayesian and results.doubtful is not None else 0,
            }
