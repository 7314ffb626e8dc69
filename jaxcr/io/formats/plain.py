"""A long file whose rows are all plain is split in one go, which is ten times quicker than line by line."""

import numpy as np

from jaxcr.io.formats.layout import HEADER_WITHIN, Recognise, split_text
from jaxcr.io.formats.table import Table, checked, from_records

_LONG = 2**20  # characters
_HEAD_LINES = 2 * HEADER_WITHIN


def long_plain_table(name: str, text: str, recognise: Recognise, notes: tuple[str, ...]) -> Table | None:
    """Read the first lines in the usual way and the rest at once. None if the file is short or a line is irregular."""
    if len(text) < _LONG:
        return None
    *lines, rest = text.replace("\r\n", "\n").rstrip("\n").split("\n", _HEAD_LINES)
    body = "\n".join(["", *lines[HEADER_WITHIN:], rest])
    if len(lines) < _HEAD_LINES or any(mark in body for mark in ('"', "#", "`", "\r", "\n ", "\n\t", "\xa0")):
        return None
    separator, records = split_text("\n".join(lines), recognise)
    width = len(records[0][1])
    if not separator.strip(" ") or separator + " " in body or "\n" + separator in body or width < 2:
        return None
    if any(len(row) != width for _, row in records) or not _all_have(width, rest, separator):
        return None
    head = from_records(name, records, "line", separator, notes)
    if len(head.columns) != width:
        return None
    cells = np.array(rest.replace("\n", separator).split(separator), object).reshape(-1, width)
    columns = {title: np.concatenate([column, cells[:, i]]) for i, (title, column) in enumerate(head.columns.items())}
    return checked(
        head._replace(columns=columns, numbers=np.append(head.numbers, _HEAD_LINES + 1 + np.arange(len(cells))))
    )


def _all_have(width: int, lines: str, separator: str) -> bool:
    content = np.frombuffer((lines + "\n").encode(errors="replace"), np.uint8)
    ends = content[(content == ord(separator)) | (content == ord("\n"))]
    return len(ends) % width == 0 and bool(
        np.all((ends.reshape(-1, width) == ord("\n")) == (np.arange(width) == width - 1))
    )
