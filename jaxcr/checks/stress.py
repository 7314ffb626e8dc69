"""The stresses of an accelerated test: which covariates they are, and their levels."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.record import Setting, take
from jaxcr.core.model.specification import Cause
from jaxcr.fitting.result import Fit
from jaxcr.formulas.groups import MOST_GROUPS, column_named, groups_of
from jaxcr.formulas.histories import changing_variables
from jaxcr.formulas.temperatures import arrhenius

_MOST_VALUES = 12  # of one stress
_STRESS_WORDS = r"temp|celsius|kelvin|kt\b|volt|stress|load|humid|pressure|current|strain"
_ENERGY_COLUMN = r"arrhenius\([^:]*\)|(inv|inverse|recip|one_over)_?kt"
_FREEZING = 273.15  # kelvins
_ONE_OVER_KT = (5.0, 150.0)  # in 1/eV, from 2,300 kelvins down to 77


class Levels(NamedTuple):
    """The distinct settings of the stresses."""

    names: list[str]
    settings: list[dict[str, Setting]]
    of_row: np.ndarray  # for the rows that count


def stress_levels(fit: Fit) -> Levels | None:
    """A stress is a numeric covariate that was held at a few values. With only two, its name must say so."""
    rows, encoding = take(fit.data, fit.data.weight != 0), fit._encoding
    if changing_variables(fit.data, encoding):
        return None
    names = []
    for name in (name for name in encoding.variables if name not in encoding.levels):
        count = len(np.unique(rows.covariates[column_named(rows, name)]))
        named = re.search(_STRESS_WORDS, name, re.IGNORECASE) or any(
            is_energy(fit, column) and reads(column, name) for column in fit.model.covariates
        )
        if (2 if named else 3) <= count <= _MOST_VALUES:
            names.append(name)
    groups = groups_of(rows, names)
    if not names or len(groups.values) > min(MOST_GROUPS, rows.counts.sum() / 2):
        return None
    return Levels(names, [dict(zip(names, values, strict=True)) for values in groups.values], groups.of_row)


def reads(column: str, variable: str) -> bool:
    """Whether a column of a formula is made from this covariate."""
    return re.search(rf"(?<![\w.]){re.escape(variable)}(?![\w.(])", column) is not None


def stress_columns(part: Cause, names: list[str]) -> list[str]:
    return [column for column in part.coefficients if any(reads(column, name) for name in names)]


def is_energy(fit: Fit, column: str) -> bool:
    """Whether a column is 1 / kT in reciprocal electronvolts: made by `arrhenius`, or named and sized like that."""
    if not re.fullmatch(_ENERGY_COLUMN, column, re.IGNORECASE):
        return False
    values = fit.data.covariates[column][fit.data.weight != 0]
    return column.startswith("arrhenius(") or _ONE_OVER_KT[0] < values.min() <= values.max() < _ONE_OVER_KT[1]


def energy_column(fit: Fit, part: Cause) -> str | None:
    """The column whose coefficient is this cause's activation energy in eV, if temperature acts through it alone."""
    columns = [*part.coefficients, *(column for terms in part.ancillary.values() for column in terms)]
    for column in part.coefficients:
        if fit.model.effect == "time" and is_energy(fit, column):
            variables = [name for name in fit._encoding.variables if reads(column, name)]
            if sum(any(reads(other, name) for name in variables) for other in columns) == 1:
                return column
    return None


def celsius(fit: Fit, name: str, value: Setting) -> float | None:
    """The temperature that a value stands for, if this covariate is the model's one temperature."""
    columns = [column for column in fit.model.covariates if is_energy(fit, column)]
    if not isinstance(value, float | int) or len(columns) != 1:
        return None
    if columns[0] == name and value > 0:
        return round(_FREEZING * (arrhenius(0.0) / value - 1), 1)
    return value if columns[0] == f"arrhenius({name})" else None


def setting_in_words(fit: Fit, at: Mapping[str, Setting]) -> str:
    def one(name: str, value: Setting) -> str:
        degrees = celsius(fit, name, value)
        if degrees is not None:
            return f"{degrees:g} °C"
        return f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"

    return ", ".join(one(name, value) for name, value in at.items())
