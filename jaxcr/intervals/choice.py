"""Which interval method the manual recommends. The thresholds come from `bench/accuracy/designs.py`."""

from jaxcr.core.derivatives import objective
from jaxcr.fitting.batches import Fits
from jaxcr.fitting.estimands import Targets, targets_of
from jaxcr.fitting.result import Fit, lacking_causes
from jaxcr.intervals.interval import VERBS, Source, fit_of, measurer_of
from jaxcr.intervals.methods import default_method, find_method
from jaxcr.resampling.bootstrap import bootstrap, can_simulate
from jaxcr.runtime.eager import eager

# The failures behind a target that each method needs for both tails to have their nominal error rates.
ENOUGH_FOR_PROFILE, ENOUGH_FOR_WALD = 40, 400
REPLICATES = 399
_BEYOND_LIMITS = 20  # the replicates that should fall outside an interval; a high level then needs more than REPLICATES
_MOST_CALIBRATED = 2000  # array elements in a replicate; beyond that, calibrating every figure takes minutes


@eager
def fewest_failures(fit: Fit, targets: Targets) -> float:
    """The fewest failures behind any of the targets, capped at `ENOUGH_FOR_WALD`."""
    wanted = [estimand.target for estimand in targets_of(fit, targets)]
    counts = Fits.of(fit).failures_behind(measurer_of(fit, "profile", []), wanted, ENOUGH_FOR_WALD)
    return float(counts.min(initial=ENOUGH_FOR_WALD))


def recommended(source: Source, targets: Targets) -> str:
    """The one method to recommend for all these targets."""
    fit, verb = fit_of(source, "a report"), VERBS[type(source)]
    if verb == "posterior" or fit.data.needs_sandwich or not fit.params:
        return default_method(verb)
    if lacking_causes(fit):
        return "profile"
    failures = fewest_failures(fit, targets)
    if failures >= ENOUGH_FOR_WALD:
        return default_method(verb)
    rows = fit.data.weight.sum() * objective.row_cost(fit.model, fit.data.kinds)
    quick = verb == "bootstrap" or (rows <= _MOST_CALIBRATED and can_simulate(fit))
    return "calibrated" if failures < ENOUGH_FOR_PROFILE and quick else "profile"


def source_for(source: Source, method: str, level: float, seed: int) -> Source:
    """The source that the method needs: a fit is bootstrapped if necessary."""
    if not isinstance(source, Fit) or find_method(method).source != "bootstrap":
        return source
    replicates = max(REPLICATES, round(_BEYOND_LIMITS / (1 - level)) - 1)
    return bootstrap(source, replicates, seed=seed, kind="parametric" if can_simulate(source) else None)
