"""The joint law of failure time and cause that a model gives, at given parameters and covariates."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jaxcr.core.data.histories import SEGMENTS, Segments
from jaxcr.core.data.record import Columns
from jaxcr.core.families.record import Family, Params, log_of, with_logs
from jaxcr.core.model.copulas import Copula
from jaxcr.core.model.masking import Reporting
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import fast, sharding
from jaxcr.core.numerics.arrays import Array, Key, unfused
from jaxcr.core.numerics.elementary import LOG_ZERO, Time, log_sum, total
from jaxcr.core.numerics.roots import find_root
from jaxcr.core.numerics.stacked import linear_predictor, minus, overlaid


class Law(NamedTuple):
    """One cause: H(t) = exp(log_hazard_ratio) H0(t exp(-shift); params). None stands for zero."""

    params: Params
    shift: Array | None = None
    log_hazard_ratio: Array | None = None
    history: Segments | None = None  # the effect of covariates that change, on top of those

    @property
    def absent(self) -> Array:
        """Whether the cause is removed. It then has no hazard even where its curve overflows."""
        return self.log_hazard_ratio is not None and self.log_hazard_ratio < LOG_ZERO / 2

    def only_if(self, present: Array) -> "Law":
        """This law, or no hazard at all. The derivatives of an absent cause, which may overflow, are cut off."""
        law = jax.tree.map(lambda leaf: jnp.where(present, leaf, lax.stop_gradient(leaf)), self)
        removal = jnp.where(present, 0.0, LOG_ZERO).astype(jax.tree.leaves(self)[0].dtype)
        return law._replace(log_hazard_ratio=plus(law.log_hazard_ratio, removal))

    def clock(self, time: Time) -> Time:
        return time if self.shift is None else Time(time.value * jnp.exp(-self.shift), time.log - self.shift)

    def cumulative(self, family: Family, time: Time) -> Array:
        def baseline(time: Time) -> Array:
            return family.cumulative(self.clock(time), self.params)

        value = baseline(time) if self.history is None else self.history.cumulative(baseline, time)
        return self._level(value)

    def _level(self, value: Array) -> Array:
        if self.log_hazard_ratio is None:
            return value
        return jnp.where(self.absent, 0.0, value * jnp.exp(self.log_hazard_ratio))

    def log_hazard(self, family: Family, time: Time) -> Array:
        log = family.log_hazard(self.clock(time if self.history is None else self.history.clock(time)), self.params)
        return self._log_rate(log, time)

    def both(self, family: Family, time: Time) -> tuple[Array, Array]:
        """`cumulative` and `log_hazard`."""
        if family.both is None or self.history is not None:
            return self.cumulative(family, time), self.log_hazard(family, time)
        level, log = family.both(self.clock(time), self.params)
        return self._level(level), self._log_rate(log, time)

    def _log_rate(self, log: Array, time: Time) -> Array:
        log = log if self.shift is None else log - self.shift
        log = log if self.history is None else log + self.history.log_multiple(time)
        return log if self.log_hazard_ratio is None else jnp.where(self.absent, LOG_ZERO, log + self.log_hazard_ratio)


def plus(*terms: Array | float | None) -> Array:
    """A sum in which None is zero."""
    present = [term for term in terms if term is not None]
    return total(present) if present else None


def weighted(logs: Sequence[Array], log_weights: Sequence[Array] | None) -> Sequence[Array]:
    return logs if log_weights is None else [log + weight for log, weight in zip(logs, log_weights, strict=True)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lifetimes:
    """What a scheme draws from. Leaves are scalars, or have one value for each unit."""

    laws: tuple[Law, ...]
    families: tuple[Family, ...] = field(metadata={"static": True})
    causes: tuple[str, ...] = field(metadata={"static": True})
    proportional: bool = field(metadata={"static": True})
    copula: Copula | None = field(default=None, metadata={"static": True})  # the laws are then its margins
    theta: Array = None
    reporting: Reporting | None = None

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self.laws)[0].dtype

    @property
    def alike(self) -> bool:
        """Whether every unit has the same law. With covariates they differ, and a scheme must keep their order."""
        return self.shape == ()

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the units."""
        steady = jax.tree.leaves(([law._replace(history=None) for law in self.laws], self.theta, self.reporting))
        return jnp.broadcast_shapes(
            *(leaf.shape for leaf in steady), *(each.starts.shape[:-1] for each in self.histories)
        )

    @property
    def histories(self) -> list[Segments]:
        return [law.history for law in self.laws if law.history is not None]

    def breaks(self) -> Array | None:
        """For one unit, the times at which some hazard jumps, starts or ends. They may repeat, or be 0."""
        times: list[Array] = [
            jnp.asarray(each, self.dtype) for each in dict.fromkeys(f.breaks for f in self.families) if each
        ]
        for family, law in zip(self.families, self.laws, strict=True):
            kinks = family.kinks(law.params)
            times += [jnp.ravel(each * jnp.exp(plus(jnp.zeros((), self.dtype), law.shift))) for each in kinks]
        times += [each.starts[1:] for each in self.histories[:1]]
        return jnp.concatenate(times) if times else None

    def only(self, causes: Sequence[int]) -> "Lifetimes":
        """The law if just these causes were at work."""
        return Lifetimes(
            laws=tuple(self.laws[k] for k in causes),
            families=tuple(self.families[k] for k in causes),
            causes=tuple(self.causes[k] for k in causes),
            proportional=self.proportional,
            copula=self.copula if len(causes) > 1 else None,
            theta=self.theta if len(causes) > 1 else None,
        )

    def acting(self, causes: Array) -> "Lifetimes":
        """As `only`, for causes that are marked true in an array, which may be traced."""
        if len(self.laws) == 1:
            return self
        return replace(self, laws=tuple(law.only_if(causes[k]) for k, law in enumerate(self.laws)))

    def cumulatives(self, time: Time) -> list[Array]:
        """H_k(t) for each cause, as if it acted alone."""
        if self._share_a_quadrature:
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *self.laws)
            return list(jax.vmap(lambda law: law.cumulative(self.families[0], time))(stacked))
        return [law.cumulative(family, time) for family, law in zip(self.families, self.laws, strict=True)]

    @property
    def _share_a_quadrature(self) -> bool:
        """Whether one integral, compiled once, can serve every cause."""
        first, *others = zip(self.families, jax.tree.map(jnp.shape, self.laws), strict=True)
        return self.families[0].integrated and bool(others) and all(other == first for other in others)

    def cumulative(self, time: Time) -> Array:
        """-log S(t)"""
        return self.joint(self.cumulatives(time))

    def joint(self, margins: Sequence[Array]) -> Array:
        """-log S, from `cumulatives`."""
        if self.copula is None:
            return total(margins)
        return self.copula.joint(jnp.stack(jnp.broadcast_arrays(*margins, self.theta)[:-1]), self.theta)

    def log_hazards(self, time: Time) -> list[Array]:
        """log h_k(t) for each cause, with the others at work: the derivative of -log S along that cause."""
        logs = [law.log_hazard(family, time) for family, law in zip(self.families, self.laws, strict=True)]
        if self.copula is None:
            return logs
        margins = jnp.stack(jnp.broadcast_arrays(*self.cumulatives(time), self.theta)[:-1])
        slopes = self.copula.log_slopes(margins, self.theta)
        return [jnp.where(slope <= LOG_ZERO, LOG_ZERO, log + slope) for log, slope in zip(logs, slopes, strict=True)]

    def level_and_log_hazards(self, time: Time) -> tuple[Array, Sequence[Array]]:
        """`cumulative` and `log_hazards`, with the work that they share done once."""
        if self.copula is not None or all(family.both is None for family in self.families):
            return self.cumulative(time), self.log_hazards(time)
        pairs = [law.both(family, time) for family, law in zip(self.families, self.laws, strict=True)]
        return total(level for level, _ in pairs), [log for _, log in pairs]

    @staticmethod
    def log_hazard_among(
        among: Sequence[Array], log_hazards: Sequence[Array], several: bool, log_weights: Sequence[Array] | None
    ) -> Array:
        """log h_C(t) for the causes marked. Where no row that counts has `several`, no sum is needed."""
        logs = weighted(log_hazards, log_weights)
        if several:
            return log_sum(logs, among)
        return total(jnp.where(member, log, 0.0) for member, log in zip(among, logs, strict=True))

    def log_rates(self) -> list[Array]:
        """For proportional hazards, the log of each cause's multiple of the common curve."""
        family = self.families[0]
        name = family.proportional or ""
        return [plus(family.power(law.params) * log_of(law.params, name), law.log_hazard_ratio) for law in self.laws]

    def log_time_at(self, log_level: Array) -> Array:
        """The log time at which log(-log S) reaches a level; inf if it never does."""
        family, law = self.families[0], self.laws[0]
        if family.inverse is not None and len(self.laws) == 1 and not self.histories:
            return plus(family.inverse(log_level - plus(0.0, law.log_hazard_ratio), law.params), law.shift)
        if family.inverse is not None and self.proportional:
            curve = with_logs(family, {**law.params, family.proportional or "": jnp.ones((), self.dtype)})
            return plus(family.inverse(log_level - log_sum(self.log_rates()), curve), law.shift)
        shape = jnp.broadcast_shapes(log_level.shape, self.shape)
        guess = jnp.broadcast_to(lax.stop_gradient(self)._guess(lax.stop_gradient(log_level)), shape)
        return find_root(lambda s: self._log_cumulative(s) - log_level, guess)

    def _log_cumulative(self, log_time: Array) -> Array:
        return fast.log(self.cumulative(Time.from_log(log_time)))

    def _guess(self, log_level: Array) -> Array:
        """Where to start the search: for many alike units, on the tangent at their middle level."""
        zero = jnp.zeros((), self.dtype)
        if not self.alike or log_level.ndim == 0:
            return plus(zero, self.laws[0].shift)
        middle = self.log_time_at(zero - 1)
        slope = jax.jvp(self._log_cumulative, (middle,), (jnp.ones_like(middle),))[1]
        guess = middle + (log_level + 1) / slope
        return jnp.where(jnp.isfinite(guess), guess, zero)

    def time_at(self, level: Array) -> Array:
        """The time at which -log S reaches a level. A unit exponential level gives a lifetime."""
        time = jnp.exp(self.log_time_at(fast.log(level)))
        for family, law in zip(self.families, self.laws, strict=True):
            if family.support[1] < np.inf and law.history is None:
                # Rounding must not put a lifetime on the end of the support, where it has no likelihood.
                last = family.support[1] * (1 - 4 * jnp.finfo(time.dtype).eps)
                last = last if law.shift is None else last * jnp.exp(law.shift)
                time = jnp.where(law.absent, time, jnp.minimum(time, last))
        return time

    def level_at(self, time: ArrayLike) -> Array:
        """The cumulative hazard, -log S, at a time of 0 or more.

        An infinite time is evaluated at `Time.end`, so a cumulative hazard that diverges may come back huge
        but finite. That serves for S itself.
        """
        time = jnp.asarray(time, self.dtype)
        inside = Time.of(jnp.where((time > 0) & (time < jnp.inf), time, 1.0))
        level = self.cumulative(inside.where(time < jnp.inf, Time.end(time)))
        return jnp.where(time > 0, jnp.where(jnp.isnan(level) & (time == jnp.inf), jnp.inf, level), 0.0)

    def draw_causes(self, key: Key, time: Array) -> Array:
        """Causes of failures at these times, as rows of true and false."""
        if len(self.laws) == 1:
            return jnp.ones((*time.shape, 1), bool)
        logs = self.log_rates() if self.proportional else self.log_hazards(Time.of(time))
        peak = jnp.stack(jnp.broadcast_arrays(*logs)).max(axis=0)
        sums = [jnp.exp(logs[0] - peak)]
        for log in logs[1:]:
            sums.append(sums[-1] + jnp.exp(log - peak))
        mark = jax.random.uniform(key, time.shape, self.dtype) * sums[-1]
        index = total((mark >= edge).astype(jnp.int32) for edge in sums[:-1])
        if self.proportional:  # shares that are not numbers must not pass for the first cause
            index = jnp.where(jnp.isnan(sums[-1]), -1, index)
        return index[:, None] == jnp.arange(len(logs), dtype=jnp.int32)[None, :]


