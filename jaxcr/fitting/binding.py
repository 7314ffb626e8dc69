"""From a user's data and model to the rows that the core is given."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcr.core.data.histories import History
from jaxcr.core.data.record import Data, Label, Source, candidate_counts, spell_out, take, with_kinds
from jaxcr.core.derivatives import objective
from jaxcr.core.errors import DataError
from jaxcr.core.execution import strategy
from jaxcr.core.families.record import Family
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import to_host
from jaxcr.formulas.encoding import Encoding
from jaxcr.formulas.histories import encode_histories

ModelSpec = str | Family | Mapping[Label, str | Family] | Model


def bind(data: Data, model: ModelSpec, **options: Any) -> tuple[Model, Data, Encoding]:
    """The model for these data, with its formulas expanded."""
    given = [name for name, value in options.items() if value or value == 0] if isinstance(model, Model) else []
    if given:
        raise DataError(f"options cannot be added to a Model: set {given[0]} when you make it")
    try:
        model = model if isinstance(model, Model) else Model(model, data.causes, **options)
        if sorted(model.causes) != sorted(data.causes):
            raise DataError(f"the model's causes are {model.causes}, but the data's are {data.causes}")
        data = spell_out(_on_host(data), np)
        model, data, encoding = encode_histories(_with_sets(_adapted(model, data), data), data)
        _ = model.names  # refuses a wrong name here, as bad input
        return model, data, encoding
    except DataError:
        raise
    except ValueError as error:
        raise DataError(str(error)) from None


def _with_sets(model: Model, data: Data) -> Model:
    """Under masking by cause, give the model the sets of candidates that the data report."""
    if not model.masking:
        return model
    reported = np.asarray(data.candidates if data.reported is None else data.reported, bool)
    masked = reported[(data.weight > 0) & (data.upper < np.inf) & (candidate_counts(reported) > 1)]
    named = [
        {cause for cause, marked in zip(data.causes, row, strict=True) if marked} for row in np.unique(masked, axis=0)
    ]
    sets = sorted(
        (tuple(cause for cause in model.causes if cause in each) for each in named), key=lambda x: (-len(x), x)
    )
    return model.replace(sets=tuple(sets)) if sets else model


def _adapted(model: Model, data: Data) -> Model:
    """Place each spline's knots among its cause's failures. A window counts at its middle."""
    families = list(model.families)
    for k, (cause, family) in enumerate(zip(model.causes, model.families, strict=True)):
        if family.breaks and model.formulas[k] and model.effect == "time":
            raise DataError(
                "covariates that act on time would move a piecewise hazard's jumps past the failures, and the "
                "likelihood would jump too: give effect='hazard' (--effect hazard)"
            )
        if family.adapt is None:
            continue
        if set(model.shared) & set(family.links):
            raise DataError("causes can share a spline's parameters only if they share its knots: give knots=")
        possible = (
            (data.weight > 0) & (data.upper > 0) & (data.upper < np.inf) & data.candidates[:, data.causes.index(cause)]
        )
        known = possible & (candidate_counts(data.candidates) == 1)
        own = known if known.any() else possible
        if not own.any():
            raise DataError(f"cause {cause} has no failures among which to place a spline's knots")
        try:
            families[k] = family.adapt((data.lower[own] + data.upper[own]) / 2, data.counts[own])
        except ValueError as error:
            raise DataError(f"cause {cause}: {error}") from None
    return model.replace(families=tuple(families)) if tuple(families) != model.families else model


def _on_host(data: Data) -> Data:
    names = ("lower", "upper", "weight", "entry", "truncated_at", "sampling")
    arrays = {name: np.asarray(getattr(data, name), float) for name in names if getattr(data, name) is not None}
    return with_kinds(
        data,
        data.kinds._replace(edges=True),
        **arrays,
        candidates=np.asarray(data.candidates, bool),
        covariates={name: np.asarray(column) for name, column in data.covariates.items()},
        history=to_host(data.history),
        cluster=to_host(data.cluster),
    )


def used_rows(model: Model, data: Data) -> Data:
    """The rows of nonzero weight, with only the model's columns and in its order of causes."""
    order = [data.causes.index(cause) for cause in model.causes]
    steps = {
        name: x for name, x in (data.history.covariates if data.history else {}).items() if name in model.covariates
    }
    data = dataclasses.replace(
        data,
        candidates=data.candidates if order == sorted(order) else data.candidates[:, order],
        reported=np.asarray(data.reported)[:, order] if model.masking and data.reported is not None else None,
        causes=model.causes,
        covariates={name: data.covariates[name] for name in model.covariates},
        history=History(data.history.starts, steps) if data.history and steps else None,
        levels={},
        scheme=None,
    )
    used = data.weight != 0
    return take(data, slice(None) if used.all() else used)


def for_fitting(model: Model, rows: Data) -> Data:
    """The used rows as the likelihood's program takes them. Those that need an integral come first."""
    rows = merged_if_integrated(
        model, dataclasses.replace(rows, sampling=None, cluster=None) if rows.needs_sandwich else rows
    )
    if objective.integrates(model, rows.kinds) and rows.kinds.narrowed:
        rows = take(rows, np.argsort(rows.candidates.all(axis=1) | (rows.lower == rows.upper), kind="stable"))
    return padded(rows)


def merged_if_integrated(model: Model, rows: Data) -> Data:
    """Merge equal rows and sum their weights, if each row needs an integral. Inspections leave few distinct rows."""
    if not objective.integrates(model, rows.kinds):
        return rows
    table = np.column_stack(jax.tree.leaves(dataclasses.replace(rows, weight=None)))
    _, first, group = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return dataclasses.replace(take(rows, first), weight=np.bincount(group.ravel(), rows.weight))


def padded_size(count: int) -> int:
    size = 256
    while size < count:
        size = size * (4 if size < 4096 else 2) if size < 2**16 else size + 2 ** (size.bit_length() - 3)
    return size


def padded(rows: Data) -> Data:
    """Grow the rows to one of a few sizes, so that compiled code serves other data too."""
    if rows.history is not None and rows.history.starts.shape[-1] >= strategy.LONG_HISTORY:
        return dataclasses.replace(rows, source=Source())  # the spare rows would take too much memory
    count, size = len(rows.lower), padded_size(len(rows.lower))
    grown = jax.tree.map(lambda array: np.concatenate([array, array[-1:].repeat(size - count, axis=0)]), rows)
    grown.weight[count:] = 0
    return dataclasses.replace(grown, source=Source())
