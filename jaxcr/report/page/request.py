"""The options of a report, its subject, and the wording that suits that subject."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxcr.checks.stress import Levels, is_energy, stress_levels
from jaxcr.core.data.histories import Course
from jaxcr.core.data.record import Data, Setting
from jaxcr.core.errors import DataError
from jaxcr.fitting.estimands import Targets
from jaxcr.fitting.result import Fit

FLEET, ACCELERATED, CLINICAL = SUBJECTS = ("fleet", "accelerated", "clinical")

# Words in the name of a cause or a column that suggest patients or animals, not equipment.
_CLINICAL_WORDS = re.compile(
    r"death|died|mortal|relaps|recurr|progression|remission|metasta|cancer|tumou?r|lymphoma|sarcoma|carcinoma|leuk|"
    r"melanoma|cardi(o|ac)|vascular|disease|infect|transplant|gvhd|hospital|patient|placebo|therapy|diagnos[ie]d|"
    r"\b(dead|pcm|trm|nrm|cvd|trt|rx|sex|gender|bmi|usubjid|subject|futime|aval|mouse|mice)\b"
)
_UNITS = r"seconds|minutes|hours|days|weeks|months|quarters|years|cycles|kilocycles|miles|kilomet(?:er|re)s|km"
_SHORT_UNITS = {"h": "hours", "hr": "hours", "hrs": "hours", "hour": "hours", "s": "seconds", "min": "minutes"}


class Request(NamedTuple):
    """The keywords of `write_report`."""

    targets: Targets = None
    level: float = 0.95
    at: Mapping[str, Setting] | None = None
    seed: int = 0
    subject: str | None = None
    unit: str | None = None
    horizon: float | Sequence[float] | None = None
    warranty: float | None = None
    cost: Any = None

    def checked(self) -> "Request":
        if self.subject not in (None, *SUBJECTS):
            raise DataError(f"subject must be one of {', '.join(SUBJECTS)}, not {self.subject!r}")
        if self.horizon is None and (self.warranty is not None or self.cost is not None):
            raise DataError("warranty and cost apply to a forecast: give its horizon too (--horizon)")
        return self


class Wording(NamedTuple):
    title: str
    units: str
    failure: str
    failed: str
    cause: str  # before a cause's name


WORDINGS = {
    FLEET: Wording("Life analysis", "units", "failure", "failed", "cause "),
    ACCELERATED: Wording("Accelerated life test", "units", "failure", "failed", "cause "),
    CLINICAL: Wording("Time-to-event analysis", "subjects", "event", "had an event", ""),
}


def subject_of(fit: Fit, request: Request) -> tuple[str, Levels | None]:
    """The report's subject, as given or else guessed from the data; and the stress levels, if it is accelerated."""
    changing = any(isinstance(value, Course) for value in (request.at or {}).values())
    levels = None if changing else stress_levels(fit)
    subject = request.subject
    if subject == ACCELERATED and levels is None:
        raise DataError(
            "the report of an accelerated test needs a formula with a numeric covariate that was held at a few "
            "levels, such as formula='arrhenius(celsius)'"
        )
    if subject is None:
        has_arrhenius_term = any(is_energy(fit, column) for column in fit.model.covariates)
        if _looks_clinical(fit.data) and not has_arrhenius_term:
            subject = CLINICAL
        elif levels:
            subject = ACCELERATED
        else:
            subject = FLEET
    return subject, levels if subject == ACCELERATED else None


def _looks_clinical(data: Data) -> bool:
    names = [*data.causes, *data.covariates, *(name for name, _ in data.source.roles)]
    return _CLINICAL_WORDS.search(re.sub(r"[\W_]+", " ", " ".join(names).casefold())) is not None


def unit_of_time(data: Data) -> str:
    """The unit that `read` noted, or else the one in the time column's header. Empty if there is neither."""
    for note in data.source.notes:
        noted = re.search(rf"\b(?:ages|durations) are in (?:those )?(periods|{_UNITS})\b", note)
        if noted:
            return noted[1]
    header = next((name for name, role in data.source.roles if role == "time"), "").casefold()
    words = re.findall(r"[a-z]+", header)
    for word in reversed(words):
        if re.fullmatch(_UNITS, word):
            return word
    return _SHORT_UNITS.get(words[-1], "") if len(words) > 1 or header in ("hour", "hrs") else ""
