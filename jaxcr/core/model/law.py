"""The lifetime distribution of one cause, at given parameters and covariates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcr.core.data.histories import Segments
from jaxcr.core.families.record import Family, Params
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import LOG_ZERO, Time, total


class Law(NamedTuple):
    """One cause's distribution: H(t) = exp(log_hazard_ratio) H0(t exp(-shift); params).

    H0 is the cumulative hazard of the family that each method is given. A field that is None has no effect.
    """

    params: Params
    shift: Array | None = None
    log_hazard_ratio: Array | None = None
    history: Segments | None = None  # the further effect of covariates that change with time

    @property
    def absent(self) -> Array:
        """Whether the cause is removed. It then has no hazard even where its curve overflows."""
        return self.log_hazard_ratio is not None and self.log_hazard_ratio < LOG_ZERO / 2

    def only_if(self, present: Array) -> "Law":
        """This law if `present`, or else one with no hazard.

        No derivative flows through an absent cause, since it could overflow.
        """
        law = jax.tree.map(lambda leaf: jnp.where(present, leaf, lax.stop_gradient(leaf)), self)
        removal = jnp.where(present, 0.0, LOG_ZERO).astype(jax.tree.leaves(self)[0].dtype)
        return law._replace(log_hazard_ratio=plus(law.log_hazard_ratio, removal))

    def clock(self, time: Time) -> Time:
        """The time on the baseline's own scale: t exp(-shift)."""
        if self.shift is None:
            return time
        return Time(time.value * jnp.exp(-self.shift), time.log - self.shift)

    def cumulative(self, family: Family, time: Time) -> Array:
        """The cumulative hazard H(t)."""

        def baseline(time: Time) -> Array:
            return family.cumulative(self.clock(time), self.params)

        value = baseline(time) if self.history is None else self.history.cumulative(baseline, time)
        return self._times_hazard_ratio(value)

    def _times_hazard_ratio(self, value: Array) -> Array:
        if self.log_hazard_ratio is None:
            return value
        return jnp.where(self.absent, 0.0, value * jnp.exp(self.log_hazard_ratio))

    def log_hazard(self, family: Family, time: Time) -> Array:
        exposure = time if self.history is None else self.history.clock(time)
        log = family.log_hazard(self.clock(exposure), self.params)
        return self._with_effects(log, time)

    def both(self, family: Family, time: Time) -> tuple[Array, Array]:
        """`cumulative` and `log_hazard`, in one evaluation if the family offers that."""
        if family.both is None or self.history is not None:
            return self.cumulative(family, time), self.log_hazard(family, time)
        level, log = family.both(self.clock(time), self.params)
        return self._times_hazard_ratio(level), self._with_effects(log, time)

    def _with_effects(self, log: Array, time: Time) -> Array:
        """The log hazard, from the baseline's."""
        if self.shift is not None:
            log = log - self.shift
        if self.history is not None:
            log = log + self.history.log_multiple(time)
        if self.log_hazard_ratio is None:
            return log
        return jnp.where(self.absent, LOG_ZERO, log + self.log_hazard_ratio)


def plus(*terms: Array | float | None) -> Array:
    """The sum of the terms that are not None. It is None if they all are."""
    present = [term for term in terms if term is not None]
    return total(present) if present else None
