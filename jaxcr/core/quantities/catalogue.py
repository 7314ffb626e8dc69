"""Things to estimate beyond the parameters. `measures.py` computes them."""

from collections.abc import Callable
from typing import TypeVar

from jax.typing import ArrayLike

from jaxcr.core.data.record import Label, cause_label
from jaxcr.core.quantities import measures
from jaxcr.core.quantities.expressions import Average, Quantity
from jaxcr.core.quantities.making import At, Causes, Options, Quantities, make

Maker = TypeVar("Maker", bound=Callable[..., object])

QUANTITIES: dict[str, Callable[..., Quantity]] = {}  # by the names that the command line and study files use


def _on_the_command_line(maker: Maker) -> Maker:
    """Make a quantity known to the command line, which reads its arguments `t`, `p` and `given` as numbers."""
    QUANTITIES[maker.__name__] = maker  # type: ignore[assignment]
    return maker


@_on_the_command_line
def survival(
    t: ArrayLike,
    cause: Label | None = None,
    *,
    at: At = None,
    given: ArrayLike | None = None,
    without: Causes = None,
    average: Average = False,
) -> Quantities:
    """The chance of outliving `t`: exp(-sum of H_k(t)).

    t: a time, or a sequence of them for a list of quantities.
    cause: take this cause as acting alone. That assumes independent causes, or the model's copula.
    at: the covariates' values, as a dict or a Series. A frame or a list gives a list of quantities.
    given: condition on survival to this age. Times are still ages, counted from 0.
    without: remove this cause, or these. That makes the same assumption as `cause`.
    average: "curve" standardises: it gives this quantity for the mean curves of the fit's units. True gives the mean
        of the units' own values, which is different for a quantile, a hazard, or with `given`. Either way, `at`
        overrides the units' covariates, and the limits treat the covariates as fixed.

    Call a quantity, or such a list, with a model and its parameters to get one array of rows by times. `t`, `given` and
    the values in `at` may then be traced, and the parameters and `given` may have a value for each row.

    >>> import jaxcr as cr
    >>> round(float(cr.survival(2)(cr.Model("exponential", ["a"]), {"a.rate": 0.5})), 4)
    0.3679
    >>> cr.survival([1, 2, 3])(cr.Model("exponential", ["a"]), {"a.rate": [0.5, 1.0]}).shape
    (2, 3)
    """
    return make("survival", measures.SURVIVAL, cause, t, Options(at, given, without, average))


@_on_the_command_line
def incidence(
    cause: Label,
    t: ArrayLike,
    *,
    at: At = None,
    given: ArrayLike | None = None,
    without: Causes = None,
    average: Average = False,
) -> Quantities:
    """The chance of failing from `cause` by time `t`, with every cause at work: the integral of h_k S over (0, t].

    cause: its label, or "any" for the chance of failing from any cause, which is 1 - survival.
    t: a time, or a sequence of them for a list of quantities.
    at, given, without, average: as in `survival`.

    >>> import jaxcr as cr
    >>> model, rates = cr.Model("exponential", ["a", "b"]), {"a.rate": 1.0, "b.rate": 3.0}
    >>> round(float(cr.incidence("a", 0.5)(model, rates)), 4)  # (1 - exp(-2)) / 4
    0.2162
    """
    return make("incidence", measures.INCIDENCE, cause_label(cause), t, Options(at, given, without, average))


@_on_the_command_line
def hazard(
    t: ArrayLike,
    cause: Label | None = None,
    *,
    at: At = None,
    given: ArrayLike | None = None,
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
    return make("hazard", measures.HAZARD, cause, t, Options(at, given, without, average))


@_on_the_command_line
def quantile(
    p: ArrayLike,
    cause: Label | None = None,
    *,
    at: At = None,
    given: ArrayLike | None = None,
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
    return make("quantile", measures.QUANTILE, cause, p, Options(at, given, without, average))


@_on_the_command_line
def mean_life(
    cause: Label | None = None,
    *,
    at: At = None,
    given: ArrayLike | None = None,
    without: Causes = None,
    average: Average = False,
) -> Quantities:
    """The mean age at failure, the integral of S, which may be infinite.

    cause, at, given, without, average: as in `survival`. The mean remaining life is `mean_life(given=age) - age`.

    >>> import jaxcr as cr
    >>> round(float(cr.mean_life()(cr.Model("exponential", ["a", "b"]), {"a.rate": 1.0, "b.rate": 3.0})), 4)
    0.25
    """
    return make("mean_life", measures.MEAN_LIFE, cause, None, Options(at, given, without, average))


@_on_the_command_line
def restricted_mean(
    t: ArrayLike,
    cause: Label | None = None,
    *,
    at: At = None,
    given: ArrayLike | None = None,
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
    return make("restricted_mean", measures.RESTRICTED_MEAN, cause, t, Options(at, given, without, average))


@_on_the_command_line
def time_lost(
    cause: Label,
    t: ArrayLike,
    *,
    at: At = None,
    given: ArrayLike | None = None,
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
    return make("time_lost", measures.TIME_LOST, cause_label(cause), t, Options(at, given, without, average))


@_on_the_command_line
def cause_probability(
    cause: Label, *, at: At = None, given: ArrayLike | None = None, without: Causes = None, average: Average = False
) -> Quantities:
    """The chance that a unit eventually fails from `cause`: its incidence at an infinite time.

    at, given, without, average: as in `survival`.

    >>> import jaxcr as cr
    >>> model, rates = cr.Model("exponential", ["a", "b"]), {"a.rate": 1.0, "b.rate": 3.0}
    >>> round(float(cr.cause_probability("b")(model, rates)), 4)
    0.75
    """
    return make("cause_probability", measures.INCIDENCE, cause_label(cause), None, Options(at, given, without, average))


@_on_the_command_line
def kendall_tau() -> Quantity:
    """Kendall's tau between any two causes' latent lifetimes; 0 for a model with no copula.

    >>> import jaxcr as cr
    >>> model = cr.Model("exponential", ["a", "b"], copula="clayton")
    >>> round(float(cr.kendall_tau()(model, {"a.rate": 1.0, "b.rate": 1.0, "theta": 2.0})), 4)
    0.5
    """
    return make("kendall_tau", measures.KENDALL_TAU, None, None, Options())


def share(cause: str, t: float, *, at: At = None) -> Quantity:
    """The share that `cause` has of the failures by time `t`."""
    return make("share", measures.SHARE, cause, t, Options(at))