def lifetimes(
    model: Model,
    params: Params,
    columns: Sequence[Mapping[str, Array]],
    offsets: Sequence[Law] | None = None,
) -> Lifetimes:
    """The laws at `params`, which include the fixed ones. `columns` and `offsets` go by cause."""
    return lifetimes_of(model, driven(model, params, columns[0]), columns, offsets)


def driven(model: Model, params: Params, columns: Columns, centres: Columns | None = None) -> Params:
    """With a value for each unit, of the parameters that have covariates. Free ones may be given at `centres`."""
    values = {}
    for slot, terms in model.driven.items():
        steady: Columns = {name: columns[name][..., 0] for name in terms} if SEGMENTS in columns else columns
        moved = minus(steady, centres, terms) if centres and slot not in model.fixed else steady
        link = model.links[slot]
        values[slot] = link.natural(link.free(params[slot]) + linear_predictor(terms, params, moved))
    return overlaid(values, params)


def lifetimes_of(model: Model, params: Params, columns: Sequence[Columns], offsets: Sequence[Law] | None) -> Lifetimes:
    """`lifetimes`, from parameters that are already `driven`."""
    laws = []
    for k, part in enumerate(model.parts):
        changing = SEGMENTS in columns[k]
        weights = {slot: _along_segments(params[slot]) for slot in part.coefficients.values()} if changing else params
        effect = linear_predictor(part.coefficients, weights, columns[k])
        effects = (effect, None) if model.effect == "time" else (None, effect)
        law = Law(with_logs(part.family, {name: params[slot] for name, slot in part.slots.items()}))
        if changing and effect is not None:
            law, effects = law._replace(history=Segments(columns[k][SEGMENTS], *effects)), (None, None)
        offset = Law({}) if offsets is None else offsets[k]
        laws.append(
            law._replace(
                shift=plus(offset.shift, effects[0]), log_hazard_ratio=plus(offset.log_hazard_ratio, effects[1])
            )
        )
    others = [{name: params[slot] for name, slot in part.others.items()} for part in model.parts]
    return Lifetimes(
        laws=tuple(laws),
        families=model.families,
        causes=model.causes,
        proportional=model.proportional and SEGMENTS not in columns[0],
        copula=model.copula,
        theta=others[0].get("theta"),
        reporting=Reporting.of(model.causes, model.sets, others) if model.masking else None,
    )


