"""Options that several commands have: how to read a file, and which model to use."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from jaxcr.cli import notation
from jaxcr.core.data.record import Data, Setting
from jaxcr.core.errors import DataError
from jaxcr.core.families.built_in import BUILT_IN
from jaxcr.core.families.generators import GENERATORS
from jaxcr.core.quantities import catalogue
from jaxcr.fitting.each import EachFit, fit_each
from jaxcr.fitting.estimands import One, typical
from jaxcr.fitting.fit import fit
from jaxcr.fitting.result import Fit
from jaxcr.io.read import read
from jaxcr.io.store import load


def option(help: str, metavar: str | None = None, panel: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel)


Many = list[str] | None
File = Annotated[
    Path, typer.Argument(help="Text, a workbook, or a Parquet, Stata, SAS, SPSS or R file.", metavar="FILE")
]
Families = Annotated[
    Many,
    option(
        f"One of {', '.join(BUILT_IN)}, spline(2) or piecewise(30/45). Wrap it in any of {', '.join(GENERATORS)}, as "
        "in 'cure(weibull)'. Give CAUSE=FAMILY to choose for each cause. Default: weibull.",
        "F",
        "Model",
    ),
]
Shared = Annotated[Many, option("A parameter with one value for all causes.", "P", "Model")]
Fixed = Annotated[Many, option("Hold a parameter at a value.", "P=V", "Model")]
Formulas = Annotated[Many, option("Covariates, as 'age + sex', or as 'CAUSE ~ age' for each cause.", "TEXT", "Model")]
Effect = Annotated[str | None, option("What covariates act on: time (the default) or hazard.", "WORD", "Model")]
Ancillary = Annotated[Many, option("Covariates on a parameter, as 'shape ~ sex + dose'.", "TEXT", "Model")]
CopulaName = Annotated[str | None, option("Dependent causes: clayton, frank or gumbel.", "NAME", "Model")]
Tau = Annotated[str | None, option("Hold the copula at this Kendall's tau.", "X", "Model")]
Masking = Annotated[str | None, option("by-cause: each cause has its own chance of being unknown.", "WORD", "Model")]
At = Annotated[Many, option("Predict at time T, or at COVARIATE=VALUE. May be repeated.", "T", "Intervals")]
Target = Annotated[Many, option("A quantity to estimate, such as 'quantile(0.1)' or 'mean_life()'.", "Q", "Intervals")]
Level = Annotated[float, option("Confidence level.", "L", "Intervals")]
Plot = Annotated[Path | None, option("Draw a picture (png, svg, pdf).", "FILE")]
Table = Annotated[Path | None, option("Write the table to a .csv, .md or .tex file.", "FILE")]
Truth = Annotated[list[str], option("A true value, as 1.scale=3, or shape=2 for every cause.", "P=V")]
Each = Annotated[
    Many, option("Fit a separate model for each value of this column.", "COLUMN", "Model", "--each", "--by")
]
Seed = Annotated[int, option("Seed of the random numbers.", "S")]
Json = Annotated[bool, option("Print strict JSON and nothing else.", None, None, "--json")]
Cache = Annotated[bool, option("Keep compiled code in the user's cache folder.")]
SCHEME_HELP = "The experiment, as in hybrid:n=60,failures=50,limit=600 or progressive:removals=2x20/1x20."

_COLUMNS = {
    "time": "The column of times.",
    "cause": "The column of causes: 0 is censored, ? is unknown, and a|b is either a or b.",
    "status": "The column that says failed or censored.",
    "time_upper": "The column of upper times, for failures known only to lie in a window.",
    "entry": "The column of entry times.",
    "count": "The column that says how many units each row stands for.",
    "removed": "The column of units withdrawn at each failure.",
    "id": "The column of unit ids, which joins rows (start, stop] into each unit's history.",
    "weight": "The column of sampling weights.",
    "cluster": "The column of groups of dependent units.",
    "truncated_at": "The column of times by which a unit had to fail to be seen.",
    "resolved": "The column of causes that were unknown at first, and found later.",
}
_READING = {
    **{name: (text + " Or 'none', for no column." * (name != "time"), "COLUMN") for name, text in _COLUMNS.items()},
    "candidates": ("One true-or-false column for each cause, joined by commas. Or 'none'.", "COLUMNS"),
    "censored": ("The values that mean censored, joined by commas.", "VALUES"),
    "unknown": ("The values that mean an unknown cause.", "VALUES"),
    "scheme": (SCHEME_HELP, "SPEC"),
    "decimal": ("The decimal mark, . or ,", "MARK"),
    "encoding": ("The text's encoding, such as cp1251.", "NAME"),
    "sheet": ("The workbook's sheet, or the data frame of an R file.", "NAME"),
    "origin": ("The column of dates from which ages count.", "COLUMN"),
    "end_of_study": ("The date up to which units with no last date were running.", "DATE"),
    "after_end": ("censor: censor units with a date after --end-of-study, instead of refusing them.", "WORD"),
    "time_unit": ("The unit of ages made from dates: days (the default), hours, years, ...", "UNIT"),
    "layout": ("nevada: a warranty chart, with batches down and periods of return across.", "WORD"),
    "date_format": ("How dates are written, such as %d/%m/%Y.", "FORMAT"),
}


_READING_FLAGS = {name: Annotated[str | None, option(*words, "Reading the file")] for name, words in _READING.items()}
_MODEL_FLAGS = {
    "family": Families,
    "shared": Shared,
    "fix": Fixed,
    "formula": Formulas,
    "effect": Effect,
    "ancillary": Ancillary,
    "copula": CopulaName,
    "tau": Tau,
    "masking": Masking,
    "start": Annotated[Many, option("Start the search with a parameter at this value.", "P=V", "Model")],
    "lacking": Annotated[
        str | None, option("keep: give a bound for a cause with no failures, not an error.", "WORD", "Model")
    ],
}

Command = Callable[..., None]


def _with_flags(command: Command, keyword: str, flags: Mapping[str, Any], gather: Callable[[dict], Any]) -> Command:
    """Give a command these flags too. It receives those that were given, gathered under one keyword."""

    @functools.wraps(command)
    def wrapped(**given: Any) -> None:
        found = {name: value for name in flags if (value := given.pop(name)) not in (None, [])}
        command(**{keyword: gather(found)}, **given)

    own = [each for each in inspect.signature(command).parameters.values() if each.name != keyword]
    kind = inspect.Parameter.KEYWORD_ONLY
    own += [inspect.Parameter(name, kind, default=None, annotation=flag) for name, flag in flags.items()]
    wrapped.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {each.name: each.annotation for each in own}
    return wrapped


def with_reading(command: Command) -> Command:
    """A flag for each keyword of `read`, received as `reading`."""
    return _with_flags(command, "reading", _READING_FLAGS, dict)


def with_model(command: Command) -> Command:
    """A flag for each keyword of `fit` and of `read`, received as `fitting`."""
    return _with_flags(command, "fitting", _MODEL_FLAGS | _READING_FLAGS, Fitting)


class Fitting(NamedTuple):
    given: dict[str, Any]

    def fit(self, file: Path) -> Fit:
        """Fit a data file, or load a saved fit."""
        if file.suffix.lower() == ".json":
            if self.given:
                raise DataError("a saved fit has its data and its model: leave out the flags for those")
            return load(file)
        return self._by(fit, file)

    def fit_each(self, file: Path, by: list[str]) -> EachFit:
        if file.suffix.lower() == ".json":
            raise DataError("--each needs a data file, not a saved fit")
        return self._by(functools.partial(fit_each, by=notation.names(by)), file)

    def _by(self, verb: Callable[..., Any], file: Path) -> Any:
        flag = self.given.get
        return verb(
            read_file(file, {name: value for name, value in self.given.items() if name in _READING}),
            families(flag("family")),
            shared=notation.names(flag("shared")),
            fixed=notation.numbers(flag("fix", ()), "--fix"),
            formula=formulas(flag("formula")),
            effect=flag("effect"),
            start=notation.numbers(flag("start", ()), "--start"),
            lacking=flag("lacking", "raise"),
            ancillary=ancillary(flag("ancillary")),
            **assumptions(flag("copula"), flag("tau"), flag("masking")),
        )


def assumptions(copula: str | None, tau: str | None, masking: str | None) -> dict[str, Any]:
    return {"copula": copula, "tau": None if tau is None else notation.number(tau, "--tau"), "masking": masking}


def targets(fitted: Fit | EachFit, at: Many, wanted: Many) -> tuple[dict[str, Setting], list[One]]:
    """The covariates to predict at, and what --at and --target ask for."""
    pairs, levels = notation.pairs([each for each in at or () if "=" in each], "--at"), fitted._encoding.levels
    where = typical(fitted, {name: notation.setting(x, f"--at {name}", levels.get(name)) for name, x in pairs.items()})
    fitted._encoding.columns(where)
    found: list[One] = []
    for time in notation.values([each for each in at or () if "=" not in each], "--at"):
        found += [catalogue.survival(time, at=where)]
        found += [catalogue.incidence(cause, time, at=where) for cause in fitted.model.causes]
    return where, found + [notation.target(text, fitted.model, where) for text in wanted or ()]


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
