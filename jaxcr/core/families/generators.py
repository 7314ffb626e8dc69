"""Generators, which make new families from old, and the names that families go by."""

import dataclasses
import functools
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc

from jaxcr.core.families.built_in import BUILT_IN
from jaxcr.core.families.declaration import check_ranges, name_of
from jaxcr.core.families.flexible import piecewise, spline
from jaxcr.core.families.generated import Cdf, by_median, generate, origin_of
from jaxcr.core.families.record import Family, Formula, Origin, Params, Rescale, imported, time_power
from jaxcr.core.links import Link, positive, unit
from jaxcr.core.numerics.arrays import Array


def _transformed(origin: Origin) -> Family:
    def cdf(t: Array, base: Cdf, /, **own: Array) -> Array:
        return origin.generator.function(base(t), **own)

    return generate(origin, origin.bases[0].support, cdf)


@dataclass(frozen=True, eq=False, repr=False)
class Generator:
    """Makes a new family from others. Call it on a family, or on a family's name."""

    name: str
    links: Mapping[str, Link]
    formula: str
    function: Formula | None = None  # the new CDF from the baseline's, if that is all there is to it
    build: Callable[[Origin], Family] = _transformed
    count: int = 1  # of its baselines

    @property
    def built_in(self) -> bool:
        return GENERATORS.get(self.name) is self

    def __call__(self, *bases: str | Family) -> Family:
        if len(bases) != self.count:
            raise ValueError(f"{self.name} takes {'one family' if self.count == 1 else 'two families'}")
        families = tuple(map(find_family, bases))
        if any(base.adapt for base in families):
            raise ValueError(f"{self.name} needs a spline whose knots are known: use cr.spline(knots=...)")
        return _generated(self, families)

    def __repr__(self) -> str:
        return f"Generator({self.name}: {', '.join(self.links)})"

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[object, ...]]:
        if self.built_in:
            return imported, (__name__, self.name)
        module = self.function.__module__
        # Used as a decorator, the generator took the function's name, so only it can be found there.
        if getattr(sys.modules.get(module), self.name, None) is self:
            return imported, (module, self.name)
        return self.remade()

    def remade(self) -> tuple[Callable[..., Any], tuple[object, ...]]:
        """The call that makes a user's generator again."""
        return Generator, (self.name, self.links, self.formula, self.function)


@functools.cache
def _generated(generator: Generator, bases: tuple[Family, ...]) -> Family:
    """Cached, so that the same call gives the same family and reuses its compiled programs."""
    return generator.build(origin_of(generator, bases))


def generator(**links: Link) -> Callable[[Formula], Generator]:
    """Turn G(F, **parameters), the new CDF from a baseline's, into a generator of families.

    Name each parameter with its range, as in `family`. Call the result on a family, or on a family's name.

    >>> import jaxcr as cr
    >>> @cr.generator(lam=cr.between(-1, 1))
    ... def transmuted(F, lam):
    ...     return (1 + lam) * F - lam * F**2
    >>> transmuted("weibull")
    Family(transmuted(weibull): shape, scale, lam)
    """
    if links:
        check_ranges(links)

    def declare(function: Formula) -> Generator:
        name = name_of(function, "the baseline's CDF", links)
        return Generator(name, links, f"F(t) = {name}({', '.join(['F0(t)', *links])})", function)

    return declare


def _inverted(origin: Origin) -> Family:
    [base] = origin.bases
    low, high = base.support
    made = generate(origin, (1 / high, 1 / low if low else np.inf), lambda t, cdf: 1 - cdf(1 / t))

    def reversed_(rescale: Rescale) -> Rescale:
        return lambda free, shift, params: rescale(free, -shift, params)

    return dataclasses.replace(
        made,
        units={name: reversed_(rescale) for name, rescale in made.units.items()},
        breaks=tuple(sorted(1 / time for time in base.breaks)),
        kinks=lambda params: [1 / time for time in made.kinks(params)],
        proper=True,
        declaration=made.declaration if base.proper else origin,  # units that never fail would fail at 0: check that
    )


def _cured(origin: Origin) -> Family:
    [base], cured = origin.bases, origin.own["cured"]
    made = generate(origin, (base.support[0], np.inf), lambda t, cdf, cured: (1 - cured) * cdf(t))
    advice = f"The data show no units that never fail: fit {base.name!r}."
    return dataclasses.replace(made, proper=False, advice={(cured, -1): advice})


