"""Things to estimate beyond the parameters. `measures.py` computes them."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax.typing import ArrayLike

from jaxcr.core.data.record import Label, cause_label
from jaxcr.core.quantities import measures
from jaxcr.core.quantities.expressions import Average, Quantity
from jaxcr.core.quantities.measures import Measure

At = Any  # covariates: a dict or a Series for one unit; a frame, a list of dicts or a dict of lists for several
Causes = Label | Sequence[Label] | None
Quantities = Any  # one quantity, or a list for several times or units. Callers know which, but mypy does not
Maker = TypeVar("Maker", bound=Callable[..., object])

QUANTITIES: dict[str, Callable[..., Quantity]] = {}  # by the names that the command line and study files use


class _Range(NamedTuple):
    rule: str
    holds: Callable[[float], bool]
    is_time: bool = True


_TIME = _Range("t must be a time of 0 or more", lambda t: t >= 0)
_POSITIVE_TIME = _Range("t must be a positive, finite time", lambda t: 0 < t < math.inf)
_SHARE = _Range("p must lie strictly between 0 and 1", lambda p: 0 < p < 1, is_time=False)


class _Options(NamedTuple):
    at: At = None
    given: float | None = None
    without: Causes = None
    average: Average = False


def _on_the_command_line(maker: Maker) -> Maker:
    """Make a quantity known to the command line, which reads its arguments `t`, `p` and `given` as numbers."""
    QUANTITIES[maker.__name__] = maker  # type: ignore[assignment]
    return maker


def _make(name: str, measure: Measure, cause: Label | None, value: float | None, options: _Options) -> Quantities:
    """One quantity for one unit, and a list for several."""
    at, given, without, average = options
    if given is not None and not (isinstance(given, numbers.Real) and 0 <= given < math.inf):
        raise ValueError(f"given must be one age of 0 or more, not {given!r}")
    label = None if cause is None else cause_label(cause)
    removed = [] if without is None else list(without) if isinstance(without, list | tuple | set) else [without]
    quantity = Quantity(
        name=name,
        shown=(label, value) if measure.competing else (value, label),
        measure=measure,
        cause=label,
        argument=math.inf if value is None else value,
        given=None if given is None else float(given),
        without=tuple(map(cause_label, removed)),
        average=_checked_average(average),
    )
    return _for_units(quantity, at)


def _checked_average(average: object) -> Average:
    if isinstance(average, str) and average == "curve":
        return "curve"
    if isinstance(average, numbers.Integral | np.bool_) and average in (False, True):
        return bool(average)
    raise ValueError(
        "average must be 'curve' for the quantity of the units' mean curves, True for the mean of their own values, "
        f"or False, not {average!r}"
    )


def _for_units(quantity: Quantity, at: At) -> Quantities:
    if at is None:
        return quantity
    if hasattr(at, "columns"):  # a pandas or a polars frame
        return _for_units(replace(quantity, whole_row=True), {name: list(at[name]) for name in at.columns})
    if isinstance(at, list | tuple):
        return [_for_units(quantity, each) for each in at]
    if not hasattr(at, "items"):
        raise ValueError(f"at must give covariates by name, as in at={{'age': 60}}, not {at!r}")
    several = {name: list(value) for name, value in at.items() if np.ndim(value) == 1}
    if not several:
        return replace(quantity, at=tuple(at.items()), whole_row=quantity.whole_row or not isinstance(at, Mapping))
    if len(set(map(len, several.values()))) > 1:
        raise ValueError(f"the lists in at= must be equally long, unlike those of {', '.join(several)}")
    rows = zip(*several.values(), strict=True)
    return [_for_units(quantity, {**at, **dict(zip(several, row, strict=True))}) for row in rows]


def _each(
    name: str, measure: Measure, cause: Label | None, values: ArrayLike, allowed: _Range, options: _Options
) -> Quantities:
    """One quantity for a number, and a list of them for a sequence."""
    if np.ndim(values):
        return [_each(name, measure, cause, value, allowed, options) for value in np.asarray(values).tolist()]
    value = np.asarray(values).item()
    if not (isinstance(value, numbers.Real) and allowed.holds(float(value))):
        raise ValueError(f"{allowed.rule}, not {values!r}")
    made = _make(name, measure, cause, float(value), options)
    if allowed.is_time and options.given is not None and float(value) < options.given:
        raise ValueError(f"t is an age, counted from 0, so it must be given={options.given:g} or more, not {value:g}")
    return made


@_on_the_command_line
def survival(
    t: ArrayLike,
    cause: Label | None = None,
    *,
    at: At = None,
    given: float | None = None,
    without: Causes = None,
    average: Average = False,
) -> Quantities:
    """The chance of outliving `t`: exp(-sum of H_k(t)).

    t: a time, or a sequence of them for a list of quantities.
    cause: as if it acted alone, which rests on the causes' being independent, or on the model's copula.
    at: the covariates' values, as a dict or a Series. A frame or a list gives a list of quantities.
    given: for a unit that has survived to this age. Times stay ages, counted from 0.
    without: with this cause, or these, removed. That rests on the same assumption as `cause`.
    average: "curve" standardises: it gives this quantity of the mean curves of the fit's units. True gives the mean
        of the units' own values, which differs from that for a quantile, a hazard, or with `given`. In both, `at`
        overrides the units' covariates, which count as fixed.

    >>> import jaxcr as cr
    >>> round(float(cr.survival(2)(cr.Model("exponential", ["a"]), {"a.rate": 0.5})), 4)
    0.3679
    """
    return _each("survival", measures.SURVIVAL, cause, t, _TIME, _Options(at, given, without, average))


@_on_the_command_line
def incidence(
    cause: Label,
    t: ArrayLike,
    *,
    at: At = None,
    given: float | None = None,
    without: Causes = None,
    average: Average = False,
) -> Quantities:
    """The chance of failing from `cause` by time `t`, with every cause at work: the integral of h_k S over (0, t].

    t: a time, or a sequence of them for a list of quantities.
    at, given, without, average: as in `survival`.

    >>> import jaxcr as cr
    >>> model, rates = cr.Model("exponential", ["a", "b"]), {"a.rate": 1.0, "b.rate": 3.0}
    >>> round(float(cr.incidence("a", 0.5)(model, rates)), 4)  # (1 - exp(-2)) / 4
    0.2162
    """
    return _each("incidence", measures.INCIDENCE, cause_label(cause), t, _TIME, _Options(at, given, without, average))


@_on_the_command_line
def hazard(
    t: ArrayLike,
    cause: Label | None = None,
    *,
    at: At = None,
    given: float | None = None,
    without: Causes = None,
    average: Average = False,
) -> Quantities:
    """The failure rate at `t` among survivors: h_k(t), or the sum over the causes.

    t: a time, or a sequence of them for a list of quantities.
    cause: just this one, acting alone; by default all.
    at, given, without, average: as in `survival`. With "curve" it is the hazard of the curve that `survival` gives
        for the same `cause` and `without`: each unit counts by its chance of being alive on that curve.

    >>> import jaxcr as cr
    >>> round(float(cr.hazard(3)(cr.Model("weibull", ["a"]), {"a.shape": 2.0, "a.scale": 1.0})), 4)
    6.0
    """
    return _each("hazard", measures.HAZARD, cause, t, _POSITIVE_TIME, _Options(at, given, without, average))


@_on_the_command_line
def quantile(
    p: ArrayLike,
    cause: Label | None = None,
    *,
    at: At = None,
    given: float | None = None,
    without: Causes = None,
    average: Average = False,
) -> Quantities:
    """The age by which a share `p` has failed, where S(t) = 1 - p. The B10 life is `quantile(0.1)`.

    p: a share, or a sequence of them for a list of quantities.
    cause, at, given, without, average: as in `survival`.

    >>> import jaxcr as cr
    >>> round(float(cr.quantile(0.5)(cr.Model("exponential", ["a"]), {"a.rate": 1.0})), 4)  # log 2
    0.6931
    """
    return _each("quantile", measures.QUANTILE, cause, p, _SHARE, _Options(at, given, without, average))


@_on_the_command_line
def mean_life(
    cause: Label | None = None,
    *,
    at: At = None,
    given: float | None = None,
    without: Causes = None,
    average: Average = False,
) -> Quantities:
    """The mean age at failure, the integral of S, which may be infinite.

    cause, at, given, without, average: as in `survival`. The mean remaining life is `mean_life(given=age) - age`.

    >>> import jaxcr as cr
    >>> round(float(cr.mean_life()(cr.Model("exponential", ["a", "b"]), {"a.rate": 1.0, "b.rate": 3.0})), 4)
    0.25
    """
    return _make("mean_life", measures.MEAN_LIFE, cause, None, _Options(at, given, without, average))


@_on_the_command_line
def restricted_mean(
    t: ArrayLike,
    cause: Label | None = None,
    *,
    at: At = None,
    given: float | None = None,
    without: Causes = None,
    average: Average = False,
) -> Quantities:
    """The mean of the age at failure or `t`, whichever is less: the integral of S over (0, t].

    t: a time, or a sequence of them for a list of quantities.
    cause, at, given, without, average: as in `survival`.

    >>> import jaxcr as cr
    >>> round(float(cr.restricted_mean(1)(cr.Model("exponential", ["a"]), {"a.rate": 1.0})), 4)  # 1 - exp(-1)
    0.6321
    """
    return _each(
        "restricted_mean", measures.RESTRICTED_MEAN, cause, t, _POSITIVE_TIME, _Options(at, given, without, average)
    )


@_on_the_command_line
def time_lost(
    cause: Label,
    t: ArrayLike,
    *,
    at: At = None,
    given: float | None = None,
    without: Causes = None,
    average: Average = False,
) -> Quantities:
    """The mean time lost to `cause` before `t`: the integral of its incidence. With `restricted_mean`, these sum to t.

    t: a time, or a sequence of them for a list of quantities.
    at, given, without, average: as in `survival`.

    >>> import jaxcr as cr
    >>> round(float(cr.time_lost("a", 1)(cr.Model("exponential", ["a"]), {"a.rate": 1.0})), 4)  # exp(-1)
    0.3679
    """
    return _each(
        "time_lost", measures.TIME_LOST, cause_label(cause), t, _POSITIVE_TIME, _Options(at, given, without, average)
    )


@_on_the_command_line
def cause_probability(
    cause: Label, *, at: At = None, given: float | None = None, without: Causes = None, average: Average = False
) -> Quantities:
    """The chance that a unit eventually fails from `cause`: its incidence at an infinite time.

    at, given, without, average: as in `survival`.

    >>> import jaxcr as cr
    >>> model, rates = cr.Model("exponential", ["a", "b"]), {"a.rate": 1.0, "b.rate": 3.0}
    >>> round(float(cr.cause_probability("b")(model, rates)), 4)
    0.75
    """
    return _make(
        "cause_probability", measures.INCIDENCE, cause_label(cause), None, _Options(at, given, without, average)
    )


@_on_the_command_line
def kendall_tau() -> Quantity:
    """Kendall's tau between any two causes' latent lifetimes; 0 for a model with no copula.

    >>> import jaxcr as cr
    >>> model = cr.Model("exponential", ["a", "b"], copula="clayton")
    >>> round(float(cr.kendall_tau()(model, {"a.rate": 1.0, "b.rate": 1.0, "theta": 2.0})), 4)
    0.5
    """
    return _make("kendall_tau", measures.KENDALL_TAU, None, None, _Options())


def share(cause: str, t: float, *, at: At = None) -> Quantity:
    """The share that `cause` has of the failures by time `t`."""
    return _each("share", measures.SHARE, cause, t, _TIME, _Options(at))
