"""Set up a sampler inside JAX, from data whose values may not be known until the program runs."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.data.histories import change_with_time
from jaxcr.core.data.record import Columns, Data, cause_label, spell_out, with_kinds
from jaxcr.core.likelihood.rows import unit_columns
from jaxcr.core.model.coordinates import Coordinates
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics import sharding
from jaxcr.core.numerics.arrays import Array, ByRow, Key, Scalar, Vector, pick, product
from jaxcr.core.numerics.elementary import float_type
from jaxcr.core.resampling.censoring import field_sampler
from jaxcr.core.resampling.masking import Masking, period_of
from jaxcr.core.resampling.samplers import LISTED_UNITS, Cases, Clusters, RandomWeights, Rerun, Sampler
from jaxcr.core.schemes.grouped import groups_in
from jaxcr.core.schemes.masked import Masked

KINDS = ("parametric", "cases", "weights")
_MOST_STRATA, _LEAST_IN_A_STRATUM, _PERIODS = 24, 5, 4
_CELLS = _MOST_STRATA * _PERIODS
_MOST_CAUSES_IN_SETS = 6
_MOST_CASES_IN_FLOAT32 = 1_000_000  # among more, one unit's chance of being drawn is visibly rounded


@dataclasses.dataclass(frozen=True)
class Request:
    """What must be known before the program is compiled."""

    kind: str
    count: int
    units: int  # the number of units that the arrays have room for
    single: bool | None  # whether every row is one unit or none; None if the weights are traced

    @classmethod
    def of(cls, model: Model, data: Data, kind: str, count: int) -> "Request":
        if kind not in KINDS:
            raise ValueError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"count must be a Python integer of 1 or more, not {count!r}: it cannot be traced")
        if np.ndim(data.lower) != 1:
            raise ValueError("these data are several samples: use jax.vmap")
        reason = why_not_simulated(model, data) if kind == "parametric" else None
        if reason:
            raise ValueError(f"these data cannot be simulated, because {reason}: use kind='cases' or 'weights'")
        parts = [data.weight, data.sampling, data.removed]
        if any(isinstance(part, jax.core.Tracer) for part in parts):
            return cls(kind, int(count), len(data.lower) if data.scheme is None else data.scheme.n, None)
        counts = np.asarray(data.weight, float)
        if data.sampling is not None:
            counts = np.round(counts / np.asarray(data.sampling, float), 6)
        if data.removed is not None:
            counts = np.append(counts, data.removed)
        if kind == "parametric" and data.scheme is not None and counts.sum() != data.scheme.n:
            raise ValueError(f"the scheme has {data.scheme.n} units, but the data have {counts.sum():g}")
        too_many = counts.sum() > _most_cases(float_type(data.lower, data.weight))
        if kind == "cases" and data.cluster is None and too_many:
            raise ValueError(
                f"float32 is too coarse to resample {counts.sum():,.0f} cases: turn on jax_enable_x64, or use refits "
                "with kind='weights'"
            )
        return cls(kind, int(count), int(np.ceil(counts.sum())), bool(np.isin(counts, (0, 1)).all()))


def _most_cases(dtype: np.dtype) -> float:
    return np.inf if dtype == np.float64 else _MOST_CASES_IN_FLOAT32


def why_not_simulated(model: Model, data: Data) -> str | None:
    changing = False
    if data.history is not None:  # the model may use none of the covariates that change
        changing = change_with_time(jax.eval_shape(lambda: unit_columns(model, data, float)))
    if data.needs_sandwich:
        return "the model does not say how units were sampled, or how the units of a cluster depend on each other"
    if data.scheme is None and changing:
        return "a unit's covariates are unknown after its failure, unless the data are read with a StepStress scheme"
    if data.scheme is None and _may_have_windows(data):
        return "they may hold windows, and have no scheme to give the times of inspection"
    if data.kinds.sets and len(model.causes) > _MOST_CAUSES_IN_SETS and not model.masking:
        return f"they may hold sets of candidates among more than {_MOST_CAUSES_IN_SETS} causes"
    return None


def _may_have_windows(data: Data) -> bool:
    """Whether some row may be a window. Traced rows cannot be told from survivors with a known eventual cause."""
    if isinstance(data.lower, jax.core.Tracer) or isinstance(data.upper, jax.core.Tracer):
        return data.kinds.bounded or data.kinds.narrowed
    lower, upper = np.asarray(data.lower), np.asarray(data.upper)
    return bool(np.any((lower < upper) & (upper < np.inf)))


def sampler_of(model: Model, data: Data, request: Request, dtype: np.dtype) -> Sampler:
    """Set up the sampler. If the counts are fractions, or too many, every replicate's weights are NaN."""
    rows = spell_out(jax.tree.map(jnp.asarray, data), jnp)
    counts = rows.weight if rows.sampling is None else rows.weight / rows.sampling
    counts = jnp.where(rows.weight == 0, 0.0, counts).astype(dtype)
    whole = jnp.where(jnp.abs(counts - jnp.round(counts)) <= 1e-6 * counts, jnp.round(counts), jnp.nan)
    if request.kind == "parametric":
        return _simulation(model, _single_units(rows, whole, request.units), dtype)
    rows = dataclasses.replace(rows, weight=rows.weight.astype(dtype))
    if rows.cluster is not None:
        return _by_cluster(rows, request.kind)
    if request.kind == "weights":
        each = 1.0 if rows.sampling is None else rows.sampling
        return RandomWeights(rows, counts, None, each * jnp.ones_like(counts), request.single)
    can_skip_listing = not sharding.varying_axes(whole)  # JAX cannot draw a multinomial under `shard_map`
    most = _most_cases(dtype) if can_skip_listing else min(_most_cases(dtype), request.units)
    whole = jnp.where(whole.sum() <= most, whole, jnp.nan)
    everyone, rows = jnp.ones((1, len(whole)), dtype), dataclasses.replace(rows, weight=whole)
    if can_skip_listing and request.units > LISTED_UNITS * len(whole):
        return Cases(rows, None, None, None, everyone)
    owners, listed = _row_of_each_unit(whole, request.units)
    sizes = jnp.where(listed, whole.sum(), 0.0)
    return Cases(
        rows, owners, jnp.zeros_like(owners), sizes, everyone if request.single is None and can_skip_listing else None
    )


