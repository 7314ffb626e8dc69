"""New units, from whatever table holds them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcr.core.data.histories import Course, change_with_time, segment_count, with_starts
from jaxcr.core.errors import DataError
from jaxcr.fitting.estimands import columns_for
from jaxcr.fitting.result import Fit
from jaxcr.formulas.groups import matching


class NewUnits(NamedTuple):
    labels: np.ndarray  # a pandas frame's index, or else positions from 0
    table: dict[str, np.ndarray]

    @classmethod
    def of(cls, rows: Any) -> "NewUnits":
        """From a frame, a Series, a list of dicts, or a dict of columns or single values. None is one unit."""
        labels = np.asarray(rows.index) if hasattr(rows, "columns") and hasattr(rows, "index") else None
        if hasattr(rows, "columns"):
            rows = {name: rows[name] for name in rows.columns}
        elif isinstance(rows, list | tuple) and rows and all(hasattr(row, "keys") for row in rows):
            rows = {
                name: [row.get(name) for row in rows] for name in dict.fromkeys(x for row in rows for x in dict(row))
            }
        elif rows is not None and not hasattr(rows, "items"):
            raise DataError(
                f"the units must be a frame, a dict of columns or a list of dicts, not {type(rows).__name__}"
            )
        table = {str(name): np.asarray(column) for name, column in ({} if rows is None else rows).items()}
        sizes = {len(column) for column in table.values() if column.ndim} or {1 if labels is None else len(labels)}
        if len(sizes) > 1 or 0 in sizes or any(column.ndim > 1 for column in table.values()):
            raise DataError("the units' columns must be equally long, and not empty")
        [size] = sizes
        return cls(
            np.arange(size) if labels is None else labels, {name: np.broadcast_to(x, size) for name, x in table.items()}
        )

    def column(self, name: str) -> np.ndarray:
        found = matching(name, self.table)
        if found is None:
            raise DataError(f"the units need a column {name!r}; they have {', '.join(self.table) or 'none'}")
        return self.table[found]

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            raise DataError(f"row {self.labels[wrong.argmax()]} of the units: {problem}")

    def numbers(self, name: str, least: float = -np.inf) -> np.ndarray:
        import pandas as pd

        values = pd.to_numeric(pd.Series(self.column(name)), errors="coerce").to_numpy(float, na_value=np.nan)
        rule = f"{name!r} must be a finite number" + f" of {least:g} or more" * (least > -np.inf)
        self.refuse(~(np.isfinite(values) & (values >= least)), rule)
        return values

    def columns(self, fit: Fit) -> dict[str, np.ndarray]:
        """The model's columns, with a row for each unit."""
        encoding = fit._encoding
        given = {name: self.column(name) for name in encoding.variables}
        if any(each.dtype == object and any(isinstance(x, Course) for x in each) for each in given.values()):
            return _with_histories(
                fit, [{name: each[row] for name, each in given.items()} for row in range(len(self.labels))]
            )
        codes = {name: self._codes(fit, name) if name in encoding.levels else self.numbers(name) for name in given}
        return columns_for(fit.model, encoding.expand(codes))

    def _codes(self, fit: Fit, name: str) -> np.ndarray:
        import pandas as pd

        index, seen = pd.factorize(self.column(name))
        self.refuse(index < 0, f"{name!r} is missing")
        codes = []
        for number, level in enumerate(seen):
            try:
                codes.append(fit._encoding.codes({name: level})[name])
            except DataError as error:
                self.refuse(index == number, str(error))
        return np.array(codes)[index]


def _with_histories(fit: Fit, units: list[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    found = [columns_for(fit.model, fit._encoding.columns(unit)) for unit in units]
    found = [each if change_with_time(each) else with_starts(each, np.zeros(1)) for each in found]
    longest = max(map(segment_count, found))
    return jax.tree.map(
        lambda *steps: np.stack([np.pad(np.ravel(x), (0, longest - np.size(x)), "edge") for x in steps]), *found
    )
