"""The words with which files say what happened to a unit. All are in lower case."""

import re

TRUE, FALSE = {"1", "true", "t", "yes", "y"}, {"0", "false", "f", "no", "n"}
CENSORED = {"censored", "cens", "suspended", "suspension", "susp", "survived", "survivor", "alive", "running", "s"}
CENSORED |= {"right", "right censored", "right-censored", "rightcensored"}
PLAINLY_CENSORED = CENSORED - {"s", "right"}  # those two may also name a cause
FAILED = {"failed", "failure", "fail", "exact", "event", "dead", "died", "death", "uncensored", "not censored"}
LEFT = {"left", "left censored", "left-censored", "leftcensored"}
INTERVAL = {"interval", "interval censored", "interval-censored", "intervalcensored"}
UNKNOWN = {"?", "unknown", "masked", "unk"}
STATUS = TRUE | FALSE | CENSORED | FAILED | LEFT | INTERVAL | {"c", "r", "l", "i", ""}

_SURVIVAL = re.compile(
    r"censor(ed|ing)?|(no|not|non|un|without|did not) ?(fail(ed|ures?)?|events?|faults?)|(event|failure) ?free"
    r"|run ?outs?|(still )?(in ?service|in use|on test|running|working|operating|operational|alive|living)"
    r"|surviv(ing|es|al)|(end of|administrative(ly)?) (study|test|follow ?up|censor\w*)|(study|test) end(ed)?"
)
_PERHAPS_SURVIVAL = re.compile(
    r"censor|\bsurviv|\balive\b|\bstill\b|\blost\b|follow ?up|withdr[ae]w|drop ?out|ongoing|\bno (fault|fail|event)"
    r"|\bsuspended\b|^not yet\b|^((in|complete) )*remission$"
    r"|^(ok|okay|good|pass(ed)?|intact|active|removed|retired|healthy|functioning|functional|nff|ltfu|nil|never)$"
    r"|^(disease|relapse|progression|recurrence) ?free$|^(test )?(stopped|terminated|completed|discontinued)$"
)
_FAILURE = re.compile(r"\b(dead|death|died|deceased|killed|fail\w*|broken?)\b")
_NEGATION = re.compile(
    r"^(no|not|non|none|nothing|neither|without)\b|\b(free|ok|fine|well|normal|suspen\w+|running|service)\b"
)


def _plain(label: str) -> str:
    """A label's words alone, without a code such as that of "0:LIVING"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"^\d ?[:=]", "", label)))


def means_survival(label: str) -> bool:
    """Whether a label says in so many words that the unit had not failed."""
    return bool(_SURVIVAL.fullmatch(_plain(label)))


def means_failure(label: str) -> bool:
    """Whether a label speaks of a death or a failure, and does not deny it."""
    return bool(_FAILURE.search(_plain(label))) and not suits_a_survivor(label)


def may_mean_survival(label: str) -> bool:
    """Like `means_survival`, but also true of words such as "withdrawn", which could be the name of a cause."""
    return means_survival(label) or (label not in FAILED and bool(_PERHAPS_SURVIVAL.search(_plain(label))))


def suits_a_survivor(label: str) -> bool:
    """A looser test than `may_mean_survival`, for a label that only survivors have."""
    return may_mean_survival(label) or (label not in FAILED and bool(_NEGATION.search(_plain(label))))


def has_code(marks: set[str]) -> bool:
    """Whether `censored=` gave a number or a truth value, and so replaces the usual 0 instead of adding to it."""
    return any(mark in TRUE | FALSE or mark.lstrip("-").isdecimal() for mark in marks)
