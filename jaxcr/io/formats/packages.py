"""Tell other programs' data files by their content: Parquet, Stata, SAS, SPSS, R and ARFF."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Callable

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.io.formats import r_files, readstat
from jaxcr.io.formats.decoding import decode
from jaxcr.io.formats.frames import from_columns
from jaxcr.io.formats.table import Table, tidy

_MAGIC = {
    "Parquet": (b"PAR1",),
    "Stata": (b"<stata_dta>",),
    "SAS": (bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011"),),
    "SAS transport": (b"HEADER RECORD*******LIB",),
    "SPSS": (b"$FL2", b"$FL3"),
}
_R_WORKSPACE = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n")
_COMPRESSIONS: dict[bytes, Callable[..., io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def from_package(content: bytes, encoding: str | None, sheet: str | None) -> Table | None:
    """The file's table, or None if it is in none of these formats."""
    kind = _kind(content)
    if kind is None:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about attributes that a table of lifetimes does not need
            if kind == "Parquet":
                return _from_parquet(content, encoding)
            if kind == "ARFF":
                return _from_arff(content, encoding)
            if kind == "R":
                return r_files.from_r(content, _first_bytes(content).startswith(_R_WORKSPACE), encoding, sheet)
            return readstat.from_readstat(content, kind, encoding)
    except ImportError as error:
        if kind not in ("Parquet", "R"):
            raise DataError(f"{kind} files need {error.name}: install jaxcr again, with its dependencies") from None
        raise DataError(f'{kind} files need the extra "formats": pip install ".[formats]"') from None
    except (DataError, MemoryError):
        raise
    except Exception as error:  # these libraries raise whatever a damaged file leads them to
        raise DataError(f"cannot read this {kind} file ({error}): save the table again by itself, or as CSV") from None


def _kind(content: bytes) -> str | None:
    for kind, magic in _MAGIC.items():
        if content.startswith(magic):
            return kind
    if re.match(rb"(\s*%[^\n]*\n)*\s*@relation\s", content[:100_000], re.IGNORECASE):
        return "ARFF"
    if len(content) > 3 and 104 <= content[0] <= 115 and content[1] in (1, 2) and content[2] == 1:
        return "Stata"  # before version 13
    return "R" if _first_bytes(content).startswith((*_R_WORKSPACE, b"X\n\x00\x00\x00")) else None


def _first_bytes(content: bytes) -> bytes:
    """The file's first bytes, after undoing any of the three compressions that R uses."""
    for magic, opened in _COMPRESSIONS.items():
        if content.startswith(magic):
            try:
                return opened(io.BytesIO(content)).read(8)
            except (OSError, EOFError, lzma.LZMAError, zlib.error):
                break
    return content[:8]


def _from_arff(content: bytes, encoding: str | None) -> Table:
    """Weka's text format, in which scikit-survival and OpenML keep their data. A missing value is "?"."""
    from scipy.io.arff import loadarff

    rows, about = loadarff(io.StringIO(decode(content, encoding)[0]))
    columns = {name: rows[name] for name in about.names()}
    return from_columns(
        {name: np.where(x == b"?", b"", x) if x.dtype.kind == "S" else x for name, x in columns.items()}
    )


def _from_parquet(content: bytes, encoding: str | None) -> Table:
    from pyarrow import BufferReader, parquet

    stored = parquet.read_table(BufferReader(content))
    table = from_columns(stored.to_pandas(ignore_metadata=True), encoding)
    # polars writes a Categorical's levels in the order that it met them, which nobody chose.
    unordered = {
        tidy(field.name)
        for field in stored.schema
        if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    }
    return table._replace(orders={name: sorted(x) if name in unordered else x for name, x in table.orders.items()})
