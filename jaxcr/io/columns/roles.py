"""Find each role's column, from the keywords given, or from a usual name with values that fit it."""

import difflib
import re
from collections.abc import Mapping

from jaxcr.core.errors import DataError
from jaxcr.io.advice import flag, listed
from jaxcr.io.columns.contents import Contents, contents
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

# Weaker signs, in a name's `plain` words. They rank and doubt columns that have no usual name.
STATUS_HINT = re.compile(
    r"stat(us)?\b|cens|cnsr|event|fail|dead|death|died|outcome|cause|mode\b|reason|alive|surviv"
    r"|\bvital\b|churn|broke|^left$"
)
COVARIATE_HINT = re.compile(
    r"[xz]\d*|sex|gender|(is )?(fe)?male|tr(ea)?t(ment|ed)?|rx|arm|group|grp|drug|dose|placebo|control|smok\w+|stage"
    r"|grade|race|site|cent(er|re)|batch|lot|type|design|material|supplier|vendor|coat\w+|stress|load|temp\w*|volt\w*"
)
ID_HINT = re.compile(
    r"((unit|patient|subject|pat|item|case|rand|p|usubj|subj) ?)?id|serial( (no|number))?|subject|patient"
)
_MEASUREMENT_HINT = re.compile(r"weight|wt|height|bmi|size|score|pressure|s?bp|chol\w*|income|year|id|no|serial")
_TIME_HINT = re.compile(
    r"time|durat|surviv|surv$|follow|fol$|life|elapsed|tenure"
    r"|\b(fu|os|pfs|dfs|rfs|ttf|tte|los|t\d?|t?stop|exit|ageexit)\b"
    r"|\b(hours?|hrs|cycles|days?|weeks?|months?|years|mileage|odometer)\b"
)


def plain(name: str) -> str:
    """A name as lower-case words: "LastInspected_h" is "last inspected h"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def suggests_time(said: str) -> bool:
    return bool(_TIME_HINT.search(said))


def suggests_covariate(said: str) -> bool:
    return any(COVARIATE_HINT.fullmatch(word) or _MEASUREMENT_HINT.fullmatch(word) for word in said.split())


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


def find_column(table: Table, name: object, role: str) -> str:
    wanted = tidy(name)
    matches = [each for each in table.columns if each.casefold() == wanted.casefold()]
    if wanted not in matches and len(matches) != 1:
        near = difflib.get_close_matches(wanted, table.columns, 3)
        names = listed(list(dict.fromkeys([*near, *table.columns])), 30)
        raise DataError(f"there is no column {wanted!r} for {flag(role)}: the columns are {names}")
    return wanted if wanted in matches else matches[0]


def candidates_for(table: Table, given: Mapping[str, object], taken: set[str]) -> dict[str, list[str]]:
    """For each role, the columns that could play it. A role given as False gets none."""
    chosen = {role: find_column(table, name, role) for role, name in given.items() if name not in (None, False)}
    if len(set(chosen.values())) < len(chosen):
        raise DataError(f"one column cannot have two roles: {chosen}")
    free = [name for name in table.columns if name not in {*taken, *chosen.values()}]
    found = {role: [chosen[role]] if role in chosen else [] for role in _NAMES}
    for role in (role for role in _NAMES if given.get(role) is None):
        named = [name for name in free if key(name) in _NAMES[role]]
        found[role] = [name for name in named if not _rules_out(contents(table, name), role, name)]
    if given.get("time") is None:
        found["time"] = _likeliest_times(found, free)
    return found


def _rules_out(held: Contents, role: str, name: str) -> bool:
    """Whether a column's values show that its name means something else. A few bad cells are just errors."""
    if role in ("status", "cause"):
        return held.is_measured and len(held.labels) > 4
    if held.is_prose:
        return True
    if role == "count":
        unlike = held.kind == "words" or held.is_measured or (held.is_flag and key(name) in ("n", "number"))
        return bool(_MEASURED.search(name)) or (unlike and key(name) in POSSIBLE_COUNTS)
    return role in ("time", "time_upper") and held.is_flag and key(name) != "time"


def _likeliest_times(found: Mapping[str, list[str]], free: list[str]) -> list[str]:
    names = found["time"]
    if not names and found["time_upper"]:  # windows around one inspection, at time 1, open at 0 or 1
        names = [name for name in free if key(name) in _SURE_TIMES]
    if any(key(name) == "time" for name in names):
        names = [name for name in names if key(name) in _SURE_TIMES]
    ages = [name for name in names if key(name) == "age"]
    return (
        [name for name in names if name not in ages]
        or [name for name in free if key(name) == "aval"]
        or ages
        or [name for name in free if key(name) == "end" and found["entry"]]
    )
