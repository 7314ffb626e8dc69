"""From a Nevada chart to data. A return in a batch's k-th period is a failure in the window (k - 1, k]."""

import dataclasses
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Data, Source
from jaxcr.core.errors import DataError
from jaxcr.io.advice import flag, give, listed
from jaxcr.io.columns import causes, roles, values
from jaxcr.io.columns.cells import NumberReader, labels, refuse_error_values, text
from jaxcr.io.formats.layout import Recognise
from jaxcr.io.formats.table import Table
from jaxcr.io.nevada.periods import check_in_turn, names_a_period
from jaxcr.io.nevada.service import Grid, Service, in_service

_SHIPPED = re.compile(
    r"((total|units?|qty|quantity|number|no|n) )?(of )?(units? )?"
    r"(shipped|shipments?|sold|sales|produced|built|installed|delivered|in service)( (units|qty|quantity))?"
    r"|(ship|batch|lot) (qty|quantity|size)|units|qty|quantity|count|volume|n"
)
_MODE = re.compile(r"(failure )?(mode|cause)( of failure)?|failure type")
_TOTAL = re.compile(
    r"(\w*\d+ )*(grand |sub ?)?(totals?|sum)( (of )?(returns?|returned|failures|claims))?( \w*\d+)*|all|all modes"
)


class _Columns(NamedTuple):
    shipped: str
    mode: str | None
    batch: list[str]  # all that describes a batch
    periods: list[str]
    totals: list[str]


def recogniser(*given: object) -> Recognise:
    """A test for the column names by which a chart's header is found."""
    named = {name.casefold() for name in given if isinstance(name, str)}
    return lambda cell: cell.casefold() in named or any(x.fullmatch(roles.plain(cell)) for x in (_SHIPPED, _MODE))


def resembles(table: Table) -> bool:
    """Whether a table has a column of shipments, and ends with two or more periods."""
    names = [name for name in table.columns if not _TOTAL.fullmatch(roles.plain(name))]
    shipments = any(re.search(r"\b(ship|sold|sales)", roles.plain(name)) for name in names[:-2])
    return shipments and all(map(names_a_period, names[-2:]))


def read_chart(
    table: Table, count: str | bool | None, cause: str | bool | None, unknown: set[str] | None, decimal: str | None
) -> Data:
    """`count` and `cause` name the columns of units shipped and of modes, if their usual names will not do."""
    columns = _find_columns(table, count, cause, decimal)
    table, dropped = _without_totals(table, columns)
    numbers = NumberReader(table, [columns.shipped, *columns.periods], decimal)
    returns = np.column_stack([_counts(numbers, name) for name in columns.periods])
    reached = np.flatnonzero(~np.isnan(returns).all(axis=0))
    if not len(reached):
        raise DataError("every cell of returns is blank: write 0 for a period in which a batch had none")
    empty = columns.periods[reached[-1] + 1 :]
    periods, returns = columns.periods[: reached[-1] + 1], returns[:, : reached[-1] + 1]

    batch, first_rows = _batches(table, columns)
    shipped = _shipments(numbers, columns.shipped, batch, first_rows)
    pooled, filled = np.zeros((2, len(shipped), len(periods)))
    np.add.at(pooled, batch, np.nan_to_num(returns))
    np.add.at(filled, batch, ~np.isnan(returns))
    left = shipped - pooled.sum(axis=1)
    table.refuse(left[batch] < 0, "this batch has more returns than units. Each cell must be one period's new returns")
    names = _labels(table, columns, first_rows)
    service = in_service(Grid(np.where(filled, pooled, np.nan), periods, names, lambda b: table.place(first_rows[b])))

    data, rows = _rows(table, columns.mode, unknown, returns, batch, first_rows, left, service)
    covariates = values.read_covariates(numbers, columns.batch)
    parts = {columns.shipped: "count", **({columns.mode: "cause"} if columns.mode else {})}
    notes = [
        f"a Nevada chart of {len(shipped):,} batches, with units from {columns.shipped!r}"
        + f" and modes from {columns.mode!r}" * bool(columns.mode),
        f"returns from {periods[0]!r} to {periods[-1]!r}; ages are in those periods",
        *service.notes,
        *[f"the totals in {', '.join(dropped)} were left out"] * bool(dropped),
        *[f"the empty columns {listed(empty, 3)} were taken as periods still to come"] * bool(empty),
        *table.notes,
        *covariates.notes,
    ]
    doubts = (*table.doubts, *service.doubts, *data.source.doubts, *_doubt_of_running_totals(returns))
    doubts += _doubt_of_last_row(table, returns, shipped[batch])
    if columns.mode is None and cause is None:
        doubts += _doubt_of_modes(table, columns.batch, shipped[batch])
    alike = [(names[each], shipped[each]) for each in batch]
    split = len(set(alike)) < len(shipped) and columns.mode and _told_apart(alike, table.columns[columns.mode])
    if len(data.causes) > 1 and (len(shipped) == len(batch) or split):
        doubts += (
            "rows for different modes were taken as different batches, and counted apart. If the modes share "
            f"their batches, make their rows agree in {listed(columns.batch)}",
        )
    if empty and not np.any(returns == 0):
        doubts += (f"column {empty[0]!r} is empty, and was taken as a period still to come: write 0 if it has passed",)
    parts |= dict.fromkeys(periods, "returns")
    return dataclasses.replace(
        data,
        covariates={name: column[rows] for name, column in covariates.values.items()},
        levels=covariates.levels,
        source=Source(table.name, table.unit, table.numbers[rows], tuple(notes), doubts, tuple(parts.items())),
    )


