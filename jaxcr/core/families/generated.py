"""A family built on others: its CDF is one formula, which is evaluated as any printed one is."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxcr.core.families.given import from_formula
from jaxcr.core.families.record import Family, Formula, Origin, Params, Rescale, Swap
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import Time, float_type
from jaxcr.core.numerics.roots import find_root
from jaxcr.core.printed.steps import as_it_is

Cdf = Callable[[Array], Array]


def origin_of(generator: Any, bases: Sequence[Family]) -> Origin:
    """Name a generated family's parameters. Those of several bases are numbered, as is any name already taken."""
    names = tuple(
        {name: name if len(bases) == 1 else f"{name}{place}" for name in base.links}
        for place, base in enumerate(bases, 1)
    )
    taken, own = {name for each in names for name in each.values()}, {}
    for name in generator.links:
        choices = [name, *(f"{name}{count}" for count in range(2, len(taken) + 3))]
        own[name] = next(choice for choice in choices if choice not in taken)
        taken.add(own[name])
    return Origin(generator, tuple(bases), names, own)


def own_names(names: Mapping[str, str], params: Mapping[str, Any]) -> dict[str, Any]:
    """Some of a generated family's parameters, under the names that a base or the generator uses."""
    return {name: params[outer] for name, outer in names.items()}


def generate(origin: Origin, support: tuple[float, float], combine: Callable[..., Array]) -> Family:
    """Make a generated family. `combine` takes the time, each base's CDF, and the generator's parameters."""
    generator, bases = origin.generator, origin.bases
    pairs = list(zip(bases, origin.names, strict=True))
    links = {names[name]: link for base, names in pairs for name, link in base.links.items()}
    links |= {origin.own[name]: link for name, link in generator.links.items()}
    formulas = [base.cdf or _cdf_from_level(base) for base in bases]

    def cdf(t: Array, **params: Array) -> Array:
        def of_base(formula: Formula, names: Mapping[str, str]) -> Cdf:
            return lambda t: formula(t, **own_names(names, params))

        return combine(t, *map(of_base, formulas, origin.names), **own_names(origin.own, params))

    name = f"{generator.name}({', '.join(base.name for base in bases)})"
    made = from_formula(name, cdf, "cdf", links, support)
    return dataclasses.replace(
        made,
        formula="; ".join([generator.formula, *dict.fromkeys(f"{base.name}: {base.formula}" for base in bases)]),
        units=_units(pairs) if all(base.units for base in bases) else {},
        entangled=tuple(names[name] for base, names in pairs for name in base.entangled),
        steps={names[name]: step for base, names in pairs for name, step in base.steps.items()},
        breaks=tuple(sorted({time for base in bases for time in base.breaks})),
        kinks=lambda params: [time for base, names in pairs for time in base.kinks(own_names(names, params))],
        least_slope=_least_slope(pairs),
        nodes=max(made.nodes, *(base.nodes for base in bases)),
        integrated=any(base.integrated for base in bases),
        proper=generator.built_in and all(base.proper for base in bases),
        swap=bases[0].swap if len(bases) == 1 else None,
        origin=origin,
        declaration=origin if not generator.built_in or any(base.declaration for base in bases) else None,
    )


def _cdf_from_level(base: Family) -> Formula:
    level = as_it_is(lambda t, params: base.cumulative(Time.of(t), params))
    return lambda t, **params: 1 - jnp.exp(-level(t, params))


def _units(pairs: Sequence[tuple[Family, dict[str, str]]]) -> dict[str, Rescale]:
    def renamed(rescale: Rescale, names: Mapping[str, str]) -> Rescale:
        return lambda free, shift, params: rescale(free, shift, own_names(names, params))

    return {names[name]: renamed(rescale, names) for base, names in pairs for name, rescale in base.units.items()}


def _least_slope(pairs: Sequence[tuple[Family, dict[str, str]]]) -> Callable[[Params], Array] | None:
    slopes = [(base.least_slope, names) for base, names in pairs if base.least_slope is not None]

    def least(params: Params) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*(slope(own_names(names, params)) for slope, names in slopes))).min(
            axis=0
        )

    return least if slopes else None


def by_median(origin: Origin) -> Swap:
    """Order a mixture of two components from one family so that the first has the smaller median."""
    (base, _), (first, second), share = origin.bases, origin.names, origin.own["share"]

    def log_median(params: Params) -> Array:
        half = jnp.log(jnp.log(jnp.asarray(2, float_type(params))))
        if base.inverse is not None:
            return base.inverse(half, params)
        return find_root(lambda s: jnp.log(base.cumulative(Time.from_log(s), params)) - half, 0 * half)

    def needed(params: Params) -> Array:
        params = lax.stop_gradient(dict(params))
        return log_median(own_names(first, params)) > log_median(own_names(second, params))

    def traded(free: Params) -> Params:
        pairs = [(first[name], second[name]) for name in base.links]
        return {one: free[other] for pair in pairs for one, other in (pair, pair[::-1])} | {share: -free[share]}

    return Swap((*first.values(), *second.values(), share), needed, traded)
