"""From what users call a target to what the core computes."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcr.core.data.histories import change_with_time, only_columns, split_courses, with_starts
from jaxcr.core.data.record import Columns, Data, Setting, take
from jaxcr.core.errors import DataError
from jaxcr.core.links import Link, real
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import ByRow, Scalar, pick
from jaxcr.core.quantities.expressions import Expression, Group, Quantity
from jaxcr.core.quantities.target import Target
from jaxcr.fitting.each import EachFit
from jaxcr.fitting.result import Fit
from jaxcr.formulas.encoding import Encoding
from jaxcr.formulas.groups import column_named
from jaxcr.formulas.histories import changing_variables
from jaxcr.runtime.eager import warn

One = str | Expression | Callable[[dict[str, Scalar]], Scalar]
Targets = One | Sequence["Targets"] | Mapping[str, One] | None


class Estimand(NamedTuple):
    label: str
    link: Link
    target: Target


def targets_of(fit: Fit, targets: Targets) -> list[Estimand]:
    return bind_targets(fit.model, fit._encoding, targets, fit.data)


def bind_targets(model: Model, encoding: Encoding, targets: Targets, data: Data | None = None) -> list[Estimand]:
    """One target, a list of them, or a dict by label. The default is every free parameter.

    `data` has the units over which a quantity is averaged.
    """
    units = _Units(model, encoding, data)
    if isinstance(targets, Mapping):
        return [_bind(units, each)._replace(label=str(label)) for label, each in targets.items()]
    estimands, functions = [], Counter[str]()
    for each in _flat(model.names if targets is None else targets):
        one = _bind(units, each)
        functions[one.label] += one.target.function is not None
        number = f" {functions[one.label]}" * (functions[one.label] > 1)  # such as two lambdas
        estimands.append(one._replace(label=one.label + number))
    return estimands


def _flat(targets: Any) -> list[One]:
    if isinstance(targets, str) or not hasattr(targets, "__iter__"):
        return [targets]
    return [one for each in targets for one in _flat(each)]


class _Units:
    """Encodes and caches the model's columns for a quantity. Encoding is slow, and a curve's points share them."""

    def __init__(self, model: Model, encoding: Encoding, data: Data | None) -> None:
        self.model, self.encoding, self.data = model, encoding, data
        self._encoded: dict[tuple[str, Group | None], tuple[Columns, ByRow | None]] = {}
        self._warned_of: set[str] = set()

    def used(self, quantity: Quantity) -> dict[str, Setting]:
        return {name: value for name, value in quantity.at if name in self.encoding.variables or not quantity.whole_row}

    def __call__(self, quantity: Quantity) -> tuple[Columns, ByRow | None]:
        key, at = (repr((quantity.at, bool(quantity.average))), quantity.group), dict(quantity.at)
        if key not in self._encoded:
            averaged = quantity.average and set(self.encoding.variables) - set(at)
            columns, weights = self._all(at, quantity.group) if averaged else (self.encoding.columns(at), None)
            self._encoded[key] = columns_for(self.model, columns), weights
        columns, weights = self._encoded[key]
        if quantity.average is True and not quantity.is_linear and weights is not None and len(weights) > 1:
            self._point_to_the_curve(quantity)
        return columns, weights

    def _point_to_the_curve(self, quantity: Quantity) -> None:
        """Warn that average='curve' may be what is meant. Warn once for each kind of quantity, not for each time."""
        if quantity.name not in self._warned_of:
            self._warned_of.add(quantity.name)
            warn(
                f"{quantity.label} is the mean of the units' own values, which is not the {quantity.name} of the "
                "population that they make up. For that, the standardised value, use average='curve'"
            )

    def _all(self, at: Mapping[str, Setting], group: Group | None) -> tuple[Columns, ByRow]:
        """The distinct units of the data, with `at` in place of their own values."""
        assert self.data is not None
        changing = [name for name in changing_variables(self.data, self.encoding) if name not in at]
        if changing:
            raise DataError(
                f"{changing[0]} changes with time, and is unknown after a unit leaves: to average, set it in at="
            )
        rows, (last, history) = take(self.data, self.data.weight != 0), split_courses(at)
        if group is not None:
            rows = take(dataclasses.replace(rows, weight=group.weight), group.weight > 0)
        values = self.encoding.values_in(rows)
        values |= {name: np.full(len(rows.lower), code) for name, code in self.encoding.codes(last).items()}
        _, first, index = np.unique(np.column_stack(list(values.values())), True, True, axis=0)
        values, weights = pick(values, first), np.bincount(index.ravel(), rows.weight) / rows.weight.sum()
        if history is None:
            return self.encoding.expand(values), weights
        segments = []
        for segment in range(len(history.starts)):
            codes = self.encoding.codes({name: steps[segment] for name, steps in history.covariates.items()})
            segments.append(self.encoding.expand(values | {name: np.full(len(first), x) for name, x in codes.items()}))
        columns = jax.tree.map(lambda *parts: np.stack(parts, axis=1), *segments)
        return with_starts(columns, np.tile(history.starts, (len(first), 1))), weights


def columns_for(model: Model, columns: Columns) -> dict[str, np.ndarray]:
    """Keep only the columns that the model uses."""
    for name in (name for terms in model.driven.values() for name in terms):
        if change_with_time(columns) and np.ptp(columns[name], axis=-1).any():
            raise DataError(f"{name} acts on a parameter, so it cannot change with time")
    return only_columns(columns, model.covariates)


def _bind(units: _Units, target: One) -> Estimand:
    model = units.model
    if isinstance(target, Expression):
        target = target.with_covariates(units.used)
        try:
            return Estimand(target.label, target.link, Target(quantity=target.bind(model, units)))
        except ValueError as error:
            raise DataError(str(error)) from None
    if isinstance(target, list):
        raise DataError("a label names one target, but this is a list: give each time or unit a label of its own")
    if callable(target):
        return Estimand(getattr(target, "__name__", "function").strip("<>"), real, Target(function=target))
    if target not in model.names:
        why = "is fixed" if target in model.fixed else "is not a parameter, a quantity or a function"
        raise DataError(f"target {target!r} {why}; the free parameters are {', '.join(model.names)}")
    return Estimand(target, model.links[target], Target(model.names.index(target)))


def typical(fit: Fit | EachFit, at: Mapping[str, Setting] | None, data: Data | None = None) -> dict[str, Setting]:
    """`at`, completed by the median or the commonest level of each other covariate."""
    data, values = data or fit.data, dict[str, Setting]()
    for name in fit._encoding.variables:
        column = column_named(data, name)
        seen, weight = data.covariates[column][data.weight > 0], data.weight[data.weight > 0]
        if column in data.levels:
            values[name] = data.levels[column][np.bincount(seen, weight).argmax()]
        else:
            values[name] = float(np.quantile(seen, 0.5, weights=weight, method="inverted_cdf"))
    return values | dict({} if at is None else at)
