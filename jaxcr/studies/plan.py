"""Choose an experiment before it is run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcr.core.errors import DataError, FitError
from jaxcr.core.families.record import Params
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Vector, pick
from jaxcr.core.schemes.base import MAX_UNITS, Rules, Scheme, set_fields
from jaxcr.core.schemes.progressive import Progressive
from jaxcr.engine.targets import Measurer
from jaxcr.fitting.binding import ModelSpec
from jaxcr.fitting.confidence import check_level, normal_reach
from jaxcr.fitting.estimands import One, bind_targets
from jaxcr.fitting.truth import Planned, model_for, patterns_of, planned, true_point
from jaxcr.formulas.groups import MOST_GROUPS, Groups, groups_of
from jaxcr.formulas.histories import changing_variables
from jaxcr.runtime.eager import check_count, eager, warn
from jaxcr.runtime.items import Chosen
from jaxcr.studies.expected import REPLICATES, exactly, expected, nodes_for
from jaxcr.studies.removals import Plans, Searcher
from jaxcr.studies.resizing import resized

if TYPE_CHECKING:
    import pandas as pd

BY_LEVEL = "failures at "  # starts the name of each level's column
_SINGULAR = 1e-12  # an eigenvalue of the information's correlations below this is rounding
_MOST_SEARCHED = 2000  # units


@eager
def plan(
    model: ModelSpec,
    params: Params,
    schemes: Scheme | Sequence[Scheme] | Mapping[str, Scheme] | None = None,
    *,
    target: One | None = None,
    n: int | None = None,
    failures: int | None = None,
    duration: float | None = None,
    precision: float | None = None,
    level: float = 0.95,
    covariates: Any = None,
    seed: int = 0,
) -> "pd.DataFrame":
    """Rank designs, best first: a table of `scheme`, `units`, `determinant`, `duration` and the target's `variance`.

    `determinant` is that of `expected_information`, `duration` is the mean time that the test takes, and `variance`
    is the large-sample one on the target's link scale. `study` takes rows of the table, and shows what the designs
    give in small samples.

    `failures` is the number to expect. With covariates at a few levels, such as the stresses of an accelerated test,
    columns like "failures at volts = 20" give it for each level, and are NaN for a design that does not use it.

    model, params, covariates: as in `study`.
    schemes: one, a list, or a dict by label.
    target: rank by this target's variance, instead of by the determinant.
    n, failures: in place of `schemes`, search the removals of a progressive test of so many units and failures.
        If there are at most 150,000 plans, all are tried. Otherwise the search is local, and a warning says so.
    duration: leave out the designs whose mean duration is longer than this.
    precision: resize each scheme to the fewest units for which the target's Wald interval, at `level`, has this
        half-width on the link scale. For a life, 0.2 is within about 20%. The smallest test then comes first.
    seed: the random seed for schemes whose information must be simulated.

    >>> import jaxcr as cr
    >>> truth = {"shape": 2.0, "a.scale": 100.0, "b.scale": 150.0}
    >>> cr.plan("weibull", truth, n=8, failures=3, target="shape")["scheme"][0].removals
    (5, 0, 0)
    """
    import pandas as pd

    model = model if isinstance(model, Model) else model_for(params, model)
    searching = n is not None or failures is not None
    if searching == (schemes is not None) or (precision is not None and (searching or target is None)):
        raise DataError(
            "give either schemes to rank (--scheme), or n= and failures= (--n, --failures) to search for the best "
            "removals. precision= needs both schemes and a target"
        )
    for name, value in (("duration", duration), ("precision", precision)):
        if value is not None and not value > 0:
            raise DataError(f"{name} must be a positive number, not {value!r}")
    check_level(level)
    labels = None
    if searching:
        size = check_count("n", n, 1, _MOST_SEARCHED)
        judge, designs, found = _search(
            model, params, target, size, check_count("failures", failures, 1, size), duration
        )
        counts = {"failures": np.full(len(designs), float(failures or 0))}
    else:
        labels = list(schemes) if isinstance(schemes, Mapping) else None
        designs = _listed(schemes)
        judge = _Judge.of(planned(model, params, designs, covariates), target)
        if precision is not None:
            designs = [
                _enough(judge, each, covariates, (precision / normal_reach(level)) ** 2, seed) for each in designs
            ]
        truth = planned(model, params, designs, covariates)
        found, counts = _expected_of(truth, designs, seed)
    units = n if searching else [design.n for design in designs]
    table = pd.DataFrame(
        {"scheme": designs, "units": units, "determinant": np.exp(judge.log_determinant(found))}, labels
    )
    table["duration"], loss = found.duration, judge.loss(found)
    if target is not None:
        table["variance"] = loss
    table = table.assign(**counts)
    allowed = found.duration <= (duration or np.inf)
    if not allowed.any():
        raise DataError(f"no design's mean duration is within {duration:g}: the shortest is {found.duration.min():.5g}")
    if not np.isfinite(loss).any():
        warn("none of these designs can determine every parameter: fix or share some, or vary the covariates")
    order = np.lexsort((loss, table["units"] * (precision is not None)))
    table = table.iloc[order[allowed[order]]]
    return table if labels else table.reset_index(drop=True)


def _expected_of(truth: Planned, designs: Sequence[Scheme], seed: int) -> tuple[Plans, dict[str, np.ndarray]]:
    """With the table's columns of failures."""
    levels = _levels_of(truth)
    members: Sequence[np.ndarray | None] = [None] * len(designs)
    if levels is not None:
        ends = np.cumsum([design.n for design in designs])
        members = np.split(np.eye(len(levels.values))[levels.of_row], ends[:-1])
    each = [
        expected(truth, design, columns, REPLICATES, seed, members=own)
        for design, columns, own in zip(designs, truth.columns, members, strict=True)
    ]
    information, duration, failures = map(np.array, zip(*each, strict=True))
    counts = {"failures": failures.sum(axis=1)}
    if levels is not None:
        used = np.array([np.any(own, axis=0) for own in members if own is not None])
        for level, column in enumerate(np.where(used, failures, np.nan).T):
            counts[BY_LEVEL + levels.label(level)] = column
    return Plans(np.zeros(0), information, duration), counts


