"""Generators. Each makes a new family from a family or its name, as in `exponentiated("weibull")`."""

from jaxcr.core.families.generators import (
    beta,
    cure,
    exponentiated,
    inverse,
    kumaraswamy,
    marshall_olkin,
    mixture,
    threshold,
)

__all__ = ["beta", "cure", "exponentiated", "inverse", "kumaraswamy", "marshall_olkin", "mixture", "threshold"]
