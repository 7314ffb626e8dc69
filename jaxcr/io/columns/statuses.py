"""Read a status column: which rows are failures. Ambiguous codes are refused or doubted, not guessed."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.io.advice import flag, give, listed
from jaxcr.io.columns import choices, roles, words
from jaxcr.io.columns.cells import Labels, labels, text
from jaxcr.io.columns.words import FALSE, TRUE
from jaxcr.io.formats.table import Table

_R_INTERVAL_CODES = {"0", "1", "2", "3"}  # right-censored, exact, left-censored, interval
_TALLIES = {"failed", "fail", "died", "dead", "death", "observed"}  # a column so named may hold numbers of units
_NAMED_FOR_SURVIVORS = re.compile(r"cens|alive|surviv|suspen|run_?out|running|working|in_service")


class Fates(NamedTuple):
    """What a status column says of each row."""

    failed: np.ndarray
    left: np.ndarray  # the time is an upper bound
    interval: np.ndarray
    coded: bool = False  # as R codes them, where only an interval's upper end means anything
    doubts: tuple[str, ...] = ()


def holds_causes(table: Table, name: str, has_cause: bool, censored: set[str] | None) -> bool:
    """Whether a column that is named like a status holds the causes instead."""
    column = labels(table.columns[name])
    keys = {key for key in column.keys if key not in (censored or ()) and not words.means_survival(key)}
    if roles.key(name) in roles.CENSOR_FLAGS or has_cause or keys <= words.STATUS:
        return False
    if len(keys) == 1 < len(column.keys) and min(keys).isdecimal():
        return False  # two codes, of which the user named the censored one
    if name in table.coded and not keys & words.UNKNOWN:
        keys -= {"death"}  # value labels have no typing errors, so "Relapse" beside it is another cause
    if keys & (words.FAILED | words.LEFT | words.INTERVAL):
        return False
    if all(re.fullmatch(r"-?\d+", key) for key in keys):
        _refuse_tallies(table, name, column)
        if censored is None and (keys <= {"1", "2"} or any("-" in key for key in keys)):
            ways = _each_as_censored([int(key) for key in sorted(keys)])
            raise DataError(
                f"column {name!r} holds {', '.join(sorted(keys))}, which may be causes or a code for censoring: give "
                f"{give(cause=name)} if every unit failed, or the value that means censored, {ways}"
            )
    return True


def _each_as_censored(values: Sequence[str | int]) -> str:
    rest = [str(value) for value in values[4:]]
    return " or ".join(give(censored=value) for value in values[:4]) + f", or one of {listed(rest, 30)}" * bool(rest)


def _refuse_tallies(table: Table, name: str, column: Labels) -> None:
    """Refuse a column that looks like counts of failures. Codes of causes would be small, and would recur."""
    values = sorted(int(key) for key in column.keys)
    if roles.key(name) in _TALLIES and len(values) > max(3, len(column.codes) / 3) and values[-1] > len(values):
        raise DataError(
            f"column {name!r} holds {', '.join(map(str, values[:6]))} and so on, which look like counts of failures. "
            "Give the failed units and the survivors rows of their own, with a count column and, for inspections, "
            f"a time_upper column. If these are codes of causes, give {give(cause=name)}"
        )


def doubts_of_causes(
    table: Table, name: str, failed: np.ndarray, censored: set[str] | None, others: Sequence[str]
) -> tuple[str, ...]:
    """Doubts about a column that is named like a status, but that we took for the causes."""
    column, confirm = labels(table.columns[name]), f"{give(cause=name)} to confirm"
    if roles.key(name) in _TALLIES and all(key.isdecimal() for key in column.keys):
        return (
            f"column {name!r} was taken as codes of causes, but it may count failures: give the failed units and the "
            f"survivors rows of their own with a count column, or {confirm}",
        )
    if failed.all() and censored is None:
        ways = _each_as_censored(sorted(column.labels, key=lambda x: (not words.suits_a_survivor(x.casefold()), x)))
        flags = [choice for choice in choices.fates(table, others) if choice[0] == "status"]
        if flags:
            ways += f". If another column says which units failed, give {choices.offer(table, flags)}"
        return (
            f"column {name!r} was taken as causes, with no unit censored. If one of its values means censored, give "
            f"{ways}; or give {confirm}",
        )
    return ()


def is_covariate(table: Table, name: str, causes: Sequence[str]) -> bool:
    """Whether a column named like a censoring flag says nothing new, or is not one."""
    column = labels(table.columns[name])
    if roles.key(name) == "c" and not set(column.keys) <= words.STATUS | {"-1", "2"}:
        return True
    if roles.key(name) not in roles.CENSOR_FLAGS or len(causes) != 1:
        return False
    censored, true = labels(table.columns[causes[0]]).among({"0", *words.CENSORED}), column.among(TRUE)
    plain = set(column.keys) <= TRUE | FALSE and censored.any()
    return bool(plain and (np.all(true == censored) or np.all(true != censored)))


def is_unrelated(table: Table, name: str, status: str) -> bool:
    """Whether failures and survivors share a column's labels (Ohio, Texas), so that they cannot be causes."""
    column, fate = labels(table.columns[name]), labels(table.columns[status])
    pairs = np.unique(column.codes * len(fate.keys) + fate.codes) // len(fate.keys)
    shared = np.bincount(pairs) > 1
    return "" not in column.keys and "0" not in column.keys and np.mean(shared[column.codes]) > 0.9


