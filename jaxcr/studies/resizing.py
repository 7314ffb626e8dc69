"""The same design, with more or fewer units."""

import dataclasses
import math

import numpy as np

from jaxcr.core.errors import DataError
from jaxcr.core.schemes.base import Scheme
from jaxcr.core.schemes.grouped import ByGroup


def resized(scheme: Scheme, factor: float) -> Scheme:
    """Multiply the counts of units, failures and removals by about that factor. Times stay the same."""

    def grown(count: int) -> int:
        return math.ceil(count * factor - 1e-9)

    if isinstance(scheme, ByGroup):
        return ByGroup(scheme.by, [(values, resized(own, factor)) for values, own in scheme.parts])
    fields = {each.name: getattr(scheme, each.name) for each in dataclasses.fields(scheme)}  # type: ignore[arg-type]
    changes: dict[str, object] = {
        name: grown(fields[name]) for name in ("n", "failures", "at_least", "count") if fields.get(name)
    }
    if "scheme" in fields:
        changes["scheme"] = resized(fields["scheme"], factor)
    if "removals" in fields and "n" in fields:  # at inspections, whose number stays
        changes["removals"] = [int(count * factor) for count in fields["removals"]]
    elif "removals" in fields:
        old = np.array(fields["removals"])
        places = np.round(np.linspace(grown(len(old)) - 1, 0, len(old))[::-1]).astype(int)
        changes["removals"] = np.bincount(places, np.diff(np.round(np.cumsum(old) * factor), prepend=0)).tolist()
    if not changes:
        raise DataError(f"{type(scheme).__name__} has no field n, so precision= cannot vary its number of units")
    return dataclasses.replace(scheme, **changes)  # type: ignore[type-var]
