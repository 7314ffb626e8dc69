"""A model: a family for each cause, and which parameters are shared, fixed or driven by covariates."""

import functools
import math
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxcr.core.data.record import Kinds, Label, cause_label
from jaxcr.core.families.generators import find_family
from jaxcr.core.families.record import Family
from jaxcr.core.links import Link, real, unit
from jaxcr.core.model import structure
from jaxcr.core.model.copulas import Copula, find_copula, theta_for
from jaxcr.core.model.masking import Sets, masking_names
from jaxcr.core.model.structure import Structure
from jaxcr.core.numerics.arrays import Array

Choice = str | Family | None  # of a family or a formula

MAX_CAUSES = 100
_PLAIN_TERM = r"\s*[^\W\d][\w.]*(\[T\.[^\]+]*\])?\s*"


class Cause(NamedTuple):
    """One cause of a model. Each dict leads from a short name to a *slot*: a full name among the parameters."""

    label: str
    family: Family
    slots: dict[str, str]  # the family's parameters, as in {"shape": "1.shape"}
    coefficients: dict[str, str]  # by covariate column, as in {"age": "1:age"}
    ancillary: dict[str, dict[str, str]]  # the same, for each of the family's parameters that has covariates
    others: dict[str, str]  # its chances of being masked, and the copula's parameter

    @property
    def roles(self) -> dict[str, str]:
        """The slots of all the parameters that the cause depends on, by their short names."""
        ancillary: dict[str, str] = {}
        for name, terms in self.ancillary.items():
            ancillary |= {f"{name}:{column}": slot for column, slot in terms.items()}
        return self.coefficients | ancillary | self.others | self.slots


