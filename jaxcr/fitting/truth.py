"""The model and the true parameters of a planned experiment."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcr.core.data.histories import Course, History, split_courses
from jaxcr.core.data.record import Columns, Data, Label, columns_of, take, with_history
from jaxcr.core.errors import DataError
from jaxcr.core.families.record import Family, Params
from jaxcr.core.model.coordinates import Coordinates, can_swap
from jaxcr.core.model.law import Law
from jaxcr.core.model.lifetimes import Lifetimes, lifetimes
from jaxcr.core.model.parameters import complete
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import join, pick
from jaxcr.core.schemes.base import Scheme
from jaxcr.core.schemes.simulate import coded
from jaxcr.fitting.binding import bind, used_rows
from jaxcr.formulas.encoding import Encoding
from jaxcr.runtime.programs import Program
from jaxcr.soundness.families import CHECKED_TIMES, UNTRACEABLE, require_sound


def model_for(
    params: Params,
    family: str | Family | Mapping[Label, str | Family],
    causes: Sequence[Label] | None = None,
    **more: Any,
) -> Model:
    """Infer a model from names: "seal.scale" names a cause, "seal:x" gives it a covariate, "shape" alone is shared."""
    own = [name for name in params if ":" not in name]
    terms: dict[str, list[str]] = {}
    for owner, _, term in (name.partition(":") for name in params if ":" in name):
        terms.setdefault(owner, []).append(term)
    named = [match[1] for name in own if (match := re.fullmatch(r"(.+?)\.\w+(?:\[.*\])?", name))]
    shared = {
        *(more.pop("shared", None) or ()),
        *(name for name in own if "." not in name and not (name == "theta" and more.get("copula"))),
    }
    formulas = {owner: " + ".join(each) for owner, each in terms.items()}
    more["formula"] = more.get("formula") or {owner: text for owner, text in formulas.items() if owner not in own}
    more["ancillary"] = more.get("ancillary") or {owner: text for owner, text in formulas.items() if owner in own}
    causes = causes or list(dict.fromkeys([*named, *(family if isinstance(family, dict) else ())])) or ["failure"]
    try:
        return Model(family, causes, shared=list(shared), **more)
    except ValueError as error:
        raise DataError(str(error)) from None


class Planned(NamedTuple):
    """Experiments that are yet to be run."""

    model: Model  # with its formulas expanded
    params: dict[str, np.ndarray]
    columns: Sequence[Columns]  # of each scheme's units
    encoding: Encoding
    units: Data | None  # those of all the schemes together, if they have covariates


def planned(model: Model, params: Params, schemes: Sequence[Scheme], covariates: Any = None) -> Planned:
    """Check and encode planned experiments.

    `covariates` has a value for each unit, or a pattern that is repeated. A scheme's own settings override it.
    """
    _check_kinds(model, schemes)
    if not model.has_formulas:
        if covariates is not None:
            raise DataError("covariates are given, but the model has no formula that uses them")
        return Planned(model, _checked(model, params, {}), [{}] * len(schemes), Encoding(), None)
    given = patterns_of(covariates)
    tables = [
        {name: _repeated(name, each, scheme.n) for name, each in given.items()} | scheme.settings()
        for scheme in schemes
    ]
    if not tables[0] or any(table.keys() != tables[0].keys() for table in tables):
        raise DataError("the model has a formula: give covariates=, or schemes that all set them, such as ByGroup")
    courses = {name: each for name, each in tables[0].items() if isinstance(each, Course)}
    histories = [split_courses({name: table.pop(name) for name in courses})[1] for table in tables]
    values, levels = coded({name: np.concatenate([table[name] for table in tables]) for name in tables[0]})
    ones = np.ones(sum(scheme.n for scheme in schemes))
    blank = Data(
        ones, ones, np.ones((len(ones), len(model.causes)), bool), ones, 0 * ones, model.causes, values, levels
    )
    model, units, encoding = bind(_with_histories(blank, histories, schemes) if courses else blank, model)
    rows, ends = used_rows(model, units), np.cumsum([0, *(scheme.n for scheme in schemes)])
    columns = [columns_of(take(rows, slice(*own))) for own in itertools.pairwise(ends)]
    return Planned(model, _checked(model, params, pick(columns[0], 0)), columns, encoding, units)


def patterns_of(covariates: Any) -> dict[str, Any]:
    """The covariates' patterns by name, from a dict, a frame or None."""
    return {} if covariates is None else {name: covariates[name] for name in getattr(covariates, "columns", covariates)}


