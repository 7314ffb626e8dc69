"""Read life-test data from a file, a data frame or a dict of columns."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.errors import DataError
from jaxcr.core.schemes.base import Scheme
from jaxcr.fitting.census import check_rows
from jaxcr.io.advice import flag, give
from jaxcr.io.columns import roles
from jaxcr.io.columns.ages import Clock
from jaxcr.io.columns.causes import marks
from jaxcr.io.columns.cells import NumberReader, labels
from jaxcr.io.columns.designs import as_histories, codes_of
from jaxcr.io.columns.interpretation import Request, interpret
from jaxcr.io.columns.survivors import with_survivors
from jaxcr.io.columns.values import read_covariates
from jaxcr.io.formats.sources import load_table
from jaxcr.io.formats.table import Table
from jaxcr.io.nevada import chart
from jaxcr.runtime.eager import attending, warn
from jaxcr.runtime.progress import doing

Column = str | bool | None


def read(
    source: Any,
    *,
    time: Column = None,
    cause: Column = None,
    status: Column = None,
    time_upper: Column = None,
    entry: Column = None,
    count: Column = None,
    removed: Column = None,
    candidates: Sequence[str] | bool | None = None,
    censored: object = None,
    unknown: object = None,
    scheme: Scheme | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    id: Column = None,
    origin: str | None = None,
    end_of_study: str | datetime.date | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    weight: str | None = None,
    cluster: str | None = None,
    truncated_at: Column = None,
    resolved: str | None = None,
    after_end: str | None = None,
    layout: str | None = None,
) -> Data:
    """Read text, a workbook, or a Parquet, Stata, SAS, SPSS or R file; a data frame; or a dict of columns.

    Columns with usual names are found automatically, and any other column is a covariate. In the cause column, 0 is
    right-censored, ? an unknown cause and a|b a set of candidates. An impossible reading raises `DataError`. If an
    unused column could change the reading, there is an `InferenceWarning`. Each message names the keyword that settles
    it. `docs/data.md` has the details.

    source: the path, an open file or the table.
    time, cause, status, time_upper, entry, count, removed: a column's name, or False for none.
    candidates: one true-or-false column for each cause, instead of a cause column.
    censored, unknown: the value, or values, that mark a censored unit or an unknown cause in the status or cause
        column. `censored` may instead name a column that is 1 or true for the censored units.
    scheme: the experiment. Survivors that it implies are added, and contradictions are refused.
    decimal, encoding, sheet: the decimal mark; the text's encoding; the sheet, or the data frame of an R file.
    id: the column that makes rows (start, stop] one unit's history; or False, to say that each row is a unit.
    weight, cluster: the columns of sampling weights and of groups of dependent units. Either gives sandwich errors.
    truncated_at: the column of times by which a unit had to fail to be in the data.
    resolved: the column of true causes, found later, of some failures first reported as unknown. This column, and
        those of `id`, `weight`, `cluster` and `truncated_at`, are used only if you name them.
    origin: the column of dates from which ages count, if `time` holds dates.
    end_of_study: the date up to which units with a blank `time` were still running.
    after_end: "censor" to censor at `end_of_study` the units with a later date; by default they are refused.
    time_unit: the unit of ages made from dates or durations: "days" by default, or "seconds" up to "years".
    date_format: a `strptime` format, such as "%d/%m/%Y", for dates whose order is ambiguous.
    layout: "nevada" for a warranty chart with batches down and periods of return across. A return in a batch's k-th
        period is a window (k - 1, k]. `count` may then name the column of units shipped, and `cause` that of modes.

    >>> import jaxcr as cr
    >>> cr.read({"hours": [5, 8, 9], "mode": ["seal", "?", "Suspended"]}).upper.tolist()
    [5.0, 8.0, inf]
    """
    given = {"time": time, "cause": cause, "status": status, "time_upper": time_upper}
    given |= {"entry": entry, "count": count, "removed": removed, "id": id}
    given |= {"weight": weight, "cluster": cluster, "truncated_at": truncated_at, "resolved": resolved}
    with attending(), doing("reading the data"), np.errstate(all="ignore"):
        clock = Clock(origin, end_of_study, time_unit, date_format, after_end)
        if layout is not None:
            others = {"candidates": candidates, "censored": censored, "scheme": scheme, **clock._asdict()}
            _check_layout(layout, given | others)
            table = load_table(source, chart.recogniser(count, cause), encoding, sheet)
            data = chart.read_chart(table, count, cause, marks(unknown), decimal)
        else:
            table = load_table(source, roles.recogniser(given | {"origin": origin}), encoding, sheet)
            if isinstance(censored, str) and status in (None, censored) and _is_flag_column(table, censored):
                table = table.with_codes([censored])
                given["status"], censored = censored, 1
            data = _plain_table(table, Request(given, candidates, marks(censored), marks(unknown), decimal, clock))
        for doubt in data.source.doubts:  # before any refusal that a misreading could explain
            warn(doubt)
        check_rows(data)
        if isinstance(id, str):
            data = as_histories(data, codes_of(table, roles.find_column(table, id, "id")))
        return with_survivors(data, scheme)


def _plain_table(table: Table, request: Request) -> Data:
    try:
        return interpret(table, request)
    except DataError as error:
        if not chart.resembles(table):
            raise
        raise DataError(f"if this is a Nevada chart, give {give(layout='nevada')}. Otherwise, {error}") from None


def _check_layout(layout: str, keywords: dict[str, Any]) -> None:
    if str(layout).casefold() != "nevada":
        raise DataError(f"layout must be 'nevada', or be left out for a table with a row for each unit, not {layout!r}")
    for name, value in keywords.items():
        if value is not None and name not in ("count", "cause"):
            raise DataError(f"{flag(name)} does not apply to a Nevada chart, whose ages are counts of its periods")


def _is_flag_column(table: Table, name: str) -> bool:
    """Whether `censored=` names a column that is true for censored units, rather than a label."""
    columns = table.with_codes([name]).columns
    return name in columns and set(labels(columns[name]).keys) <= {"0", "1", "true", "false"}


def read_columns(source: Any) -> dict[str, np.ndarray]:
    """Read any table's columns as numbers or text. Missing text is None."""
    table = load_table(source, roles.recogniser({"delay": "delay"}), None, None)
    found = read_covariates(NumberReader(table, list(table.columns), None), list(table.columns))
    return {
        name: np.array([*found.levels[name], None])[column] if name in found.levels else column
        for name, column in found.values.items()
    }
