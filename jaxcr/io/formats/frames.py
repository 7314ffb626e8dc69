"""A table from columns that are already in memory: a pandas or polars frame, or a dict."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.io.formats.decoding import decode
from jaxcr.io.formats.table import Table, check_names, checked, tidy


def from_columns(source: Any, encoding: str | None = None) -> Table:
    names = list(source if isinstance(source, Mapping) else getattr(source, "column_names", source.columns))
    check_names([tidy(name) for name in names])
    given = {tidy(name): source[name] for name in names}
    doubts = _align(given) if isinstance(source, Mapping) else ()
    columns = {name: _values(name, column) for name, column in given.items()}
    sizes = {name: len(column) for name, column in columns.items()}
    if len(set(sizes.values())) > 1:
        raise DataError(f"the columns differ in length: {sizes}")
    notes: tuple[str, ...] = ()
    orders = {}
    for name, column in given.items():
        columns[name], guessed = _as_text(columns[name], encoding)
        notes += guessed
        categories = _categories(column)
        if categories is not None:
            orders[name] = [tidy(level) for level in _as_text(np.array(categories, object), encoding)[0]]
    numbers = np.arange(1, max(sizes.values(), default=0) + 1)
    return checked(Table("", columns, "row", numbers, None, tuple(dict.fromkeys(notes)), orders, doubts))


def moments(seconds: np.ndarray, epoch: str = "1970-01-01") -> np.ndarray:
    """The dates so many seconds after the epoch. A missing or infinite number is a blank."""
    known = np.abs(seconds) < 9e12  # the range that fits in 64-bit microseconds
    counted = np.round(np.where(known, seconds, 0) * 1e6).astype("timedelta64[us]")
    return np.where(known, np.datetime64(epoch, "us") + counted, np.datetime64("NaT", "us"))


def _categories(column: Any) -> list[object] | None:
    """The levels that the column declares, in their order."""
    kind = getattr(column, "dtype", None)
    if type(kind).__name__ == "Categorical":  # polars lists those of every such column, in the order that it met them
        return sorted(column.drop_nulls().unique().to_list())
    return list(kind.categories) if kind is not None and hasattr(kind, "categories") else None


def _as_text(values: np.ndarray, encoding: str | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """Decode the cells that are bytes, all by one encoding."""
    if values.dtype != object or not any(issubclass(kind, bytes) for kind in set(map(type, values))):
        return values, ()
    written = list({cell for cell in values if isinstance(cell, bytes)})
    joined, notes = decode(b"\x1f".join(cell.replace(b"\x1f", b" ").replace(b"\0", b"") for cell in written), encoding)
    texts = dict(zip(written, joined.split("\x1f"), strict=True))
    return np.fromiter((texts[cell] if isinstance(cell, bytes) else cell for cell in values), object), notes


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
    if getattr(getattr(column, "dtype", None), "time_zone", None):  # NumPy would drop polars' time zone
        return np.array(column.to_list(), object)
    values = np.asarray(column)
    if values.ndim != 1:
        raise DataError(f"column {name!r} must be a sequence with one value for each row")
    if np.ma.is_masked(column):
        blank = np.array("NaT", values.dtype) if values.dtype.kind in "mM" else None
        return np.where(np.ma.getmaskarray(column), blank, values)  # type: ignore[arg-type]
    if values.dtype.kind in "fiubmM":
        return values
    return np.array(column, object) if isinstance(column, list | tuple) else values.astype(object)