def _with_histories(units: Data, histories: Sequence[History | None], schemes: Sequence[Scheme]) -> Data:
    """Give every unit the history of its scheme."""
    if any(each is None or each.covariates.keys() != (histories[0] or each).covariates.keys() for each in histories):
        raise DataError(
            "a covariate that changes with time in one design needs a history in every design: where it is constant, "
            "give it a single step"
        )
    longest = max(len(each.starts) for each in histories if each)
    tiled = [
        jax.tree.map(lambda steps, n=scheme.n: np.tile(np.pad(steps, (0, longest - len(steps)), "edge"), (n, 1)), each)
        for each, scheme in zip(histories, schemes, strict=True)
    ]
    return with_history(units, join(tiled))


def _repeated(name: str, pattern: Any, units: int) -> np.ndarray | Course:
    if isinstance(pattern, Course):
        return pattern
    values = np.atleast_1d(np.asarray(pattern))
    if values.ndim != 1 or not len(values) or units % len(values):
        raise DataError(
            f"covariate {name!r} needs a value for each of the {units} units, or a shorter list to repeat, whose "
            f"length divides {units}"
        )
    return np.tile(values if values.dtype.kind in "UO" else values.astype(float), units // len(values))


def _check_kinds(model: Model, schemes: Sequence[Scheme]) -> None:
    if not isinstance(model, Model) or not all(isinstance(scheme, Scheme) for scheme in schemes):
        raise DataError("give a cr.Model, such as cr.Model('weibull', [1, 2]), and a scheme from cr.schemes")


def true_values(model: Model, params: Params, scheme: Scheme) -> dict[str, np.ndarray]:
    """The free parameters of an experiment with no covariates, checked."""
    _check_kinds(model, [scheme])
    if model.has_formulas:
        raise DataError("this needs identically distributed units: use a model without a formula")
    return _checked(model, params, {})


def _checked(model: Model, params: Params, columns: Columns) -> dict[str, np.ndarray]:
    try:
        values = complete(model, params, float)
    except ValueError as error:
        raise DataError(str(error)) from None
    for name in model.names:
        if values[name].ndim or not model.links[name].holds(values[name]):
            raise DataError(f"{name} must be one {model.links[name]} number, not {params[name]!r}")
    free = {name: np.asarray(values[name]) for name in model.names}
    life = true_laws(model, free, columns)
    for k, part in enumerate(model.parts):
        if part.family.swap and can_swap(model, part) and np.any(part.family.swap.needed(life.laws[k].params)):
            raise DataError(
                f"the first component of cause {part.label}'s mixture must have the smaller median, as it has in "
                "every fit: exchange the components' parameters, and take 1 - share"
            )
        if part.family.declaration is not None:
            baseline = replace(life.only([k]), laws=(Law(life.laws[k].params),))
            require_sound(part, life.laws[k].params, _typical_times(baseline))
    return free


def true_laws(model: Model, params: Params, columns: Columns | None = None) -> Lifetimes:
    return lifetimes(model, complete(model, params, float), [columns or {}] * len(model.causes))


def _typical_times(life: Lifetimes) -> np.ndarray | None:
    """Times that span a cause's failures, or None if its H cannot be inverted."""
    try:
        times = np.asarray(
            Program(Lifetimes.time_at, what="the check of a family")(life, np.geomspace(1e-3, 7, CHECKED_TIMES))
        )
    except UNTRACEABLE:
        return None
    times = times[(times > 0) & (times < np.inf)]
    return times if len(times) else None


def true_point(model: Model, params: Params) -> tuple[Coordinates, np.ndarray]:
    """Coordinates that are just the link-scale parameters, and the truth in them."""
    zero = np.zeros(())
    x = np.array([model.links[name].free(params[name], np) for name in model.names], float)
    return Coordinates(zero, dict.fromkeys(model.covariates, zero), np.ones(len(x))), x
