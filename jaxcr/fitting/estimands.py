"""From what users call a target to what the core computes."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcr.core.data import Columns, Setting
from jaxcr.core.errors import DataError
from jaxcr.core.links import Link, real
from jaxcr.core.model import Model
from jaxcr.core.numerics.arrays import Scalar
from jaxcr.core.quantities import Quantity
from jaxcr.core.target import Target
from jaxcr.fitting.formula import Encoding

One = str | Quantity | Callable[[dict[str, Scalar]], Scalar]
Targets = One | Sequence["Targets"] | Mapping[str, One] | None


class Estimand(NamedTuple):
    label: str
    link: Link
    target: Target


def bind_targets(model: Model, encoding: Encoding, targets: Targets) -> list[Estimand]:
    """One target, a list of them, or a dict by label. The default is every free parameter."""
    encoded: dict[str, Columns] = {}

    def columns_at(at: Mapping[str, Setting]) -> Columns:
        """The points of a curve share their covariates, which are slow to encode."""
        if repr(at) not in encoded:
            encoded[repr(at)] = encoding.columns(at)
        return {name: encoded[repr(at)][name] for name in model.covariates}

    if isinstance(targets, Mapping):
        return [_bind(model, columns_at, each)._replace(label=str(label)) for label, each in targets.items()]
    estimands, functions = [], Counter[str]()
    for each in _flat(model.names if targets is None else targets):
        one = _bind(model, columns_at, each)
        functions[one.label] += one.target.function is not None
        number = f" {functions[one.label]}" * (functions[one.label] > 1)  # such as two lambdas
        estimands.append(one._replace(label=one.label + number))
    return estimands


def _flat(targets: Any) -> list[One]:
    if isinstance(targets, str) or not hasattr(targets, "__iter__"):
        return [targets]
    return [one for each in targets for one in _flat(each)]


def _bind(model: Model, columns_at: Callable[[Mapping[str, Setting]], Columns], target: One) -> Estimand:
    if isinstance(target, Quantity):
        try:
            causes = target.marked_causes(model)
        except ValueError as error:
            raise DataError(str(error)) from None
        columns = columns_at(dict(target.at or ()))
        return Estimand(target.label, target.link, Target(np.float64(target.argument), columns, causes, target.measure))
    if callable(target):
        return Estimand(getattr(target, "__name__", "function").strip("<>"), real, Target(function=target))
    if target not in model.names:
        why = "is fixed" if target in model.fixed else "is not a parameter, a quantity or a function"
        raise DataError(f"target {target!r} {why}; the free parameters are {', '.join(model.names)}")
    return Estimand(target, model.links[target], Target(model.names.index(target)))
