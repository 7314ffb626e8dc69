"""Is one model a special case of another?"""

import functools
import itertools
from collections.abc import Hashable

import numpy as np

from jaxcr.core.data.record import Data
from jaxcr.core.families.built_in import exponential, weibull, weibull_rate
from jaxcr.core.families.generated import own_names
from jaxcr.core.families.generators import Generator, beta, exponentiated, find_family, kumaraswamy
from jaxcr.core.families.record import Family, Origin
from jaxcr.core.links import real
from jaxcr.core.model.coordinates import centred
from jaxcr.core.model.copulas import frank
from jaxcr.core.model.specification import Cause, Model
from jaxcr.core.numerics.arrays import Array
from jaxcr.fitting.result import Fit

# Each parameter's value under the small model: a number, or something built from that model's free parameters.
Values = dict[str, Hashable]
# The options whose nesting is worked out here. Models that differ in any other are not nested.
_COMPARED = {"shared", "fixed", "formula", "effect", "ancillary", "copula", "tau", "masking"}


def nested(small: Fit, large: Fit) -> bool:
    """Whether the small model keeps every tie and every fixed value of the large one."""
    if sorted(small.model.causes) != sorted(large.model.causes):
        return False
    if any(value != large.model.options[name] for name, value in small.model.options.items() if name not in _COMPARED):
        return False
    assumptions = _assumptions(small.model, large.model)
    if assumptions is None:
        return False
    required: Values = dict(large.model.fixed)
    if any(required.setdefault(slot, value) != value for slot, value in assumptions):
        return False
    for outer in large.model.parts:
        inner = small.model.parts[small.model.causes.index(outer.label)]
        parameters, coefficients = _parameters(small.model, inner, outer), _coefficients(small, inner, large, outer)
        driving = _ancillary(small, inner, large, outer)
        if parameters is None or coefficients is None or driving is None:
            return False
        if any(
            required.setdefault(slot, value) != value for slot, value in (parameters | coefficients | driving).items()
        ):
            return False
    return True


def _assumptions(small: Model, large: Model) -> list[tuple[str, Hashable]] | None:
    """The large model's copula and masking parameters under the small one, or None if they are not nested.

    Independence is nested only in Frank's copula of two causes. Elsewhere it is a boundary, with no chi-square law.
    """
    independent = small.copula is None and large.copula is frank and large.links["theta"] == real
    if (small.copula is not large.copula and not independent) or (small.masking and not large.masking):
        return None
    values: list[tuple[str, Hashable]] = []
    for outer in large.parts:
        inner = small.parts[small.causes.index(outer.label)]
        for name, slot in outer.others.items():
            equal = "equal masking" if len(large.sets) == 1 else slot
            own = inner.others.get(name)
            values.append((slot, (0.0 if name == "theta" else equal) if own is None else small.fixed.get(own, own)))
    return values


def _simplest(family: Family, values: Values) -> tuple[Family, Values]:
    """The same law in its plainest family: a Weibull of shape 1 is an exponential."""
    for name, held in family.contains.items():
        contained, rest = find_family(name), [key for key in family.links if key not in held]
        if all(values[key] == value for key, value in held.items()):
            pairs = zip(contained.links, rest, strict=True)
            return _simplest(contained, {own: _renamed(values[key], own, key) for own, key in pairs})
    return family, values


def _renamed(value: Hashable, first: str, second: str) -> Hashable:
    """Convert a rate to a scale or back. For other parameters that correspond, only their ties matter."""
    return 1 / value if isinstance(value, float) and {first, second} == {"rate", "scale"} else value


def _within(family: Family, values: Values, outer: Family) -> Values | None:
    """The outer family's parameters that give this law, or None if it is not in that family."""
    if family is outer:
        return values
    if {family, outer} == {weibull, weibull_rate}:
        own, other = ("scale", "rate") if family is weibull else ("rate", "scale")
        return {"shape": values["shape"], other: (values["shape"], values[own])}
    for name, held in outer.contains.items():
        contained, rest = find_family(name), [key for key in outer.links if key not in held]
        inner = _within(family, values, contained)
        if inner is not None:
            pairs = zip(contained.links, rest, strict=True)
            return {**held, **{key: _renamed(inner[own], own, key) for own, key in pairs}}
    for name, embed in outer.embeds.items():
        inner = _within(family, values, find_family(name))
        if inner is not None:
            return embed(inner)
    return outer.origin and _within_generated(family, values, outer.origin)


