"""The joint law of failure time and cause that a model gives, at given parameters and covariates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxcr.core.data.histories import Segments, change_with_time, starts_of
from jaxcr.core.data.record import Columns
from jaxcr.core.families.record import Family, Params, log_of, with_logs
from jaxcr.core.model.copulas import Copula
from jaxcr.core.model.law import Law, plus
from jaxcr.core.model.masking import Reporting
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import fast
from jaxcr.core.numerics.arrays import Array, Key, pick
from jaxcr.core.numerics.elementary import LOG_ZERO, Time, for_each, log_sum, total, total_among
from jaxcr.core.numerics.roots import find_root
from jaxcr.core.numerics.stacked import linear_predictor, minus, overlaid

MANY_CAUSES = 6  # the curves of this many causes of one family, or more, are held in one array


def weighted(logs: Sequence[Array], log_weights: Sequence[Array] | None) -> Sequence[Array]:
    """Add each cause's log weight, if there are weights, to its log hazard."""
    return logs if log_weights is None else for_each(jnp.add, logs, log_weights)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lifetimes:
    """The joint distribution of failure time and cause, which the likelihood, schemes and quantities all use.

    Each array is a scalar, or has one value for each unit.
    """

    laws: tuple[Law, ...]
    families: tuple[Family, ...] = field(metadata={"static": True})
    causes: tuple[str, ...] = field(metadata={"static": True})
    proportional: bool = field(metadata={"static": True})
    copula: Copula | None = field(default=None, metadata={"static": True})  # the laws are then its margins
    theta: Array = None  # the copula's parameter
    reporting: Reporting | None = None  # the chances of masking, if they depend on the cause
    # Whether causes of one family are always computed together, to compile sooner, and given as a list, to run faster.
    together: bool = field(default=False, metadata={"static": True})

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self.laws)[0].dtype

    @property
    def alike(self) -> bool:
        """Whether every unit has the same law. With covariates they differ, and a scheme must keep their order."""
        return self.shape == ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of units, or () if they all have the same law."""
        without_histories = [law._replace(history=None) for law in self.laws]
        leaves = jax.tree.leaves((without_histories, self.theta, self.reporting))
        shapes = [leaf.shape for leaf in leaves]
        shapes += [history.starts.shape[:-1] for history in self.histories]
        return jnp.broadcast_shapes(*shapes)

    @property
    def histories(self) -> list[Segments]:
        return [law.history for law in self.laws if law.history is not None]

    def breaks(self) -> Array | None:
        """For one unit, the times at which some hazard jumps, starts or ends. They may repeat, or be 0."""
        distinct = dict.fromkeys(family.breaks for family in self.families)
        times: list[Array] = [jnp.asarray(each, self.dtype) for each in distinct if each]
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
        """Like `only`, but `causes` is a mask, which may be traced. The other causes stay, with no hazard."""
        if len(self.laws) == 1:
            return self
        return replace(self, laws=tuple(law.only_if(causes[k]) for k, law in enumerate(self.laws)))

    def cumulatives(self, time: Time) -> Sequence[Array]:
        """H_k(t) for each cause, as if it acted alone."""
        return self._by_cause(Law.cumulative, time)

    def _by_cause(self, curve: Callable[[Law, Family, Time], Any], time: Time) -> Any:
        """A curve of each cause, in a list. For many causes of one family, it is one array: see `for_each`.

        A few causes of one costly family are computed together too, so that its code is compiled once.
        """
        first, *others = zip(self.families, jax.tree.map(jnp.shape, self.laws), strict=True)
        family, many = self.families[0], len(self.laws) >= MANY_CAUSES and not self.together
        if (many or self.together or family.nodes > 1) and others and all(other == first for other in others):
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *self.laws)
            curves = jax.vmap(lambda law: curve(law, family, time))(stacked)
            return curves if many else [pick(curves, k) for k in range(len(self.laws))]
        return [curve(law, family, time) for family, law in zip(self.families, self.laws, strict=True)]

    def cumulative(self, time: Time) -> Array:
        """The cumulative hazard of all the causes together, -log S(t)."""
        return self.joint(self.cumulatives(time))

    def joint(self, margins: Sequence[Array]) -> Array:
        """-log S, from the causes' own cumulative hazards as `cumulatives` gives them."""
        if self.copula is None:
            return total(margins)
        return self.copula.joint(jnp.stack(jnp.broadcast_arrays(*margins, self.theta)[:-1]), self.theta)

    def log_hazards(self, time: Time) -> Sequence[Array]:
        """The log of each cause-specific hazard h_k(t). Under a copula it differs from the margin's hazard."""
        logs = self._by_cause(Law.log_hazard, time)
        if self.copula is None:
            return logs
        margins = jnp.stack(jnp.broadcast_arrays(*self.cumulatives(time), self.theta)[:-1])
        slopes = self.copula.log_slopes(margins, self.theta)
        return [jnp.where(slope <= LOG_ZERO, LOG_ZERO, log + slope) for log, slope in zip(logs, slopes, strict=True)]

    def level_and_log_hazards(self, time: Time) -> tuple[Array, Sequence[Array]]:
        """`cumulative` and `log_hazards`, with the work that they share done once."""
        if self.copula is not None or all(family.both is None for family in self.families):
            return self.cumulative(time), self.log_hazards(time)
        pairs = self._by_cause(Law.both, time)
        levels, logs = zip(*pairs, strict=True) if isinstance(pairs, list) else pairs
        return total(levels), logs

    @staticmethod
    def log_hazard_among(
        among: Sequence[Array], log_hazards: Sequence[Array], several: bool, log_weights: Sequence[Array] | None
    ) -> Array:
        """log h_C(t), the log of the summed hazard of the causes that `among` marks.

        `several` is False if no row that is used marks more than one cause, which allows a cheaper formula.
        """
        logs = weighted(log_hazards, log_weights)
        if several:
            return log_sum(logs, among)
        return total_among(logs, among)

    def log_rates(self) -> list[Array]:
        """For proportional hazards, the log of each cause's multiple of the common curve."""
        family = self.families[0]
        name = family.proportional or ""
        return [plus(family.power(law.params) * log_of(law.params, name), law.log_hazard_ratio) for law in self.laws]

    def log_time_at(self, log_level: Array) -> Array:
        """The log of the time at which log(-log S) reaches `log_level`, or inf if it never does."""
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
        """A start for the search in `log_time_at`.

        For many units with one law, it is on the tangent to log H against log t, taken where log H = -1.
        """
        zero = jnp.zeros((), self.dtype)
        if not self.alike or log_level.ndim == 0:
            return plus(zero, self.laws[0].shift)
        middle = self.log_time_at(zero - 1)
        slope = jax.jvp(self._log_cumulative, (middle,), (jnp.ones_like(middle),))[1]
        guess = middle + (log_level + 1) / slope
        return jnp.where(jnp.isfinite(guess), guess, zero)

    def time_at(self, level: Array) -> Array:
        """The time at which -log S reaches `level`. If that is a unit exponential draw, the result is a lifetime."""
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
        but finite. That is accurate enough for S itself.
        """
        time = jnp.asarray(time, self.dtype)
        inside = Time.of(jnp.where((time > 0) & (time < jnp.inf), time, 1.0))
        level = self.cumulative(inside.where(time < jnp.inf, Time.end(time)))
        return jnp.where(time > 0, jnp.where(jnp.isnan(level) & (time == jnp.inf), jnp.inf, level), 0.0)

    def draw_causes(self, key: Key, time: Array) -> Array:
        """Draw the cause of a failure at each time, in proportion to the hazards. Gives a mask, rows by causes."""
        if len(self.laws) == 1:
            return jnp.ones((*time.shape, 1), bool)
        logs = self.log_rates() if self.proportional else self.log_hazards(Time.of(time))
        peak = jnp.stack(jnp.broadcast_arrays(*logs)).max(axis=0)
        sums = [jnp.exp(logs[0] - peak)]
        for log in logs[1:]:
            sums.append(sums[-1] + jnp.exp(log - peak))
        mark = jax.random.uniform(key, time.shape, self.dtype) * sums[-1]
        index = total((mark >= edge).astype(jnp.int32) for edge in sums[:-1])
        if self.proportional:  # NaN shares must give no cause, and not the first one
            index = jnp.where(jnp.isnan(sums[-1]), -1, index)
        return index[:, None] == jnp.arange(len(logs), dtype=jnp.int32)[None, :]


def lifetimes(
    model: Model,
    params: Params,
    columns: Sequence[Mapping[str, Array]],
    offsets: Sequence[Law] | None = None,
) -> Lifetimes:
    """The laws at `params`, which include the fixed ones. `columns` and `offsets` have an entry for each cause."""
    return lifetimes_of(model, driven(model, params, columns[0]), columns, offsets)


def driven(model: Model, params: Params, columns: Columns, centres: Columns | None = None) -> Params:
    """The parameters, with a value for each unit of those that have ancillary covariates.

    `params` hold at covariates of zero. If `centres` are given, the free ones hold at those covariates instead.
    """
    values = {}
    for slot, terms in model.driven.items():
        steady = columns
        if change_with_time(columns):  # ancillary covariates do not, so any segment will do
            steady = {name: columns[name][..., 0] for name in terms}
        moved = minus(steady, centres, terms) if centres and slot not in model.fixed else steady
        link = model.links[slot]
        values[slot] = link.natural(link.free(params[slot]) + linear_predictor(terms, params, moved))
    return overlaid(values, params)


def lifetimes_of(model: Model, params: Params, columns: Sequence[Columns], offsets: Sequence[Law] | None) -> Lifetimes:
    """Like `lifetimes`, for parameters that have already been through `driven`.

    An offset adds to the shift and the log hazard ratio of its cause.
    """
    laws = []
    for k, part in enumerate(model.parts):
        changing = change_with_time(columns[k])
        weights = params
        if changing:
            weights = {slot: _along_segments(params[slot]) for slot in part.coefficients.values()}
        effect = linear_predictor(part.coefficients, weights, columns[k])
        effects = (effect, None) if model.effect == "time" else (None, effect)
        law = Law(with_logs(part.family, {name: params[slot] for name, slot in part.slots.items()}))
        if changing and effect is not None:
            law = law._replace(history=Segments(starts_of(columns[k]), *effects))
            effects = (None, None)
        offset = Law({}) if offsets is None else offsets[k]
        shift = plus(offset.shift, effects[0])
        log_hazard_ratio = plus(offset.log_hazard_ratio, effects[1])
        laws.append(law._replace(shift=shift, log_hazard_ratio=log_hazard_ratio))
    others = [{name: params[slot] for name, slot in part.others.items()} for part in model.parts]
    return Lifetimes(
        laws=tuple(laws),
        families=model.families,
        causes=model.causes,
        proportional=model.proportional and not change_with_time(columns[0]),
        copula=model.copula,
        theta=others[0].get("theta"),
        reporting=Reporting.of(model.causes, model.sets, others) if model.masking else None,
    )


def _along_segments(coefficient: Array) -> Array:
    return coefficient[..., None] if jnp.ndim(coefficient) else coefficient
