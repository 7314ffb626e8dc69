"""Read the causes of failure, from one column of labels or from one true-or-false column for each."""

import difflib
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.core.model.specification import MAX_CAUSES
from jaxcr.io.advice import flag, give, listed
from jaxcr.io.columns import choices, words
from jaxcr.io.columns.cells import Labels, labels, text
from jaxcr.io.columns.statuses import Fates
from jaxcr.io.columns.words import FALSE, TRUE
from jaxcr.io.formats.table import Table

ONE_CAUSE = "failure"


class Events(NamedTuple):
    causes: tuple[str, ...]
    candidates: np.ndarray
    failed: np.ndarray | None  # None if no column says
    doubts: tuple[str, ...] = ()


def marks(value: object) -> set[str] | None:
    """The labels given to `censored=` or `unknown=`."""
    if value is None:
        return None
    return {text(each).casefold() for each in (value if isinstance(value, list | tuple | set) else [value])}


def unmatched(keyword: str, wanted: set[str] | None, columns: Sequence[Labels]) -> tuple[str, ...]:
    """A doubt for a value of `censored=` or `unknown=` that no cell has. The value 0 is exempt: it means "none"."""
    spellings = {key: label for column in columns for key, label in zip(column.keys, column.labels, strict=True)}
    missing = sorted((wanted or set()) - spellings.keys() - {"0", "false"})
    if not missing or (set(missing) <= TRUE | FALSE and any(set(each.keys) <= TRUE | FALSE for each in columns)):
        return ()
    near = [
        each for key in missing for each in difflib.get_close_matches(key, spellings.keys() - (wanted or set()), 1, 0.7)
    ]
    if not near and (keyword == "unknown" or spellings.keys() & (wanted or set())):
        return ()
    found = [spellings[key] for key in [*sorted(spellings.keys() & (wanted or set())), *near]]
    cure = f"give {give(**{keyword: found})} if that was meant" if near else "correct it, or leave it out"
    there = (
        f"the values are {listed(sorted(spellings.values()), 12)}"
        if spellings
        else "there is no status or cause column"
    )
    return (f"{keyword}={missing[0]!r} matches no cell; {there}: {cure}",)


def read_causes(
    table: Table, name: str, status: Fates | None, censored: set[str] | None, unknown: set[str] | None
) -> Events:
    column = labels(table.columns[name])
    keys, hidden = set(column.keys), words.UNKNOWN | (unknown or set())
    unsure: tuple[str, ...] = ()
    if censored and censored & keys:
        survivors = censored - hidden
        if "0" in keys - hidden and not words.has_code(censored):
            survivors, unsure = _with_zero(name, column, status, survivors)
    else:
        survivors = _survivor_labels(name, column, status, settled=censored is not None) - hidden
    if status is None and "" not in survivors | hidden:
        table.refuse(
            column.among({""}),
            "the cause is blank, which may mean censored or unknown. Write 0 for a censored unit and ? for an unknown "
            f"cause, add a status column, or give {give(censored=['', *_labels_of(column, survivors)])} or "
            f"{give(unknown='')}",
        )
    failed = ~column.among(survivors)
    if status is not None:
        clash = status.failed & ~failed & ~column.among({""})
        if clash.any():
            code = column.labels[column.codes[clash.argmax()]]
            cure = f"Correct one, or give {give(unknown=code)} if that means an unknown cause"
            table.refuse(clash, f"the status says failed but the cause says censored. {cure}")
        failed = status.failed
    causes, members = _candidate_sets(table, name, column, survivors | hidden | {""})
    doubts = _survivors_as_causes(name, column, failed, survivors, hidden, status is not None, censored)
    return Events(causes, members[column.codes], failed, unsure + doubts + _declared_blanks(table, name, failed))


def _declared_blanks(table: Table, name: str, failed: np.ndarray) -> tuple[str, ...]:
    """A doubt for failures in a declared category such as "NA", which may be a cause of its own."""
    return tuple(
        f"the category {level!r} in column {name!r} was taken as an unknown cause: rename it if it is a cause, or "
        "write ? to confirm"
        for level in table.orders.get(name, ())
        if level and not text(level) and any(cell == level for cell in table.columns[name][failed] if type(cell) is str)
    )


