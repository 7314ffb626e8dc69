"""Give other data the causes and the columns of a fitted model."""

import dataclasses

import numpy as np

from jaxcr.core.data.record import Data, candidate_counts, place, take
from jaxcr.core.errors import DataError
from jaxcr.core.model.masking import members
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import to_host
from jaxcr.formulas.encoding import Encoding
from jaxcr.formulas.groups import column_named
from jaxcr.formulas.histories import by_segment, by_unit, check_histories
from jaxcr.runtime.eager import warn


def encoded_like(model: Model, encoding: Encoding, fitted: Data, data: Data) -> Data:
    """Encode `data` as the fit did. The rows keep their order, so they still line up with the caller's arrays."""
    data = _with_causes(model, fitted, dataclasses.replace(to_host(data), source=data.source))
    if model.masking:
        _check_reports(model, data)
    if not model.covariates:
        return data
    if data.history is None:
        return _with_columns(model, encoding, data)
    data = by_unit(model, data, _with_columns(model, encoding, by_segment(data)))
    assert data.history is not None
    steps = {name: column for name, column in data.history.covariates.items() if name in model.covariates}
    rows = dataclasses.replace(data, history=data.history._replace(covariates=steps) if steps else None)
    for message in check_histories(model, take(rows, _counted(rows))):
        warn(message)
    return data


def _counted(data: Data) -> np.ndarray:
    return (data.weight != 0) | (False if data.removed is None else data.removed != 0)


def _refuse(data: Data, wrong: np.ndarray, problem: str) -> None:
    if wrong.any():
        more = f" ({wrong.sum() - 1} more rows are like it)" if wrong.sum() > 1 else ""
        raise DataError(f"{place(data, wrong.argmax())}: {problem}{more}")


def _with_causes(model: Model, fitted: Data, data: Data) -> Data:
    """Give the data the model's causes. A few rows may lack some cause, but their survivors were at risk of it too."""
    if sorted(data.causes) == sorted(model.causes):
        return data
    counted, any_cause = _counted(data), data.candidates.all(axis=1)
    survived = any_cause & (data.upper == np.inf)
    for k, cause in enumerate(data.causes):
        if cause not in model.causes:
            problem = f"the fit has no cause {cause!r}; its causes are {', '.join(model.causes)}"
            _refuse(data, counted & ~survived & data.candidates[:, k], problem)
    lacking = ", ".join(cause for cause in model.causes if cause not in data.causes)
    advice = "read all the rows together, and take these with data[rows]"
    if lacking and len(data.causes) > 1:
        unknown = any_cause if data.reported is None else data.reported.all(axis=1)
        problem = f"these data never name cause {lacking}, so they cannot show whether it is a candidate here: {advice}"
        _refuse(data, counted & ~survived & unknown, problem)
    elif (counted & ~survived).any() and np.any((fitted.upper < np.inf) & (candidate_counts(fitted.candidates) > 1)):
        warn(f"these data name only cause {data.causes[0]}, so any unknown cause was taken to be that one: {advice}")

    def widened(marks: np.ndarray) -> np.ndarray:
        own = dict(zip(data.causes, marks.T, strict=True))
        return np.column_stack([own.get(cause, survived | ~counted) for cause in model.causes])

    reported = None if data.reported is None else widened(data.reported)
    return dataclasses.replace(data, causes=model.causes, candidates=widened(data.candidates), reported=reported)


def _check_reports(model: Model, data: Data) -> None:
    reported = data.candidates if data.reported is None else data.reported
    foreseen = (reported[:, None, :] == members(data.causes, model.sets)[None]).all(axis=2).any(axis=1)
    masked = _counted(data) & (data.upper < np.inf) & (candidate_counts(reported) > 1)
    _refuse(
        data,
        masked & ~foreseen,
        "the fit never saw this set of candidates, so it cannot estimate the chance that the set is reported",
    )


def _with_columns(model: Model, encoding: Encoding, data: Data) -> Data:
    """Add the model's columns to the data. Rows of no weight get zeros."""
    counted = _counted(data)
    rows = take(data, counted)
    columns = encoding.expand({name: _codes(encoding, name, rows) for name in encoding.variables})
    spread = {name: np.zeros(len(counted)) for name in model.covariates}
    for name, column in spread.items():
        column[counted] = columns[name]
    return dataclasses.replace(data, covariates={**data.covariates, **spread})


def _codes(encoding: Encoding, name: str, rows: Data) -> np.ndarray:
    """A covariate in the fit's codes. Other data may number their levels differently, or hold them as numbers."""
    column = column_named(rows, name)
    values, levels = rows.covariates[column], rows.levels.get(column)
    _refuse(
        rows,
        ~np.isfinite(values) if levels is None else values < 0,
        f"covariate {column!r} is missing; fill it in or remove the row",
    )
    if levels is None and name not in encoding.levels:
        return np.asarray(values, float)
    seen, index = np.unique(values, return_inverse=True)
    codes = []
    for number, value in enumerate(seen.tolist()):
        try:
            codes.append(encoding.codes({name: value if levels is None else levels[value]})[name])
        except DataError as error:
            _refuse(rows, index == number, str(error))
    return np.array(codes, int)[index]
