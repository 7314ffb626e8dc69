"""A lifetime distribution as one small record."""

import functools
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcr.core.links import Link, positive
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import Time, float_type

Params = Mapping[str, Array]  # by name; plain floats will do
Formula = Callable[..., Array]  # a user's function of the time and the named parameters
Curve = Callable[[Time, Params], Array]
Rescale = Callable[[Array, Array, Params], Array]


class Declared(Protocol):
    """What `family` keeps of a user's declaration."""

    @property
    def functions(self) -> list[Formula]: ...

    def declare(self) -> "Family": ...


class Origin(NamedTuple):
    """The call that makes a generated family."""

    generator: Any
    bases: tuple["Family", ...]
    names: tuple[dict[str, str], ...]  # for each base, what the generated family calls its parameters
    own: dict[str, str]  # and the generator's

    @property
    def functions(self) -> list[Formula]:
        inner = [each for base in self.bases if base.declaration for each in base.declaration.functions]
        return inner if self.generator.built_in else [self.generator.function, *inner]

    def declare(self) -> "Family":
        return self.generator(*self.bases)


class Swap(NamedTuple):
    """Parameters that can trade places without changing the law, as in a mixture of one family with itself."""

    names: tuple[str, ...]
    needed: Callable[[Params], Array]  # whether they are out of order
    traded: Callable[[Params], Params]  # on the link scale


class Recipe(NamedTuple):
    """The call that makes a flexible family."""

    maker: str
    arguments: tuple[tuple[str, Any], ...]


@dataclass(frozen=True, eq=False, repr=False)
class Family:
    """A lifetime distribution. Make one with `family`; call it for its cumulative hazard.

    >>> import jaxcr as cr
    >>> rayleigh = cr.family(scale=cr.positive)(lambda t, scale: (t / scale) ** 2)
    >>> float(rayleigh(3.0, scale=2.0))
    2.25
    """

    name: str
    links: Mapping[str, Link]
    cumulative: Curve
    log_hazard: Curve
    formula: str
    # log t at which log H takes a value
    inverse: Callable[[Array, Params], Array] | None = None
    # link-scale parameters of a curve through (log t, log H) with about this log-log slope
    start: Callable[[Array, Array, Array], Params] | None = None
    # H is this parameter, raised to `power`, times a curve that is free of it
    proportional: str | None = None
    power: Callable[[Params], Array] = lambda params: 1.0
    # the new link-scale value of each parameter that changes when times grow by exp(shift)
    units: Mapping[str, Rescale] = field(default_factory=dict)
    # other families that this one contains, with the values that make it so
    contains: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    advice: Mapping[tuple[str, int], str] = field(default_factory=dict)  # by parameter and its drift, -1 or 1
    proper: bool = False  # every unit is known to fail in the end
    finite_at_zero: bool = False  # the hazard is finite and positive at time 0, so a unit may fail then
    one_maximum: bool = False  # one start is enough when causes are known
    nodes: int = 1  # array elements that one evaluation costs
    declaration: Declared | None = None  # None for a built-in family
    # parameters whose values affect how others change with the unit of time, or that change by more than a shift of
    # their link scale
    entangled: tuple[str, ...] = ()
    # for each family nested in this one, our parameters in terms of its own; a tuple stands for some function of its
    # members
    embeds: Mapping[str, Callable[[dict[str, Hashable]], dict[str, Hashable]]] = field(default_factory=dict)
    steps: Mapping[str, float] = field(default_factory=dict)  # a real parameter's usual size, where a start is 0
    breaks: tuple[float, ...] = ()  # times at which the hazard jumps
    least_slope: Callable[[Params], Array] | None = None  # of log H in log t, if the parameters can make H fall
    adapt: Callable[[np.ndarray, np.ndarray], "Family"] | None = (
        None  # fits the family to a cause's failure times and counts
    )
    recipe: Recipe | None = None
    both: Callable[[Time, Params], tuple[Array, Array]] | None = None  # H and log h, if they share their work
    origin: Origin | None = None
    cdf: Formula | None = None  # as a paper prints it, for generators to build on
    integrated: bool = False  # the cumulative hazard is a quadrature
    inverted: bool = False  # it is found by inverting `inverse`
    log_density: Curve | None = None  # if that is what is integrated
    mass: Curve | None = None  # and its whole integral, as found from either side of a time
    support: tuple[float, float] = (0.0, np.inf)
    kinks: Callable[[Params], list[Array]] = lambda params: []  # times at which the law starts or ends
    swap: Swap | None = None

    def __call__(self, t: ArrayLike, *values: ArrayLike, **named: ArrayLike) -> Array:
        params = dict(zip(self.links, values, strict=False)) | named
        if len(values) > len(self.links) or not set(self.links) <= set(params):
            raise TypeError(f"{self.name} takes the time and then {', '.join(self.links)}")
        dtype = float_type(jnp.asarray(t), params)
        t = jnp.asarray(t, dtype)
        params = {name: jnp.asarray(value, dtype) for name, value in params.items()}
        return jnp.where(t == 0, 0.0, self.cumulative(Time.of(jnp.where(t == 0, 1.0, t)), params))

    def __repr__(self) -> str:
        return f"Family({self.name}: {', '.join(self.links)})"

    def __reduce__(self) -> tuple[Callable[..., "Family"], tuple[object, ...]]:
        if self.recipe is not None:
            return functools.partial(
                imported("jaxcr.core.families.flexible", self.recipe.maker), **dict(self.recipe.arguments)
            ), ()
        if self.origin is not None:
            return self.origin.declare, ()
        if self.declaration is None:
            return imported, ("jaxcr.core.families.built_in", self.name)
        [function] = self.declaration.functions
        # Used as a decorator, the family took the function's name, so only it can be found there.
        if getattr(sys.modules.get(function.__module__), self.name, None) is self:
            return imported, (function.__module__, self.name)
        return self.declaration.declare, ()


def in_closed_form(families: Iterable[Family]) -> bool:
    """Whether every cumulative hazard is known without an integral."""
    return not any(family.integrated for family in families)


def is_smooth(family: Family) -> bool:
    """Whether its hazard has no declared jump, and its law neither starts late nor ends."""
    return not (family.breaks or family.kinks(dict.fromkeys(family.links, 1.0)))


def with_logs(family: Family, params: Params) -> Params:
    """Add the logs of a built-in family's parameters. A log left inside a loop keeps XLA from vectorising it."""
    names = [name for name, link in family.links.items() if link == positive and family.declaration is None]
    return {**params, **{f"log {name}": jnp.log(params[name]) for name in names}}


def log_of(params: Params, name: str) -> Array:
    return params[f"log {name}"] if f"log {name}" in params else jnp.log(params[name])


def imported(module: str, name: str) -> Any:
    """Look a name up in a module. A family or copula is pickled as such a look-up, so it keeps its identity."""
    __import__(module)
    return getattr(sys.modules[module], name)


def time_power(link: Link, power: float) -> Rescale:
    """How a parameter that carries this power of time follows a change of unit."""
    if link == positive:
        return lambda free, shift, params: free + power * shift
    return lambda free, shift, params: free * jnp.exp(power * shift)
