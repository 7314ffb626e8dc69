"""Several tests side by side, such as one at each stress."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.histories import Course
from jaxcr.core.data.record import Data, Kinds, Setting, cause_label, place, spell_out, with_kinds
from jaxcr.core.errors import DataError
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.numerics.arrays import Key
from jaxcr.core.schemes.base import Scheme, set_fields
from jaxcr.core.schemes.designed import StepStress
from jaxcr.core.schemes.masked import Masked

Group = tuple[Setting, ...]  # its value in each of the columns


@dataclass(frozen=True)
class ByGroup(Scheme):
    """Run a separate test on each group of units. Each stops and withdraws without regard to the others.

    by: the covariate, or several, whose values make the groups.
    groups: the scheme of each value, or of each tuple of values. Simulated units come in this order, and have
        those values for the covariates that the model uses.

    >>> import jaxcr as cr
    >>> cr.schemes.ByGroup("volts", {20: cr.schemes.TypeI(30, 1000), 40: cr.schemes.TypeII(10, 8)}).n
    40
    """

    by: str | Sequence[str]
    groups: Mapping[Setting | Group, Scheme] | Sequence[tuple[Group, Scheme]]

    def __post_init__(self) -> None:
        by = (self.by,) if isinstance(self.by, str) else tuple(self.by)
        pairs = list(self.groups.items() if isinstance(self.groups, Mapping) else self.groups)
        groups = tuple((_as_group(values), scheme) for values, scheme in pairs)
        if not groups or not all(
            isinstance(each, Scheme) and not isinstance(each, Masked) and not each.settings() for _, each in groups
        ):
            raise ValueError("give each group a plain scheme; wrap the whole in Masked or StepStress")
        if any(len(values) != len(by) for values, _ in groups) or len(dict(groups)) < len(groups):
            raise ValueError(f"each group needs values of its own, one for each of {', '.join(by)}")
        set_fields(self, by=by, groups=groups)

    @property
    def parts(self) -> Sequence[tuple[Group, Scheme]]:
        assert not isinstance(self.groups, Mapping)
        return self.groups

    @property
    def n(self) -> int:  # type: ignore[override]
        return sum(scheme.n for _, scheme in self.parts)

    def run(self, key: Key, life: Lifetimes) -> Data:
        samples, first = [], 0
        for own_key, (_, scheme) in zip(jax.random.split(key, len(self.parts)), self.parts, strict=True):
            units = slice(first, first + scheme.n)
            first += scheme.n
            own = jax.tree.map(lambda leaf, units=units: leaf[units] if leaf.ndim else leaf, life)
            samples.append(spell_out(scheme.run(own_key, own), jnp))
        kinds = Kinds(*map(any, zip(*(sample.kinds for sample in samples), strict=True)))
        if kinds.truncated:  # the other groups' units are seen however late they fail
            samples = [
                each
                if each.kinds.truncated
                else with_kinds(each, kinds, truncated_at=jnp.full_like(each.lower, jnp.inf))
                for each in samples
            ]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *(with_kinds(each, kinds) for each in samples))

    def settings(self) -> dict[str, np.ndarray | Course]:
        sizes = [scheme.n for _, scheme in self.parts]
        return {name: np.repeat([values[i] for values, _ in self.parts], sizes) for i, name in enumerate(self.by)}

    def group_of(self, data: Data) -> np.ndarray:
        """The index of each row's group. A row that belongs to none is refused."""
        index = np.full(len(data.lower), -1)
        for number, (values, _) in enumerate(self.parts):
            matching = [_matches(data, *pair) for pair in zip(self.by, values, strict=True)]
            index[np.all(matching, axis=0)] = number
        strays = (index < 0) & (data.weight > 0)
        if strays.any():
            raise DataError(f"it has no group for the {' and '.join(self.by)} of {place(data, strays.argmax())}")
        return index


def groups_in(scheme: Scheme | None) -> ByGroup | None:
    """The `ByGroup` scheme inside any wrappers, or None."""
    while isinstance(scheme, Masked | StepStress):
        scheme = scheme.scheme
    return scheme if isinstance(scheme, ByGroup) else None


def _as_group(values: Setting | Sequence[Setting]) -> Group:
    listed: Sequence[Any] = values if isinstance(values, tuple | list) else [values]
    return tuple(each if isinstance(each, str) else float(each) for each in listed)


def _matches(data: Data, name: str, value: Setting) -> np.ndarray:
    if name not in data.covariates:
        raise DataError(f"its groups go by {name!r}, which is not a covariate column")
    if name not in data.levels:
        return data.covariates[name] == value
    return np.append(np.array(data.levels[name]) == cause_label(value), False)[data.covariates[name]]