def worded_status(table: Table, names: Sequence[str]) -> list[str]:
    """Columns that say Failed and Suspended, or the like, under a name that we do not know."""

    def says(column: np.ndarray) -> bool:
        if column.dtype != object or not {text(cell).casefold() for cell in column[:20]} <= words.STATUS:
            return False
        keys = set(labels(column).keys)
        return keys <= words.STATUS and bool(keys & words.PLAINLY_CENSORED or keys == {"f", "s"})

    return [name for name in names if says(table.columns[name])]


def read_status(
    table: Table, name: str, censored: set[str] | None, has_cause: bool, has_upper: bool, cause: Labels | None
) -> Fates:
    column = labels(table.columns[name])
    keys, nothing = set(column.keys), np.zeros(len(column.codes), bool)
    if "" not in (censored or ()):
        table.refuse(
            column.among({""}),
            f"column {name!r} is blank; fill it in, or give {give(censored='')} if that means censored",
        )
    if has_upper and censored is None and "3" in keys and keys <= _R_INTERVAL_CODES:
        return Fates(~column.among({"0"}), column.among({"2"}), column.among({"3"}), coded=True)
    if roles.key(name) == "cnsr" and censored is None and all(key.isdecimal() for key in keys):
        return Fates(column.among({"0"}), nothing, nothing)  # CDISC: 0 is the event, and each other code a censoring
    if censored is None and cause is not None and _codes_of(column, cause):
        return Fates(~column.among({"0"}), nothing, nothing)
    survivors = _survivor_codes(name, column, censored)
    strangers, named = keys - survivors - words.STATUS, bool(censored and censored & keys)
    if len(keys - survivors) == 1 < len(keys):  # "Deceased" beside "Living" needs no asking
        strangers = {key for key in strangers if not words.means_failure(key)}
    if strangers and not (named and (has_cause or len(keys - survivors) == 1)):
        _refuse_strangers(table, name, column, strangers, survivors, has_cause)
    doubts: tuple[str, ...] = ()
    if censored is None and keys <= TRUE | FALSE and _NAMED_FOR_SURVIVORS.search(roles.key(name)):
        doubts = (
            f"in column {name!r}, 1 or true was taken as a failure, but its name suggests a censored unit: give "
            f"{give(censored=1)} if it is, or {give(censored=0)} to confirm",
        )
    if censored is not None and {"0", "1"} <= keys - survivors:
        doubts = (
            f"in column {name!r}, both 0 and 1 were taken as failures: give {give(censored=[*sorted(censored), '0'])} "
            f"or {give(censored=[*sorted(censored), '1'])} if one means censored, or {give(cause=name)} for two causes",
        )
    left, interval = column.among(words.LEFT | {"l"}), column.among(words.INTERVAL | {"i"})
    return Fates(~column.among(survivors), left, interval, doubts=doubts)


