"""The model and the true parameters of a planned experiment."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcr.core.data import Label
from jaxcr.core.errors import DataError
from jaxcr.core.families.record import Family, Params
from jaxcr.core.lifetimes import Lifetimes, complete, lifetimes
from jaxcr.core.model import Model
from jaxcr.core.schemes.base import Scheme
from jaxcr.fitting.family_check import CHECKED_TIMES, UNTRACEABLE, require_sound
from jaxcr.runtime.programs import compiled


def model_for(
    params: Params,
    family: str | Family | Mapping[Label, str | Family],
    causes: Sequence[Label] | None = None,
    **more: Any,
) -> Model:
    """Names say the rest: "seal.scale" names a cause, and a bare "shape" is shared."""
    named = [match[1] for name in params if (match := re.fullmatch(r"(.+)\.\w+", name))]
    shared = {*(more.pop("shared", None) or ()), *(name for name in params if "." not in name)}
    causes = causes or list(dict.fromkeys([*named, *(family if isinstance(family, dict) else ())])) or ["failure"]
    try:
        return Model(family, causes, shared=list(shared), **more)
    except ValueError as error:
        raise DataError(str(error)) from None


def true_values(model: Model, params: Params, *schemes: Scheme) -> dict[str, np.ndarray]:
    """The free parameters of a planned experiment, checked."""
    if not isinstance(model, Model) or not all(isinstance(scheme, Scheme) for scheme in schemes):
        raise DataError("give a cr.Model, such as cr.Model('weibull', [1, 2]), and a scheme from cr.schemes")
    if any(model.formulas):
        raise DataError("a scheme has no covariates: use a model without a formula, or vmap cr.simulate yourself")
    try:
        values = complete(model, params, float)
    except ValueError as error:
        raise DataError(str(error)) from None
    for name in model.names:
        if values[name].ndim or not model.links[name].holds(values[name]):
            raise DataError(f"{name} must be one {model.links[name]} number, not {params[name]!r}")
    free = {name: np.asarray(values[name]) for name in model.names}
    life = true_laws(model, free)
    for k, part in enumerate(model.parts):
        if part.family.declaration is not None:
            require_sound(part, life.laws[k].params, _typical_times(life.only([k])))
    return free


def true_laws(model: Model, params: Params) -> Lifetimes:
    return lifetimes(model, complete(model, params, float), [{}] * len(model.causes))


def _typical_times(life: Lifetimes) -> np.ndarray | None:
    """Where a cause's failures lie. None if its curve is too broken to say."""
    try:
        times = np.asarray(
            compiled(Lifetimes.time_at, what="the check of a family")(life, np.geomspace(1e-3, 7, CHECKED_TIMES))
        )
    except UNTRACEABLE:
        return None
    times = times[(times > 0) & (times < np.inf)]
    return times if len(times) else None
