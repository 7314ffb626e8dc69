"""Censoring schemes. `Scheme` and `observe` are for writing your own."""

from jaxcr.core.schemes.base import Scheme, observe
from jaxcr.core.schemes.independent import Complete, Inspection, RandomCensoring, TypeI
from jaxcr.core.schemes.masked import Masked
from jaxcr.core.schemes.ordered import Hybrid, Progressive, TypeII

__all__ = [
    "Complete",
    "Hybrid",
    "Inspection",
    "Masked",
    "Progressive",
    "RandomCensoring",
    "Scheme",
    "TypeI",
    "TypeII",
    "observe",
]