def _find_columns(table: Table, count: str | bool | None, cause: str | bool | None, decimal: str | None) -> _Columns:
    def usual(pattern: re.Pattern[str]) -> list[str]:
        return [name for name in table.columns if pattern.fullmatch(roles.plain(name))]

    numbers = NumberReader(table, [], decimal or ".")
    counts = [name for name in usual(_SHIPPED) if numbers.parse(name)[1].mean() < 0.5]  # "Shipped" may hold dates
    counts = [roles.find_column(table, count, "count")] if isinstance(count, str) else counts
    modes = [roles.find_column(table, cause, "cause")] if isinstance(cause, str) else usual(_MODE) * (cause is None)
    if len(counts) != 1:
        raise DataError(
            f"say which column has each batch's number of units, with {flag('count')}. "
            f"The columns are {listed(list(table.columns))}"
        )
    if len(modes) > 1:
        raise DataError(f"{listed(modes)} may each hold the modes: choose one with {flag('cause')}")
    totals = [name for name in usual(_TOTAL) if name not in counts]
    names = [name for name in table.columns if name not in (*modes, *totals)]
    after = names[names.index(counts[0]) + 1 :]
    first = next((place for place, name in enumerate(after) if names_a_period(name)), None)
    if first is None:
        raise DataError(f"a Nevada chart needs a column for each period after {counts[0]!r}, such as 2024-02 or 1")
    periods = after[first:]
    for name in periods:
        if not names_a_period(name):
            raise DataError(f"column {name!r} is not named like a period: remove it, or move it before {counts[0]!r}")
    check_in_turn(periods)
    batch = [name for name in names if name not in (*counts, *periods)]
    return _Columns(counts[0], modes[0] if modes else None, batch, periods, totals)


def _without_totals(table: Table, columns: _Columns) -> tuple[Table, list[str]]:
    """The table less its rows of totals; and where those were, with its columns of totals."""
    total = np.zeros(len(table.numbers), bool)
    for name in filter(None, [columns.mode, *columns.batch]):
        total |= [bool(_TOTAL.fullmatch(roles.plain(text(cell)))) for cell in table.columns[name]]
    dropped = [*(f"column {name!r}" for name in columns.totals), *map(table.place, np.flatnonzero(total))]
    if total.all():
        raise DataError("every row of the chart is a total")
    kept = {name: column[~total] for name, column in table.columns.items()}
    return table._replace(columns=kept, numbers=table.numbers[~total], coded={}), dropped


def _counts(numbers: NumberReader, name: str) -> np.ndarray:
    """A column of counts, with NaN for a blank."""
    refuse_error_values(numbers.table, name, lenient=True)
    found, wrong = numbers.parse(name)
    numbers.table.refuse(wrong, f"column {name!r} must hold a number of units, or be blank")
    values.read_counts(numbers, name, True, 0.0)  # which refuses all but whole numbers
    return found


def _batches(table: Table, columns: _Columns) -> tuple[np.ndarray, np.ndarray]:
    """Each row's batch, and each batch's first row. Rows that differ only in their mode are one batch."""
    size = len(table.numbers)
    described = [labels(table.columns[name]).codes.tolist() for name in columns.batch]
    modes = labels(table.columns[columns.mode]).codes.tolist() if columns.mode else [0] * size
    seen, numbered, batch = Counter[tuple[int, ...]](), dict[tuple[int, ...], int](), []
    for mode, *description in zip(modes, *described, strict=True):
        seen[mode, *description] += 1  # rows that nothing tells apart go by their order
        batch.append(numbered.setdefault((seen[mode, *description], *description), len(numbered)))
    return np.array(batch), np.unique(batch, return_index=True)[1]