@dataclass(frozen=True, init=False, repr=False)
class Model:
    """A competing-risks model. It is static and hashable, so it can be a static argument of `jit`.

    >>> Model("weibull", ["1", "2"], shared=["shape"]).names
    ('shape', '1.scale', '2.scale')

    family: a name, a `Family`, or a dict of them by cause.
    causes: their labels.
    shared: parameters, or covariate columns, with one value for all the causes that have them.
    fixed: known values; {"c": 1} holds c for every cause and {"1.c": 1} for one.
    formula: covariates, for all causes or as a dict by cause. The pure functions read a plain sum
        of columns such as "age + sex[T.M]" themselves. `fit` expands any other formula, and its
        result's `model` and `data` then serve the pure functions too.
    effect: "time" for S(t|x) = S0(t exp(-x'b)), or "hazard" for h(t|x) = h0(t) exp(x'b).
    ancillary: formulas for the family's own parameters, on their link scale: {"shape": "sex"} for every cause, or
        {"1.shape": "sex"} for one. The coefficients are named as in "1.shape:sex".
    copula: "clayton", "frank", "gumbel" or your own, which joins the causes' latent lifetimes. The families are
        then their margins. Its parameter "theta" is estimated, unless Kendall's `tau` is given.
    masking: "by-cause" gives each cause its own chance of being reported as unknown, "1.masked".
    """

    families: tuple[Family, ...]
    causes: tuple[str, ...]
    shared: tuple[str, ...]
    held: tuple[tuple[str, float], ...]  # `fixed` as the user gave it
    formulas: tuple[str | None, ...]
    effect: str
    columns: tuple[tuple[str, ...], ...] | None  # by cause; None until a formula is expanded
    ancillary: tuple[tuple[str, str], ...]  # parameters, with their formulas
    ancillary_columns: tuple[tuple[str, ...], ...] | None  # the columns of each of those formulas
    copula: Copula | None
    tau: float | None
    masking: str | None
    sets: Sets  # under masking by cause, the sets of causes that a failure may be reported as

    def __init__(
        self,
        family: str | Family | Mapping[Label, str | Family],
        causes: Iterable[Label],
        *,
        shared: str | Sequence[str] | None = None,
        fixed: Mapping[str, float] | None = None,
        formula: str | Mapping[Label, str | None] | None = None,
        effect: str | None = "time",
        ancillary: Mapping[str, str] | None = None,
        copula: str | Copula | None = None,
        tau: float | None = None,
        masking: str | None = None,
    ) -> None:
        labels = tuple(map(cause_label, [causes] if isinstance(causes, str) else causes))
        if not 0 < len(labels) <= MAX_CAUSES or len(set(labels)) < len(labels):
            raise ValueError(f"a model needs 1 to {MAX_CAUSES} distinct causes, not {labels[:10]}")
        if effect not in (None, "time", "hazard"):
            raise ValueError(f"effect must be 'time' or 'hazard', not {effect!r}")
        families = _by_cause(family, labels, "family")
        if None in families:
            raise ValueError(f"no family is given for cause {labels[families.index(None)]!r}")
        formulas = _by_cause(formula, labels, "formula")
        columns = tuple(map(_plain_columns, formulas))
        ancillary = ancillary or {}
        if not isinstance(ancillary, Mapping) or not all(isinstance(x, str) for x in ancillary.values()):
            raise ValueError(f"ancillary must give formulas by parameter, as in {{'shape': 'sex'}}, not {ancillary!r}")
        _check_assumptions(len(labels), copula, tau, masking)
        joined = None if copula is None else find_copula(copula)
        driven = tuple(sorted(ancillary.items()))
        driving = tuple(_plain_columns(text) for _, text in driven)
        vars(self).update(
            families=tuple(map(find_family, families)),
            causes=labels,
            shared=tuple(sorted({shared} if isinstance(shared, str) else set(shared or ()))),
            held=tuple(sorted((name, float(value)) for name, value in (fixed or {}).items())),
            formulas=formulas,
            effect=effect or "time",
            columns=None if None in columns else columns,
            ancillary=driven,
            ancillary_columns=None if None in driving else driving,
            copula=None if tau == 0 else joined,
            tau=float(tau) if tau else None,
            masking=masking if masking == "by-cause" else None,
            sets=(labels,) if masking == "by-cause" else (),
        )
        if not self.has_formulas:
            _ = self.names  # so that a wrong name is refused now, and not at first use

    def replace(self, **changes: object) -> "Model":
        """A copy with some fields changed. Nothing is checked."""
        model = object.__new__(Model)
        vars(model).update({name: getattr(self, name) for name in self.__dataclass_fields__}, **changes)
        return model

    @property
    def has_formulas(self) -> bool:
        return any(self.formulas) or bool(self.ancillary)

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments that would rebuild this model."""
        formula = dict(zip(self.causes, self.formulas, strict=True))
        options = {"shared": list(self.shared), "fixed": dict(self.held), "formula": formula, "effect": self.effect}
        return options | {
            "ancillary": dict(self.ancillary),
            "copula": self.copula,
            "tau": self.tau,
            "masking": self.masking,
        }

    @functools.cached_property
    def parts(self) -> tuple[Cause, ...]:
        """A record for each cause, with the names of its parameters."""
        if self.columns is None or self.ancillary_columns is None:
            raise ValueError("this formula must be expanded on data first: call cr.fit, then use its model and data")
        parts = tuple(
            Cause(
                label=label,
                family=family,
                slots=self._slots(label, family.links),
                coefficients={name: name if self._shares(name) else f"{label}:{name}" for name in columns},
                ancillary=self._ancillary_of(label, family),
                others=self._others_of(label),
            )
            for label, family, columns in zip(self.causes, self.families, self.columns, strict=True)
        )
        self._check_names(parts)
        return parts

    def _check_names(self, parts: Sequence[Cause]) -> None:
        """Refuse a name in `ancillary` or `shared` that is unknown or ambiguous, and any clash of names."""
        own = {name for part in parts for name in part.slots}
        columns = {name for part in parts for name in part.coefficients}
        for name, _ in self.ancillary:
            if name not in own and not any(name in part.slots.values() for part in parts):
                raise ValueError(f"ancillary: no parameter {name!r}; this model has {', '.join(sorted(own))}")
        clashes = {slot for part in parts for slot in part.others.values() if slot in part.slots.values()}
        if clashes:
            raise ValueError(f"a family's parameter cannot be called {clashes.pop()!r} in this model: rename it")
        own |= {name for part in parts for name in part.others}
        for name in self.shared:
            is_covariate = any(name in (column, variable_of(column)) for column in columns)
            if (name in own) == is_covariate:
                raise ValueError(
                    f"cannot share {name!r}: it must be either a parameter or a covariate, "
                    f"and this model has {', '.join(sorted(own | columns))}"
                )

    def _slots(self, label: str, names: Iterable[str]) -> dict[str, str]:
        """The full names of these parameters of one cause. A shared one keeps its short name."""
        return {name: name if name in self.shared else f"{label}.{name}" for name in names}

    def _ancillary_of(self, label: str, family: Family) -> dict[str, dict[str, str]]:
        """One cause's ancillary coefficients. A shared parameter shares its coefficients too."""
        columns = dict(zip(dict(self.ancillary), self.ancillary_columns or (), strict=True))
        ancillary = {}
        for name, slot in self._slots(label, family.links).items():
            own = columns.get(slot, columns.get(name, ()))  # a full name wins over a short one
            if own:
                ancillary[name] = {column: f"{slot}:{column}" for column in own}
        return ancillary

    def _others_of(self, label: str) -> dict[str, str]:
        masking = self._slots(label, masking_names(label, self.sets))
        return masking | ({} if self.copula is None else {"theta": "theta"})

    def _shares(self, column: str) -> bool:
        return column in self.shared or variable_of(column) in self.shared

    @functools.cached_property
    def links(self) -> dict[str, Link]:
        """The range of every parameter, fixed ones included.

        The order is: shared parameters, each cause's own, coefficients, chances of masking, and theta.
        """
        links: dict[str, Link] = {}
        for part in self.parts:
            for name, slot in part.slots.items():
                if links.setdefault(slot, part.family.links[name]) != part.family.links[name]:
                    raise ValueError(f"cannot share {name!r}: its range differs between the families")
        links = dict(sorted(links.items(), key=lambda item: item[0] not in self.shared))
        links |= {slot: real for part in self.parts for slot in part.coefficients.values()}
        links |= {slot: real for terms in self.driven.values() for slot in terms.values()}
        links |= {slot: unit for part in self.parts for slot in part.others.values() if slot != "theta"}
        return links | ({} if self.copula is None else {"theta": self.copula.range_for(len(self.causes))})

    @functools.cached_property
    def driven(self) -> dict[str, dict[str, str]]:
        """The parameters that have covariates, each with its coefficients by column."""
        return {part.slots[name]: terms for part in self.parts for name, terms in part.ancillary.items()}

    @functools.cached_property
    def fixed(self) -> dict[str, float]:
        """The fixed parameters' values, under their full names."""
        values: dict[str, float] = {}
        for name, value in sorted(self.held, key=lambda item: item[0] in self.links):  # full names win
            for slot in self.slots_named(name):
                if not (math.isfinite(value) and self.links[slot].holds(value)):
                    raise ValueError(f"cannot fix {name} at {value}: it must be {self.links[slot]}")
                values[slot] = value
        if self.copula is not None and self.tau is not None:
            if "theta" in values:
                raise ValueError("give either tau or a fixed theta, not both")
            values["theta"] = theta_for(self.copula, len(self.causes), self.tau)
        return values

    def slots_named(self, name: str) -> list[str]:
        """The full names that `name` stands for: itself, or that parameter of every cause."""
        if name in self.links:
            return [name]
        slots = [part.roles[name] for part in self.parts if name in part.roles]
        if not slots:
            raise ValueError(f"no parameter {name!r}: this model has {', '.join(self.links)}")
        return slots

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The free parameters, in the order of every vector and matrix."""
        return tuple(name for name in self.links if name not in self.fixed)

    @functools.cached_property
    def places(self) -> dict[str, int]:
        """Where each free parameter is in `names`."""
        return {name: place for place, name in enumerate(self.names)}

    def from_link(self, raw: ArrayLike) -> dict[str, Array]:
        """Parameters by name from any real numbers, such as a network's outputs. Each is mapped into its range.

        raw: an array (..., parameters) on the link scale, in the order of `names`. The axes before the last are kept.

        >>> Model("lognormal", ["a"]).from_link([[-1.0, 0.0], [2.0, 0.0]])["a.sigma"].tolist()
        [1.0, 1.0]
        """
        free = jnp.asarray(raw)
        if free.shape[-1:] != (len(self.names),):
            raise ValueError(
                f"raw has shape {free.shape}, but its last axis needs {len(self.names)} values, for "
                f"{', '.join(self.names)}"
            )
        free = free.astype(jnp.result_type(float, free))
        return {name: self.links[name].natural(free[..., i]) for i, name in enumerate(self.names)}

    @functools.cached_property
    def covariates(self) -> tuple[str, ...]:
        terms = [*(part.coefficients for part in self.parts), *self.driven.values()]
        return tuple(dict.fromkeys(name for each in terms for name in each))

    @functools.cached_property
    def coefficients(self) -> dict[str, str]:
        """Every coefficient, free or fixed, with its column."""
        terms = [*(part.coefficients for part in self.parts), *self.driven.values()]
        return {slot: name for each in terms for name, slot in each.items()}

    def owns(self, slot: str) -> bool:
        """Whether a parameter is free and belongs to one cause alone."""
        return self._causes_using[slot] == 1 and slot not in self.fixed

    @functools.cached_property
    def _causes_using(self) -> Counter[str]:
        return Counter(slot for part in self.parts for slot in set(part.roles.values()))

    def preserves(self, wanted: Structure, kinds: Kinds | None = None) -> bool:
        """Whether the likelihood is known to have that structure, with this model's options and these kinds of row."""
        return wanted in self._structure and (kinds is None or wanted in structure.of_rows(kinds))

    @functools.cached_property
    def _structure(self) -> Structure:
        options = [name for name in self.__dataclass_fields__ if name not in structure.DESCRIPTIONS]
        in_use = [name for name in options if getattr(self, name) is not None and getattr(self, name) != ()]
        if any(self.columns or ()):
            in_use.append(f"covariates on {self.effect}")
        return structure.of_options(in_use)

    @functools.cached_property
    def proportional(self) -> bool:
        """Whether, on any row, the causes' hazards are multiples of one curve."""
        first = self.families[0]
        if first.proportional is None or any(family is not first for family in self.families):
            return False
        if not self.preserves(Structure.PROPORTIONAL):
            return False
        curves = {
            tuple(self.fixed.get(slot, slot) for name, slot in part.slots.items() if name != first.proportional)
            for part in self.parts
        }
        return len(curves) == 1

    @functools.cached_property
    def rates(self) -> tuple[str, ...]:
        """The names of the rates, if H_k = rate_k G(t) with no covariates and each rate is free. Otherwise empty."""
        if not (self.proportional and self.preserves(Structure.RATES)):
            return ()
        slots = tuple(part.slots[part.family.proportional or ""] for part in self.parts)
        return slots if all(map(self.owns, slots)) else ()

    def __repr__(self) -> str:
        families = dict(zip(self.causes, (family.name for family in self.families), strict=True))
        options = self.options if any(self.formulas) else self.options | {"formula": None, "effect": None}
        stated = "".join(f", {name}={value!r}" for name, value in options.items() if value)
        return f"Model({families}, {list(self.causes)}{stated})"