def _within_generated(family: Family, values: Values, outer: Origin) -> Values | None:
    """`_within` for a generated family. Boundary cases, such as a cured share of 0, have no chi-square test."""
    own = family.origin
    widened = own and own.generator is exponentiated and outer.generator in (kumaraswamy, beta)
    if own and (widened or own.generator is outer.generator):
        settings = {"a": values[own.own["power"]], "b": 1.0} if widened else own_names(own.own, values)
        laws = [(base, own_names(names, values)) for base, names in zip(own.bases, own.names, strict=True)]
        found = _built(outer, laws, settings)
        if found is not None:
            return found
    neutral = _neutral(outer.generator)
    return None if neutral is None else _built(outer, [(family, values)], neutral)


def _built(outer: Origin, laws: list[tuple[Family, Values]], settings: Values) -> Values | None:
    found = {outer.own[name]: value for name, value in settings.items()}
    for law, base, names in zip(laws, outer.bases, outer.names, strict=True):
        inner = _within(*law, base)
        if inner is None:
            return None
        found |= {names[name]: value for name, value in inner.items()}
    return found


@functools.cache
def _neutral(generator: Generator) -> Values | None:
    """Values of 0 or 1, inside their ranges, at which a generator leaves its baseline as it is."""
    if generator.function is None:
        return None
    chances = np.array([0.07, 0.4, 0.85])
    choices = [[value for value in (1.0, 0.0) if link.holds(value)] for link in generator.links.values()]
    for values in itertools.product(*choices):
        settings = dict(zip(generator.links, values, strict=True))
        with np.errstate(all="ignore"):
            changed = generator.function(chances, **{name: np.float64(value) for name, value in settings.items()})
        if np.allclose(changed, chances, rtol=1e-9, atol=0):
            return dict(settings)
    return None


def _parameters(small: Model, inner: Cause, outer: Cause) -> Values | None:
    own: Values = {name: small.fixed.get(slot, slot) for name, slot in inner.slots.items()}
    found = _within(inner.family, own, outer.family) or _within(*_simplest(inner.family, own), outer.family)
    return found and {slot: found[name] for name, slot in outer.slots.items()}


def _coefficients(small: Fit, inner: Cause, large: Fit, outer: Cause) -> Values | None:
    own: Values = {name: small.model.fixed.get(slot, slot) for name, slot in inner.coefficients.items()}
    own = {name: value for name, value in own.items() if value != 0}
    if own and small.model.effect != large.model.effect:
        # Under a power law, and no other, a stretch of time is a multiple of the hazard.
        steady = inner.family is exponential or (small.data.history is None and not inner.ancillary)
        if inner.family not in (exponential, weibull, weibull_rate) or not steady:
            return None
        own = {name: (inner.slots.get("shape"), value) for name, value in own.items()}
    if set(own) <= set(outer.coefficients) and all(_same_column(small, large, name) for name in own):
        return {slot: own.get(name, 0.0) for name, slot in outer.coefficients.items()}
    if _spans(large, outer, small, list(own)):
        return {slot: (name, *own.values()) for name, slot in outer.coefficients.items()}
    return None


def _ancillary(small: Fit, inner: Cause, large: Fit, outer: Cause) -> Values | None:
    """The large model's ancillary coefficients under the small one. Nesting is recognised only within one family."""
    values: Values = {slot: 0.0 for terms in outer.ancillary.values() for slot in terms.values()}
    for name, terms in inner.ancillary.items():
        for column, slot in terms.items():
            there = inner.family is outer.family and column in outer.ancillary.get(name, ())
            if not (there and _same_column(small, large, column)):
                return None
            values[outer.ancillary[name][column]] = small.model.fixed.get(slot, slot)
    return values


def _same_column(small: Fit, large: Fit, name: str) -> bool:
    """Whether a column has the same values in both fits' data, at every age."""
    first, second = _column(small.data, name), _column(large.data, name)
    return len(first) == len(second) and all(
        np.array_equal(one, other, equal_nan=True) for one, other in zip(first, second, strict=True)
    )


def _column(data: Data, name: str) -> list[Array]:
    if data.history is None or name not in data.history.covariates:
        return [data.covariates[name]]
    return [data.history.starts, data.history.covariates[name]]


def _spans(large: Fit, outer: Cause, small: Fit, names: list[str]) -> bool:
    """Whether the large model's columns can make the small one's, as a spline's can make a straight line."""
    used = large.data.weight > 0
    basis = [large.data.covariates[name][used] for name in outer.coefficients]
    basis += [np.ones(used.sum())] * centred(large.model, outer)
    if not basis or large.data.history is not None or small.data.history is not None:
        return False
    matrix, wanted = np.column_stack(basis), np.column_stack([small.data.covariates[name][used] for name in names])
    left = wanted - matrix @ np.linalg.lstsq(matrix, wanted)[0]
    return bool(np.all(left.std(axis=0) + np.abs(left.mean(axis=0)) < 1e-8 * wanted.std(axis=0)))
