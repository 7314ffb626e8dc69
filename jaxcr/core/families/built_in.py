"""The built-in families. `docs/families.md` sets their parameters beside other packages'."""

import math
import re

import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxcr.core.families.flexible import piecewise, spline
from jaxcr.core.families.record import Family, Params, log_of, time_power
from jaxcr.core.links import positive, real
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import Time
from jaxcr.core.numerics.log_gamma import log_gamma_hazards
from jaxcr.core.numerics.special import gamma_hazards, logistic, normal_hazards

_SCALE = {"scale": time_power(positive, 1)}
_RATE = {"rate": time_power(positive, -1)}


def _log_expm1(log: Array) -> Array:
    """log(exp(H) - 1), from log H."""
    value = jnp.exp(log)
    return value + jnp.log(-jnp.expm1(-value))


def _power(t: Time, p: Params, shape: str) -> Array:
    """log (t / scale)^shape"""
    return p[shape] * (t.log - log_of(p, "scale"))


exponential = Family(
    name="exponential",
    links={"rate": positive},
    formula="H(t) = rate t",
    cumulative=lambda t, p: p["rate"] * t.value,
    log_hazard=lambda t, p: log_of(p, "rate") + jnp.zeros_like(t.value),
    inverse=lambda log, p: log - log_of(p, "rate"),
    start=lambda time, level, slope: {"rate": level - time},
    proportional="rate",
    units=_RATE,
    proper=True,
    finite_at_zero=True,
    one_maximum=True,
)

weibull = Family(
    name="weibull",
    links={"shape": positive, "scale": positive},
    formula="H(t) = (t/scale)^shape",
    cumulative=lambda t, p: jnp.exp(_power(t, p, "shape")),
    log_hazard=lambda t, p: log_of(p, "shape") - t.log + _power(t, p, "shape"),
    inverse=lambda log, p: log_of(p, "scale") + log / p["shape"],
    start=lambda time, level, slope: {"shape": jnp.log(slope), "scale": time - level / slope},
    proportional="scale",
    power=lambda p: -p["shape"],
    units=_SCALE,
    contains={"exponential": {"shape": 1}},
    proper=True,
    one_maximum=True,
)

weibull_rate = Family(
    name="weibull_rate",
    links={"shape": positive, "rate": positive},
    formula="H(t) = rate t^shape",
    cumulative=lambda t, p: jnp.exp(log_of(p, "rate") + p["shape"] * t.log),
    log_hazard=lambda t, p: log_of(p, "rate") + log_of(p, "shape") + (p["shape"] - 1) * t.log,
    inverse=lambda log, p: (log - log_of(p, "rate")) / p["shape"],
    start=lambda time, level, slope: {"shape": jnp.log(slope), "rate": level - slope * time},
    proportional="rate",
    units={"rate": lambda free, shift, p: free - p["shape"] * shift},
    entangled=("shape",),
    contains={"exponential": {"shape": 1}},
    proper=True,
    one_maximum=True,
)


def _logistic_log_hazard(t: Time, p: Params, shape: str) -> Array:
    return log_of(p, shape) - t.log + logistic(_power(t, p, shape)).log_hazard


burr12 = Family(
    name="burr12",
    links={"c": positive, "k": positive, "scale": positive},
    formula="H(t) = k log(1 + (t/scale)^c)",
    cumulative=lambda t, p: p["k"] * logistic(_power(t, p, "c")).cumulative,
    log_hazard=lambda t, p: log_of(p, "k") + _logistic_log_hazard(t, p, "c"),
    inverse=lambda log, p: log_of(p, "scale") + _log_expm1(log - log_of(p, "k")) / p["c"],
    start=lambda time, level, slope: {"c": jnp.log(1.5 * slope), "k": level + 0.4, "scale": time},
    proportional="k",
    units=_SCALE,
    contains={"loglogistic": {"k": 1}},
    advice={
        ("k", 1): "As k grows, Burr XII becomes a Weibull with shape c: fit 'weibull', the limiting model.",
        ("c", 1): "As c grows, Burr XII becomes a Pareto law: hold c fixed, or fit 'weibull'.",
    },
    proper=True,
)

loglogistic = Family(
    name="loglogistic",
    links={"shape": positive, "scale": positive},
    formula="H(t) = log(1 + (t/scale)^shape)",
    cumulative=lambda t, p: logistic(_power(t, p, "shape")).cumulative,
    log_hazard=lambda t, p: _logistic_log_hazard(t, p, "shape"),
    inverse=lambda log, p: log_of(p, "scale") + _log_expm1(log) / p["shape"],
    start=lambda time, level, slope: {"shape": jnp.log(slope), "scale": time - level / slope},
    units=_SCALE,
    proper=True,
    one_maximum=True,
)


def _normal_score(t: Time, p: Params) -> Array:
    return (t.log - p["mu"]) / p["sigma"]


def _lognormal_inverse(log: Array, p: Params) -> Array:
    level = jnp.exp(log)
    early = level < math.log(2)
    score = ndtri(jnp.where(early, -jnp.expm1(-level), jnp.exp(-level)))
    return p["mu"] + p["sigma"] * jnp.where(early, score, -score)


