"""Read life-test data from a file, a data frame or a dict of columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcr.core.data import Data, Source
from jaxcr.core.errors import DataError
from jaxcr.core.schemes.base import Scheme
from jaxcr.fitting.census import check_rows
from jaxcr.io import events, roles
from jaxcr.io.cells import NumberReader, labels
from jaxcr.io.survivors import with_survivors
from jaxcr.io.table import Table, load_table

MAX_COUNT = 1e12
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
    censored: Any = None,
    unknown: Any = None,
    scheme: Scheme | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Data:
    """Read CSV, TSV, spaced text or a workbook; a pandas or polars frame; or a dict of columns.

    Columns with usual names are found by themselves, and any other column is a covariate. In the cause
    column, 0 is right-censored, ? an unknown cause and a|b a set of candidates. What is ambiguous raises
    `DataError`, naming the keyword that settles it. `docs/data.md` has the details.

    time, cause, status, time_upper, entry, count, removed: a column's name, or False for none.
    candidates: one true-or-false column for each cause, instead of a cause column.
    censored, unknown: the value, or values, that mean so in the status or cause column.
    scheme: the experiment. Survivors that it implies are added, and contradictions are refused.

    >>> import jaxcr as cr
    >>> cr.read({"hours": [5, 8, 9], "mode": ["seal", "?", "Suspended"]}).upper.tolist()
    [5.0, 8.0, inf]
    """
    given = {"time": time, "cause": cause, "status": status, "time_upper": time_upper}
    given |= {"entry": entry, "count": count, "removed": removed}
    table = load_table(source, roles.recogniser(given), encoding, sheet)
    if isinstance(censored, str) and status in (None, censored) and _is_flag_column(table, censored):
        given["status"], censored = censored, 1
    data = _interpret(table, given, candidates, events.marks(censored), events.marks(unknown), decimal)
    check_rows(data)
    return with_survivors(data, scheme)


def _is_flag_column(table: Table, name: str) -> bool:
    """Whether `censored=` names a column that is true for censored units, rather than a label."""
    return name in table.columns and set(labels(table.columns[name]).keys) <= {"0", "1", "true", "false"}


def _interpret(
    table: Table,
    given: Mapping[str, Any],
    candidates: Any,
    censored: set[str] | None,
    unknown: set[str] | None,
    decimal: str | None,
) -> Data:
    listed = [candidates] if isinstance(candidates, str) else candidates or []
    marked = [roles.find_column(table, name, "candidates") for name in listed]
    if marked and given["cause"]:
        raise DataError("give either a cause column or candidate columns, not both")
    found = roles.candidates_for(table, {**given, "cause": False} if marked else given, set(marked))
    has_cause = bool(found["cause"] or marked) or given["cause"] is False
    events.sort_out(table, found, bool(given["status"]), has_cause, censored)
    if not found["status"] and given["status"] is None:
        taken = {*marked, *(name for names in found.values() for name in names)}
        found["status"] = events.worded_status(table, [name for name in table.columns if name not in taken])
    used = {role: name for role, names in found.items() if (name := roles.only_one(role, names))}
    status = events.read_status(table, used["status"], censored) if "status" in used else None
    others = [name for name in table.columns if name not in {*used.values(), *marked}]
    if candidates is None and "cause" not in used and given["cause"] is None:
        marked = events.likely_candidates(table, others, status)
        others = [name for name in others if name not in marked]
    if marked:
        happened = events.read_candidates(table, marked, status)
    elif "cause" in used:
        spent = (
            status is not None
            and censored
            and (
                censored & set(labels(table.columns[used["status"]]).keys)
                or roles.key(used["status"]) in roles.CENSOR_FLAGS
            )
        )
        happened = events.read_causes(table, used["cause"], status, set() if spent else censored, unknown)
    else:
        happened = events.Events((events.ONE_CAUSE,), np.ones((len(table.numbers), 1), bool), status and status.failed)

    numeric = [name for role, name in used.items() if role not in ("cause", "status")]
    numbers = NumberReader(table, numeric + others, decimal)
    if "entry" in used and not given["entry"] and _start_opens_window(numbers, used, status, happened.failed):
        used["time"], used["time_upper"] = used.pop("entry"), used["time"]
    entry = np.nan_to_num(numbers.column(used["entry"]), posinf=np.inf) if "entry" in used else None
    lower, upper = _windows(numbers, used, status, happened.failed, entry)
    covariates, levels = _covariates(numbers, others)
    parts = [f"{role} from {name!r}" for role, name in used.items()]
    parts += [f"candidates from {', '.join(map(repr, marked))}"] * bool(marked)
    parts += ["no cause or status column, so every row is a failure"] * (
        happened.failed is None and "time_upper" not in used
    )
    parts += [f"other columns: {', '.join(map(repr, others[:12]))}"] * bool(others)
    parts += ["decimal comma"] * (numbers.decimal == ",")
    return Data(
        lower=lower,
        upper=upper,
        candidates=happened.candidates,
        weight=_counts(numbers, used["count"], given["count"], None) if "count" in used else np.ones(len(lower)),
        entry=np.zeros(len(lower)) if entry is None else entry,
        causes=happened.causes,
        covariates=covariates,
        levels=levels,
        removed=_removals(numbers, used["removed"], lower, upper) if "removed" in used else None,
        source=Source(table.name, table.unit, table.numbers, ("; ".join(parts), *table.notes)),
    )


def _start_opens_window(numbers: NumberReader, used: Mapping[str, str], status: Any, failed: Any) -> bool:
    """`start, stop` are an entry and an exit, as in R, unless the rows only make sense as windows."""
    if roles.key(used["entry"]) not in roles.STARTS or "time_upper" in used:
        return False
    if status is not None and (status.left.any() or status.interval.any()):
        return True
    start, stop = numbers.column(used["entry"]), numbers.column(used["time"])
    censored = np.zeros(len(stop), bool) if failed is None else ~failed
    open_ended = ~np.isfinite(stop) | (start == stop)
    return bool(open_ended[censored].all() if censored.any() else not np.isfinite(stop).all())


def _refuse(table: Table, rows: np.ndarray, problem: str) -> None:
    if rows.any():
        raise DataError(f"{table.place(rows.argmax())}: {problem}")


def _windows(
    numbers: NumberReader, used: Mapping[str, str], status: events.Fates | None, failed: Any, entry: Any
) -> tuple[np.ndarray, np.ndarray]:
    table, lower = numbers.table, numbers.column(used["time"])
    stated = numbers.column(used["time_upper"]) if "time_upper" in used else np.full(len(lower), np.nan)
    blank = np.isnan(stated)
    ends_only = "time_upper" in used and roles.key(used["time_upper"]) != "time_upper"
    if failed is None:  # with only `lower, upper`, a missing upper end is a survivor
        failed = ~blank if ends_only else np.ones(len(lower), bool)
    elif ends_only and status is None and np.any(failed & (lower == stated)):
        _refuse(
            table,
            failed & blank,
            "a cause with a blank upper time may be exact or censored; add a status column",
        )
    lower = np.where(np.isnan(lower) & failed & np.isfinite(stated), 0.0, lower)
    _refuse(
        table,
        np.isnan(lower),
        f"the time in column {used['time']!r} is missing; fill it in or remove the row",
    )
    _refuse(table, lower < 0, f"the time in column {used['time']!r} is negative; times are ages, from 0 up")
    _refuse(table, failed & (lower == np.inf), "a failure's time is infinite; mark the unit as censored")
    _refuse(
        table,
        ~failed & np.isfinite(stated) & (stated != lower),
        "the unit is censored but has a finite upper time; give it a cause, or ?, if it failed in that window",
    )
    upper = np.where(failed, np.where(blank, lower, stated), np.inf)
    if status is not None:
        _refuse(table, status.interval & ~(upper > lower), f"an interval needs a later {roles.flag('time_upper')}")
        lower = np.where(status.left & (lower == upper), 0.0, lower)
    if entry is not None:
        window = (lower < upper) & (failed | (stated == np.inf))
        lower = np.where(window & (entry < upper), np.maximum(lower, entry), lower)
    return lower, upper


def _counts(numbers: NumberReader, name: str, named: Any, blank: float | None) -> np.ndarray:
    values = numbers.column(name)
    values = values if blank is None else np.where(np.isnan(values), blank, values)
    wrong = ~((values >= 0) & (values <= MAX_COUNT) & (values == np.round(values)))
    _refuse(numbers.table, wrong, f"column {name!r} must be a whole number of units, from 0 to {MAX_COUNT:g}")
    serial = len(values) > 3 and np.array_equal(np.sort(values), np.arange(1, len(values) + 1))
    if not named and serial and roles.key(name) in ("n", "number"):
        raise DataError(
            f"column {name!r} may count units or only number the rows: give count={name!r} (--count), or "
            "count=False (--count none)"
        )
    return values


def _removals(numbers: NumberReader, name: str, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    values = _counts(numbers, name, True, 0.0)
    problem = "units are removed at a failure whose time is a window; give them a censored row of their own"
    _refuse(numbers.table, (values > 0) & (lower < upper) & (upper < np.inf), problem)
    return values


def _covariates(numbers: NumberReader, names: list[str]) -> tuple[dict[str, np.ndarray], dict[str, tuple[str, ...]]]:
    table, covariates, levels = numbers.table, {}, {}
    for name in names:
        covariates[name], wrong = numbers.parse(name)
        if wrong.any() or name in table.orders:
            column = labels(table.columns[name])
            stated = {label.casefold(): i for i, label in enumerate(table.orders.get(name, ()))}
            levels[name] = tuple(sorted(filter(None, column.labels), key=lambda x: (stated.get(x.casefold(), 0), x)))
            position = {label: i for i, label in enumerate(levels[name])}
            covariates[name] = np.array([position.get(label, -1) for label in column.labels])[column.codes]
    return covariates, levels