def _shipments(numbers: NumberReader, name: str, batch: np.ndarray, first_rows: np.ndarray) -> np.ndarray:
    """The units shipped in each batch. A later mode's row may leave the cell blank."""
    stated = _counts(numbers, name)
    shipped = stated[first_rows]
    numbers.table.refuse(np.isnan(shipped[batch]), f"the number of units in column {name!r} is missing")
    numbers.table.refuse(
        ~np.isnan(stated) & (stated != shipped[batch]),
        f"{name!r} differs from this batch's row for another mode. Each mode's row must give the whole batch",
    )
    return shipped


def _labels(table: Table, columns: _Columns, first_rows: np.ndarray) -> list[str]:
    """The batches' labels, from the column most like the periods' names or else with the most distinct values."""
    written = [labels(table.columns[name]) for name in columns.batch]
    options = [[each.labels[code] for code in each.codes[first_rows]] for each in written]
    blank = [""] * len(first_rows)
    return max(options, key=lambda own: (len(set(own) & set(columns.periods)), len(set(own))), default=blank)


def _rows(
    table: Table,
    mode: str | None,
    unknown: set[str] | None,
    returns: np.ndarray,
    batch: np.ndarray,
    first_rows: np.ndarray,
    left: np.ndarray,
    service: Service,
) -> tuple[Data, np.ndarray]:
    """A row for each cell with returns, and one for each batch's survivors; and the chart's row that each is from."""
    events = causes.Events((causes.ONE_CAUSE,), np.ones((len(batch), 1), bool), None)
    if mode is not None:
        refuse_error_values(table, mode, lenient=False)
        table.refuse(labels(table.columns[mode]).among([""]), f"the mode in column {mode!r} is blank: fill it in")
        events = causes.read_causes(table, mode, None, None, unknown)
        if events.failed is not None:
            table.refuse(
                ~events.failed, f"the mode in column {mode!r} means 'no failure': remove that row, or rename it"
            )
    failing, period = np.nonzero(returns > 0)
    ends = period - service.start[batch[failing]] + 1.0
    running = np.flatnonzero(left > 0)
    rows = np.concatenate([failing, first_rows[running]])
    data = Data(
        lower=np.concatenate([ends - 1, np.maximum(service.stop - service.start, 0)[running]]),
        upper=np.concatenate([ends, np.full(len(running), np.inf)]),
        candidates=np.vstack([events.candidates[failing], np.ones((len(running), len(events.causes)), bool)]),
        weight=np.concatenate([returns[failing, period], left[running]]),
        entry=np.zeros(len(rows)),
        causes=events.causes,
        source=Source(doubts=events.doubts),
    )
    return data, rows


def _told_apart(rows: list[tuple[str, float]], modes: np.ndarray) -> bool:
    """Whether no two of these rows also have the same mode."""
    return len(set(zip(rows, labels(modes).codes.tolist(), strict=True))) == len(rows)


def _doubt_of_last_row(table: Table, returns: np.ndarray, units: np.ndarray) -> tuple[str, ...]:
    """Doubt a row of totals that is not labelled as one."""
    above, last = np.nan_to_num(returns[:-1]), np.nan_to_num(returns[-1])
    if above.any(axis=1).sum() < 2 or units[-1] <= units[:-1].max() or not np.array_equal(above.sum(axis=0), last):
        return ()
    return (f"{table.place(-1)} was taken as a batch, but it adds up the other rows: remove it if it is their total",)


def _doubt_of_modes(table: Table, described: list[str], units: np.ndarray) -> tuple[str, ...]:
    """Doubt a column that alone tells apart rows with the same units. As the modes, it would count those once."""
    columns = {name: labels(table.columns[name]) for name in described}
    for name, column in columns.items():
        others = [each.codes.tolist() for other, each in columns.items() if other != name]
        groups = len(set(zip(*others, strict=True)))
        repeats = 1 < groups < len(units) and groups == len(set(zip(*others, units.tolist(), strict=True)))
        if repeats and 1 < len(column.labels) < len(units) and not all(map(names_a_period, column.labels)):
            return (
                f"rows that differ only in {name!r} were taken as different batches, though their units are equal: "
                f"give {give(cause=name)} if it holds the modes, or {give(cause=False)} to confirm",
            )
    return ()


def _doubt_of_running_totals(returns: np.ndarray) -> tuple[str, ...]:
    changes = np.diff(returns, axis=1)
    if np.sum(changes > 0) < 10 or np.any(changes < 0):
        return ()
    return ("no batch's returns ever fall, so they may be running totals. Each cell must be one period's new returns",)
