"""Fit one model to each group of the data: in batches where that matches `fit` exactly, otherwise one by one."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from jaxcr.core.data.record import Data, place, take
from jaxcr.core.errors import DataError, FitError, InferenceWarning, Status
from jaxcr.core.model.coordinates import natural
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Indices, pick
from jaxcr.fitting import diagnosis, stacking, summary
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.binding import ModelSpec, bind, used_rows
from jaxcr.fitting.census import census, check_rows
from jaxcr.fitting.fit import check_own_code, checked_start, fit, keeps_lacking
from jaxcr.fitting.result import Fit, natural_errors
from jaxcr.formulas.encoding import Encoding
from jaxcr.formulas.groups import Groups, groups_of
from jaxcr.formulas.syntax import STATEFUL
from jaxcr.runtime.eager import eager, warn
from jaxcr.runtime.progress import report
from jaxcr.runtime.threads import in_threads, thread_count
from jaxcr.soundness.derivatives import doubts_of_derivatives

if TYPE_CHECKING:
    import pandas as pd

Result = TypeVar("Result")
_SHOWN = 10  # groups, in a summary
_EXACT_BELOW = 2**53  # a float holds every whole number below this


class NotFitted(FitError, KeyError):
    """Raised on looking up a group that has no fit. The message says why."""

    __str__ = FitError.__str__


class Together(NamedTuple):
    """Groups that were fitted as one batch."""

    groups: Indices
    fits: Fits


@dataclass(frozen=True, eq=False, repr=False)
class EachFit(summary.Described, Mapping[Hashable, Fit]):
    """The `Fit` of each group that has one, and a `table` of all the groups. Made by `fit_each`."""

    model: Model
    data: Data
    _encoded: Data  # with the columns of the formulas
    _encoding: Encoding
    _groups: Groups
    _fit: Callable[[Data], Fit]
    _columns: dict[str, np.ndarray]  # of the table
    _fitted: np.ndarray
    _together: list[Together] = field(default_factory=list)
    _alone: dict[int, Fit] = field(default_factory=dict)

    __eq__, __hash__ = object.__eq__, object.__hash__  # a mapping's own would compare every fit

    @functools.cached_property
    def table(self) -> "pd.DataFrame":
        """A row for each group: `units`, `failures`, each parameter and its error, `loglik`, `status` and `reason`."""
        import pandas as pd

        return pd.DataFrame(self._columns, self._index())

    def __getitem__(self, key: Hashable) -> Fit:
        number = self._numbers[key]
        if not self._fitted[number]:
            raise NotFitted(f"{self._groups.label(number)} has no fit: {self._columns['reason'][number]}")
        return self._of(number)

    def __contains__(self, key: object) -> bool:
        return key in self._numbers and bool(self._fitted[self._numbers[key]])

    def __iter__(self) -> Iterator[Hashable]:
        return (key for key, number in self._numbers.items() if self._fitted[number])

    def __len__(self) -> int:
        return int(self._fitted.sum())

    def _of(self, number: int) -> Fit:
        """The `Fit` of a group. For a group that was fitted in a batch, it is made only on request."""
        if number not in self._alone:
            self._alone[number] = self._fit(self._rows(number))
        return self._alone[number]

    def _rows(self, number: int) -> Data:
        return dataclasses.replace(take(self.data, self._members[number]), scheme=None)

    @functools.cached_property
    def _members(self) -> list[Indices]:
        of_row = self._groups.of_row
        return np.split(np.argsort(of_row, kind="stable"), np.cumsum(np.bincount(of_row))[:-1])

    @functools.cached_property
    def _numbers(self) -> dict[Hashable, int]:
        keys = (
            [int(x) if isinstance(x, float) and x.is_integer() else x for x in each] for each in self._groups.values
        )
        return {key[0] if len(key) == 1 else tuple(key): number for number, key in enumerate(keys)}

    def _index(self) -> "pd.Index":
        import pandas as pd

        by, keys = self._groups.by, list(self._numbers)
        return pd.Index(keys, name=by[0]) if len(by) == 1 else pd.MultiIndex.from_tuples(keys, names=by)

    def _describe(self) -> list[summary.Summary]:
        count = len(self._fitted)
        lines = [*summary.data_lines(self.data), *summary.model_lines(self.model)]
        lines.append(("Groups", f"{count:,} by {' and '.join(self._groups.by)}, of which {len(self):,} have a fit"))
        header = ["failures", *self.model.names]
        rows: list[list[summary.Cell]] = [
            [self._groups.label(number), *(self._columns[name][number] for name in header)]
            for number in range(min(count, _SHOWN))
        ]
        return [summary.Summary(lines, ["", *header], rows, ["The rest are in the table."] * (count > _SHOWN))]


@eager
def fit_each(data: Data, model: ModelSpec = "weibull", *, by: str | Sequence[str], **options: Any) -> EachFit:
    """Fit the model to each group separately. Return a mapping from groups to fits, with a `table` of them all.

    The results are those of `fit` on each group's rows. `interval` and `forecast` accept the mapping, and return one
    table. A group that `fit` would refuse does not affect the others. It is left out of the mapping, and the table
    gives its `status`, a `Status`, and the `reason`. A fitted group's warnings are in `reason` too.

    data, model: as in `fit`.
    by: a column of the data, or several, whose values make the groups. With several, a group is a tuple.
    options: the keywords of `fit`. With lacking="keep", a group that lacks a cause is fitted too.

    >>> import jaxcr as cr
    >>> data = cr.read({"time": [1, 3, 2, 8], "part": ["fan", "fan", "pump", "pump"]})
    >>> cr.fit_each(data, "exponential", by="part").table["failure.rate"].round(2).to_dict()
    {'fan': 0.5, 'pump': 0.2}
    """
    keep, start = keeps_lacking(options.get("lacking", "raise")), options.get("start")
    check_rows(data)
    groups = groups_of(data, [by] if isinstance(by, str) else list(by))
    if not groups.by:
        raise DataError("by must name the column that holds the groups")
    _check_identifiers(data, groups.by)
    whole, encoded, encoding = bind(data, model, **{k: v for k, v in options.items() if k not in ("lacking", "start")})
    given, count = checked_start(whole, start), len(groups.values)
    columns = _blank_table(whole, data, groups)
    each = EachFit(
        whole, data, encoded, encoding, groups, lambda rows: fit(rows, model, **options), columns, np.zeros(count, bool)
    )
    rows, of_row = used_rows(whole, encoded), groups.of_row[data.weight != 0]
    batched = np.zeros(count, bool)
    if _same_for_every_group(data, model, whole, rows):
        batched = stacking.ordinary(whole, rows, of_row, count)
    _fit_together(each, list(stacking.stacks(rows, of_row, np.flatnonzero(batched))), given, keep)
    for done, number in enumerate(np.flatnonzero(~batched).tolist()):
        report("Fitting groups one by one", done, int(np.sum(~batched)))
        _fit_alone(each, number)
    _warn_of_reasons(each)
    return each


def _check_identifiers(data: Data, by: Sequence[str]) -> None:
    """Refuse numbers so long that reading them as floats may have joined different groups."""
    for name in by:
        rounded = np.isfinite(data.covariates[name]) & (np.abs(data.covariates[name]) >= _EXACT_BELOW)
        if rounded.any():
            raise DataError(
                f"{place(data, rounded.argmax())}: {name!r} has too many digits for a number, so different groups "
                "could be taken for one. Make it a categorical column of a frame, or put a letter before each value"
            )


def _blank_table(model: Model, data: Data, groups: Groups) -> dict[str, np.ndarray]:
    count = len(groups.values)
    units = data.counts + (0 if data.removed is None else data.removed)
    columns = {"units": np.bincount(groups.of_row, units)}
    columns["failures"] = np.bincount(groups.of_row, np.where(data.upper < np.inf, data.counts, 0.0))
    names = [*model.names, *(f"se({name})" for name in model.names), "loglik"]
    columns |= {name: np.full(count, np.nan) for name in names}
    return columns | {"status": np.zeros(count, int), "reason": np.full(count, "", object)}


def _same_for_every_group(data: Data, spec: ModelSpec, model: Model, rows: Data) -> bool:
    """False if the model learns anything from a group's rows, or if `fit` does more than find a maximum."""
    families = spec.families if isinstance(spec, Model) else Model(spec, data.causes).families
    formulas = " ".join(filter(None, [*model.formulas, *dict(model.ancillary).values()]))
    learns = any(family.adapt for family in families) or re.search(rf"\b({'|'.join(STATEFUL)}|contr)\b", formulas)
    assumes = any(slot in model.names for part in model.parts for slot in part.others.values()) or model.sets
    return bool(model.names) and not (learns or assumes or rows.needs_sandwich or rows.history)