def _check_assumptions(causes: int, copula: object, tau: object, masking: object) -> None:
    if masking not in (None, "equal", "by-cause"):
        raise ValueError(f"masking must be 'equal' or 'by-cause', not {masking!r}")
    if tau is not None and (copula is None or not isinstance(tau, numbers.Real)):
        raise ValueError("tau is one number, and needs a copula: 'clayton', 'frank' or 'gumbel'")
    if causes < 2 and (copula is not None or masking == "by-cause"):
        raise ValueError("a copula, or masking by cause, needs two or more causes")


def variable_of(column: str) -> str:
    """The factor of which this column is one level, as "sex" for "sex[T.M]". Any other column gives its own name."""
    return re.sub(r"\[[^\]]*\]$", "", column)


def _by_cause(value: Choice | Mapping[Label, Choice], causes: tuple[str, ...], what: str) -> tuple[Any, ...]:
    """One value for each cause, from a single value or a dict by cause."""
    if not isinstance(value, Mapping):
        return (value,) * len(causes)
    given = {cause_label(cause): each for cause, each in value.items()}
    unknown = [cause for cause in given if cause not in causes]
    if unknown:
        raise ValueError(f"a {what} is given for {unknown[0]!r}, but the causes are {', '.join(causes)}")
    return tuple(given.get(cause) for cause in causes)


def _plain_columns(formula: str | None) -> tuple[str, ...] | None:
    """The columns of a formula that is a plain sum of names, or None if it must be expanded on data."""
    terms = [term for term in (formula or "").split("+") if term.strip() not in ("", "1")]
    if all(re.fullmatch(_PLAIN_TERM, term) for term in terms):
        return tuple(dict.fromkeys(term.strip() for term in terms))
    return None