def _with_zero(
    name: str, column: Labels, status: Fates | None, survivors: set[str]
) -> tuple[set[str], tuple[str, ...]]:
    """Add code 0 to the labels that the user gave as censored, unless the causes may be numbered from 0."""
    if status is not None:
        return survivors | ({"0"} - _on_failures(column, status.failed)), ()
    if not any(key.isdecimal() for key in set(column.keys) - {"0"}):
        return survivors | {"0"}, ()
    named = [label for label in column.labels if label.casefold() in survivors]
    return survivors, (
        f"0 in column {name!r} was taken as a cause. If it means censored too, give {give(censored=[*named, '0'])}; "
        f"or give {give(censored=[*named, 'false'])} to confirm",
    )


def marks_survivors(column: Labels, censored: set[str] | None) -> np.ndarray:
    plain = words.PLAINLY_CENSORED | {"0"} | set(filter(words.means_survival, column.keys))
    return column.among(censored or plain)


def _labels_of(column: Labels, keys: set[str]) -> list[str]:
    return [label for label in column.labels if label and label.casefold() in keys]


def _candidate_sets(table: Table, name: str, column: Labels, open_keys: set[str]) -> tuple[tuple[str, ...], np.ndarray]:
    """The causes, and which of them each label allows. `open_keys` are the labels that allow any."""
    sets = [
        [] if key in open_keys else [text(each) for each in label.split("|")]
        for key, label in zip(column.keys, column.labels, strict=True)
    ]
    spellings = {label.casefold(): label for each in sorted(sets, key=len, reverse=True) for label in each}
    wrong = spellings.keys() & {"", "?", *(open_keys & {"0"})}
    if wrong:
        table.refuse(
            np.array([bool(wrong & set(each)) for each in sets])[column.codes],
            "a set such as a|b must name only causes, with no blank, ? or code for censoring",
        )
    if len(spellings) > MAX_CAUSES:
        raise DataError(
            f"column {name!r} has {len(spellings):,} different causes, and the limit is {MAX_CAUSES}: pool the rare "
            f"ones, or choose another column with {flag('cause')}"
        )
    causes = sorted(spellings.values(), key=natural_order) or [ONE_CAUSE]
    members = [[not each or cause.casefold() in map(str.casefold, each) for cause in causes] for each in sets]
    return tuple(causes), np.array(members)


def _on_failures(column: Labels, failed: np.ndarray) -> set[str]:
    """The labels, and the parts of sets, that some failure has."""
    keys = {column.keys[code] for code in np.unique(column.codes[failed])}
    return keys | {part.strip() for key in keys for part in key.split("|")}


def _survivor_labels(name: str, column: Labels, status: Fates | None, settled: bool) -> set[str]:
    """The labels that mean censored. S, C and Right may be causes: modes A, B, S, or bearings Left and Right."""
    keys, survivors = set(column.keys), words.CENSORED | {"0", "false"}
    if status is not None:
        on_failures = _on_failures(column, status.failed)
        worded = set(filter(words.suits_a_survivor, keys - on_failures))
        return (survivors | worded | {"none", "c"} - _letters(keys, "c")) - (on_failures & {"s", "c", "right"})
    doubtful = (_letters(keys - {"f"}, "s") | ({"right"} if keys & words.LEFT else set()) | {"none"}) & keys
    doubtful |= ({"c"} - _letters(keys - {"f"}, "c")) & keys
    if keys & (survivors - doubtful):
        return survivors - doubtful
    worded = set(filter(words.means_survival, keys))
    if worded:
        return worded if not settled else set()
    if doubtful and not settled:
        label = column.labels[column.keys.index(min(doubtful))]
        raise DataError(
            f"{label!r} in column {name!r} may be a cause or may mean censored: give {give(censored=label)} if it "
            f"means censored, or {give(censored=0)} if it is a cause"
        )
    return survivors - doubtful


