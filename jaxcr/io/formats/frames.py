"""A table from columns that are already in memory: a pandas or polars frame, or a dict."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.io.formats.table import Table, check_names, checked, tidy


def from_columns(source: Any) -> Table:
    names = list(source if isinstance(source, Mapping) else getattr(source, "column_names", source.columns))
    check_names([tidy(name) for name in names])
    given = {tidy(name): source[name] for name in names}
    doubts = _align(given) if isinstance(source, Mapping) else ()
    columns = {name: _values(name, column) for name, column in given.items()}
    sizes = {name: len(column) for name, column in columns.items()}
    if len(set(sizes.values())) > 1:
        raise DataError(f"the columns differ in length: {sizes}")
    orders = {
        name: [tidy(level) for level in categories]
        for name, column in given.items()
        if (categories := getattr(getattr(column, "dtype", None), "categories", None)) is not None
    }
    numbers = np.arange(1, max(sizes.values(), default=0) + 1)
    return checked(Table("", columns, "row", numbers, None, (), orders, doubts))


def _align(columns: dict[str, Any]) -> tuple[str, ...]:
    """Put pandas Series that have the same labels in one order, as pandas would. Say so if that cannot be done."""
    series = [name for name, column in columns.items() if hasattr(column, "reindex")]
    doubts = []
    for name in series[1:]:
        wanted, own = columns[series[0]].index, columns[name].index
        if own.equals(wanted):
            continue
        if own.is_unique and wanted.is_unique and len(own) == len(wanted) and own.isin(wanted).all():
            columns[name] = columns[name].reindex(wanted)
        else:
            doubts.append(
                f"the Series {series[0]!r} and {name!r} have different indexes, and were paired by position: join "
                "them in one DataFrame first or, if position is right, give their .to_numpy()"
            )
    return tuple(doubts[:1])


def _values(name: str, column: Any) -> np.ndarray:
    values = np.asarray(column)
    if values.ndim != 1:
        raise DataError(f"column {name!r} must be a sequence with one value for each row")
    if np.ma.is_masked(column):
        blank = np.array("NaT", values.dtype) if values.dtype.kind in "mM" else None
        return np.where(np.ma.getmaskarray(column), blank, values)  # type: ignore[arg-type]
    if values.dtype.kind in "fiubmM":
        return values
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace").astype(object)
    return np.array(column, object) if isinstance(column, list | tuple) else values.astype(object)
