"""Formulas on covariates that change with time, and what such a model cannot do."""

import dataclasses
import re

import numpy as np

from jaxcr.core.data.histories import History
from jaxcr.core.data.record import Data, take
from jaxcr.core.errors import DataError
from jaxcr.core.model.specification import Model
from jaxcr.formulas.encoding import Encoding, encode
from jaxcr.formulas.groups import column_named


def encode_histories(model: Model, data: Data) -> tuple[Model, Data, Encoding]:
    """Like `encode`, but levels and knots are learnt from every segment of the units' histories."""
    if data.history is None or not model.has_formulas:
        return encode(model, data)
    model, long, encoding = encode(model, by_segment(data))
    return model, by_unit(model, data, long), encoding


def _real_segments(history: History) -> np.ndarray:
    """Mark the segments that are not padding. Padding repeats a unit's last segment."""
    return np.diff(np.asarray(history.starts), axis=1, prepend=-1.0) > 0


def by_segment(data: Data) -> Data:
    """The data with a row for each segment of each unit's history."""
    assert data.history is not None
    real = _real_segments(data.history)
    long = take(dataclasses.replace(data, history=None), np.nonzero(real)[0])
    steps = {name: np.asarray(column)[real] for name, column in data.history.covariates.items()}
    return dataclasses.replace(long, covariates={**long.covariates, **steps})


def by_unit(model: Model, data: Data, long: Data) -> Data:
    """Undo `by_segment`: the data with a row for each unit, and the columns that were added to `long`."""
    assert data.history is not None
    real, steps = _real_segments(data.history), data.history.covariates
    index = np.cumsum(real).reshape(real.shape) - 1
    columns = {name: np.asarray(column)[index] for name, column in long.covariates.items()}
    changing = {
        name: x for name, x in columns.items() if name in steps or (name in model.covariates and np.any(x != x[:, :1]))
    }
    covariates = {name: column[:, -1] for name, column in columns.items()}
    return dataclasses.replace(data, covariates=covariates, history=History(np.asarray(data.history.starts), changing))


def changing_variables(data: Data, encoding: Encoding) -> list[str]:
    changing = {} if data.history is None else data.history.covariates
    return [name for name in encoding.variables if column_named(data, name) in changing]


def check_histories(model: Model, rows: Data) -> list[str]:
    """Refuse a model that needs covariate values that the histories lack. Return any warnings."""
    if rows.history is None:
        return []
    for name in (name for part in model.parts for terms in part.ancillary.values() for name in terms):
        if name in rows.history.covariates:
            raise DataError(f"{name} changes with time, so it can act on time or on the hazard, but not on a parameter")
    if rows.truncated_at is not None:
        raise DataError(
            "right truncation needs each unit's covariates up to its time of truncation, but a history ends at the "
            "failure"
        )
    if model.effect == "time" and (late := int(np.sum(rows.entry > 0))):
        return [
            f"{late:,} histories start after age 0, and their first covariate values were taken to apply from age 0. "
            "effect='hazard' does not need that assumption."
        ]
    return []


def unjoined_histories(model: Model, data: Data) -> list[str]:
    """Warn of (start, stop] rows read as separate units. That is harmless on the hazard, but wrong on time."""
    named = [name for name in data.covariates if re.fullmatch(r"(?i)(\w*[_.])?(id|subject|patient|unit|serial)", name)]
    if not (named and data.kinds.entry and model.covariates and model.effect == "time") or data.history is not None:
        return []
    rows = take(data, np.lexsort((data.entry, data.covariates[named[0]])))
    chained = (np.diff(rows.covariates[named[0]]) == 0) & (rows.entry[1:] == rows.lower[:-1])
    if not any(np.any(chained & (np.diff(rows.covariates[name]) != 0)) for name in model.covariates):
        return []
    return [
        f"rows with the same {named[0]!r} look like one unit's history, but each was taken as a separate unit that had "
        f"its covariates from age 0: read the data with id={named[0]!r} (--id {named[0]}), or fit with effect='hazard'"
    ]