def _row_of_each_unit(counts: ByRow, room: int) -> tuple[Array, Array]:
    """The row of each of `room` places, and which places hold a unit. Spare places repeat the first."""
    places = jnp.arange(room, dtype=jnp.int32)
    ends = jnp.cumsum(jnp.nan_to_num(counts).astype(jnp.int32))
    listed = places < ends[-1]
    return jnp.searchsorted(ends, jnp.where(listed, places, 0), side="right").astype(jnp.int32), listed


def _by_cluster(rows: Data, kind: str) -> Sampler:
    used = rows.weight != 0
    index = _numbered(1 * ~used, rows.cluster)  # those of the rows in use come first
    number, size = jnp.max(jnp.where(used, index, 0)) + 1, len(index)
    if kind == "cases":
        return Clusters(dataclasses.replace(rows, cluster=index), number, size)
    return RandomWeights(rows, (jnp.arange(size) < number).astype(rows.weight.dtype), index, rows.weight, True)


def _numbered(first: ByRow, second: ByRow) -> ByRow:
    """Number the distinct pairs of values from 0."""
    order = jnp.lexsort((second, first))
    new = (jnp.diff(first[order]) != 0) | (jnp.diff(second[order]) != 0)
    return jnp.cumsum(jnp.append(False, new), dtype=jnp.int32)[jnp.argsort(order)]


def _single_units(rows: Data, counts: ByRow, room: int) -> Data:
    """Expand the data to one row for each unit, in the order of the scheme's groups if it has any."""
    groups = groups_in(rows.scheme)
    if groups is not None and set(groups.by) <= set(rows.covariates):
        places = [[_matches(rows, *pair) for pair in zip(groups.by, values, strict=True)] for values, _ in groups.parts]
        order = jnp.argsort(jnp.array(places).all(axis=1).argmax(axis=0))
        rows, counts = pick((rows, counts), order)
    owners, listed = _row_of_each_unit(counts, room)
    fits = counts.sum() <= room if rows.scheme is None else counts.sum() == rows.scheme.n
    return with_kinds(pick(rows, owners), rows.kinds, weight=jnp.where(fits, listed, jnp.nan).astype(counts.dtype))


def _matches(rows: Data, name: str, value: object) -> ByRow:
    code = rows.levels[name].index(cause_label(value)) if name in rows.levels else value
    return rows.covariates[name] == code


