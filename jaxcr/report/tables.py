"""Write a table as CSV, Markdown or LaTeX. Labels stay plain text in each."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcr.core.errors import DataError
from jaxcr.fitting.summary import Cell, number, printable
from jaxcr.io.write import csv_text
from jaxcr.runtime.files import write_atomically

if TYPE_CHECKING:
    import pandas as pd

    from jaxcr.checks.compare import Comparison
    from jaxcr.studies.study import Study

_LATEX = {"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum"}
_LATEX |= {"<": "textless", ">": "textgreater", "|": "textbar"}
Rows = Sequence[Sequence[Cell]]


def _line(cell: Cell) -> str:
    return printable(" ".join(number(cell).split()))


def _markdown(header: list[str], rows: Rows) -> str:
    def line(cells: Sequence[Cell]) -> str:
        special = r"[\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_])"
        return "| " + " | ".join(re.sub(special, r"\\\g<0>", _line(cell)) for cell in cells) + " |\n"

    rule = "|" + "".join("---|" if isinstance(cell, str) else "--:|" for cell in (rows or [header])[0]) + "\n"
    return line(header) + rule + "".join(map(line, rows))


def _latex(header: list[str], rows: Rows) -> str:
    def escape(match: re.Match[str]) -> str:
        if match[0] in _LATEX:
            return f"\\{_LATEX[match[0]]}{{}}"
        return f"{{{match[0]}}}" if match[0] in "[]*" else f"\\{match[0]}"

    def line(cells: Sequence[Cell]) -> str:
        return " & ".join(re.sub(r"[\\~^<>|&%$#_{}\[\]*]", escape, _line(cell)) for cell in cells) + " \\\\\n"

    columns = "".join("l" if isinstance(cell, str) else "r" for cell in (rows or [header])[0])
    body = f"\\hline\n{line(header)}\\hline\n{''.join(map(line, rows))}\\hline\n"
    return f"\\begin{{tabular}}{{{columns}}}\n{body}\\end{{tabular}}\n"


_WRITERS: dict[str, Callable[[list[str], Rows], str]] = {".csv": csv_text, ".md": _markdown, ".tex": _latex}


def check_table_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _WRITERS:
        raise DataError(f"{path}: a table's file name must end in {', '.join(_WRITERS)}")


def write_table(table: "pd.DataFrame | Study | Comparison", path: str | os.PathLike[str]) -> None:
    """Write any of our tables, or a study's or a comparison's, to a .csv, .md or .tex file.

    table, path: what to write, and where. The path's ending chooses the format.

    >>> import pathlib, tempfile, jaxcr as cr
    >>> fit = cr.fit(cr.datasets.appliance(), "exponential")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cr.write_table(cr.interval(fit), pathlib.Path(folder, "limits.tex"))
    """
    check_table_path(path)
    frame: pd.DataFrame = table if hasattr(table, "columns") else table.table
    frame = frame.reset_index() if any(frame.index.names) else frame
    if "scheme" in frame:
        frame = frame.assign(scheme=frame["scheme"].map(str))
    write = _WRITERS[Path(path).suffix.lower()]
    header = [str(name) for name in frame.columns]
    text = write(header, frame.astype(object).to_numpy().tolist())
    write_atomically(path, text.encode())
