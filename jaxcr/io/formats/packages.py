"""Other programs' data files: Parquet, Stata, SAS and R."""

import bz2
import gzip
import io
import lzma
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxcr.core.errors import DataError
from jaxcr.io.advice import give, listed

if TYPE_CHECKING:
    import pandas as pd

_SAS_MAGIC = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_COMPRESSIONS: dict[bytes, Callable[..., io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


class _File(NamedTuple):
    content: bytes
    encoding: str | None
    sheet: str | None  # which data frame, of several in an R workspace


def data_frame(content: bytes, encoding: str | None, sheet: str | None) -> "pd.DataFrame | None":
    """The file's table, or None if it is in none of these formats."""
    if (kind := _kind(content)) is None:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about attributes that a table of lifetimes does not need
            return _READERS[kind](_File(content, encoding, sheet))
    except ImportError:
        raise DataError(f'{kind} files need the extra "formats": pip install ".[formats]"') from None
    except DataError:
        raise
    except Exception as error:  # these libraries raise whatever a damaged file leads them to
        raise DataError(f"cannot read this {kind} file ({error}): save it again, or as CSV") from None


def _kind(content: bytes) -> str | None:
    if content.startswith(b"PAR1"):
        return "Parquet"
    old_stata = len(content) > 3 and 104 <= content[0] <= 115 and content[1] in (1, 2) and content[2] == 1
    if content.startswith(b"<stata_dta>") or old_stata:
        return "Stata"
    if content.startswith((_SAS_MAGIC, b"HEADER RECORD*******LIB")):
        return "SAS"
    return "R" if _first_bytes(content).startswith((b"RDX2\n", b"RDX3\n", b"X\n\x00\x00\x00")) else None


def _first_bytes(content: bytes) -> bytes:
    """R compresses its files in any of three ways."""
    for magic, opened in _COMPRESSIONS.items():
        if content.startswith(magic):
            try:
                return opened(io.BytesIO(content)).read(8)
            except (OSError, EOFError, lzma.LZMAError):
                break
    return content[:8]


def _parquet(file: _File) -> "pd.DataFrame":
    from pyarrow import BufferReader, parquet

    return parquet.read_table(BufferReader(file.content)).to_pandas(ignore_metadata=True)


def _stata(file: _File) -> "pd.DataFrame":
    import pandas as pd

    return pd.read_stata(io.BytesIO(file.content))


def _sas(file: _File) -> "pd.DataFrame":
    import pandas as pd

    transport = file.content.startswith(b"HEADER")
    kind, usual = ("xport", "cp1252") if transport else ("sas7bdat", "infer")
    frame = pd.read_sas(io.BytesIO(file.content), format=kind, encoding=file.encoding or usual)
    # pandas converts a transport file's zero to the least IBM float, 16^-65.
    return frame.replace(16.0**-65, 0.0) if transport else frame


def _r(file: _File) -> "pd.DataFrame":
    import pandas as pd
    import rdata

    def dates(unit: str) -> Callable[..., object]:
        return lambda values, _: pd.to_datetime(values, unit=unit)

    def durations(values: object, attributes: Mapping[str, list[str]]) -> object:
        seconds = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}[attributes["units"][0]]
        return pd.to_timedelta(pd.array(values, float) * seconds, unit="s")

    classes: dict[Any, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": dates("D"),
        "POSIXct": dates("s"),
        "difftime": durations,
    }
    workspace = _first_bytes(file.content).startswith(b"RDX")
    parsed = rdata.parser.parse_data(file.content, extension=".rda" if workspace else ".rds")
    found = rdata.conversion.convert(parsed, classes, default_encoding=file.encoding or "utf-8")
    objects = found if workspace else {"": found}
    frames = {str(name): each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    if file.sheet in frames:
        return frames[file.sheet]
    if not frames:
        raise DataError("this R file holds no data frame: save one with saveRDS or write.csv")
    if len(frames) > 1 or (workspace and file.sheet is not None):
        choice = give(sheet=next(iter(frames)))
        raise DataError(f"this R file holds the data frames {listed(list(frames), 30)}: choose one, as in {choice}")
    return next(iter(frames.values()))


_READERS = {"Parquet": _parquet, "Stata": _stata, "SAS": _sas, "R": _r}
