"""Which properties of the likelihood survive each option of a model, and each kind of row.

A shortcut asks `Model.preserves` for the property that it needs. Whatever is missing from these tables preserves
nothing, so a new option or kind of row gets the plain likelihood and every start until it is listed here.
"""

import enum
from collections.abc import Iterable, Mapping

from jaxcr.core.data.record import Kinds


class Structure(enum.Flag):
    """The properties that a shortcut may rely on."""

    NOTHING = 0
    # Causes that share no parameter each have their own factor of the likelihood.
    SEPARABLE = enum.auto()
    # Hazards that are multiples of one curve stay so, on every row.
    PROPORTIONAL = enum.auto()
    # Those multiples enter only through the counts of failures and the total time on test.
    RATES = enum.auto()
    # Families whose likelihood has one maximum still have one.
    ONE_MAXIMUM = enum.auto()
    # The same, provided that all the causes' hazards are multiples of one curve.
    ONE_MAXIMUM_ON_ONE_CURVE = enum.auto()
    # The cause-specific hazards alone determine the distribution of the observed rows.
    HAZARDS = enum.auto()
    # Each cause's Kaplan-Meier curve estimates its own family's survival curve.
    MARGINS = enum.auto()


_ALL = ~Structure.NOTHING
_UNCERTAIN = _ALL & ~(Structure.SEPARABLE | Structure.ONE_MAXIMUM)  # a failure may have several causes

# The keys are the fields of `Model`, except that covariates are listed by their effect.
OPTIONS = {
    "covariates on time": _ALL & ~(Structure.PROPORTIONAL | Structure.RATES),
    "covariates on hazard": _ALL & ~Structure.RATES,
    "ancillary": _ALL & ~(Structure.PROPORTIONAL | Structure.RATES),
    "copula": Structure.HAZARDS,
    "masking": Structure.PROPORTIONAL | Structure.ONE_MAXIMUM,
}
# These fields are not options. They name the parts of a model, or give the details of an option above.
DESCRIPTIONS = {"families", "causes", "shared", "held", "formulas", "columns", "effect"}
DESCRIPTIONS |= {"ancillary_columns", "tau", "sets"}

# The keys are the fields of `Kinds`.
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
    """The properties that every one of `names` preserves."""
    kept = _ALL
    for name in names:
        kept &= table.get(name, Structure.NOTHING)
    return kept
