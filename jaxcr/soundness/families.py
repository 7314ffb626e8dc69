"""Find what is wrong with a family before it gives wrong answers."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.core.errors import FitError
from jaxcr.core.families.density import mass_tolerance
from jaxcr.core.families.generators import find_family
from jaxcr.core.families.record import Family, Params
from jaxcr.core.links import real
from jaxcr.core.model.specification import Cause
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import Time, reach
from jaxcr.runtime.eager import eager
from jaxcr.runtime.programs import Program
from jaxcr.soundness.digits import Loss, lost_digits

CHECKED_TIMES = 41
UNTRACEABLE = (TypeError, ValueError, jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_MASS = "the density does not integrate to 1"


@eager
def check_family(
    family: str | Family, params: Params | None = None, times: Sequence[float] | np.ndarray | None = None
) -> list[str]:
    """List the problems of a family; the list is empty if none is found.

    It checks that H starts at 0, rises, and has finite first and second derivatives, and that whatever
    the family declares agrees with H; that a density integrates to 1; and that neither tail loses its digits.
    By default it looks at three sets of parameters near 1, and at times from 0.001 to 20, or across the support.
    `fit` runs it on your family at the estimate, and `study` at the truth.

    params, times: a set of parameters by name, and some times, to check in place of the defaults.

    >>> import jaxcr as cr
    >>> cr.check_family(cr.family(rate=cr.positive)(lambda t, rate: 1 + rate * t))[0][:13]
    'H(0) is not 0'
    """
    family = find_family(family)
    problems = _faults(family, params, times)
    if problems:
        return problems
    for values in _trials(family, params):
        losses = rounding_losses(family, values)
        if losses:
            return [f"it {loss.problem} (at t={loss.time:.4g}, {_in_words(values)})" for loss in losses]
    return []


def _faults(family: Family, params: Params | None, times: Sequence[float] | np.ndarray | None) -> list[str]:
    grid = _usual_times(family) if times is None else np.sort(np.asarray(times, float))
    problems: dict[str, str] = {}
    for values in _trials(family, params):
        try:
            found = jax.tree.map(np.asarray, _program(family)(values, grid))
        except UNTRACEABLE as error:
            return [f"JAX cannot trace it; use jax.numpy, and jnp.where for branches: {str(error).splitlines()[0]}"]
        mass = found.get("mass", np.ones(1))
        wrong = np.abs(mass - 1) >= mass_tolerance(mass.dtype)
        if np.any(wrong):
            advice = "check its constant, and give its range as support="
            problems.setdefault(_MASS, f"{_MASS} but to {mass[wrong][0]:.7g}: {advice} (at {_in_words(values)})")
            continue
        for problem, rows in _problems(found, grid):
            if rows.any():
                at = f"t={grid[rows.argmax()]:.4g}, " if rows.ndim else ""
                problems.setdefault(problem, f"{problem} (at {at}{_in_words(values)})")
    return list(problems.values())


def rounding_losses(family: Family, params: Params) -> list[Loss]:
    """Find where a valid family's formula loses digits. An integrated family subtracts nothing, so it loses none."""
    [values] = _trials(family, params)

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = _program(family)(values, times)
        return np.asarray(found["level"]), np.asarray(found["hazard"])

    with np.errstate(all="ignore"):
        return [] if family.integrated else lost_digits(curves, CHECKED_TIMES)


def levels(family: Family, params: Params, times: np.ndarray) -> np.ndarray:
    """H at a few times. A user's family reuses the program of its check."""
    [values] = _trials(family, params)
    if family.declaration is None:
        return np.asarray(family(times, **values))
    return np.asarray(_program(family)(values, np.resize(times, CHECKED_TIMES))["level"])[: len(times)]


def _usual_times(family: Family) -> np.ndarray:
    (low, high), times = family.support, np.geomspace(1e-3, 20, CHECKED_TIMES)
    return low + (times * max(low, 1) if high == np.inf else (high - low) * times / (1 + times))


def _trials(family: Family, params: Params | None) -> list[dict[str, np.float64]]:
    trials = [params] if params is not None else [_trial(family, free) for free in (0.3, -0.6, 0.8)]
    return [{name: np.float64(trial[name]) for name in family.links} for trial in trials]


def _in_words(params: Params) -> str:
    return ", ".join(f"{name}={value:.4g}" for name, value in params.items())


def prepare_check(family: Family) -> None:
    """Start compiling. A family that cannot be traced is left for `check_family` to explain."""
    with contextlib.suppress(*UNTRACEABLE):
        _program(family).prepare(dict.fromkeys(family.links, np.float64(1)), np.ones(CHECKED_TIMES))


def _program(family: Family) -> Program[dict[str, Array]]:
    return Program(_measure, family, what="the check of a family")


