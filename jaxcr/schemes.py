"""Censoring schemes. `Scheme` and `observe` are for writing your own."""

import dataclasses as _dataclasses

from jaxcr.core.schemes.base import Scheme, observe
from jaxcr.core.schemes.designed import StepStress, Truncated
from jaxcr.core.schemes.grouped import ByGroup
from jaxcr.core.schemes.independent import Complete, Inspection, RandomCensoring, TypeI
from jaxcr.core.schemes.masked import Masked
from jaxcr.core.schemes.ordered import Hybrid, TypeII
from jaxcr.core.schemes.progressive import GeneralisedHybrid, ImprovedAdaptive, Progressive

__all__ = [
    "ByGroup",
    "Complete",
    "GeneralisedHybrid",
    "Hybrid",
    "ImprovedAdaptive",
    "Inspection",
    "Masked",
    "Progressive",
    "RandomCensoring",
    "Scheme",
    "StepStress",
    "Truncated",
    "TypeI",
    "TypeII",
    "observe",
]

# The command line, study files and saved fits find every scheme here, by its class's name.
_KINDS: dict[str, type] = {name: globals()[name] for name in __all__ if _dataclasses.is_dataclass(globals()[name])}
