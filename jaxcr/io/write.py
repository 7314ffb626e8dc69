"""Write data as a CSV file that `read` takes back, given the keywords for any `id`, `resolved` or `truncated_at`."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxcr.core.data.histories import History
from jaxcr.core.data.record import Data, take
from jaxcr.core.errors import DataError


def inert(cell: object) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in ("=", "+", "-", "@") else cell


def csv_text(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([inert(cell) for cell in row] for row in (header, *rows))
    return text.getvalue()


def data_csv(data: Data) -> str:
    """Simulated rows in order of time, with only the columns that they need."""
    data = take(data, np.asarray(data.weight) > 0)
    data = take(data, np.lexsort((data.upper, data.lower)))
    failed = data.upper < np.inf
    reported = data.candidates if data.reported is None else np.where(failed[:, None], data.reported, data.candidates)
    every, causes = reported.all(axis=1), ["|".join(np.array(data.causes)[row]) for row in reported]
    columns = {
        "time": data.lower.tolist(),
        "cause": np.where(every & ~failed, "0", np.where(every & (len(data.causes) > 1), "?", causes)).tolist(),
    }
    if np.any(~failed & ~every):
        columns["status"] = failed.astype(int).tolist()
    window = failed & (data.lower < data.upper)
    if window.any():
        columns["time_upper"] = [end if wide else "" for end, wide in zip(data.upper.tolist(), window, strict=True)]
    if np.any(data.weight != 1):
        columns["count"] = data.weight.astype(int).tolist()
    later = (reported != data.candidates).any(axis=1)
    if later.any():
        columns["resolved"] = np.where(later, np.array(data.causes)[data.candidates.argmax(axis=1)], "").tolist()
    if data.truncated_at is not None:
        columns["truncated_at"] = data.truncated_at.tolist()
    for name, column in data.covariates.items():
        columns[name] = (np.array(data.levels[name])[column] if name in data.levels else column).tolist()
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    if data.history is not None:
        rows = [segment for unit, row in enumerate(rows) for segment in _segments(unit, row, data.history)]
    return csv_text(list(rows[0]), (list(row.values()) for row in rows))


def _segments(unit: int, row: dict[str, Any], history: History) -> Iterator[dict[str, Any]]:
    """A row for each step that the unit reached."""
    starts = history.starts[unit].tolist()
    reached = [
        s
        for s, start in enumerate(starts)
        if s == 0 or starts[s - 1] < start < row["time"] or (start == row["time"] and row.get("time_upper"))
    ]
    if row.get("time_upper") and any(row["time"] < start < row["time_upper"] for start in starts):
        raise DataError("a step falls between two inspections, which a file cannot show: make the steps at inspections")
    for s in reached:
        values = {name: float(steps[unit, s]) for name, steps in history.covariates.items()}
        survived = (
            {}
            if s == reached[-1]
            else {"time": starts[s + 1], "cause": "0", "status": 0, "time_upper": "", "resolved": ""}
        )
        yield {
            "id": unit + 1,
            "start": starts[s],
            **{name: survived.get(name, cell) for name, cell in row.items()},
            **values,
        }
