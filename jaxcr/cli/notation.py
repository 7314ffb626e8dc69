"""The short notations of the command line and of study files. They are parsed, never evaluated."""

import dataclasses
import inspect
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jaxcr import schemes
from jaxcr.core.data.histories import Course, history
from jaxcr.core.data.record import Setting
from jaxcr.core.errors import DataError
from jaxcr.core.families.generators import split_outside_brackets
from jaxcr.core.model.specification import Model
from jaxcr.core.quantities.catalogue import QUANTITIES
from jaxcr.core.quantities.expressions import Expression, Quantity
from jaxcr.core.quantities.target import OPERATORS

# Every public scheme goes by its class's name, unless it has a shorter one here.
_SHORT_NAMES = {"TypeI": "type1", "TypeII": "type2", "RandomCensoring": "random"}
_KINDS = {
    _SHORT_NAMES.get(name, name.lower()): kind
    for name, kind in schemes._KINDS.items()
    if name not in ("Masked", "ByGroup", "StepStress")
}
_LONGEST_TARGET = 800
_MASKING = {"masked": "count", "masked_share": "share", "reveal": "reveal", "resolved": "resolved"}


def number(text: Any, what: str) -> float:
    try:
        return float(text)
    except (TypeError, ValueError):
        raise DataError(f"{what} must be a number, not {text!r}") from None


def pairs(items: Iterable[str], flag: str) -> dict[str, str]:
    """NAME=VALUE, given once for each or joined by commas."""
    found = {}
    for item in (each for text in items for each in re.split(r",(?=[^,]*=)", text)):
        name, sign, value = item.rpartition("=")
        if not (sign and name.strip()):
            raise DataError(f"{flag} takes NAME=VALUE, not {item!r}")
        found[name.strip()] = value.strip()
    return found


def numbers(items: Iterable[str], flag: str) -> dict[str, float]:
    return {name: number(value, f"{flag} {name}") for name, value in pairs(items, flag).items()}


def names(items: Iterable[str] | None) -> list[str]:
    return [each.strip() for text in items or () for each in split_outside_brackets(text, ",") if each.strip()]


def values(items: Iterable[str], flag: str) -> list[float]:
    return [number(each, flag) for each in names(items)]


def costs(items: Sequence[str] | None) -> float | dict[str, float] | None:
    """One number for every cause, or CAUSE=NUMBER for each."""
    if not items:
        return None
    return number(items[0], "--cost") if len(items) == 1 and "=" not in items[0] else numbers(items, "--cost")


def setting(text: str, what: str, levels: Sequence[str] | None = None) -> Setting:
    """A covariate's value, or its history: "0:1.5/60:2" is 1.5 from the start and 2 from age 60."""
    if text in (levels or ()) or not re.fullmatch(r"0:[^/]+(/[^:/]+:[^/]+)*", text):
        return text if levels else number(text, what)
    starts, values = zip(*(step.split(":", 1) for step in text.split("/")), strict=True)
    return history([number(x, what) for x in starts], [x if levels else number(x, what) for x in values])


def scheme(spec: str | Mapping[str, Any]) -> schemes.Scheme:
    """From "hybrid:n=60,failures=50,limit=600", or from a table with a `kind`."""
    if isinstance(spec, str) and (stepped := re.fullmatch(r"(.+) with ([^=]+)=(0:.+)", spec)):
        return _step_stress(scheme(stepped[1]), stepped[2].strip(), stepped[3].strip())
    if isinstance(spec, str) and (groups := re.findall(r"\s*([^=:;]+)=([^=:;]+?)\s*->([^;]+)", spec)):
        return _by_group(groups)
    if isinstance(spec, Mapping):
        kind, options = str(spec.get("kind")), {name: value for name, value in spec.items() if name != "kind"}
    else:
        kind, _, rest = str(spec).partition(":")
        options = {name: _value(value) for name, value in pairs([rest] if rest else [], "a scheme").items()}
    known = {re.sub(r"[-_]", "", name): each for name, each in _KINDS.items()}
    known |= {each.__name__.lower(): each for each in _KINDS.values()}
    maker = known.get(re.sub(r"[-_ ]", "", kind.lower()))
    if maker is None:
        raise DataError(f"no scheme {kind!r}: choose from {', '.join(_KINDS)}, as in type2:n=30,failures=10")
    masking = {_MASKING[name]: options.pop(name) for name in list(options) if name in _MASKING}
    try:
        made = maker(**options)
        return schemes.Masked(made, **masking) if masking else made
    except TypeError:
        fields = ", ".join(field.name for field in dataclasses.fields(maker))
        raise DataError(f"scheme {kind} takes {fields}, but was given {options or 'nothing'}") from None
    except ValueError as error:
        raise DataError(f"scheme {kind}: {error}") from None


