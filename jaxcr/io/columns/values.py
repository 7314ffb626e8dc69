"""Read the columns of numbers: each row's window, its count and its covariates."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.io.advice import flag, give, listed
from jaxcr.io.columns import codes, roles
from jaxcr.io.columns.cells import NumberReader, distinct, levels, text
from jaxcr.io.columns.statuses import Fates
from jaxcr.io.formats.table import ERROR_VALUE, Table

MAX_COUNT = 1e12
_CODE = re.compile(r"[0-9]+([.Ee][0-9]+)?")  # a part or version number that also reads as a number
_SUMMARIES: dict[str, Callable[[np.ndarray], float]] = {"total": np.sum, "sum": np.sum, "median": np.median}
_SUMMARIES |= dict.fromkeys(("mean", "average", "avg"), np.mean)


def start_opens_window(
    numbers: NumberReader, used: Mapping[str, str], status: Fates | None, failed: np.ndarray | None
) -> bool:
    """Whether `start, stop` make sense only as windows. Otherwise they are an entry and an exit, as in R."""
    if roles.key(used["entry"]) not in roles.STARTS or "time_upper" in used:
        return False
    if status is not None and (status.left.any() or status.interval.any()):
        return True
    start, stop = numbers.column(used["entry"]), numbers.column(used["time"])
    if failed is None and roles.key(used["time"]) == "end":  # Minitab's form
        return "count" in used or bool(np.isnan([start, stop]).any())
    censored = np.zeros(len(stop), bool) if failed is None else ~failed
    open_ended = ~np.isfinite(stop) | (start == stop)
    return bool(open_ended[censored].all() if censored.any() else not np.isfinite(stop).all())


def check_guessed_entry(numbers: NumberReader, used: Mapping[str, str]) -> None:
    """Refuse a guessed entry column that is mostly later than the exit. It may be a calendar year, or an age."""
    entry, last = used["entry"], used.get("time_upper", used["time"])
    if np.mean(numbers.column(entry) > numbers.column(last)) > 0.5:
        raise DataError(
            f"column {entry!r} is named like an entry time, but is mostly later than {last!r}: give "
            f"{give(entry=False)} if it is a covariate, or measure both from the same origin"
        )


def refuse_totals(table: Table, time: str, decimal: str | None) -> None:
    """Refuse one of the last rows if it says Total, Mean or the like, and its time is that of the rows above."""
    for row in range(max(2, len(table.numbers) - len(_SUMMARIES)), len(table.numbers)):
        for cell in (text(column[row]) for column in table.columns.values() if isinstance(column[row], str)):
            word = cell.casefold().removeprefix("grand ").rstrip("s:")
            if word not in _SUMMARIES:
                continue
            times = NumberReader(table, [time], decimal).parse(time)[0]
            above = times[:row][~np.isnan(times[:row])]
            if len(above) and np.isclose(times[row], _SUMMARIES[word](above), rtol=1e-2, atol=0):
                raise DataError(f"{table.place(row)}: {cell!r} adds up or averages the other rows; remove it")


def read_windows(
    numbers: NumberReader,
    used: Mapping[str, str],
    status: Fates | None,
    failed: np.ndarray | None,
    entry: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    table, lower = numbers.table, numbers.column(used["time"])
    stated = numbers.column(used["time_upper"]) if "time_upper" in used else np.full(len(lower), np.nan)
    if status is not None and status.coded:
        stated = np.where(status.interval, stated, np.nan)
    blank = np.isnan(stated)
    ends_only = "time_upper" in used and roles.key(used["time_upper"]) != "time_upper"
    if failed is None:  # with only `lower, upper`, a missing upper end is a survivor
        failed = ~blank if ends_only else np.ones(len(lower), bool)
    elif ends_only and status is None and np.any(failed & (lower == stated)):
        table.refuse(
            failed & blank,
            "a cause with a blank upper time may be exact or censored; add a status column",
        )
    lower = np.where(np.isnan(lower) & failed & np.isfinite(stated), 0.0, lower)
    table.refuse(
        np.isnan(lower),
        f"the time in column {used['time']!r} is missing; fill it in or remove the row",
    )
    table.refuse(lower < 0, f"the time in column {used['time']!r} is negative; times are ages, from 0 up")
    table.refuse(failed & (lower == np.inf), "a failure's time is infinite; mark the unit as censored")
    table.refuse(
        ~failed & np.isfinite(stated) & (stated != lower),
        "the unit is censored but has a finite upper time; give it a cause, or ?, if it failed in that window",
    )
    upper = np.where(failed, np.where(blank, lower, stated), np.inf)
    if status is not None:
        table.refuse(
            status.interval & ~(upper > lower),
            f"the status says interval, so the row needs an upper time later than its time, in {flag('time_upper')}",
        )
        lower = np.where(status.left & (lower == upper), 0.0, lower)
    if entry is not None:
        window = (lower < upper) & (failed | (stated == np.inf))
        lower = np.where(window & (entry < upper), np.maximum(lower, entry), lower)
    return lower, upper


def read_counts(numbers: NumberReader, name: str, named: bool, blank: float | None) -> np.ndarray:
    values = numbers.column(name)
    values = values if blank is None else np.where(np.isnan(values), blank, values)
    wrong = ~((values >= 0) & (values <= MAX_COUNT) & (values == np.round(values)))
    numbers.table.refuse(wrong, f"column {name!r} must be a whole number of units, from 0 to {MAX_COUNT:g}")
    serial = len(values) > 3 and np.array_equal(np.sort(values), np.arange(1, len(values) + 1))
    if not named and serial and roles.key(name) in ("n", "number"):
        raise DataError(
            f"column {name!r} may count units or only number the rows: give {give(count=name)} or {give(count=False)}"
        )
    return values


def read_removals(numbers: NumberReader, name: str, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    values = read_counts(numbers, name, True, 0.0)
    problem = "units are removed at a failure whose time is a window; give them a censored row of their own"
    numbers.table.refuse((values > 0) & (lower < upper) & (upper < np.inf), problem)
    return values


class Covariates(NamedTuple):
    values: dict[str, np.ndarray]  # for a text column, codes into its levels; -1 is missing
    levels: dict[str, tuple[str, ...]]
    notes: list[str]


def _joined_codes(name: str, cells: np.ndarray, values: np.ndarray) -> list[str]:
    """A note if codes that may mean different parts, such as 007 and 7 or 1.1 and 1.10, have become one number."""
    if cells.dtype != object:
        return []
    order = np.argsort(values)
    ties = np.flatnonzero(values[order[:-1]] == values[order[1:]])
    pairs = cells[order[[ties, ties + 1]]]
    unlike = set(pairs[:, pairs[0] != pairs[1]].ravel())
    spelt = {re.sub(r"\.0+$", "", str(cell).strip()) for cell in unlike}  # 7.0 is only another way to write 7
    spellings: dict[float, str] = {}
    for code in sorted(filter(_CODE.fullmatch, spelt)):
        first = spellings.setdefault(float(code), code)
        if first != code:
            return [f"{first} and {code} in {name!r} are read as one number (if they differ, add a letter to each)"]
    return []


def read_covariates(numbers: NumberReader, names: list[str]) -> Covariates:
    table, found = numbers.table, Covariates({}, {}, [])
    for name in names:
        found.values[name], wrong = numbers.parse(name)
        if not wrong.any() and name not in table.orders:
            if name in table.coded:
                found.notes.append(codes.labelled_numbers(table, name))
            found.notes.extend(_joined_codes(name, table.columns[name], found.values[name]))
            continue
        declared = [text(level) or level for level in table.orders.get(name, ())]  # spelt as the cells will be
        column = levels(table.columns[name], declared)
        stated = {label: i for i, label in enumerate(declared)}
        present = [label for label in column.labels if label and not ERROR_VALUE.fullmatch(label)]
        found.levels[name] = tuple(sorted(present, key=lambda label: (stated.get(label, 0), label)))
        position = {label: i for i, label in enumerate(found.levels[name])}
        found.values[name] = np.array([position.get(label, -1) for label in column.labels])[column.codes]
        if len(present) > 100:
            continue
        merged = {text(cell) for cell in distinct(table.columns[name])[1]} - {"", *column.labels}
        if merged:
            variants = listed(sorted(merged), 3)
            found.notes.append(f"in {name!r}, levels that differ only in case were merged: {variants}")
    return found