def _simulation(model: Model, units: Data, dtype: np.dtype) -> Sampler:
    columns, scheme = unit_columns(model, units, dtype), units.scheme
    order = [units.causes.index(cause) for cause in model.causes]
    times = {name: getattr(units, name).astype(dtype) for name in ("lower", "upper", "entry")}
    reported = None if units.reported is None else units.reported[:, order]
    causes: dict[str, Any] = {"candidates": units.candidates[:, order], "reported": reported, "causes": model.causes}
    units = with_kinds(units, units.kinds, **times, **causes, covariates=columns, levels={}, history=None, scheme=None)
    strata = _strata({} if change_with_time(columns) else columns, units.weight)
    if model.masking and isinstance(scheme, Masked):
        scheme = scheme.scheme
    masking = None if isinstance(scheme, Masked) else _masking(units, strata, model.masking is not None)
    if masking is not None and not columns:
        masking = masking.of_units(np.zeros(1, int))
    if scheme is None:
        return field_sampler(units, strata, masking)
    rerun = Rerun.of(scheme, columns, masking, sets=masking is not None and units.kinds.sets)
    return _Checked(rerun, 0 * units.weight.sum())


class _Checked(NamedTuple):
    """A scheme's replicates, with weights of NaN if the data's counts are not those of the scheme."""

    rerun: Rerun
    flaw: Scalar  # 0 or NaN

    def draw(self, key: Key, model: Model, coordinates: Coordinates, x: Vector) -> Data:
        data = self.rerun.draw(key, model, coordinates, x)
        return with_kinds(data, data.kinds, weight=data.weight + self.flaw)


def _strata(columns: Columns, weight: ByRow) -> ByRow:
    """Group the units by as many of the columns as keep the groups few."""
    most = jnp.minimum(_MOST_STRATA, weight.sum() / _LEAST_IN_A_STRATUM)

    def divided(groups: ByRow, column: ByRow) -> tuple[ByRow, None]:
        finer = _numbered(groups, column)
        return jnp.where(finer.max() < most, finer, groups), None

    whole: ByRow = jnp.zeros(len(weight), jnp.int32)
    return sharding.scan(divided, whole, jnp.stack(list(columns.values())))[0] if columns else whole


def _masking(units: Data, strata: ByRow, by_cause: bool) -> Masking | None:
    """Estimate the chances of masking from the data, in each stratum and each of a few periods of age."""
    kinds, causes, failed = units.kinds, len(units.causes), units.upper < jnp.inf
    hides = causes > 1 and (kinds.masked or kinds.bounded or kinds.sets)
    if not (by_cause or hides or kinds.narrowed):
        return None
    ages = jnp.where(failed & (units.weight > 0), units.upper, jnp.nan)
    cuts = jnp.nanquantile(ages, np.arange(1, _PERIODS, dtype=ages.dtype) / _PERIODS, method="lower")
    cells, size = strata * _PERIODS + period_of(units, cuts), units.candidates.sum(axis=1)

    def chances(had: Array, could: Array) -> Array:
        """Units by periods by outcomes. A cell with no such unit takes its stratum's chance, or else that of all."""
        counts = jax.ops.segment_sum(units.weight[:, None, None] * jnp.stack([had, could], 1), cells, _CELLS)
        counts = counts.reshape(_MOST_STRATA, _PERIODS, 2, -1)
        for wider in (counts.sum(axis=1, keepdims=True), counts.sum(axis=(0, 1), keepdims=True)):
            counts = jnp.where(counts[:, :, 1:] > 0, counts, wider)
        return (counts[:, :, 0] / jnp.where(counts[:, :, 1] > 0, counts[:, :, 1], 1.0))[strata]

    def chance(had: ByRow, could: ByRow) -> Array:
        return chances(had[:, None], could[:, None])[..., 0]

    revealed = chance(~failed & (size < causes), ~failed) if kinds.narrowed else None
    subsets = itertools.product([True, False], repeat=causes * kinds.sets)
    sets = np.array([each for each in subsets if sum(each) > 1])
    sets = sets if kinds.sets else np.ones((1, causes), bool)
    if by_cause:
        first_reported = units.candidates if units.reported is None else units.reported
        at_first = failed & (first_reported.sum(axis=1) > 1)
        return Masking(cuts, sets[:0], None, revealed, chance(at_first & (size == 1), at_first))
    if not hides:
        return Masking(cuts, sets[:0], None, revealed, None)
    # An uncertain failure is shared among its candidates as the known ones are.
    of_known_cause = units.weight * (failed & (size == 1))
    known = jnp.sum(of_known_cause[:, None] * units.candidates, axis=0, keepdims=True) + 0.5
    shares = failed[:, None] * units.candidates * known / jnp.sum(units.candidates * known, axis=1, keepdims=True)
    had = failed[:, None] & (units.candidates[:, None, :] == sets[None]).all(axis=2)
    members = sets.astype(shares.dtype)
    each = chances(had, product(shares, members.T))
    return Masking(
        cuts, sets, each / jnp.maximum(product(each, members).max(axis=-1, keepdims=True), 1.0), revealed, None
    )