def _codes_of(status: Labels, cause: Labels) -> bool:
    """Whether a status of 0, 1, 2, ... only numbers the causes that another column names."""
    if len(status.keys) < 3 or "0" not in status.keys or not all(key.isdecimal() for key in status.keys):
        return False
    failed = ~status.among({"0"})
    pairs = np.unique(np.column_stack([status.codes, cause.codes])[failed], axis=0)
    named = {cause.keys[code] for code in pairs[:, 1]}
    return len(pairs) == len(status.keys) - 1 and not any(not key or words.may_mean_survival(key) for key in named)


def _survivor_codes(name: str, column: Labels, censored: set[str] | None) -> set[str]:
    keys, flagged = set(column.keys), roles.key(name) in roles.CENSOR_FLAGS
    boolean = keys <= TRUE | FALSE and (keys != {"f"} or roles.key(name) not in ("status", "state", "f_or_s"))
    worded = words.CENSORED | set(filter(words.means_survival, keys))
    if censored is not None and (censored & keys or (boolean and censored <= TRUE | FALSE) or censored == {"f"}):
        if not boolean:  # naming one word as censored does not turn 0 or No into failures
            two_sided = keys & (TRUE | words.FAILED) and not flagged and not words.has_code(censored)
            return censored | worded | ({"0", "false", "no"} if two_sided else set())
        return next((truth for truth in (TRUE, FALSE) if censored <= truth), censored)
    either = f"give the value that means censored, {give(censored=1)} or {give(censored=0)}"
    if boolean and (flagged or (censored is None and keys == {"f"})):
        raise DataError(
            f"column {name!r} does not say whether {column.labels[0]} means failed or censored, and packages differ: "
            f"{either}"
        )
    if (
        not boolean
        and censored is None
        and keys <= words.STATUS
        and ((flagged and keys & {"0", "1"}) or keys & {"n", "y", "t"})
    ):
        raise DataError(f"column {name!r} mixes codes: name all the censored values with {flag('censored')}")
    return FALSE if boolean else worded | {"0", "false", "no", "c", "r"}


def _refuse_strangers(
    table: Table, name: str, column: Labels, strangers: set[str], survivors: set[str], has_cause: bool
) -> None:
    row = column.among(strangers).argmax()
    failing = [label for label in column.labels if label.casefold() not in survivors]
    lasting = [label for label in column.labels if label.casefold() in survivors]
    odd = [label for label in failing if label.casefold() in strangers]
    odd.sort(key=lambda label: not words.suits_a_survivor(label.casefold()))
    ways, doubtful = [], odd[:12] if len(failing) > 1 else []
    if len(column.labels) == 2 or has_cause:
        ways += [f"{give(censored=lasting)} if the other values are failures"] * bool(lasting)
        ways += [f"{give(censored=[*lasting, label])} if {label!r} means censored" for label in doubtful]
        ways += [f"{give(censored=failing[:1] if failing[:1] != odd[:1] else failing[1:])}"] * (
            not lasting and len(odd) == 1 < len(failing)
        )
    else:
        ways += [f"{give(cause=name)} if {listed(failing)} are causes"]
        ways += [f"{give(censored=[*lasting, *odd])} if {listed(odd)} means censored"] * (len(odd) < len(failing))
    table.refuse(
        np.arange(len(column.codes)) == row,
        f"{column.labels[column.codes[row]][:60]!r} in column {name!r} is not a known status, such as 1 or Failed and "
        f"0 or Suspended. Correct it, or give {'; or '.join(ways)}",
    )