def _along_segments(coefficient: Array) -> Array:
    return coefficient[..., None] if jnp.ndim(coefficient) else coefficient


def complete(model: Model, params: Params, dtype: DTypeLike, rows: int | None = None) -> dict[str, Array]:
    """The free parameters, checked by name and shape, together with the fixed ones.

    Each has one value, or one for each of `rows`. With no rows, those that have several values must agree in shape.
    """
    missing = [name for name in model.names if name not in params]
    unknown = [name for name in params if name not in model.links]
    if missing or unknown:
        wrong = f"{missing[0]!r} is missing" if missing else f"{unknown[0]!r} is not one of them"
        raise ValueError(f"the model's parameters are {', '.join(model.names)}, but {wrong}")
    for name, value in model.fixed.items():
        stated = params.get(name, value)
        if isinstance(stated, jax.core.Tracer) or np.any(np.asarray(stated != value)):
            raise ValueError(f"the model fixes {name} at {value}: leave it out of the parameters")
    given = sharding.placed({**params, **model.fixed})
    values: dict[str, Array] = {name: unfused(jnp.asarray(value, dtype)) for name, value in given.items()}
    if rows is not None:
        return {name: _for_rows(name, value, rows) for name, value in values.items()}
    _check_same_shape(values)
    return values


def _for_rows(name: str, value: Array, rows: int) -> Array:
    """As a scalar or a vector. Any other shape would be broadcast against the rows, and count each many times."""
    if value.size == 1:
        return value.reshape(())
    if value.size == rows == value.shape[-1]:
        return value.reshape(rows)
    advice = "flatten it with .ravel()" if value.size == rows else "for several sets of parameters, use jax.vmap"
    raise ValueError(
        f"{name} has shape {value.shape}, but needs one value, or shape ({rows},) with one for each row: {advice}"
    )


def _check_same_shape(values: Params) -> None:
    shapes = {name: value.shape for name, value in values.items() if value.size != 1}
    for (first, shape), (second, other) in itertools.pairwise(shapes.items()):
        if shape != other:
            raise ValueError(
                f"{first} has shape {shape}, but {second} has shape {other}: give each parameter one value or the "
                "same shape as the others, with .ravel() for a column"
            )
