"""Generators. Each makes a new family from one, or from its name; `mixture` takes two. They nest.

>>> import jaxcr as cr
>>> cr.generators.cure(cr.generators.exponentiated("weibull"))
Family(cure(exponentiated(weibull)): shape, scale, power, cured)
"""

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
