"""How results describe themselves: headed lines and a table, as text or as HTML."""

import abc
import html
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcr.core.data.histories import Course
from jaxcr.core.data.record import Data, place
from jaxcr.core.model.specification import Model
from jaxcr.core.schemes.base import Scheme
from jaxcr.fitting.census import census, resolved_count

Cell = str | float


class Summary(NamedTuple):
    lines: Sequence[tuple[str, str]]
    header: Sequence[str] = ()
    rows: Sequence[Sequence[Cell]] = ()
    notes: Sequence[str] = ()


class Described(abc.ABC):
    """A result that prints as text, and shows as HTML in a notebook."""

    @abc.abstractmethod
    def _describe(self) -> list[Summary]: ...

    def __repr__(self) -> str:
        return "\n\n".join(map(as_text, self._describe()))

    def _repr_html_(self) -> str:
        return "".join(map(as_html, self._describe()))


def number(value: Cell | Course) -> str:
    if isinstance(value, str | Course):
        return str(value)
    if math.isnan(value):
        return "n/a"
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e9 else f"{value:.5g}"


def printable(text: str) -> str:
    """Labels come from files: keep their control characters away from terminals."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", lambda m: ascii(m[0])[1:-1], text)


def as_text(summary: Summary) -> str:
    indent = max((len(head) for head, _ in summary.lines), default=0) + 2
    blocks = ["\n".join(head.ljust(indent) + text for head, text in summary.lines)]
    if summary.rows:
        cells = [list(summary.header), *([number(cell) for cell in row] for row in summary.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        align = [str.ljust if isinstance(cell, str) else str.rjust for cell in summary.rows[0]]
        lines = (
            "  ".join(pad(cell, width) for pad, cell, width in zip(align, row, widths, strict=True)) for row in cells
        )
        blocks.append("\n".join(map(str.rstrip, lines)))
    return printable("\n\n".join(filter(None, [*blocks, "\n".join(summary.notes)])))


def as_html(summary: Summary) -> str:
    def row(tag: str, cells: Sequence[Cell]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(number(cell))}</{tag}>" for cell in cells) + "</tr>"

    lines = "<br>".join(f"<b>{html.escape(head)}</b> {html.escape(text)}" for head, text in summary.lines)
    table = row("th", summary.header) + "".join(row("td", cells) for cells in summary.rows)
    notes = "".join(f"<p>{html.escape(note)}</p>" for note in summary.notes)
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{lines}</p><table>{table}</table>{notes}</div>'


def data_lines(data: Data) -> list[tuple[str, str]]:
    counts = census(data)

    def many(value: float) -> str:
        return f"{value:,.10g}"

    causes = [f"cause {cause}: {many(count)}" for cause, count in counts.known.items()]
    causes += [f"unknown: {many(counts.unknown)}"] * (len(data.causes) > 1)
    causes += [f"one of several: {many(counts.narrowed)}"] * bool(counts.narrowed)
    text = f"{many(counts.units)} units: {many(counts.failures)} failures ({', '.join(causes)}), "
    lines = [("Data", text + f"{many(counts.censored)} censored")]
    extras = {
        "failed within a window": counts.windows,
        "censored with a known eventual cause": counts.revealed,
        "entered late": counts.late,
        "resolved at a second stage": resolved_count(data),
        "right-truncated": 0 if data.truncated_at is None else float(data.counts @ (data.truncated_at < np.inf)),
        "clusters": 0 if data.cluster is None else len(np.unique(data.cluster[data.weight > 0])),
        "in all, by their sampling weights": 0 if data.sampling is None else data.weight.sum(),
    }
    if any(extras.values()):
        lines.append(("", ", ".join(f"{many(count)} {what}" for what, count in extras.items() if count)))
    lines += [("" if i else "Read", note) for i, note in enumerate(data.source.notes)]
    lines += [("Doubt", doubt) for doubt in data.source.doubts]
    return lines + ([("Scheme", scheme_text(data.scheme))] if data.scheme is not None else [])


def scheme_text(scheme: Scheme) -> str:
    """The scheme's repr, with long runs of equal removals shortened."""
    return re.sub(r"\b(\d+)(?:, \1\b(?!\.)){3,}", lambda m: f"{m[1]} x{m[0].count(',') + 1}", repr(scheme))


def model_lines(model: Model) -> list[tuple[str, str]]:
    lines = []
    for family in dict.fromkeys(model.families):
        causes = [part.label for part in model.parts if part.family is family]
        whose = "for each cause" if len(causes) == len(model.causes) else f"for cause {', '.join(causes)}"
        lines.append(f"{family.name}: {family.formula}" + f" {whose}" * (len(model.causes) > 1))
    lines[-1] += f"; shared: {', '.join(model.shared)}" * bool(model.shared)
    lines[-1] += f"; fixed: {', '.join(f'{name} = {value:g}' for name, value in model.held)}" * bool(model.held)
    if any(model.formulas) and model.covariates:
        acting = "S(t|x) = S0(t exp(-x'b))" if model.effect == "time" else "h(t|x) = h0(t) exp(x'b)"
        formulas = [f"{cause}: {each or 'none'}" for cause, each in zip(model.causes, model.formulas, strict=True)]
        lines.append(f"{acting}, x from {model.formulas[0] if len(set(model.formulas)) == 1 else '; '.join(formulas)}")
    lines += [f"{name} depends on {formula}, on its link scale" for name, formula in model.ancillary]
    if model.copula is not None:
        held = "" if model.tau is None else f", with Kendall's tau held at {model.tau:g}"
        lines.append(f"these are the margins of a {model.copula.name} survival copula{held}")
    lines += ["each cause has its own chance of being masked"] * bool(model.masking)
    return [("" if i else "Model", line) for i, line in enumerate(lines)]


def data_record(data: Data) -> dict[str, object]:
    """The facts of `data_lines`, for JSON."""
    counts = census(data)
    return {**counts._asdict(), "failures": counts.failures, "read": data.source.notes, "doubts": data.source.doubts}


class RowInWords(NamedTuple):
    place: str
    fate: str
    cause: str
    units: str


def rows_in_words(data: Data, most: int) -> list[RowInWords]:
    rows = []
    for row in range(min(len(data.lower), most)):
        lower, upper = (f"{time[row]:.10g}" for time in (data.lower, data.upper))
        cause = " or ".join(np.array(data.causes)[data.candidates[row]])
        unknown = data.candidates[row].all() and len(data.causes) > 1
        if data.upper[row] == np.inf:
            fate, cause = f"censored at {lower}", "" if data.candidates[row].all() else f"eventually {cause}"
        else:
            fate = f"failed at {lower}" if lower == upper else f"failed between {lower} and {upper}"
            cause = "unknown" if unknown else cause
        entry = f", entered at {data.entry[row]:.10g}" * bool(data.entry[row])
        if data.truncated_at is not None and data.truncated_at[row] < np.inf:
            entry += f", truncated at {data.truncated_at[row]:.10g}"
        rows.append(RowInWords(place(data, row), fate + entry, cause, f"{data.counts[row]:g}"))
    return rows
