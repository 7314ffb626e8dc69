"""Tell what kind of thing was given to read, by its content rather than its name, and get its table."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.io.formats import frames, packages, workbooks
from jaxcr.io.formats.decoding import decode
from jaxcr.io.formats.layout import HEADER_WITHIN, Recognise, split_text
from jaxcr.io.formats.plain import long_plain_table
from jaxcr.io.formats.table import MAX_BYTES, MAX_ROWS, Table, from_records


def load_table(source: Any, recognise: Recognise, encoding: str | None = None, sheet: str | None = None) -> Table:
    """Get the table from any source. `recognise` tells known column names, and so finds the header."""
    if isinstance(source, np.ndarray) and source.dtype.names:
        return frames.from_columns({name: source[name] for name in source.dtype.names}, encoding)
    if hasattr(source, "reset_index") and hasattr(source, "columns"):  # pandas' groupby leaves its keys in the index
        keys = [name for name in source.index.names if name and name not in source.columns and recognise(str(name))]
        source = source.reset_index(keys) if keys else source
    if hasattr(source, "columns") or isinstance(source, Mapping):
        return frames.from_columns(source, encoding)
    if hasattr(source, "read"):
        name, content = str(getattr(source, "name", "")), source.read()
    elif isinstance(source, str | os.PathLike):
        name, content = Path(source).name, _contents(Path(source))
    else:
        raise DataError(f"give a path, a data frame or a dict of columns, not {type(source).__name__}")
    if isinstance(content, str):
        return _from_text(name, content, recognise, ())
    if workbooks.is_workbook(content):
        return workbooks.from_workbook(name, content, recognise, sheet)
    table = packages.from_package(content, encoding, sheet)
    if table is not None:
        return table._replace(name=name)
    text, notes = decode(content, encoding)
    return _from_text(name, text, recognise, notes)


def _contents(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise DataError(
                f"the file is over the limit of {MAX_BYTES >> 30} GiB: merge equal rows and add a count column"
            )
        return path.read_bytes()
    except OSError as error:
        raise DataError(f"cannot open {path}: {error.strerror}") from None


def _from_text(name: str, text: str, recognise: Recognise, notes: tuple[str, ...]) -> Table:
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise DataError(
            "this is not text, a workbook, or a Parquet, Stata, SAS, SPSS or R file: save it as CSV or xlsx"
        )
    if text.count("\n") > MAX_ROWS + HEADER_WITHIN:
        raise DataError(f"the file has more than {MAX_ROWS:,} rows, the limit: merge equal rows and add a count column")
    table = long_plain_table(name, text, recognise, notes)
    if table is not None:
        return table
    separator, records = split_text(text, recognise)
    return from_records(name, records, "line", separator, notes)
