"""What each option of a model, and each kind of row, leaves true of the likelihood.

A shortcut asks `Model.preserves`. Whatever is missing from these tables preserves nothing, so a new option or kind
of row gets the plain likelihood and every start until someone shows that it deserves more.
"""

import enum
from collections.abc import Iterable, Mapping

from jaxcr.core.data.record import Kinds


class Structure(enum.Flag):
    NOTHING = 0
    SEPARABLE = enum.auto()  # causes that share no parameter each have a factor of the likelihood to themselves
    PROPORTIONAL = enum.auto()  # hazards that are multiples of one curve stay so, on every row
    RATES = enum.auto()  # those multiples enter only through counts of failures and the total time on test
    ONE_MAXIMUM = enum.auto()  # families that have one maximum still do
    ONE_MAXIMUM_ON_ONE_CURVE = enum.auto()  # at least if all the causes have one curve
    HAZARDS = enum.auto()  # the cause-specific hazards say all that there is about how rows come to be
    MARGINS = enum.auto()  # each cause's Kaplan-Meier curve estimates its own family's curve


_ALL = ~Structure.NOTHING
_UNCERTAIN = _ALL & ~(Structure.SEPARABLE | Structure.ONE_MAXIMUM)  # a failure may have several causes

# By the names of the fields of `Model`, but that covariates go by their effect.
OPTIONS = {
    "covariates on time": _ALL & ~(Structure.PROPORTIONAL | Structure.RATES),
    "covariates on hazard": _ALL & ~Structure.RATES,
    "ancillary": _ALL & ~(Structure.PROPORTIONAL | Structure.RATES),
    "copula": Structure.HAZARDS,
    "masking": Structure.PROPORTIONAL | Structure.ONE_MAXIMUM,
}
# These fields are no options. They name the parts of a model, or give the details of an option above.
DESCRIPTIONS = {"families", "causes", "shared", "held", "formulas", "columns", "effect"}
DESCRIPTIONS |= {"ancillary_columns", "tau", "sets"}

# By the names of the fields of `Kinds`.
ROWS = {
    "entry": _ALL,
    "edges": _ALL,
    "narrowed": _ALL & ~Structure.SEPARABLE,
    "masked": _UNCERTAIN,
    "sets": _UNCERTAIN & ~Structure.RATES,
    "bounded": _UNCERTAIN & ~Structure.RATES,
    "truncated": Structure.PROPORTIONAL | Structure.HAZARDS,
}


def of_options(names: Iterable[str]) -> Structure:
    return _preserved_by(names, OPTIONS)


def of_rows(kinds: Kinds) -> Structure:
    return _preserved_by((name for name, occurs in kinds._asdict().items() if occurs), ROWS)


def _preserved_by(names: Iterable[str], table: Mapping[str, Structure]) -> Structure:
    """By all of these together."""
    kept = _ALL
    for name in names:
        kept &= table.get(name, Structure.NOTHING)
    return kept