def _delayed(origin: Origin) -> Family:
    [base], name = origin.bases, origin.own["threshold"]

    def cdf(t: Array, base: Cdf, threshold: Array) -> Array:
        begun = t > threshold
        return jnp.where(begun, base(jnp.where(begun, t - threshold, t)), 0.0)

    def kinks(params: Params) -> list[Array]:
        return [params[name] + time for time in (0.0, *base.breaks, *made.kinks(params))]

    made = generate(origin, (0.0, np.inf), cdf)
    return dataclasses.replace(
        made,
        units=made.units and {**made.units, name: time_power(positive, 1)},
        breaks=(),
        kinks=kinks,
        advice={(name, -1): f"The data show no time that is free of failures: fit {base.name!r}."},
    )


def _mixed(origin: Origin) -> Family:
    first, second = origin.bases
    support = (min(first.support[0], second.support[0]), max(first.support[1], second.support[1]))
    made = generate(origin, support, lambda t, one, other, share: share * one(t) + (1 - share) * other(t))
    advice = (
        "The data do not show a mixture of these two families: fit one family, or hold some of the parameters fixed."
    )
    return dataclasses.replace(
        made,
        swap=by_median(origin) if first is second else None,
        advice={(name, way): advice for name in made.links for way in (-1, 1)},
    )


_A_AND_B = {"a": positive, "b": positive}

exponentiated = Generator("exponentiated", {"power": positive}, "F = F0^power", lambda F, power: F**power)
"""The CDF F^`power`."""
marshall_olkin = Generator(
    "marshall_olkin",
    {"tilt": positive},
    "S = tilt S0 / (1 - (1 - tilt) S0)",
    lambda F, tilt: F / (F + tilt * (1 - F)),
)
"""The survival function `tilt` S / (1 - (1 - `tilt`) S)."""
kumaraswamy = Generator("kumaraswamy", _A_AND_B, "F = 1 - (1 - F0^a)^b", lambda F, a, b: 1 - (1 - F**a) ** b)
"""The CDF 1 - (1 - F^`a`)^`b`."""
beta = Generator("beta", _A_AND_B, "F = I(F0; a, b), the incomplete beta ratio", lambda F, a, b: betainc(a, b, F))
"""The incomplete beta function of F, with `a` and `b`."""
inverse = Generator("inverse", {}, "F(t) = 1 - F0(1/t)", build=_inverted)
"""The law of 1/T, with the baseline's parameters."""
cure = Generator("cure", {"cured": unit}, "F = (1 - cured) F0", build=_cured)
"""(1 - `cured`) F: that share of the units never fails from this cause."""
threshold = Generator("threshold", {"threshold": positive}, "F(t) = F0(t - threshold)", build=_delayed)
"""The law of `threshold` + T."""
mixture = Generator("mixture", {"share": unit}, "F = share F1 + (1 - share) F2", build=_mixed, count=2)
"""The CDF `share` F1 + (1 - `share`) F2. If both are from one family, the first has the smaller median."""

GENERATORS = {
    each.name: each for each in (exponentiated, marshall_olkin, kumaraswamy, beta, inverse, cure, threshold, mixture)
}


def has_threshold(family: Family) -> bool:
    """Whether it is made by `threshold`, or built on a family that is. `inverse` turns a threshold into an end."""
    origin = family.origin
    if origin is None or origin.generator is inverse:
        return False
    return origin.generator is threshold or any(map(has_threshold, origin.bases))


def find_family(family: str | Family) -> Family:
    """The family with a name such as "weibull", "spline(2)" or "cure(exponentiated(weibull))"."""
    if isinstance(family, Family):
        return family
    text = family.strip().lower() if isinstance(family, str) else ""
    if text in BUILT_IN:
        return BUILT_IN[text]
    flexible = re.fullmatch(r"(spline|piecewise)\(([\d.e+\-/, ]+)\)", text)
    if flexible:
        values = [float(each) for each in re.split(r"[/, ]+", flexible[2].strip())]
        if flexible[1] == "piecewise":
            return piecewise(values)
        return spline(int(values[0])) if len(values) == 1 and values[0].is_integer() else spline(knots=values)
    call = re.fullmatch(r"(\w+)\s*\((.*)\)", text)
    if call and call[1] in GENERATORS:
        return GENERATORS[call[1]](*split_outside_brackets(call[2], ","))
    raise ValueError(
        f"no family {family!r}: choose from {', '.join(BUILT_IN)}, spline(2) and piecewise(30/45); build on one with "
        f"{', '.join(GENERATORS)}, as in cure(weibull); or make one with @cr.family"
    )


def split_outside_brackets(text: str, separators: str) -> list[str]:
    pieces, depth = [""], 0
    for letter in text:
        depth += (letter == "(") - (letter == ")")
        if letter in separators and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += letter
    return pieces
