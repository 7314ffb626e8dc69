"""Write data as a CSV file that `read` takes back."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxcr.core.data import Data, take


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
    failed, every = data.upper < np.inf, data.candidates.all(axis=1)
    causes = ["|".join(np.array(data.causes)[row]) for row in data.candidates]
    columns = {
        "time": data.lower.tolist(),
        "cause": np.where(every & ~failed, "0", np.where(every & (len(data.causes) > 1), "?", causes)).tolist(),
    }
    if np.any(~failed & ~every):
        columns["status"] = failed.astype(int).tolist()
    if (window := failed & (data.lower < data.upper)).any():
        columns["time_upper"] = [end if wide else "" for end, wide in zip(data.upper.tolist(), window, strict=True)]
    if np.any(data.weight != 1):
        columns["count"] = data.weight.astype(int).tolist()
    return csv_text(list(columns), zip(*columns.values(), strict=True))
