"""Sort a report's warnings. Those that may change a finding go at the top, and the rest are in a collapsed section."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_OF_A_FIGURE = re.compile(r"[\w-]+ interval for (.*?): (.*)", re.DOTALL)
_GRAVE = re.compile(r"cannot be trusted|NaN|impossible")
_MINOR = re.compile(r"replicates|draws were left out|^at (tau|odds) = |has no p-value|^the test of ")
_MOST_NAMED = 6


class Notes(NamedTuple):
    cautions: list[str]  # for the top of the page
    doubted: set[str]  # the figures whose limits are not to be relied on
    minor: list[str]


def sorted_notes(messages: Iterable[str]) -> Notes:
    """Each warning goes at the top unless it is known to be minor. One that applies to many figures is given once."""
    cautions: dict[str, str] = {}
    doubted: set[str] = set()
    minor: list[str] = []
    shared: dict[str, dict[str, str]] = {}  # for each kind of problem, its wording by figure
    for message in dict.fromkeys(messages):
        about = _OF_A_FIGURE.fullmatch(message)
        if about:
            figure, problem = about.groups()
            kind = re.sub(r"^[\d,]+", "", problem)  # without its leading count of replicates
            shared.setdefault(kind, {})[figure] = problem
            if _GRAVE.search(problem):
                doubted.add(figure)
        elif _MINOR.search(message) and "cannot be trusted" not in message:
            minor.append(_sentence(message))
        else:  # a plot repeats a warning about a covariate at each of its values
            cautions.setdefault(re.sub(r"= [-+.e\d]+", "", message), _sentence(message))
    for problems in shared.values():
        worst = max(problems.values(), key=_leading_count)
        start = "up to " if len(set(problems.values())) > 1 else ""
        named = list(problems)[:_MOST_NAMED]
        if len(problems) > _MOST_NAMED:
            named.append("and others")
        minor.append(f"{_sentence(start + worst)} This concerns: {'; '.join(named)}.")
    return Notes(list(cautions.values()), doubted, minor)


def _leading_count(problem: str) -> int:
    count = re.match(r"\d+", problem.replace(",", ""))
    return int(count[0]) if count else 0


def _sentence(message: str) -> str:
    """Add a full stop, and a capital unless the first word may be the name of a column or a parameter."""
    plain_start = re.match(r"(a|an|the|up|it|with|at|these|this|no|only|there) ", message)
    return (message[0].upper() + message[1:] if plain_start else message).rstrip(".") + "."
