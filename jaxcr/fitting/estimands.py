"""From what users call a target to what the core computes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.core.links import Link, real
from jaxcr.core.model import Model
from jaxcr.core.quantities import Quantity
from jaxcr.core.target import Target
from jaxcr.fitting.formula import Encoding

One = str | Quantity | Callable[[dict[str, Any]], Any]
Targets = One | Sequence[Any] | Mapping[str, One] | None


class Estimand(NamedTuple):
    label: str
    link: Link
    target: Target


def bind_targets(model: Model, encoding: Encoding, targets: Targets) -> list[Estimand]:
    """One target, a list of them, or a dict by label. The default is every free parameter."""
    if isinstance(targets, Mapping):
        return [_bind(model, encoding, each)._replace(label=str(label)) for label, each in targets.items()]
    estimand: dict[str, Estimand] = {}
    for each in _flat(model.names if targets is None else targets):
        one = _bind(model, encoding, each)
        label, repeat = one.label, 1
        while label in estimand and one.target.function is not None:  # such as two lambdas
            repeat += 1
            label = f"{one.label} {repeat}"
        estimand[label] = one._replace(label=label)
    return list(estimand.values())


def _flat(targets: Any) -> list[One]:
    if isinstance(targets, str) or not hasattr(targets, "__iter__"):
        return [targets]
    return [one for each in targets for one in _flat(each)]


def _bind(model: Model, encoding: Encoding, target: One) -> Estimand:
    if isinstance(target, Quantity):
        try:
            cause = target.cause_index(model)
        except ValueError as error:
            raise DataError(str(error)) from None
        columns = encoding.columns(dict(target.at or ()))
        columns = {name: columns[name] for name in model.covariates}
        return Estimand(target.label, target.link, Target(np.float64(target.argument), columns, target.measure, cause))
    if callable(target):
        return Estimand(getattr(target, "__name__", "function").strip("<>"), real, Target(function=target))
    if target not in model.names:
        why = "is fixed" if target in model.fixed else "is not a parameter, a quantity or a function"
        raise DataError(f"target {target!r} {why}; the free parameters are {', '.join(model.names)}")
    return Estimand(target, model.links[target], Target(model.names.index(target)))