def _levels_of(truth: Planned) -> Groups | None:
    """Of the covariates that stay as they are during the test, if they have few."""
    if truth.units is None:
        return None
    changing = changing_variables(truth.units, truth.encoding)
    levels = groups_of(truth.units, [name for name in truth.encoding.variables if name not in changing])
    return levels if levels.by and len(levels.values) <= MOST_GROUPS else None


def _listed(schemes: Any) -> list[Scheme]:
    designs = list(
        schemes.values() if isinstance(schemes, Mapping) else schemes if hasattr(schemes, "__iter__") else [schemes]
    )
    if not designs:
        raise DataError("a plan needs at least one scheme")
    return designs


@dataclass(frozen=True)
class _Judge:
    """The loss of a design: the target's variance or, with no target, minus the information's log determinant."""

    truth: Planned
    gradient: Vector | None  # of the target on its link scale, in the natural parameters

    @classmethod
    def of(cls, truth: Planned, target: One | None) -> "_Judge":
        model = truth.model
        if not model.names:
            raise DataError("every parameter is fixed, so there is nothing to plan for")
        if target is None:
            return cls(truth, None)
        estimands = bind_targets(model, truth.encoding, target, truth.units)
        if len(estimands) != 1:
            raise DataError("designs are ranked by one target at a time")
        coordinates, x = true_point(model, truth.params)
        local = Measurer(model).expand(estimands[0].target, Chosen(pick(coordinates, None), np.zeros(1, int)), x[None])
        if not np.isfinite(local.value + local.gradient.sum()).all():
            raise DataError(
                f"{estimands[0].label} is at the end of its range for these parameters, so it has no variance"
            )
        return cls(truth, local.gradient[0] / [model.links[name].slope(x[i], np) for i, name in enumerate(model.names)])

    @staticmethod
    def _scaled(information: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The information's correlations (the identity if singular), its scales, and whether it is regular."""
        scale = np.sqrt(np.diagonal(information, axis1=1, axis2=2))
        correlations = np.nan_to_num(information / scale[:, :, None] / scale[:, None, :])
        regular = np.linalg.eigvalsh(correlations)[:, 0] > _SINGULAR
        return np.where(regular[:, None, None], correlations, np.eye(scale.shape[1])), scale, regular

    def log_determinant(self, plans: Plans) -> np.ndarray:
        correlations, scale, regular = self._scaled(plans.information)
        return np.where(regular, np.linalg.slogdet(correlations)[1] + 2 * np.log(scale).sum(axis=1), -np.inf)

    def loss(self, plans: Plans) -> np.ndarray:
        if self.gradient is None:
            return -self.log_determinant(plans)
        correlations, scale, regular = self._scaled(plans.information)
        slope = np.nan_to_num(self.gradient / scale)[:, :, None]
        return np.where(regular, np.sum(slope * np.linalg.solve(correlations, slope), axis=(1, 2)), np.inf)


def _search(
    model: Model, params: Params, target: One | None, units: int, failures: int, duration: float | None
) -> tuple[_Judge, list[Scheme], Plans]:
    if model.has_formulas:
        raise DataError(
            "the search for removals needs a model with no covariates. List some ByGroup schemes to rank instead"
        )
    judge = _Judge.of(planned(model, params, [Progressive([0])]), target)
    nodes = nodes_for(judge.truth, {}, Rules(units, units), 0.0)
    if nodes is None:
        raise FitError(
            "the search for removals does not work if some units never fail, or with masking by cause. List some "
            "schemes to rank instead"
        )
    searcher = Searcher(nodes, units, failures)

    def loss(plans: Plans) -> np.ndarray:
        return np.where(plans.duration <= (duration or np.inf), judge.loss(plans), np.inf)

    found = searcher.every_plan() if searcher.exhaustive else searcher.local_plans(loss)
    if not searcher.exhaustive:
        count = f"10^{int(math.log10(math.comb(units - 1, failures - 1)))}"
        warn(
            f"there are over {count} plans, so the search is local: it tried {len(found.duration):,}, and may miss "
            "the best"
        )
    designs: list[Scheme] = [object.__new__(Progressive) for _ in found.duration]
    for design, removals in zip(designs, found.removals.tolist(), strict=True):  # they need no checking, which is slow
        set_fields(design, removals=tuple(removals), limit=None, adaptive=False)
    return judge, designs, found


def _enough(judge: _Judge, scheme: Scheme, covariates: Any, wanted: float, seed: int) -> Scheme:
    """The smallest test like `scheme` in which the target's variance is at most `wanted`.

    The variance falls about as one over the units. Where it is known exactly, bisect from there.
    """
    step = math.lcm(*map(np.size, patterns_of(covariates).values()))  # every pattern must divide the units

    def variance(design: Scheme, exact: bool) -> float | None:
        truth = planned(judge.truth.model, judge.truth.params, [design], covariates)
        if exact and exactly(truth, design, truth.columns[0]) is None:
            return None
        matrix = expected(truth, design, truth.columns[0], REPLICATES, seed, timed=False).information
        return float(judge.loss(Plans(np.zeros(0), matrix[None], np.zeros(1)))[0])

    def of_size(units: float) -> Scheme:
        if not units <= MAX_UNITS / 4:
            raise DataError(
                f"a test like {scheme} would need over {MAX_UNITS // 4:,} units to reach that precision: ask for less"
            )
        return resized(scheme, math.ceil(units / step) * step / scheme.n)

    high = np.ceil(scheme.n * (variance(scheme, exact=False) or 0) / wanted)
    if variance(of_size(high), exact=True) is None:
        return of_size(high)
    while (variance(of_size(high), exact=True) or 0) > wanted:
        high = np.ceil(1.3 * high)
    low = 0.0
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if (variance(of_size(middle), exact=True) or np.inf) > wanted else (low, middle)
    return of_size(high)
