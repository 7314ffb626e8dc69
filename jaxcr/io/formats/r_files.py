"""A table from an R file. rdata parses it, and we convert one data frame, so that nothing else can get in the way."""

import zoneinfo
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.io.advice import give, listed
from jaxcr.io.formats.frames import from_columns, moments
from jaxcr.io.formats.readstat import with_value_labels
from jaxcr.io.formats.table import DAY, Coded, Table, check_names, tidy

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_SURV_CODES = {"left": ["left", "exact"], "interval": ["censored", "exact", "left", "interval"]}
_ATOMIC = ("LGL", "INT", "REAL", "STR")


class _Object(NamedTuple):
    """A node of rdata's tree, with the encoding of the text that does not state its own."""

    node: Any
    encoding: str

    @property
    def kind(self) -> str:
        return self.node.info.type.name

    @property
    def attributes(self) -> dict[str, "_Object"]:
        return {} if self.node.attributes is None else dict(self._at(self.node.attributes).members())

    def attribute(self, name: str) -> list[Any]:
        found = self.attributes.get(name)
        return found.cells().tolist() if found is not None and found.kind in _ATOMIC else []

    def members(self) -> Iterator[tuple[str, "_Object"]]:
        """The named members of a list or a pairlist. Names may repeat."""
        if self.kind == "VEC":
            names = self.attribute("names") or [""] * len(self.node.value)
            for place, (name, each) in enumerate(zip(names, self.node.value, strict=True), 1):
                yield str(name or place), self._at(each)
        rest = self
        while rest.kind == "LIST":
            first, others = rest.node.value
            yield str(self._text(self._at(rest.node.tag).node.value)), self._at(first)
            rest = self._at(others)

    def cells(self) -> np.ndarray:
        if self.kind == "STR":
            return np.array([self._text(each) for each in self.node.value], object)
        values = self.node.value
        return values.astype(float).filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)

    def _at(self, node: Any) -> "_Object":
        return _Object(node if node.referenced_object is None else node.referenced_object, self.encoding)

    def _text(self, node: Any) -> str | bytes | None:
        from rdata.conversion import convert_char

        return convert_char(node, default_encoding=self.encoding)


def from_r(content: bytes, workspace: bool, encoding: str | None, sheet: str | None) -> Table:
    from rdata.parser import parse_data

    parsed = parse_data(content, extension=".rda" if workspace else ".rds")
    frame = _chosen(dict(_frames("", _Object(parsed.object, encoding or "utf-8"))), sheet)
    parts = [part for name, column in frame.members() for part in _columns(name, column)]
    check_names([tidy(name) for name, _ in parts])
    table = from_columns({name: values for name, values in parts if values is not None}, encoding)
    labelled = {name: column for name, column in frame.members() if _has_value_labels(column)}
    table = with_value_labels(table, {name: _coded(column) for name, column in labelled.items()})
    lists = [name for name, values in parts if values is None]
    if lists:
        return table._replace(notes=(*table.notes, f"R's list columns were left out: {listed(lists)}"))
    return table


def _has_value_labels(column: _Object) -> bool:
    """Whether these are numbers with the labels that haven keeps from a Stata, SAS or SPSS file."""
    plain = column.kind in ("INT", "REAL") and not {"factor", "Date", "POSIXct"} & set(column.attribute("class"))
    return plain and bool(column.attribute("labels")) and "names" in column.attributes["labels"].attributes


def _coded(column: _Object) -> Coded:
    names = column.attributes["labels"].attribute("names")
    return Coded(column.cells().astype(float), dict(zip(column.attribute("labels"), names, strict=True)))


def _frames(name: str, found: _Object) -> Iterator[tuple[str, _Object]]:
    """Find the data frames in a workspace or a plain list, but not those inside fitted models and the like."""
    classes = found.attribute("class")
    if "data.frame" in classes:
        yield name, found
    elif not classes:
        members = [(f"{name}${inner}" if name else inner, each) for inner, each in found.members()]
        direct = [member for member in members if "data.frame" in member[1].attribute("class")]
        yield from direct or (frame for member in members for frame in _frames(*member))


def _chosen(frames: dict[str, _Object], sheet: str | None) -> _Object:
    if sheet in frames:
        return frames[sheet]
    if not frames:
        raise DataError("this R file holds no data frame: save one with saveRDS or write.csv")
    first = next(iter(frames))
    if len(frames) > 1 or (first and sheet is not None):
        choice = give(sheet=first)
        raise DataError(f"this R file holds the data frames {listed(list(frames), 60)}: choose one, as in {choice}")
    return frames[first]


def _columns(name: str, column: _Object) -> Iterator[tuple[str, Any]]:
    """The columns that one R column gives: several for a matrix or a frame, named as R does; None for a list."""
    if "data.frame" in column.attribute("class"):
        for inner, each in column.members():
            yield from _columns(f"{name}.{inner}", each)
    elif column.kind not in _ATOMIC:
        yield name, None
    elif len(shape := column.attribute("dim")) < 2 or shape[1:] == [1]:
        yield name, _values(column)
    else:
        parts = np.asarray(_values(column)).reshape(-1, shape[0])
        titles = (
            [each for _, each in column.attributes["dimnames"].members()] if "dimnames" in column.attributes else []
        )
        names = titles[1].cells() if len(titles) == 2 and titles[1].kind == "STR" else range(1, len(parts) + 1)
        if column.attribute("type") == ["interval"]:  # `Surv` pads the upper ends that it does not need with 1
            parts = np.array([parts[0], np.where(parts[2] == 3, parts[1], np.nan), parts[2]])
        for title, values in zip(names, parts, strict=True):
            is_fate = "Surv" in column.attribute("class") and title == "status"
            yield f"{name}.{title}", _surv_status(column, values) if is_fate else values


def _surv_status(surv: _Object, codes: np.ndarray) -> np.ndarray:
    """The status of a `Surv` object, in words where its codes would be misread without its type."""
    words = _SURV_CODES.get("".join(surv.attribute("type")), ["censored", *surv.attribute("states")])
    return _labelled(codes, words) if len(words) > 1 else codes


def _labelled(codes: np.ndarray, labels: list[Any]) -> np.ndarray:
    return np.array([*labels, None], object)[np.nan_to_num(codes, nan=-1).astype(int)]


def _values(column: _Object) -> Any:
    import pandas as pd

    classes, cells = column.attribute("class"), column.cells()
    if "factor" in classes:
        levels = column.attribute("levels")
        declared = [level for level in dict.fromkeys(levels) if level is not None]
        return pd.Categorical(_labelled(cells - 1, levels), pd.Index(declared, dtype=object))
    if "integer64" in classes:  # whole numbers in the bits of doubles, with the least for NA
        whole = cells.astype(float).view(np.int64)
        missing = whole == np.iinfo(np.int64).min
        return np.ma.array(whole, mask=missing) if missing.any() else whole
    if "Date" in classes:
        return moments(cells * float(DAY))
    if "difftime" in classes:
        return moments(cells * float(_SECONDS[column.attribute("units")[0]])) - np.datetime64(0, "us")
    if "POSIXct" in classes:
        zone = "".join(column.attribute("tzone")[:1])
        times = pd.DatetimeIndex(moments(cells), tz="UTC")
        return times.tz_convert(zone if zone in zoneinfo.available_timezones() else "UTC")
    return cells