def require_sound(cause: Cause, params: Params | None, times: np.ndarray | None) -> None:
    """Raise `FitError` if a user's family is not a distribution, or is not what it declares."""
    problems = _faults(cause.family, params, times)
    if problems:
        raise FitError(f"family {cause.family.name} is not sound for cause {cause.label}: {'; '.join(problems)}")


def _trial(family: Family, free: float) -> dict[str, float]:
    """Trial parameters. A real parameter may be valid for one sign only, so it is tried on the positive side."""
    return {
        name: abs(free) if link == real else float(link.natural(free + 0.17 * i, np))
        for i, (name, link) in enumerate(family.links.items())
    }


def _measure(family: Family, params: Params, times: Array) -> dict[str, Array]:
    """H and the hazard, the slope of H in time, second derivatives in the parameters, and H near 0."""
    time = Time.of(jnp.concatenate([times, jnp.exp(jnp.array([-reach(times.dtype), -150.0]))]))
    if family.both is not None:
        level, log_hazard = family.both(time, params)
    else:
        level, log_hazard = family.cumulative(time, params), family.log_hazard(time, params)

    def stated(params: Params, times: Array) -> Array:
        """The derivatives of an integral or an inverse are as good as its function's, and far longer to compile."""
        if family.inverted and family.inverse is not None:
            return family.inverse(jnp.log(level), params)
        curve = (family.log_density or family.log_hazard) if family.integrated else family.cumulative
        return curve(Time.of(times), params)

    def slope(params: Params) -> Array:
        return jax.jvp(lambda params: stated(params, time.value), (params,), (ones,))[1]

    ones, hazard = dict.fromkeys(params, jnp.ones((), times.dtype)), jnp.exp(log_hazard)
    curves = {"level": level, "hazard": hazard, "slope": hazard, "second": jax.jvp(slope, (params,), (ones,))[1]}
    if not (family.integrated or family.inverted):
        curves["slope"] = jax.jvp(lambda t: stated(params, t), (time.value,), (jnp.ones_like(time.value),))[1]
    if family.mass is not None:
        curves["mass"] = family.mass(time, params)
    found = {name: curve[:-2] for name, curve in curves.items()}
    return found | {"zero": level[-2:]} | _declared_levels(family, params, times, found["level"])


def _declared_levels(family: Family, params: Params, times: Array, level: Array) -> dict[str, Array]:
    """Compute H again from each property that the family declares, for comparison."""
    found = {}
    if family.inverse is not None and not family.inverted:
        found["inverse"] = family.cumulative(Time.from_log(family.inverse(jnp.log(level), params)), params)
    name = family.proportional
    if name is not None:
        raised = family.cumulative(Time.of(times), {**params, name: 1.5 * params[name]})
        found["proportional"] = raised / 1.5 ** family.power(params)
    if family.units:
        moved = {
            name: (link := family.links[name]).natural(rescale(link.free(params[name]), jnp.log(2.0), params))
            for name, rescale in family.units.items()
        }
        found["units"] = family.cumulative(Time.of(2 * times), {**params, **moved})
    return found


def _problems(found: Mapping[str, np.ndarray], times: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    level, slope = found["level"], found["slope"]
    usable = (level > 1e-100) & (level < 200)  # beyond this, floats may give out in a correct formula
    earliest, early = np.abs(found["zero"])

    def differs(value: np.ndarray, wanted: np.ndarray, floor: np.ndarray | float = 0.0) -> np.ndarray:
        return usable & ~(np.abs(value - wanted) <= 1e-6 * np.abs(wanted) + floor + 1e-14)

    yield "H(0) is not 0", np.array(earliest > 1e-12 and earliest > 0.9 * early)
    yield (
        "H is NaN, perhaps because a chance is outside 0 to 1",
        np.isnan(level) & (np.fmax.accumulate(np.append(0, level))[:-1] < 200),
    )
    yield (
        "H is not increasing",
        (slope < -1e-12 * np.abs(level) / times) | (np.diff(level, prepend=0) < -1e-12),
    )
    yield "H is zero everywhere, so not increasing", np.array(np.all(level == 0))
    yield "a derivative of H is NaN or infinite", usable & ~np.isfinite(slope + found["second"])
    yield (
        "the hazard is not the slope of H",
        differs(found["hazard"], slope, 1e-9 * level / times) & (slope >= 0),
    )
    claims = {
        "inverse": "the function given as inverse= does not invert H",
        "proportional": "H is not proportional to a power of the parameter named in proportional=",
        "units": "H does not follow a change of time unit as declared in units=",
    }
    yield from ((problem, differs(found[name], level)) for name, problem in claims.items() if name in found)