lognormal = Family(
    name="lognormal",
    links={"mu": real, "sigma": positive},
    formula="H(t) = -log(1 - Phi((log t - mu)/sigma))",
    cumulative=lambda t, p: normal_hazards(_normal_score(t, p))[0],
    log_hazard=lambda t, p: normal_hazards(_normal_score(t, p))[1] - log_of(p, "sigma") - t.log,
    inverse=_lognormal_inverse,
    start=lambda time, level, slope: {"mu": time - level / slope, "sigma": 0.5 - jnp.log(slope)},
    units={"mu": lambda free, shift, p: free + shift},
    proper=True,
    one_maximum=True,
)


def _gamma(t: Time, p: Params) -> tuple[Array, Array]:
    return gamma_hazards(p["shape"], Time(p["rate"] * t.value, log_of(p, "rate") + t.log))


gamma = Family(
    name="gamma",
    links={"shape": positive, "rate": positive},
    formula="H(t) = -log Q(shape, rate t), Q the upper incomplete gamma ratio",
    cumulative=lambda t, p: _gamma(t, p)[0],
    log_hazard=lambda t, p: _gamma(t, p)[1] + log_of(p, "rate"),
    start=lambda time, level, slope: {"shape": jnp.log(slope), "rate": jnp.log(slope) + level / slope - time},
    units=_RATE,
    contains={"exponential": {"shape": 1}},
    proper=True,
    one_maximum=True,
    nodes=32,
)


def _gompertz_cumulative(t: Time, p: Params) -> Array:
    x = p["shape"] * t.value
    small = jnp.abs(x) < 0.1  # (exp(x) - 1) / x loses its derivatives near 0, so sum its series
    near, series = jnp.where(small, x, 0.0), jnp.ones_like(x)
    for term in range(12, 1, -1):
        series = 1 + series * near / term
    grown = jnp.exp(jnp.where(x < -1e3, -1e3, x)) - 1
    return p["rate"] * jnp.where(
        small, jnp.where(small, t.value, 0.0) * series, grown / jnp.where(small, 1.0, p["shape"])
    )


def _gompertz_inverse(log: Array, p: Params) -> Array:
    log_plain = log - log_of(p, "rate")
    x = p["shape"] * jnp.exp(log_plain)
    never, small = (x <= -1) | (log_plain > 1e10), jnp.abs(x) < 1e-6
    safe = jnp.where(never | small, 1.0, x)
    stretch = jnp.where(small, 1 - x / 2 + x * x / 3, jnp.log1p(safe) / safe)
    return jnp.where(never, jnp.inf, log_plain + jnp.log(stretch))


gompertz = Family(
    name="gompertz",
    links={"shape": real, "rate": positive},
    formula="h(t) = rate exp(shape t)",
    cumulative=_gompertz_cumulative,
    log_hazard=lambda t, p: log_of(p, "rate") + p["shape"] * t.value,
    inverse=_gompertz_inverse,
    # A negative shape keeps the likelihood finite even when some units are known never to fail.
    start=lambda time, level, slope: {"shape": -0.5 * jnp.exp(-time), "rate": level - time},
    proportional="rate",
    units={"shape": time_power(real, -1), **_RATE},
    entangled=("shape",),
    contains={"exponential": {"shape": 0}},
    finite_at_zero=True,
    one_maximum=True,
)


def _generalised(t: Time, p: Params) -> tuple[Array, Array]:
    return log_gamma_hazards(p["q"], _normal_score(t, p))


gengamma = Family(
    name="gengamma",
    links={"mu": real, "sigma": positive, "q": real},
    formula="log T = mu + sigma log(q^2 G) / q, with G gamma of shape 1/q^2",
    cumulative=lambda t, p: _generalised(t, p)[0],
    log_hazard=lambda t, p: _generalised(t, p)[1] - log_of(p, "sigma") - t.log,
    start=lambda time, level, slope: {"mu": time - level / slope, "sigma": 0.2 - jnp.log(slope), "q": 0.5 + 0 * level},
    units=lognormal.units,
    contains={"lognormal": {"q": 0}},
    embeds={
        "weibull": lambda p: {"mu": (p["scale"],), "sigma": (p["shape"],), "q": 1.0},
        "gamma": lambda p: {"mu": (p["shape"], p["rate"]), "sigma": (p["shape"],), "q": (p["shape"],)},
    },
    advice=dict.fromkeys(
        [("q", -1), ("q", 1)],
        "The generalised gamma often has no maximum inside its range: hold q fixed, or fit 'weibull' or 'lognormal'.",
    ),
    proper=True,
    nodes=64,
)

BUILT_IN = {
    each.name: each
    for each in (exponential, weibull, weibull_rate, burr12, lognormal, loglogistic, gamma, gompertz, gengamma)
}


def find_family(family: str | Family) -> Family:
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and family.lower() in BUILT_IN:
        return BUILT_IN[family.lower()]
    if call := re.fullmatch(r"(spline|piecewise)\(([\d.e+\-/, ]+)\)", str(family).lower()):
        values = [float(each) for each in re.split(r"[/, ]+", call[2].strip())]
        if call[1] == "piecewise":
            return piecewise(values)
        return spline(int(values[0])) if len(values) == 1 and values[0].is_integer() else spline(knots=values)
    raise ValueError(
        f"no family {family!r}: choose from {', '.join(BUILT_IN)}, spline(2) and piecewise(30/45), or make one with "
        "@cr.family"
    )