def _survivors_as_causes(
    name: str,
    column: Labels,
    failed: np.ndarray,
    survivors: set[str],
    hidden: set[str],
    has_status: bool,
    censored: set[str] | None,
) -> tuple[str, ...]:
    """Doubts about labels that were taken as causes."""
    causes, lasting = set(column.keys) - survivors - hidden - {""}, _labels_of(column, survivors)
    if has_status:
        seen = _on_failures(column, failed)
        odd = {key for key in causes if not {part.strip() for part in key.split("|")} & seen}
        if set(column.keys) & (survivors | {""}):  # survivors already have a mark, so a number must be a cause
            odd = {key for key in odd if not key.isdecimal()}
        why = "as the eventual cause of censored units, but no failure has it"
    else:
        # "No relapse" is suspect if nothing else marks survivors. Beside such a mark, "No output" is an ordinary cause.
        suspect = words.suits_a_survivor if failed.all() else words.may_mean_survival
        odd, why = set(filter(suspect, causes)), "as a cause"
    if censored is not None:  # the user has answered, so doubt only an unmistakable word that was overlooked
        odd = odd & words.PLAINLY_CENSORED
    if not odd:
        return ()
    names = _labels_of(column, odd)
    return (
        f"{listed(names)} in column {name!r} was taken {why}. If it means censored, give "
        f"{give(censored=[*lasting, *names])}; or give {give(censored=lasting or 0)} to confirm",
    )


def _letters(keys: set[str], letter: str) -> set[str]:
    """The letter, if it is one of several labels that are single letters."""
    return {letter} if any(len(each) == 1 and each.isalpha() and each != letter for each in keys) else set()


def natural_order(label: str) -> list[tuple[int, int, str]]:
    return [(0, int(part), "") if part.isdecimal() else (1, 0, part) for part in re.findall(r"\d{1,18}|\D+", label)]


def read_candidates(table: Table, names: Sequence[str], status: Fates | None) -> Events:
    """One true-or-false column for each cause."""
    if not 0 < len(names) <= MAX_CAUSES or len(set(names)) < len(names):
        raise DataError(f"candidates must name 1 to {MAX_CAUSES} different columns")
    columns = [labels(table.columns[name]) for name in names]
    for name, column in zip(names, columns, strict=True):
        allowed = TRUE | FALSE | ({""} if status is not None else set())
        table.refuse(~column.among(allowed), f"column {name!r} must be true or false, as a candidate")
    members = np.stack([column.among(TRUE) for column in columns], axis=1)
    some = members.sum(axis=1) > 0
    if status is not None:
        table.refuse(status.failed & ~some, "a failure has no candidate; mark them all if it is unknown")
    return Events(tuple(names), members | ~some[:, None], some if status is None else status.failed)


def likely_candidates(table: Table, names: Sequence[str], status: Fates | None) -> list[str]:
    """True-or-false columns that mark some cause for each failure, and none or all for each survivor."""
    columns = {name: labels(table.columns[name]) for name in names if len(set(map(str, table.columns[name][:50]))) < 8}
    columns = {name: column for name, column in columns.items() if set(column.keys) <= TRUE | FALSE}
    if len(columns) < 2:
        return []
    marked = np.sum([column.among(TRUE) for column in columns.values()], axis=0)
    if status is not None and not np.all(np.where(status.failed, marked > 0, marked % len(columns) == 0)):
        return []
    if status is None or any(set(column.keys) <= {"0", "1"} for column in columns.values()):
        problem = f"columns {listed(list(columns))} may mark candidate causes or may be covariates"
        as_causes = f"{give(candidates=list(columns))} if they are causes"
        if status is not None:
            raise DataError(f"{problem}: give {as_causes}, or {give(candidates=False)} if not")
        statuses = choices.offer(table, choices.fates(table, names) or [("status", name) for name in columns])
        raise DataError(
            f"{problem}. If one column says which units failed, give {statuses}. Otherwise give {as_causes}, or "
            f"{give(status=False, candidates=False)} if every unit failed"
        )
    return list(columns)
