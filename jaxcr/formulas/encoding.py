"""Expand formulas into columns, for the data and for new covariate values."""

import dataclasses
import numbers
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.histories import split_courses, with_starts
from jaxcr.core.data.record import Data, Setting, cause_label, place
from jaxcr.core.errors import DataError
from jaxcr.core.model.specification import Model, variable_of
from jaxcr.formulas.columns import MAX_COEFFICIENTS, Recipe, Variables, learn
from jaxcr.formulas.groups import column_named, matching, some_covariates
from jaxcr.formulas.syntax import OldFormula, parse
from jaxcr.runtime.eager import warn

_COLLINEAR = 1e-11  # a column is collinear if the others leave less than this share of its variance


@dataclass(frozen=True)
class Encoding:
    """What turns new covariate values into the columns of a fitted model."""

    variables: tuple[str, ...] = ()
    levels: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    recipes: tuple[Recipe, ...] = ()

    def columns(self, at: Mapping[str, Setting]) -> dict[str, np.ndarray]:
        """The columns for one unit."""
        last, history = split_courses(at)
        codes = self.codes(last)
        missing = [name for name in self.variables if name not in at]
        if missing:
            raise DataError(f"this model's predictions depend on {', '.join(missing)}: give values with at=")
        if history is None:
            columns = self.expand({name: np.array([code]) for name, code in codes.items()})
            return {name: np.asarray(column[0]) for name, column in columns.items()}
        values = {name: np.full(len(history.starts), code) for name, code in codes.items()}
        values |= {name: np.array([self._code(name, x) for x in steps]) for name, steps in history.covariates.items()}
        return with_starts(self.expand(values), history.starts)

    def term_of(self, column: str) -> str:
        """The term that a column comes from. A factor's levels are one term, and so are a spline's columns."""
        return next((recipe.terms[column] for recipe in self.recipes if column in recipe.terms), variable_of(column))

    def codes(self, at: Mapping[str, Setting]) -> dict[str, float]:
        """Turn covariate values into numbers. A level becomes its index."""
        strangers = [name for name in at if name not in self.variables]
        if strangers:
            has = f"its covariates are {', '.join(self.variables)}" if self.variables else "it has none"
            raise DataError(f"the model has no covariate {strangers[0]!r}: {has}")
        return {name: self._code(name, value) for name, value in at.items()}

    def values_in(self, rows: Data) -> dict[str, np.ndarray]:
        """The `codes` of every covariate on each of these rows."""
        values = {}
        for name in self.variables:
            column = column_named(rows, name)
            values[name] = rows.covariates[column]
            if name in self.levels:
                own = [self.levels[name].index(x) if x in self.levels[name] else -1 for x in rows.levels[column]]
                values[name] = np.array([*own, -1])[values[name]]
        return values

    def expand(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The columns for some units, from every covariate's `codes`."""
        columns = {name: value for name, value in values.items() if name not in self.levels}
        for name, levels in self.levels.items():
            columns |= {f"{name}[T.{level}]": 1.0 * (values[name] == i) for i, level in enumerate(levels)}
        for recipe in self.recipes:
            variables = Variables(dict(values), dict(self.levels))
            columns |= recipe.columns(variables)
            recipe.check_temperatures(variables)
        for name, column in columns.items():
            finite = np.isfinite(column)
            if not finite.all():
                where = {variable: float(value[finite.argmin()]) for variable, value in values.items()}
                raise DataError(f"{name} is not a finite number at {where}: predict at values where it is")
        return {name: np.asarray(column, float) for name, column in columns.items()}

    def _code(self, name: str, value: object) -> float:
        if name not in self.levels:
            if not isinstance(value, numbers.Real | np.bool_):
                raise DataError(f"covariate {name!r} needs one number, not {value!r}")
            return float(value)
        level = str(value) if str(value) in self.levels[name] else cause_label(value)
        if level not in self.levels[name]:
            raise DataError(f"level {value!r} of {name!r} was never seen: use {', '.join(self.levels[name])}")
        return self.levels[name].index(level)


def encode(model: Model, data: Data) -> tuple[Model, Data, Encoding]:
    """The model with its columns named, and the data with those columns added."""
    formulas = [
        formula
        for formula in dict.fromkeys([*model.formulas, *dict(model.ancillary).values()])
        if formula and formula.strip() != "1"
    ]
    if not formulas:
        return model, data, Encoding()
    used = np.asarray(data.weight) != 0
    variables = Variables({}, {})
    expanded = {formula: _expand(formula, data, used, variables, dict(model.held)) for formula in formulas}
    spread = {}
    for name, column in (item for each in expanded.values() for item in each.columns.items()):
        spread[name] = np.array(data.covariates.get(name, np.zeros(len(used))), float)
        spread[name][used] = column
        if not np.isfinite(column).all():
            row = np.argmax(used & ~np.isfinite(spread[name]))
            raise DataError(f"{place(data, row)}: {name} is not a finite number; correct the row, or the formula")
    names = {formula: tuple(each.columns) for formula, each in expanded.items()}
    model = model.replace(
        columns=tuple(names.get(formula or "", ()) for formula in model.formulas),
        ancillary_columns=tuple(names.get(formula, ()) for _, formula in model.ancillary),
    )
    for terms in [*(part.coefficients for part in model.parts), *model.driven.values()]:
        free = [name for name, slot in terms.items() if slot not in model.fixed]
        _check_rank({name: spread[name][used] for name in free})
    data = dataclasses.replace(data, covariates={**data.covariates, **spread})
    recipes = tuple(each.recipe for each in expanded.values() if each.recipe is not None)
    return model, data, Encoding(tuple(variables.values), variables.levels, recipes)


class _Expanded(NamedTuple):
    columns: dict[str, np.ndarray]
    recipe: Recipe | None  # None for a plain sum, which needs no formulaic


def _expand(formula: str, data: Data, used: np.ndarray, variables: Variables, held: Collection[str]) -> _Expanded:
    """One formula's columns on the rows of nonzero weight. The covariates that it reads are added to `variables`."""

    def gather(names: list[str]) -> None:
        for name in names:
            declared = bool(re.search(rf"\bC\(\s*{re.escape(name)}\s*[,)]", formula.replace("`", "")))
            variables.values[name], found = _variable(data, name, used, declared)
            variables.levels.update({name: found} if found else {})

    plain = _plain_terms(formula, data)
    if plain is not None:
        gather([variable for variable, _ in plain.values()])
        values, levels = variables
        columns = {
            term: values[name] if level is None else 1.0 * (values[name] == _index(levels, name, level))
            for term, (name, level) in plain.items()
        }
        return _Expanded(columns, None)
    parsed = parse(formula, data.covariates)
    gather(parsed.reads)
    own = Variables({name: variables.values[name] for name in parsed.reads}, variables.levels)
    columns, recipe = learn(parsed, own)
    if isinstance(formula, OldFormula):
        warn(
            f"an earlier jaxcr misread the formula {formula!r}: it took ^ for 'exclusive or', and did not count "
            "comparisons as 0 or 1, so that their sum was an 'or'. This model keeps that meaning, so that it matches "
            "its saved "
            "numbers. For the right numbers, type the formula into a new fit."
        )
    return _Expanded(_without_spline_constants(columns, held), recipe)


def _without_spline_constants(columns: dict[str, np.ndarray], held: Collection[str]) -> dict[str, np.ndarray]:
    """Drop the first column of a spline basis that adds up to 1, as that of `cr` does: it repeats the intercept."""
    bases: dict[str, list[str]] = {}
    for name in columns:
        spline = re.fullmatch(r"((?:cr|bs)\([^:]*\))\[\d+\]", name)
        if spline:
            bases.setdefault(spline[1], []).append(name)
    references = [
        names[0]
        for basis, names in bases.items()
        if np.allclose(sum(columns[name] for name in names), 1, rtol=0, atol=1e-9)
        and not any(basis in each for each in held)
    ]
    return {name: column for name, column in columns.items() if name not in references}


def _index(levels: Mapping[str, tuple[str, ...]], name: str, level: str) -> int:
    if level not in levels.get(name, ()):
        raise DataError(f"level {level!r} of {name!r} was never seen in the fit's data")
    return levels[name].index(level)


def _plain_terms(formula: str, data: Data) -> dict[str, tuple[str, str | None]] | None:
    """For a sum of numeric columns and single levels, each term's column and level."""
    terms: dict[str, tuple[str, str | None]] = {}
    for term in map(str.strip, formula.split("+")):
        level = re.fullmatch(r"(\w+)\[T\.(.*)\]", term)
        if level and level[1] in data.levels:
            terms[term] = (level[1], level[2])
        elif re.fullmatch(r"[\w.]+", term) and term in data.covariates and term not in data.levels:
            terms[term] = (term, None)
        else:
            return None
    return terms


def _variable(data: Data, name: str, used: np.ndarray, declared: bool) -> tuple[np.ndarray, tuple[str, ...]]:
    """A covariate on the rows of nonzero weight, with the levels that occur there if it is text."""
    column = matching(name, data.covariates)
    if column is None:
        raise DataError(
            f"the formula uses {name!r}, which is not a covariate column; the data have {some_covariates(data)}"
        )
    values = np.asarray(data.covariates[column])
    missing = used & (values < 0 if column in data.levels else ~np.isfinite(values))
    if missing.any():
        raise DataError(
            f"{place(data, missing.argmax())}: covariate {column!r} is missing, on {missing.sum()} row(s) in "
            "all. Fill it in, remove those rows, or leave it out of the formula."
        )
    if column not in data.levels:
        return np.asarray(values if used.all() else values[used], float), ()
    present, codes = np.unique(values[used], return_inverse=True)
    levels = tuple(data.levels[column][code] for code in present)
    numeric = np.array([bool(re.fullmatch(r"[-+]?[\d.,' ]+(e[-+]?\d+)?", level)) for level in levels])
    if not declared and numeric[codes].mean() > 0.5 and not numeric.all():
        odd = int(np.argmin(numeric[codes]))
        raise DataError(
            f"{place(data, np.flatnonzero(used)[odd])}: covariate {column!r} is mostly numbers, but here it is "
            f"{levels[codes[odd]]!r}. Correct it, or write C({column}) to treat the column as categories."
        )
    if not 1 < len(levels) <= MAX_COEFFICIENTS:
        cure = "pool some" if len(levels) > 1 else "leave it out of the formula"
        raise DataError(f"covariate {column!r} has {len(levels)} level(s), but needs 2 to {MAX_COEFFICIENTS}: {cure}")
    return codes, levels


def _check_rank(columns: Mapping[str, np.ndarray]) -> None:
    """Name the first column that the intercept and the columns before it already determine."""
    names = list(columns)
    for name, column in columns.items():
        if np.ptp(column) <= 4 * np.finfo(float).eps * abs(column[0]):
            raise DataError(f"{name} is constant, so it is collinear with the intercept: leave it out")
    if len(names) < 2:
        return
    correlation = np.corrcoef(np.stack(list(columns.values())))
    for last in range(1, len(names)):
        weights = np.linalg.solve(correlation[:last, :last], correlation[:last, last])
        if 1 - weights @ correlation[:last, last] < _COLLINEAR:
            others = ", ".join(name for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-6)
            raise DataError(f"{names[last]} is collinear with {others}: leave one of them out of the formula")