def _step_stress(inner: schemes.Scheme, name: str, steps: str) -> schemes.Scheme:
    """From "type1:n=30,limit=150 with volts=0:10/60:20"."""
    if isinstance(inner, schemes.Masked):
        return dataclasses.replace(inner, scheme=_step_stress(inner.scheme, name, steps))
    course = setting(steps, f"the steps of {name}")
    assert isinstance(course, Course)
    return schemes.StepStress(inner, name, course.starts, list(map(float, course.values)))


def _by_group(groups: list[tuple[str, str, str]]) -> schemes.Scheme:
    """From "volts=20 -> type1:n=30,limit=1000; volts=40 -> type2:n=10,failures=8"."""
    if len({name for name, _, _ in groups}) > 1:
        raise DataError("the groups of a scheme must all go by one column")
    values = [float(value) if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", value) else value for _, value, _ in groups]
    return schemes.ByGroup(
        groups[0][0], [((value,), scheme(spec.strip())) for value, (*_, spec) in zip(values, groups, strict=True)]
    )


def _value(text: str) -> str | bool | float | list[float]:
    """A word, a number, or a list such as "2,2,7" or "2x20 1x20", which is twenty 2s and twenty 1s."""
    if text.isalpha():
        return {"true": True, "false": False}.get(text.lower(), text)
    values = []
    for word in re.split(r"[\s,/]+", text.strip("[]() ")):
        value, _, repeats = word.partition("x")
        if repeats and not (repeats.isdecimal() and len(repeats) < 8):
            raise DataError(f"in {word!r}, the number of repeats must be a whole number below ten million")
        values += [number(value, "a scheme's value")] * int(repeats or 1)
    return values[0] if len(values) == 1 else values


def target(text: str, model: Model, at: Mapping[str, Setting] | None = None) -> str | Expression:
    """A parameter's name, a quantity such as "incidence(seal, 3000)", or arithmetic on quantities and numbers."""
    if text in model.links or not re.search(r"\w\(", text) or ":" in text.partition("(")[0]:
        return text
    found = _arithmetic(text, at)
    assert isinstance(found, Expression)
    return found


def _arithmetic(text: str, at: Mapping[str, Setting] | None) -> Expression | float:
    """Split at the last of the operators that bind least, outside all brackets."""
    text = text.strip()
    if len(text) > _LONGEST_TARGET:
        raise DataError(f"a target may have at most {_LONGEST_TARGET} characters: build a longer one in Python")
    if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", text, re.IGNORECASE):
        return number(text, "a term of a target")
    depths = list(itertools.accumulate((letter == "(") - (letter == ")") for letter in text))
    operators = [match.end() - 1 for match in re.finditer(r"[\d.)]\s*[-+*/]", text) if depths[match.end() - 1] == 0]
    if operators:
        place = max(operators, key=lambda place: (text[place] in "+-", place))
        first, second = _arithmetic(text[:place], at), _arithmetic(text[place + 1 :], at)
        if text[place] == "/" and second == 0:
            raise DataError(f"the target {text!r} divides by zero")
        return OPERATORS[text[place]](first, second)
    if text.startswith("-"):
        return -_arithmetic(text[1:], at)
    return _arithmetic(text[1:-1], at) if text.startswith("(") and text.endswith(")") else _quantity(text, at)


def _quantity(text: str, at: Mapping[str, Setting] | None) -> Quantity:
    """Parse one quantity. An argument that is named like a covariate in `at` replaces its value."""
    problem = DataError(f"cannot read {text!r}: write, say, incidence(CAUSE, T), survival(T) or quantile(P)")
    call = re.fullmatch(r"\s*(\w+)\((.*)\)\s*", text)
    if call is None:
        raise problem
    maker = QUANTITIES.get(call[1])
    if maker is None:
        raise DataError(f"no quantity {call[1]!r}: choose from {', '.join(QUANTITIES)}")
    words = [each.strip(" \"'") for each in call[2].split(",") if each.strip()]
    signature = inspect.signature(maker).parameters
    positional = [name for name, each in signature.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
    arguments, own = dict[str, Any](), dict[str, Setting]()
    for place, word in enumerate(words):
        name, sign, value = (part.strip(" \"'") for part in word.partition("="))
        if sign and at and name in at and name not in signature:
            own[name] = setting(value, f"{name} in {text}", [value] if isinstance(at[name], str) else None)
            continue
        if not (sign and name in signature):
            if place >= len(positional):
                raise problem
            name, value = positional[place], word
        arguments[name] = number(value, f"{name} in {text}") if name in ("t", "p", "given") else value
    if "average" in arguments:
        word = arguments["average"].lower()
        arguments["average"] = {"true": True, "1": True, "false": False, "0": False}.get(word, word)
    if "at" in signature:
        arguments["at"] = own if arguments.get("average") else {**(at or {}), **own}
    try:
        return maker(**arguments)
    except TypeError:
        raise problem from None