def _fit_together(each: EachFit, stacks: list[stacking.Stack], given: Any, keep: bool) -> None:
    model, columns, done, checked = each.model, each._columns, 0, False

    def fitted(stack: stacking.Stack) -> Fits:
        return Fits.fitted(model, stack.data, max(stack.same_shape, 2), given=given, retry_from=Status.NO_MAXIMUM)

    for (groups, data, _), fits in zip(stacks, in_threads(fitted, stacks, thread_count()), strict=True):
        solution = fits.solved.solution
        usable = solution.status <= (Status.NO_FAILURES if keep else Status.CONVERGED)
        if not checked:  # a user's family or copula, once
            lane = int(np.argmin(solution.status))
            check_own_code(model, *pick((data, fits.coordinates, solution), lane))
            checked = True
        errors = {f"se({name})": value for name, value in natural_errors(model, fits.solved).items()}
        for name, values in (natural(model, fits.solved.free, np) | errors | {"loglik": solution.loglik}).items():
            columns[name][groups[usable]] = values[usable]
        columns["status"][groups], each._fitted[groups] = solution.status, usable
        for lane in np.flatnonzero(~usable | solution.drift.any(axis=1)).tolist():
            columns["reason"][groups[lane]] = _reason(fits, lane, usable[lane], keep)
        for lane, doubt in doubts_of_derivatives(fits.batch, solution).items():
            earlier = columns["reason"][groups[lane]]
            columns["reason"][groups[lane]] = f"{earlier}; {doubt}" if earlier else doubt
        if usable.any():
            each._together.append(Together(groups[usable], fits.some(np.flatnonzero(usable))))
        done += len(groups)
        report("Fitting groups", done, sum(len(stack.groups) for stack in stacks))


