"""What happened to each row: whether it failed, and of what. Ambiguous codes are refused, not guessed."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.core.model import MAX_CAUSES
from jaxcr.io import roles
from jaxcr.io.cells import Labels, labels, text
from jaxcr.io.table import Table

ONE_CAUSE = "failure"
_TRUE, _FALSE = {"1", "true", "t", "yes", "y"}, {"0", "false", "f", "no", "n"}
_CENSORED = {
    "censored",
    "cens",
    "suspended",
    "suspension",
    "susp",
    "survived",
    "survivor",
    "alive",
    "running",
}
_CENSORED |= {"right", "right censored", "right-censored", "rightcensored", "s"}
_FAILED = {"failed", "failure", "fail", "exact", "event", "dead", "died", "death"}
_LEFT = {"left", "left censored", "left-censored", "leftcensored"}
_INTERVAL = {"interval", "interval censored", "interval-censored", "intervalcensored"}
_UNKNOWN = {"?", "unknown", "masked", "unk"}
_STATUS_WORDS = _TRUE | _FALSE | _CENSORED | _FAILED | _LEFT | _INTERVAL | {"c", "r", "l", "i", ""}


class Fates(NamedTuple):
    failed: np.ndarray
    left: np.ndarray  # the time is an upper bound
    interval: np.ndarray


class Events(NamedTuple):
    causes: tuple[str, ...]
    candidates: np.ndarray
    failed: np.ndarray | None  # None if no column says


def marks(value: object) -> set[str] | None:
    """The labels given to `censored=` or `unknown=`."""
    if value is None:
        return None
    return {text(each).casefold() for each in (value if isinstance(value, list | tuple | set) else [value])}


def sort_out(
    table: Table, found: dict[str, list[str]], named: bool, has_cause: bool, censored: set[str] | None
) -> None:
    """A column named like a status may hold the causes instead, or be a covariate."""
    if named:
        return
    for name in list(found["status"]):
        column = labels(table.columns[name])
        keys = set(column.keys) - (censored or set())
        flagged = roles.key(name) in roles.CENSOR_FLAGS
        if (roles.key(name) == "c" and not keys <= _STATUS_WORDS | {"-1", "2"}) or (
            flagged and len(found["cause"]) == 1 and _repeats_cause(column, labels(table.columns[found["cause"][0]]))
        ):
            found["status"].remove(name)
        elif len(keys) == 1 < len(column.keys) and min(keys).isdecimal():
            continue  # two codes, of which the user named the censored one
        elif not (flagged or has_cause or keys <= _STATUS_WORDS or keys & (_FAILED | _LEFT | _INTERVAL)):
            numeric = all(re.fullmatch(r"-?\d+", each) for each in keys)
            if censored is None and numeric and (keys <= {"1", "2"} or any("-" in each for each in keys)):
                raise DataError(
                    f"column {name!r} holds {', '.join(sorted(keys))}, which may be causes or a code for censoring: "
                    f"give cause={name!r} (--cause), or say which value is censored with {roles.flag('censored')}"
                )
            found["status"].remove(name)
            found["cause"].append(name)


def worded_status(table: Table, names: Sequence[str]) -> list[str]:
    """Columns that say Failed and Suspended, or the like, under a name that we do not know."""

    def says(column: np.ndarray) -> bool:
        if column.dtype != object or not {text(cell).casefold() for cell in column[:20]} <= _STATUS_WORDS:
            return False
        keys = set(labels(column).keys)
        return keys <= _STATUS_WORDS and bool(keys & _CENSORED - {"s", "right"} or keys == {"f", "s"})

    return [name for name in names if says(table.columns[name])]


def _repeats_cause(flags: Labels, cause: Labels) -> bool:
    """Whether a yes-or-no column marks just the rows that the cause column calls censored, or just the rest."""
    censored, true = cause.among({"0", *_CENSORED}), flags.among(_TRUE)
    plain = set(flags.keys) <= _TRUE | _FALSE and censored.any()
    return bool(plain and (np.all(true == censored) or np.all(true != censored)))


def read_status(table: Table, name: str, censored: set[str] | None) -> Fates:
    column = labels(table.columns[name])
    keys, flagged = set(column.keys), roles.key(name) in roles.CENSOR_FLAGS
    if "" in keys and "" not in (censored or ()):
        raise DataError(f"{table.place(column.among({''}).argmax())}: column {name!r} is blank; fill it in")
    boolean = keys <= _TRUE | _FALSE and (keys != {"f"} or roles.key(name) not in ("status", "state", "f_or_s"))
    if censored is not None and (censored & keys or (flagged and censored <= _TRUE | _FALSE) or censored == {"f"}):
        for truth in (_TRUE, _FALSE):
            censored = truth if boolean and censored <= truth else censored
        survivors = censored | (_CENSORED if not boolean else set())
    elif boolean and (flagged or (censored is None and keys == {"f"})):
        raise DataError(
            f"column {name!r} does not say whether {column.labels[0]} means failed or censored, and packages differ: "
            f"give the value that means censored, as in censored=1 (--censored 1) or censored=0"
        )
    else:
        survivors = _FALSE if boolean else _CENSORED | {"0", "false", "no", "c", "r"}
    strangers = keys - survivors - _STATUS_WORDS
    if strangers and not (censored and censored & keys and len(keys - survivors) == 1):
        row = column.among(strangers).argmax()
        raise DataError(
            f"{table.place(row)}: {column.labels[column.codes[row]][:60]!r} in column {name!r} is not a known status. "
            f"Use 1 or Failed and 0 or Suspended, or name the censored values with {roles.flag('censored')}."
        )
    if not boolean and censored is None and ((flagged and keys & {"0", "1"}) or keys & {"n", "y", "t"}):
        raise DataError(f"column {name!r} mixes codes: name the censored values with {roles.flag('censored')}")
    return Fates(~column.among(survivors), column.among(_LEFT | {"l"}), column.among(_INTERVAL | {"i"}))


def read_causes(
    table: Table, name: str, status: Fates | None, censored: set[str] | None, unknown: set[str] | None
) -> Events:
    column = labels(table.columns[name])
    keys = set(column.keys)
    hidden = _UNKNOWN | (unknown or set())
    if censored and censored & keys:
        survivors = censored - hidden
    else:
        survivors = _survivor_labels(name, column, status, settled=censored is not None) - hidden
    if "" in keys - survivors - hidden and status is None:
        raise DataError(
            f"{table.place(column.among({''}).argmax())}: the cause is blank, which may mean censored or unknown. "
            "Write 0 for a censored unit and ? for an unknown cause, add a status column, or give "
            "censored='' or unknown='' (--censored '', --unknown '')."
        )
    failed = ~column.among(survivors)
    if status is not None:
        if (clash := status.failed & ~failed & ~column.among({""})).any():
            raise DataError(
                f"{table.place(clash.argmax())}: the status says failed but the cause says censored. Correct one, "
                f"or give {roles.flag('unknown')} if that code means an unknown cause."
            )
        failed = status.failed
    open_keys = survivors | hidden | {""}
    sets = [
        [] if key in open_keys else [text(each) for each in label.split("|")]
        for key, label in zip(column.keys, column.labels, strict=True)
    ]
    spellings = {label.casefold(): label for each in sorted(sets, key=len, reverse=True) for label in each}
    if wrong := spellings.keys() & {"", "?", *(survivors & {"0"})}:
        row = np.array([bool(wrong & set(each)) for each in sets])[column.codes].argmax()
        raise DataError(f"{table.place(row)}: a set such as a|b must name only causes")
    if len(spellings) > MAX_CAUSES:
        raise DataError(
            f"column {name!r} has {len(spellings):,} different causes, and the limit is {MAX_CAUSES}: pool the rare "
            f"ones, or choose another column with {roles.flag('cause')}"
        )
    causes = sorted(spellings.values(), key=natural_order) or [ONE_CAUSE]
    members = [[not each or cause.casefold() in map(str.casefold, each) for cause in causes] for each in sets]
    return Events(tuple(causes), np.array(members)[column.codes], failed)


def _survivor_labels(name: str, column: Labels, status: Fates | None, settled: bool) -> set[str]:
    """S, C and Right may be causes, as in the modes A, B, S or the bearings Left and Right."""
    keys, survivors = set(column.keys), _CENSORED | {"0", "false"}
    if status is not None:
        on_failures = {column.keys[code] for code in np.unique(column.codes[status.failed])}
        return (survivors | {"none", "c"} - _letters(keys, "c")) - (on_failures & {"s", "c", "right"})
    doubtful = (_letters(keys - {"f"}, "s") | ({"right"} if keys & _LEFT else set()) | {"none"}) & keys
    doubtful |= ({"c"} - _letters(keys - {"f"}, "c")) & keys
    if doubtful and not settled and not keys & (survivors - doubtful):
        label = column.labels[column.keys.index(min(doubtful))]
        raise DataError(
            f"{label!r} in column {name!r} may be a cause or may mean censored: give censored={label!r} "
            f"(--censored {label}) if it means censored, or censored=0 if it is a cause"
        )
    return survivors - doubtful


def _letters(keys: set[str], letter: str) -> set[str]:
    """The letter, if it is one of several labels that are single letters."""
    return {letter} if any(len(each) == 1 and each.isalpha() and each != letter for each in keys) else set()


def natural_order(label: str) -> list[Any]:
    return [(0, int(part), "") if part.isdecimal() else (1, 0, part) for part in re.findall(r"\d{1,18}|\D+", label)]


def read_candidates(table: Table, names: Sequence[str], status: Fates | None) -> Events:
    """One true-or-false column for each cause."""
    if not 0 < len(names) <= MAX_CAUSES or len(set(names)) < len(names):
        raise DataError(f"candidates must name 1 to {MAX_CAUSES} different columns")
    columns = [labels(table.columns[name]) for name in names]
    for name, column in zip(names, columns, strict=True):
        if (wrong := ~column.among(_TRUE | _FALSE | ({""} if status is not None else set()))).any():
            raise DataError(f"{table.place(wrong.argmax())}: column {name!r} must be true or false, as a candidate")
    members = np.stack([column.among(_TRUE) for column in columns], axis=1)
    some = members.sum(axis=1) > 0
    if status is not None and (clash := status.failed & ~some).any():
        raise DataError(f"{table.place(clash.argmax())}: a failure has no candidate; mark them all if it is unknown")
    return Events(tuple(names), members | ~some[:, None], some if status is None else status.failed)


def likely_candidates(table: Table, names: Sequence[str], status: Fates | None) -> list[str]:
    """True-or-false columns that mark some cause for each failure, and none or all for each survivor."""
    columns = {name: labels(table.columns[name]) for name in names if len(set(map(str, table.columns[name][:50]))) < 8}
    columns = {name: column for name, column in columns.items() if set(column.keys) <= _TRUE | _FALSE}
    if len(columns) < 2:
        return []
    marked = np.sum([column.among(_TRUE) for column in columns.values()], axis=0)
    if status is not None and not np.all(np.where(status.failed, marked > 0, marked % len(columns) == 0)):
        return []
    if status is None or any(set(column.keys) <= {"0", "1"} for column in columns.values()):
        raise DataError(
            f"columns {', '.join(columns)} may mark candidate causes or may be covariates: name them with "
            f"{roles.flag('candidates')}, or give candidates=False (--candidates none)"
        )
    return list(columns)
