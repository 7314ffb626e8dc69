"""Options that several commands have: how to read a file, and which model to use."""

import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcr.cli import notation
from jaxcr.core.data import Data
from jaxcr.core.errors import DataError
from jaxcr.core.families.built_in import BUILT_IN
from jaxcr.io.read import read


def option(help: str, metavar: str | None = None, panel: str | None = None, name: str | None = None) -> Any:
    return typer.Option(*filter(None, [name]), help=help, metavar=metavar, rich_help_panel=panel)


Many = list[str] | None
File = Annotated[Path, typer.Argument(help="Text, a workbook, or a Parquet, Stata, SAS or R file.", metavar="FILE")]
Families = Annotated[
    Many,
    option(
        f"{', '.join(BUILT_IN)}, spline(2), piecewise(30/45); or CAUSE=FAMILY for each. Default: weibull.", "F", "Model"
    ),
]
Shared = Annotated[Many, option("A parameter with one value for all causes.", "P", "Model")]
Fixed = Annotated[Many, option("Hold a parameter at a value.", "P=V", "Model")]
Formulas = Annotated[Many, option("Covariates, as 'age + sex', or as 'CAUSE ~ age' for each cause.", "TEXT", "Model")]
Effect = Annotated[str | None, option("What covariates act on: time (the default) or hazard.", "WORD", "Model")]
Ancillary = Annotated[Many, option("Covariates on a parameter, as 'shape ~ sex + dose'.", "TEXT", "Model")]
Seed = Annotated[int, option("Seed of the random numbers.", "S")]
Json = Annotated[bool, option("Print strict JSON and nothing else.", name="--json")]
Cache = Annotated[bool, option("Keep compiled code in the user's cache folder.")]
SCHEME_HELP = "The experiment, as in hybrid:n=60,failures=50,limit=600 or progressive:removals=2x20/1x20."

_COLUMNS = {
    "time": "The column of times.",
    "cause": "The column of causes: 0 is censored, ? unknown, a|b a set.",
    "status": "The column that says failed or censored.",
    "time_upper": "The column of windows' upper ends.",
    "entry": "The column of entry times.",
    "count": "The column of counts.",
    "removed": "The column of units withdrawn at each failure.",
    "id": "The column that makes rows (start, stop] one unit's history.",
    "weight": "The column of sampling weights.",
    "cluster": "The column of groups of dependent units.",
    "truncated_at": "The column of times by which a unit had to fail to be seen.",
}
_READING = {
    **{name: (text + " Or 'none'." * (name != "time"), "COLUMN") for name, text in _COLUMNS.items()},
    "candidates": ("One true-or-false column for each cause, joined by commas. Or 'none'.", "COLUMNS"),
    "censored": ("The values that mean censored, joined by commas.", "VALUES"),
    "unknown": ("The values that mean an unknown cause.", "VALUES"),
    "scheme": (SCHEME_HELP, "SPEC"),
    "decimal": ("The decimal mark, . or ,", "MARK"),
    "encoding": ("The text's encoding, such as cp1251.", "NAME"),
    "sheet": ("The workbook's sheet, or the data frame of an R file.", "NAME"),
    "origin": ("The column of dates from which ages count.", "COLUMN"),
    "end_of_study": ("The date up to which units with no last date were running.", "DATE"),
    "time_unit": ("Of ages made from dates: days (the default), hours, years, ...", "UNIT"),
    "date_format": ("How dates are written, such as %d/%m/%Y.", "FORMAT"),
}


def with_reading(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each keyword of `read`. It receives those given, as `reading`."""

    @functools.wraps(command)
    def wrapped(**given: Any) -> None:
        command(reading={name: value for name in _READING if (value := given.pop(name)) is not None}, **given)

    own = [each for each in inspect.signature(command).parameters.values() if each.name != "reading"]
    flags = {name: Annotated[str | None, option(*words, "Reading the file")] for name, words in _READING.items()}
    kind = inspect.Parameter.KEYWORD_ONLY
    own += [inspect.Parameter(name, kind, default=None, annotation=flag) for name, flag in flags.items()]
    wrapped.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {each.name: each.annotation for each in own}
    return wrapped


def read_file(path: Path, reading: dict[str, str]) -> Data:
    options: dict[str, Any] = dict(reading)
    for name, value in reading.items():
        if name in (*_COLUMNS, "candidates") and value == "none":
            options[name] = False
        elif name == "candidates" and "," in value:
            options[name] = value.split(",")
        elif name in ("censored", "unknown") and "," in value:  # or it is one label, with a comma in it
            options[name] = [*value.split(","), *[value] * (", " in value)]
    if "scheme" in reading:
        options["scheme"] = notation.scheme(reading["scheme"])
    return read(path, **options)


def families(given: Many) -> str | dict[str, str]:
    if any("=" in each for each in given or ()):
        return notation.pairs(given or (), "--family")
    if len(given or ()) > 1:
        raise DataError("give one --family, or CAUSE=FAMILY for each cause; jaxcr compare ranks several")
    return given[0] if given else "weibull"


def formulas(given: Many) -> str | dict[str, str] | None:
    split = [text.rpartition("~") for text in given or ()]
    if split and all(cause.strip() for cause, _, _ in split):
        return {cause.strip(): formula.strip() for cause, _, formula in split}
    if len(split) > 1:
        raise DataError("give one --formula, or 'CAUSE ~ terms' for each cause")
    return split[0][2].strip() if split else None


def ancillary(given: Many) -> dict[str, str] | None:
    split = [re.fullmatch(r"\s*([^~=]+?)\s*[~=]\s*(.+)", text) for text in given or ()]
    if not all(split):
        raise DataError("--ancillary takes a parameter and its formula, as in 'shape ~ sex + dose'")
    return {each[1]: each[2] for each in split if each} or None
