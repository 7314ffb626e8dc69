"""The groups into which a model's covariates divide the units, and what that means for the experiment."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Data, Setting, place, take
from jaxcr.core.errors import DataError
from jaxcr.core.schemes.grouped import ByGroup
from jaxcr.core.schemes.progressive import Progressive

IMPLIED_PLAN = "the removals were taken as a progressive Type-II plan; give a scheme if it was another"
MOST_GROUPS = 24


class Groups(NamedTuple):
    by: list[str]
    values: Sequence[tuple[Setting, ...]]
    of_row: np.ndarray  # each row's group

    def label(self, group: int) -> str:
        return ", ".join(f"{name} = {_word(each)}" for name, each in zip(self.by, self.values[group], strict=True))


def _word(value: Setting) -> str:
    """A whole number keeps all its digits, since it may be a part number."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.16g}" if value.is_integer() else f"{value:g}"


def matching(name: str, names: Iterable[str]) -> str | None:
    """The name itself, or else the only one that differs from it just in case."""
    matches = [each for each in names if each.casefold() == name.casefold()]
    return name if name in matches else matches[0] if len(matches) == 1 else None


def column_named(data: Data, name: str) -> str:
    """The covariate that a formula or a user means, whatever its case."""
    column = matching(name, data.covariates)
    if column is None:
        raise DataError(f"no covariate {name!r}: the data have {some_covariates(data)}")
    return column


def some_covariates(data: Data) -> str:
    """The covariates' names, for a message."""
    return ", ".join(map(repr, list(data.covariates)[:30])) or "none"


def groups_of(data: Data, names: Sequence[str]) -> Groups:
    """Group the rows by the distinct values of these covariates. With no names there is one group."""
    by = [column_named(data, name) for name in names]
    changing = [name for name in by if data.history is not None and name in data.history.covariates]
    if changing:
        raise DataError(f"{changing[0]} changes with time, so it does not divide the units into groups")
    table = np.column_stack([np.zeros(len(data.lower)), *(data.covariates[name] for name in by)])
    for name in by:
        missing = data.covariates[name] < 0 if name in data.levels else np.isnan(data.covariates[name])
        if missing.any():
            raise DataError(f"{place(data, missing.argmax())}: covariate {name!r} is missing, so the row has no group")
    distinct, index = np.unique(table, axis=0, return_inverse=True)
    values = [
        tuple(
            data.levels[name][int(x)] if name in data.levels else float(x) for name, x in zip(by, row[1:], strict=True)
        )
        for row in distinct
    ]
    return Groups(by, values, index.ravel())


def strata(data: Data, names: Sequence[str]) -> Groups:
    """Group by as many of these covariates as keep the groups few, taking those with the fewest values first."""
    kept: list[str] = []
    for name in sorted(names, key=lambda name: len(np.unique(data.covariates[column_named(data, name)]))):
        if len(groups_of(data, [*kept, name]).values) <= min(MOST_GROUPS, data.weight.sum() / 5):
            kept.append(name)
    return groups_of(data, kept)


def with_a_plan_for_each_group(data: Data, variables: Sequence[str]) -> Data:
    """Split an implied progressive plan by group, since `removed` survivors share the covariates of their row."""
    if not variables or IMPLIED_PLAN not in data.source.notes:
        return data
    rows = take(data, data.weight > 0)
    groups, scheme = groups_of(rows, variables), None
    note = "the removals were not taken as a progressive plan, because the covariates have too many values"
    if len(groups.values) <= MOST_GROUPS:
        plans = [(values, _plan(take(rows, groups.of_row == g))) for g, values in enumerate(groups.values)]
        scheme = ByGroup(groups.by, plans)
        note = f"the removals were taken as a progressive Type-II plan for each {' and '.join(groups.by)}"
    notes = tuple(note if each == IMPLIED_PLAN else each for each in data.source.notes)
    return dataclasses.replace(data, scheme=scheme, source=data.source._replace(notes=notes))


def _plan(rows: Data) -> Progressive:
    failed = rows.upper < np.inf
    times = np.sort(np.repeat(rows.lower[failed], rows.weight[failed].astype(int)))
    last_at = np.searchsorted(times, rows.lower[~failed], "right") - 1
    return Progressive(np.bincount(last_at, rows.weight[~failed], len(times)).astype(int).tolist())
