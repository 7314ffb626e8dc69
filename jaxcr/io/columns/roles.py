"""Decide which column plays which part, from the keywords given and from the usual names."""

import re
from collections.abc import Mapping

from jaxcr.core.errors import DataError
from jaxcr.io.advice import flag, give, listed
from jaxcr.io.formats.layout import Recognise
from jaxcr.io.formats.table import Table, tidy


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SURE_TIMES = _words(
    "time t times hours hour hrs cycles lifetime life ttf duration failure_time time_to_failure survival_time "
    "event_time futime lower time_lower lower_bound left stop stop_time end_time exit exit_time state_end_time"
)
# Beside a column named just "time", these are covariates.
POSSIBLE_TIMES = _words("days weeks months years minutes seconds miles km kilometers kilometres distance age")
STARTS = _words("start start_time")
CENSOR_FLAGS = _words("censored c cens censor censoring is_censored suspended right_censored cnsr")
POSSIBLE_COUNTS = _words("n number freq frequency")
_LAST_RESORTS = _words("end aval")  # Minitab's and CDISC's times, which elsewhere may be anything
_NAMES = {
    "time": _SURE_TIMES | POSSIBLE_TIMES,
    "time_upper": _words("time_upper upper upper_bound upper_time right"),
    "entry": _words("entry entry_time entry_age truncation left_truncation") | STARTS,
    "cause": _words("cause mode failure_mode failure_cause cause_of_failure cause_of_death failure_type event_type"),
    "status": _words("status event delta state failed failure fail died dead death observed indicator f_or_s")
    | CENSOR_FLAGS,
    "count": _words("count counts qty quantity n freq frequency number number_in_state num_units"),
    "removed": _words("removed removals withdrawn"),
}
# A count has no unit of measurement: "Frequency (Hz)" is a covariate.
_MEASURED = re.compile(r"[(\[]\s*([kmg]?hz|rpm|cpm|bpm|k?g|mg|m?l|k?n|mm|%|per .*|.*/.*)\s*[)\]]", re.IGNORECASE)
_KNOWN = _LAST_RESORTS.union(*_NAMES.values())


def key(name: str) -> str:
    """A header without its case, its punctuation or a unit in brackets: "Time (h)" is "time"."""
    bare = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]{3})", "_", re.sub(r"\s*[(\[][^)\]]*[)\]]\s*$", "", tidy(name)))
    for spelling in (re.sub(r"\s*[(\[].*", "", tidy(name)), bare):
        word = re.sub(r"[\s_.\-]+", "_", spelling.casefold().removeprefix("# ")).strip("_")
        word = re.sub(r"^time_(in_)?(h|hrs?|hours|days|s|min|cycles|months|years)$", "time", word)
        if word in _KNOWN:
            break
    return word


def recogniser(given: Mapping[str, object]) -> Recognise:
    named = {tidy(name).casefold() for name in given.values() if isinstance(name, str)}
    return lambda cell: len(cell) < 200 and (key(cell) in _KNOWN or tidy(cell).casefold() in named)


def _listing(table: Table) -> str:
    return listed(list(table.columns), 30)


def find_column(table: Table, name: object, role: str) -> str:
    wanted = tidy(name)
    matches = [each for each in table.columns if each.casefold() == wanted.casefold()]
    if wanted not in matches and len(matches) != 1:
        raise DataError(f"there is no column {wanted!r} for {flag(role)}: the columns are {_listing(table)}")
    return wanted if wanted in matches else matches[0]


def candidates_for(table: Table, given: Mapping[str, object], taken: set[str]) -> dict[str, list[str]]:
    """For each role, the columns that could play it. A role given as False gets none."""
    chosen = {role: find_column(table, name, role) for role, name in given.items() if name not in (None, False)}
    if len(set(chosen.values())) < len(chosen):
        raise DataError(f"one column cannot play two parts: {chosen}")
    free = [name for name in table.columns if name not in {*taken, *chosen.values()}]
    found = {
        role: [chosen[role]] if role in chosen else [name for name in free if key(name) in names]
        for role, names in _NAMES.items()
    }
    found |= {role: [] for role, name in given.items() if name is False}
    if any(key(name) == "time" for name in found["time"]):
        found["time"] = [name for name in found["time"] if key(name) in _SURE_TIMES]
    if len(found["time"]) > 1:
        found["time"] = [name for name in found["time"] if key(name) != "age"]
    if not found["time"] and given.get("time") is None:
        found["time"] = [name for name in free if key(name) == "aval" or (key(name) == "end" and found["entry"])]
    if given.get("count") is None:
        found["count"] = [name for name in found["count"] if not _MEASURED.search(name)]
    return found


def no_time(table: Table) -> DataError:
    return DataError(
        f"no column is named like a time: the columns are {_listing(table)}. Name it with {flag('time')}, or "
        "add a header line such as time,cause."
    )


def only_one(role: str, names: list[str]) -> str | None:
    if len(names) > 1:
        choices = " or ".join(give(**{role: name}) for name in names[:4])
        raise DataError(f"columns {' and '.join(map(repr, names))} could each be the {role}: give {choices}")
    return names[0] if names else None
