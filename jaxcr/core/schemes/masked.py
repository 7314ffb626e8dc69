"""Hide the causes of some failures, and reveal the eventual causes of some survivors."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcr.core.data.histories import Course
from jaxcr.core.data.record import Data, spell_out, with_kinds
from jaxcr.core.model.lifetimes import Lifetimes
from jaxcr.core.model.masking import members
from jaxcr.core.numerics.arrays import Array, ByRow, Key
from jaxcr.core.schemes.base import Schedule, Scheme, exponentials, set_fields, whole_number


@dataclass(frozen=True)
class Masked(Scheme):
    """Run `scheme`, then hide the causes of `count` random failures, or of each with chance `share`.

    Each censored unit's eventual cause becomes known with chance `reveal`. Neither depends on the cause.

    If the model has masking by cause, its own chances hide the causes, and `count` and `share` are ignored. Each hidden
    cause is then found later with chance `resolved`.

    >>> import jaxcr as cr
    >>> cr.schemes.Masked(cr.schemes.TypeII(20, 8), share=0.3).n
    20
    """

    scheme: Scheme
    count: int | None = None
    share: float | None = None
    reveal: float = 0.0
    resolved: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.scheme, Scheme) or isinstance(self.scheme, Masked):
            raise ValueError("Masked wraps one other scheme, as in Masked(Complete(20), count=2)")
        ways_to_hide = (self.count is not None) + (self.share is not None)
        if ways_to_hide == 2 or not (ways_to_hide or self.reveal or self.resolved is not None):
            raise ValueError("give either count or share, not both. With reveal or resolved, both may be left out")
        if not (0 <= (self.share or 0) <= 1 and 0 <= self.reveal <= 1 and 0 <= (self.resolved or 0) <= 1):
            raise ValueError("share, reveal and resolved are chances, from 0 to 1")
        if self.count is not None:
            set_fields(self, count=whole_number("count", self.count, 0, self.scheme.n))

    def __repr__(self) -> str:
        """Name `resolved` only if it is given, because checkpoints identify a design by this text."""
        resolved = "" if self.resolved is None else f", resolved={self.resolved!r}"
        hiding = f"count={self.count!r}, share={self.share!r}, reveal={self.reveal!r}"
        return f"Masked(scheme={self.scheme!r}, {hiding}{resolved})"

    @property
    def n(self) -> int:  # type: ignore[override]
        return self.scheme.n

    def run(self, key: Key, life: Lifetimes) -> Data:
        run_key, hide_key, reveal_key = jax.random.split(key, 3)
        data = self.scheme.run(run_key, life)
        if self.reveal or data.kinds.bounded or data.kinds.narrowed:
            data = single_units(data, life, self.n)
        data = (
            self._hide(hide_key, data, life)
            if life.reporting is None
            else report(hide_key, data, life, self.resolved or 0.0)
        )
        return reveal_causes(reveal_key, data, life, self.reveal) if self.reveal else data

    def _hide(self, key: Key, data: Data, life: Lifetimes) -> Data:
        if self.resolved is not None:
            raise ValueError("resolved is for a model with masking='by-cause'; otherwise just hide fewer causes")
        failed = (data.upper < jnp.inf) & (data.weight > 0)
        marks = jnp.where(failed, jax.random.uniform(key, failed.shape, life.dtype), 2.0)
        if self.count is None:
            hidden: ByRow = marks < (self.share or 0.0)
        else:
            chosen = lax.top_k(-marks, min(self.count, len(marks)))[1]
            hidden = failed & jnp.zeros_like(failed).at[chosen].set(True)
        return widen(data, hidden[:, None])

    def withdrawals(self, failures: np.ndarray) -> list[tuple[float, int]] | None:
        return self.scheme.withdrawals(failures)

    def inspections(self) -> tuple[float, ...]:
        return self.scheme.inspections()

    def settings(self) -> dict[str, np.ndarray | Course]:
        return self.scheme.settings()

    def schedule(self) -> Schedule | None:
        return None if self.reveal or self.resolved is not None else self.scheme.schedule()


def single_units(data: Data, life: Lifetimes, count: int) -> Data:
    """Expand the data to one row for each of the `count` units. Units with covariates have that already."""
    if not life.alike:
        return data
    data = spell_out(data, jnp)
    index = jnp.repeat(jnp.arange(len(data.weight)), data.weight.astype(jnp.int32), total_repeat_length=count)
    units = jax.tree.map(lambda array: array[index], data)
    return with_kinds(units, data.kinds, weight=jnp.ones_like(units.weight))


def widen(data: Data, extra: Array) -> Data:
    """Add candidate causes."""
    kinds, several = data.kinds, len(data.causes) > 1
    kinds = kinds._replace(masked=several, bounded=kinds.bounded or kinds.narrowed)
    return with_kinds(data, kinds, candidates=data.candidates | extra)


def report(key: Key, data: Data, life: Lifetimes, resolved: float | Array) -> Data:
    """Hide causes by the model's own chances, and find some of them again. Each failure has a row of its own."""
    assert life.reporting is not None
    first, second = jax.random.uniform(key, (2, len(data.lower)), life.dtype)
    passed = first[:, None] >= jnp.cumsum(life.reporting.chances_of_sets(data.candidates), axis=1)
    sets = np.vstack([members(life.causes, life.reporting.sets), np.zeros(len(life.causes), bool)])
    hidden = jnp.asarray(sets)[passed.sum(axis=1)]
    masked = widen(data, hidden & (second >= resolved)[:, None])
    kinds = masked.kinds._replace(sets=life.reporting.sets != (life.causes,))
    return with_kinds(masked, kinds, reported=data.candidates | hidden)


def reveal_causes(key: Key, data: Data, life: Lifetimes, chance: float | Array) -> Data:
    """Draw the eventual cause of some censored units, and record that but not its time."""
    lives_key, causes_key, chosen_key = jax.random.split(key, 3)
    lives = life.time_at(life.level_at(data.lower) + exponentials(lives_key, len(data.lower), life))
    chosen = jax.random.uniform(chosen_key, lives.shape, life.dtype) < chance
    chosen &= (data.upper == jnp.inf) & (lives < jnp.inf)
    candidates = jnp.where(chosen[:, None], life.draw_causes(causes_key, lives), data.candidates)
    return with_kinds(data, data.kinds._replace(narrowed=len(data.causes) > 1), candidates=candidates)
