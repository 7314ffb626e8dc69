"""Columns that are taken only by keyword: weights, clusters, right truncation, resolved causes and ids."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxcr.core.data.histories import History
from jaxcr.core.data.record import Data, place, take
from jaxcr.core.errors import DataError
from jaxcr.io.advice import flag
from jaxcr.io.columns.cells import NumberReader, distinct, labels, text
from jaxcr.io.columns.words import UNKNOWN
from jaxcr.io.formats.table import SAME_TIME, Table

ROLES = ("id", "weight", "cluster", "truncated_at", "resolved")
NUMERIC = ("weight", "truncated_at")
_MOST_STEPS = 50_000_000  # units times the rows of the longest history


def with_design(data: Data, numbers: NumberReader, columns: Mapping[str, str]) -> Data:
    """Add these columns, given by role, to the data. Rows are not yet joined into histories."""
    table = numbers.table
    if "weight" in columns:
        sampling = numbers.column(columns["weight"])
        table.refuse(
            ~((sampling >= 0) & (sampling < np.inf)),
            f"the weight in {columns['weight']!r} must be a number of 0 or more",
        )
        removed = None if data.removed is None else data.removed * sampling
        data = dataclasses.replace(
            data, weight=data.weight * sampling, removed=removed, sampling=np.where(sampling > 0, sampling, 1.0)
        )
    if "cluster" in columns:
        data = dataclasses.replace(data, cluster=codes_of(table, columns["cluster"]))
    if "truncated_at" in columns:  # a blank is a unit that would have been seen whenever it failed
        limits = numbers.column(columns["truncated_at"])
        data = dataclasses.replace(data, truncated_at=np.where(np.isnan(limits), np.inf, limits))
    return _with_resolved(data, table, columns["resolved"]) if "resolved" in columns else data


def _with_resolved(data: Data, table: Table, name: str) -> Data:
    column, known = labels(table.columns[name]), [cause.casefold() for cause in data.causes]
    sets = [set() if key in UNKNOWN | {"", "0"} else {text(x) for x in key.split("|")} for key in column.keys]
    stated = np.array([bool(each) for each in sets])[column.codes]
    table.refuse(
        np.array([bool(each - set(known)) for each in sets])[column.codes],
        f"{name!r} names a cause that the first reports do not have; they have {', '.join(data.causes)}",
    )
    found = np.array([[cause in each for cause in known] for each in sets])[column.codes]
    table.refuse(stated & (data.upper == np.inf), f"the unit is censored, but {name!r} gives it a cause; correct one")
    table.refuse(
        (found & ~data.candidates).any(axis=1), f"the cause in {name!r} is not among those first reported; correct one"
    )
    return dataclasses.replace(
        data, candidates=np.where(stated[:, None], found, data.candidates), reported=data.candidates
    )


def codes_of(table: Table, name: str) -> np.ndarray:
    """A number for each distinct label. Letter case counts, as it may in an identifier."""
    codes, cells = distinct(table.columns[name])
    names, merged = np.unique([text(cell) for cell in cells], return_inverse=True)
    table.refuse((names == "")[merged[codes]], f"column {name!r} is blank; fill it in or remove the row")
    return merged[codes]


def as_histories(data: Data, ids: np.ndarray) -> Data:
    """Join the rows of each id into one: its first entry, its last outcome, and the covariates' steps between."""
    if data.removed is not None:
        raise DataError(f"units that were removed have no history: give them rows of their own, with {flag('id')}")
    order = np.lexsort((data.lower, data.entry, ids))
    rows, goes_on = take(data, order), np.append(np.diff(ids[order]) == 0, False)
    _check_chains(rows, goes_on)
    last = np.flatnonzero(~goes_on)
    first = np.append(0, last[:-1] + 1)
    changing = {name: column for name, column in rows.covariates.items() if _changes(column, goes_on).any()}
    units = dataclasses.replace(take(rows, last), entry=rows.entry[first])
    if changing:
        longest = int(np.max(last - first)) + 1
        if len(last) * longest > _MOST_STEPS:
            raise DataError(
                f"{place(rows, first[np.argmax(last - first)])}: this unit has {longest:,} rows, which would "
                f"take too much memory with {len(last):,} units: merge some of its rows"
            )
        index = np.minimum(first[:, None] + np.arange(longest), last[:, None])
        starts = np.where(index == first[:, None], 0.0, rows.entry[index])
        units = dataclasses.replace(units, history=History(starts, {name: x[index] for name, x in changing.items()}))
    note = (
        f"{len(ids):,} rows are the histories of {len(last):,} units; changing: {', '.join(changing) or 'no covariate'}"
    )
    units = dataclasses.replace(units, source=units.source._replace(notes=(*units.source.notes, note)))
    return take(units, np.argsort(order[first]))


def _changes(column: np.ndarray, goes_on: np.ndarray) -> np.ndarray:
    following = np.roll(column, -1)
    return goes_on & (column != following) & ~(np.isnan(column) & np.isnan(following))


def _check_chains(rows: Data, goes_on: np.ndarray) -> None:
    """Refuse histories whose rows do not join up. `goes_on` marks the rows whose unit continues on the next row."""
    gap = np.roll(rows.entry, -1) - rows.lower
    slack = SAME_TIME * rows.lower
    overlap = f"this row overlaps the unit's next, at {{}}; correct its times, or name the starts with {flag('entry')}"
    problems = {
        "the unit fails here, but has a later row at {}; repeated failures need ids of their own": rows.upper < np.inf,
        "this row ends before the unit's next starts, at {}; add a row for the gap": gap > slack,
        overlap: gap < -slack,
        "an eventual cause belongs on the unit's last row, not before {}": ~rows.candidates.all(axis=1),
    }
    for name in ("weight", "cluster", "truncated_at"):
        column = getattr(rows, name)
        if column is not None:
            what = "count or weight" if name == "weight" else name
            problems[f"the unit's {what} differs from that at {{}}; it must be the same on all its rows"] = _changes(
                column, goes_on
            )
    for problem, wrong in problems.items():
        wrong = wrong & goes_on
        if wrong.any():
            raise DataError(f"{place(rows, wrong.argmax())}: {problem.format(place(rows, wrong.argmax() + 1))}")
