"""When the reader must ask, it offers every column whose values could fill the role, the likeliest first."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.io.advice import flag, give, listed
from jaxcr.io.columns import roles, words
from jaxcr.io.columns.contents import Contents, contents, is_serial
from jaxcr.io.formats.table import Table, is_headless

Choice = tuple[str, str]  # a role, and the column that could fill it

_WITH_FLAGS, _MOST = 3, 60  # choices that are spelt out for the command line too, and choices in all


def offer(table: Table, choices: Sequence[Choice]) -> str:
    """List choices for a message: "time='fu' (--time fu) [3 to 410] or time='los' (--time los) [1 to 14]"."""
    shown = [
        f"{give(**{role: name}) if place < _WITH_FLAGS else f'{role}={name!r}'} [{contents(table, name)}]"
        for place, (role, name) in enumerate(choices[:_MOST])
    ]
    likely, others = " or ".join(shown[:_WITH_FLAGS]), ", ".join(shown[_WITH_FLAGS:])
    more = f" and {len(choices) - _MOST} more" * (len(choices) > _MOST)
    return likely + f"; or, less likely, {others}{more}" * bool(others)


def times(table: Table, names: Iterable[str], first: Sequence[str] = ()) -> list[Choice]:
    """The columns that could be the time, likeliest first, after any that must come `first`."""
    found = {name: contents(table, name) for name in names if name not in first and not _is_id(name)}
    ranks = {name: _rank_as_time(name, held) for name, held in found.items() if held.could_be_time}
    possible = [name for name, rank in ranks.items() if rank[0] or not is_serial(found[name].numbers)]
    return [("time", name) for name in (*first, *sorted(possible, key=ranks.__getitem__, reverse=True))]


def _is_id(name: str) -> bool:
    return bool(roles.ID_HINT.fullmatch(roles.plain(name)))


def _rank_as_time(name: str, held: Contents) -> tuple[bool, bool, bool, float]:
    """Rank a column as the time. Lifetimes are seldom missing, take many values, and vary widely for their size."""
    if held.kind == "durations":
        return True, True, True, np.inf
    said, values = roles.plain(name), held.numbers[np.isfinite(held.numbers)]
    quartiles = np.quantile(values, [0.25, 0.75]) if len(values) else np.zeros(2)
    spread = np.ptp(quartiles) / (quartiles.sum() or 1) * np.log(len(np.unique(values)) or 1)
    varied = len(held.labels) > 4 and values.max(initial=0) > 1 and held.blanks < 0.1
    return roles.suggests_time(said), varied, not roles.suggests_covariate(said), float(spread)


def sole_time(table: Table, names: Iterable[str]) -> list[str]:
    """The one column that could be the time, if there is no other and its name agrees."""
    found = [name for _, name in times(table, names)]
    return found if len(found) == 1 and roles.suggests_time(roles.plain(found[0])) else []


def fates(table: Table, names: Iterable[str]) -> list[Choice]:
    """The columns that could tell failures from survivors, each offered as a status or as the causes."""
    found = {name: held for name in names if (held := contents(table, name)).could_be_fate}
    ranked = sorted(found, key=lambda name: _rank_as_fate(name, found[name]), reverse=True)
    return [(_role_of_fate(found[name]), name) for name in ranked]


def _rank_as_fate(name: str, held: Contents) -> tuple[int, bool, bool, bool, int]:
    said = roles.plain(name)
    signs = [bool(roles.STATUS_HINT.search(said)), any(map(words.means_survival, held.keys)), held.is_flag]
    return sum(signs), held.blanks == 0, not roles.suggests_covariate(said), "0" in held.keys, -len(held.labels)


def _role_of_fate(held: Contents) -> str:
    in_words = held.kind == "words" and held.keys <= words.STATUS
    return "status" if len(held.labels) <= 2 or in_words else "cause"


def only_one(table: Table, role: str, names: list[str], others: Iterable[str] = ()) -> str | None:
    """The one column among `names`, or None. If there are several, raise an error that also offers `others`."""
    if len(names) < 2:
        return names[0] if names else None
    choices = [(role, name) for name in names]
    if role == "time":
        choices = times(table, others, first=names)
    elif role == "status":
        choices += fates(table, others)
    raise DataError(f"columns {' and '.join(map(repr, names))} could each be the {role}: give {offer(table, choices)}")


def no_time(table: Table, names: Iterable[str]) -> DataError:
    problem = f"no column is named like a time and holds times: the columns are {listed(list(table.columns), 12)}"
    choices = times(table, names)
    if choices and not is_headless(list(table.columns)):
        return DataError(f"{problem}. Give {offer(table, choices)}")
    return DataError(f"{problem}. Name it with {flag('time')}, or add a header line such as time,cause")


def too_many_dates(table: Table, dated: Sequence[str], origin: str, time: str) -> DataError:
    """The error for more than two date columns. `origin` and `time` are the likeliest pair."""
    described = ", ".join(f"{name!r} [{contents(table, name)}]" for name in dated[:_MOST])
    ages = times(table, table.columns)
    return DataError(
        f"columns {described} hold dates: name the one from which ages count and that of the failure, as in "
        f"{give(origin=origin, time=time)}" + f". If a column holds the ages, give {offer(table, ages)}" * bool(ages)
    )