def _reason(fits: Fits, lane: int, usable: bool, keep: bool) -> str:
    rows, solution = pick((fits.data, fits.solved.solution), lane)
    if usable:
        return diagnosis.only_local(fits.model, solution)
    counts = census(rows)
    try:
        diagnosis.check_failures(fits.model, rows, counts, none_will_do=keep)
    except FitError as error:
        return str(error)
    return str(diagnosis.explain(fits.model, counts, solution, fits.batch.some(np.array([lane]))))


def _fit_alone(each: EachFit, number: int) -> None:
    columns = each._columns
    try:
        found, notes = with_warnings(lambda: each._of(number))
    except (FitError, DataError) as error:
        columns["status"][number], columns["reason"][number] = getattr(error, "status", Status.NO_MAXIMUM), str(error)
        return
    if found.model.names != each.model.names:
        notes.append("this group lacks some levels of a factor, so its reference level may differ from the others'")
    values = found.params | {f"se({name})": error for name, error in found.se.items()} | {"loglik": found.loglik}
    for name, value in values.items():
        columns.setdefault(name, np.full(len(each._fitted), np.nan))[number] = value
    columns["status"][number], columns["reason"][number] = found._solved.solution.status, "; ".join(notes)
    each._fitted[number] = True


def with_warnings(compute: Callable[[], Result]) -> tuple[Result, list[str]]:
    """One group's result and its warnings, which would be too many to show one by one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InferenceWarning)
        found = compute()
    return found, [str(each.message) for each in caught if issubclass(each.category, InferenceWarning)]


def _warn_of_reasons(each: EachFit) -> None:
    reasons, count = each._columns["reason"], len(each._fitted)
    for marked, what in ((~each._fitted, "have no fit"), (each._fitted & (reasons != ""), "come with a warning")):
        if marked.any():
            first = int(np.argmax(marked))
            warn(
                f"{marked.sum():,} of {count:,} groups {what}, and the table has each one's reason. "
                f"The first is {each._groups.label(first)}: {reasons[first]}"
            )


def warn_by_group(each: EachFit, notes: Mapping[int, Sequence[str]]) -> None:
    """Give each kind of warning once, treating messages that differ only in their numbers as one kind."""
    kinds: dict[str, dict[int, str]] = {}
    for number, messages in sorted(notes.items()):
        for message in messages:
            kinds.setdefault(re.sub(r"[\d.,]+", "", message), {}).setdefault(number, message)
    for groups in kinds.values():
        first, others = next(iter(groups)), f" and {len(groups) - 1:,} more groups" * (len(groups) > 1)
        warn(f"for {each._groups.label(first)}{others}: {groups[first]}")
