"""Sort the warnings of a report: those that change a finding are shown, and the rest are folded away."""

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
    """A warning may change every finding, unless it is known not to. One that many figures share is given once."""
    cautions, doubted, minor = dict[str, str](), set[str](), list[str]()
    shared: dict[str, dict[str, str]] = {}
    for message in dict.fromkeys(messages):
        about = _OF_A_FIGURE.fullmatch(message)
        if about:
            figure, problem = about.groups()
            shared.setdefault(re.sub(r"^[\d,]+", "", problem), {})[figure] = problem
            doubted |= {figure} if _GRAVE.search(problem) else set()
        elif _MINOR.search(message) and "cannot be trusted" not in message:
            minor.append(_sentence(message))
        else:  # a plot repeats a warning about a covariate at each of its values
            cautions.setdefault(re.sub(r"= [-+.e\d]+", "", message), _sentence(message))
    for problems in shared.values():
        worst = max(problems.values(), key=_leading_count)
        start = "up to " * (len(set(problems.values())) > 1)
        named = [*list(problems)[:_MOST_NAMED], *["and others"] * (len(problems) > _MOST_NAMED)]
        minor.append(f"{_sentence(start + worst)} This concerns: {'; '.join(named)}.")
    return Notes(list(cautions.values()), doubted, minor)


def _leading_count(problem: str) -> int:
    count = re.match(r"\d+", problem.replace(",", ""))
    return int(count[0]) if count else 0


def _sentence(message: str) -> str:
    """With a capital, unless it may start with the name of a column or a parameter."""
    plain_start = re.match(r"(a|an|the|up|it|with|at|these|this|no|only|there) ", message)
    return (message[0].upper() + message[1:] if plain_start else message).rstrip(".") + "."
