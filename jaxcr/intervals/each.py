"""Limits for every group of `fit_each`, in one table."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcr.core.errors import DataError, FitError
from jaxcr.fitting.confidence import check_level, two_sided_level
from jaxcr.fitting.each import EachFit, Together, warn_by_group, with_warnings
from jaxcr.fitting.estimands import Estimand, Targets, bind_targets
from jaxcr.fitting.result import Fit
from jaxcr.intervals.methods import (
    IGNORES_LACKING_CAUSE,
    LIMIT_NOT_FOUND,
    Inputs,
    bounds_after_no_failures,
    default_method,
    find_method,
    measurer_for,
)
from jaxcr.runtime.eager import eager
from jaxcr.runtime.progress import report
from jaxcr.runtime.threads import in_threads, thread_count

if TYPE_CHECKING:
    import pandas as pd

_IN_BATCHES = ("wald", "wald-natural", "profile")


@eager
def intervals_of_each(
    each: EachFit, targets: Targets, method: str | None, level: float, side: str, of_one: Callable[[Fit], Sequence[Any]]
) -> "pd.DataFrame":
    """Limits by group and target. `of_one` gives one fit's rows, for the groups that are in no batch."""
    import pandas as pd

    name = method or default_method("fit")
    if find_method(name).source != "fit":
        raise DataError(
            f"method {name!r} takes one group's fit at a time: use cr.{find_method(name).source}(fits[group])"
        )
    check_level(level, side=side)
    estimands = bind_targets(each.model, each._encoding, targets, each._encoded)
    labels, count = [estimand.label for estimand in estimands], len(each._fitted)
    figures, notes = np.full((count, len(labels), 3), np.nan), dict[int, list[str]]()
    averages = any(term.weights is not None for estimand in estimands for term in estimand.target.terms)
    batches = each._together if name in _IN_BATCHES and not averages else []
    alone, done = each._fitted.copy(), 0
    found = in_threads(lambda batch: _of_a_batch(batch, estimands, method, level, side), batches, thread_count())
    for batch, (own, doubts) in zip(batches, found, strict=True):
        figures[batch.groups], alone[batch.groups], done = own, False, done + len(batch.groups)
        notes |= doubts
        report("Finding limits", done, len(each))
    for number in np.flatnonzero(alone).tolist():
        done += 1
        report("Finding limits", done, len(each))
        try:
            rows, notes[number] = with_warnings(lambda number=number: of_one(each._of(number)))  # type: ignore[misc]
        except (DataError, FitError) as error:
            rows, notes[number] = [], [f"there are no limits: {error}"]
        for row in (row for row in rows if row.target in labels):
            figures[number, labels.index(row.target)] = row[1:]
    warn_by_group(each, notes)
    index = each._index().to_frame().iloc[np.arange(count).repeat(len(labels))]
    index.insert(len(index.columns), "target", labels * count, allow_duplicates=True)
    return pd.DataFrame(figures.reshape(-1, 3), pd.MultiIndex.from_frame(index), ["estimate", "lower", "upper"])


def _of_a_batch(
    batch: Together, estimands: list[Estimand], method: str | None, level: float, side: str
) -> tuple[np.ndarray, dict[int, list[str]]]:
    """Each group's estimate and limits for each target, and the warnings by group."""
    fits, name, targets = batch.fits, method or default_method("fit"), [estimand.target for estimand in estimands]
    measurer = measurer_for(fits.model, fits.coordinates, [name], targets, fits.total)
    figures, notes = np.empty((len(fits), len(targets), 3)), dict[int, list[str]]()
    lacking = ~fits.solved.solution.alive.all(axis=1)
    for place, (estimand, found) in enumerate(zip(estimands, fits.estimates(measurer, targets), strict=True)):
        inputs = Inputs(fits, estimand, measurer, *found, two_sided_level(level, side), side=side)
        estimate, limits = inputs.natural(inputs.value), np.column_stack(find_method(name).limits(inputs))
        bounded = np.zeros(len(fits), bool)
        if method is None:
            bounded, bounds = bounds_after_no_failures(inputs)
            limits[bounded] = bounds
        lower, upper = (estimate, estimate) if inputs.is_certain else limits.T
        limits = np.column_stack(inputs.as_asked((lower, upper)))
        figures[:, place, 0], figures[:, place, 1:] = estimate, limits
        problems = {LIMIT_NOT_FOUND: np.isnan(limits).any(axis=1)}
        if name != "profile" and not estimand.target.is_parameter:
            problems[IGNORES_LACKING_CAUSE] = lacking & ~bounded
        for problem, marked in problems.items():
            for number in batch.groups[marked].tolist():
                notes.setdefault(number, []).append(f"{name} interval for {estimand.label}: {problem}")
    return figures, notes
