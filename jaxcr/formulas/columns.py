"""Evaluate a parsed formula with formulaic, and make sure that it will give new rows the same columns."""

import math
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.core.numerics.arrays import pick
from jaxcr.formulas import arithmetic
from jaxcr.formulas.syntax import STATEFUL, Factor, Parsed, Temperature, as_written
from jaxcr.formulas.temperatures import arrhenius, check_data, check_new

MAX_COEFFICIENTS = 500
_CONTEXT = {
    "arrhenius": arrhenius,
    "sqrt": np.sqrt,
    "abs": np.abs,
    **arithmetic.FUNCTIONS,
}


class Variables(NamedTuple):
    values: dict[str, np.ndarray]  # for text, codes into its levels
    levels: dict[str, tuple[str, ...]]


class Recipe(NamedTuple):
    """A formula, with what its transforms learnt from the data."""

    spec: Any  # formulaic's
    written: dict[str, str]
    temperatures: dict[Temperature, tuple[float, float]]  # the lowest and the highest in the data

    def columns(self, variables: Variables) -> dict[str, np.ndarray]:
        return _columns(_matrix(self.spec, variables), self.written)

    @property
    def terms(self) -> dict[str, str]:
        """For each column, the term of the formula that it comes from."""
        return {
            as_written(column, self.written): as_written(str(each.term), self.written)
            for each in self.spec.structure
            for column in each.columns
        }

    def check_temperatures(self, variables: Variables) -> None:
        """Warn if new temperatures seem to be in the wrong unit for `arrhenius`."""
        for each, fitted in self.temperatures.items():
            check_new(each, _range(each, variables), fitted)


def learn(parsed: Parsed, variables: Variables) -> tuple[dict[str, np.ndarray], Recipe]:
    """The formula's columns for these data, and the recipe for other rows."""
    factors = {factor.code: factor for term in parsed.terms for factor in term}
    least = {code: max(_width(factor, variables) - 1, 1) for code, factor in factors.items()}  # as contrasts
    _check_size(sum(math.prod(least[factor.code] for factor in term) for term in parsed.terms) - 1)
    matrix = _matrix(parsed.formula, variables)
    _check_size(matrix.shape[1] - 1)
    temperatures = {each: _range(each, variables) for factor in factors.values() for each in factor.temperatures}
    columns, recipe = _columns(matrix, parsed.written), Recipe(matrix.model_spec, parsed.written, temperatures)
    _check_recipe(recipe, variables, columns)
    for each, fitted in temperatures.items():
        check_data(each, fitted)
    return columns, recipe


def _range(temperature: Temperature, variables: Variables) -> tuple[float, float]:
    import formulaic

    values = variables.values.get(temperature.code.strip("`"))
    if values is None:
        values = np.asarray(_matrix(formulaic.Formula(f"0 + I({temperature.code})"), variables), float)
    return float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))


def _check_size(count: int) -> None:
    if count > MAX_COEFFICIENTS:
        raise DataError(
            f"the formula has at least {count:,} columns, and the limit is {MAX_COEFFICIENTS}: pool some levels, or "
            "leave out some terms"
        )


def _width(factor: Factor, variables: Variables) -> int:
    """The number of columns that a factor would make by itself, found without making them."""
    import formulaic

    inner = factor.code if factor.grouped is None else factor.grouped
    if (name := inner.strip("`")) in variables.levels:
        return len(variables.levels[name])
    if factor.grouped is None:
        return factor.width
    if name in variables.values:
        return len(np.unique(variables.values[name]))
    values = _matrix(formulaic.Formula(f"0 + I({inner})"), variables)
    return values.shape[1] if values.shape[1] > 1 else len(np.unique(values))


def _check_recipe(recipe: Recipe, variables: Variables, columns: dict[str, np.ndarray]) -> None:
    """Encode a few rows again by themselves, to catch a transform that would learn its parameters anew from them."""
    count = len(next(iter(columns.values()), ()))
    for rows in ([0], sorted({count // 3, count // 2, count - 1})) if count and variables.values else ():
        again = recipe.columns(variables._replace(values=pick(variables.values, rows)))
        for name, column in columns.items():
            floor = 1e-9 * np.abs(column[np.isfinite(column)]).max(initial=0)
            if name not in again or not np.allclose(again[name], column[rows], 1e-9, floor, equal_nan=True):
                raise DataError(
                    f"{name} would be encoded differently for a prediction than for the fit: compute it as a column "
                    "of the data instead"
                )


def _columns(matrix: Any, written: dict[str, str]) -> dict[str, np.ndarray]:
    return {as_written(name, written): np.array(matrix[name], float) for name in matrix.columns if name != "Intercept"}


def _matrix(formula: Any, variables: Variables) -> Any:
    """formulaic's model matrix, for one of its formulas or specs."""
    import formulaic
    import pandas as pd
    from formulaic.transforms import TRANSFORMS

    text = str(getattr(formula, "formula", formula))

    def series(name: str, column: np.ndarray) -> object:
        if name in variables.levels:
            return pd.Categorical.from_codes(column, pd.Index(variables.levels[name]))
        coded = re.search(rf"C\(`?{re.escape(name)}`?[,)]", text)
        return column.astype(int) if coded and np.all(column == np.round(column)) else column

    frame = pd.DataFrame({name: series(name, column) for name, column in variables.values.items()})
    repeats = {call[0]: TRANSFORMS[call[1]] for call in re.finditer(rf"\b({'|'.join(STATEFUL)})__\d+", text)}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            return formula.get_model_matrix(frame, context=_CONTEXT | repeats, na_action="ignore")
    except formulaic.errors.DataMismatchWarning as error:
        raise DataError(f"a level of {', '.join(variables.values)} was never seen in the fit: {error}") from None
    except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
        raise DataError(f"cannot evaluate the formula: {error}") from None
