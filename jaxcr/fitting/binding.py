"""From a user's data and model to the rows that the core is given."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcr.core.data import Data, Label, Source, spell_out, take, with_kinds
from jaxcr.core.errors import DataError
from jaxcr.core.families.record import Family
from jaxcr.core.model import Model
from jaxcr.core.solver import objective
from jaxcr.fitting.formula import Encoding, encode

ModelSpec = str | Family | Mapping[Label, str | Family] | Model


def bind(data: Data, model: ModelSpec, **options: Any) -> tuple[Model, Data, Encoding]:
    """The model for these data, with its formulas expanded."""
    if isinstance(model, Model) and (given := [name for name, value in options.items() if value]):
        raise DataError(f"a Model already says everything: set {given[0]} when you make it")
    try:
        model = model if isinstance(model, Model) else Model(model, data.causes, **options)
        if sorted(model.causes) != sorted(data.causes):
            raise DataError(f"the model's causes are {model.causes}, but the data's are {data.causes}")
        return encode(model, spell_out(_on_host(data), np))
    except DataError:
        raise
    except ValueError as error:
        raise DataError(str(error)) from None


def _on_host(data: Data) -> Data:
    arrays = {name: np.asarray(getattr(data, name), float) for name in ("lower", "upper", "weight", "entry")}
    return with_kinds(
        data,
        data.kinds._replace(edges=True),
        **arrays,
        candidates=np.asarray(data.candidates, bool),
        covariates={name: np.asarray(column) for name, column in data.covariates.items()},
    )


def used_rows(model: Model, data: Data) -> Data:
    """The rows that count, with the model's columns and order of causes and nothing else."""
    order = [data.causes.index(cause) for cause in model.causes]
    data = dataclasses.replace(
        data,
        candidates=data.candidates if order == sorted(order) else data.candidates[:, order],
        causes=model.causes,
        covariates={name: data.covariates[name] for name in model.covariates},
        levels={},
        scheme=None,
    )
    used = data.weight != 0
    return take(data, slice(None) if used.all() else used)


def for_fitting(model: Model, rows: Data) -> Data:
    """The used rows as the likelihood's program takes them. Those that need an integral come first."""
    rows = merged_if_dear(model, rows)
    if objective.integrates(model, rows.kinds) and rows.kinds.narrowed:
        rows = take(rows, np.argsort(rows.candidates.all(axis=1) | (rows.lower == rows.upper), kind="stable"))
    return padded(rows)


def merged_if_dear(model: Model, rows: Data) -> Data:
    """Equal rows as one with their summed weight, if each takes an integral. Inspections leave few distinct rows."""
    if not objective.integrates(model, rows.kinds):
        return rows
    table = np.column_stack([rows.lower, rows.upper, rows.entry, rows.candidates, *rows.covariates.values()])
    _, first, group = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return dataclasses.replace(take(rows, first), weight=np.bincount(group.ravel(), rows.weight))


def padded(rows: Data) -> Data:
    """Grow the rows to one of a few sizes, so that compiled code serves other data too."""
    count, size = len(rows.lower), 256
    while size < count:
        size = size * (4 if size < 4096 else 2) if size < 2**16 else size + 2 ** (size.bit_length() - 3)
    grown = jax.tree.map(lambda array: np.concatenate([array, array[-1:].repeat(size - count, axis=0)]), rows)
    grown.weight[count:] = 0
    return dataclasses.replace(grown, source=Source())
