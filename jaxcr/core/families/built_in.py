"""The built-in families. `docs/families.md` sets their parameters beside other packages'."""

import dataclasses
import math

import jax.numpy as jnp
from jax.scipy.special import gammainc, ndtr, ndtri

from jaxcr.core.families.given import from_formula
from jaxcr.core.families.record import Family, Params, log_of, time_power
from jaxcr.core.links import positive, real
from jaxcr.core.numerics.arrays import Array
from jaxcr.core.numerics.elementary import Time, reach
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
    cdf=lambda t, rate: 1 - jnp.exp(-rate * t),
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
    cdf=lambda t, shape, scale: 1 - jnp.exp(-((t / scale) ** shape)),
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
    cdf=lambda t, shape, rate: 1 - jnp.exp(-rate * t**shape),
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
    cdf=lambda t, c, k, scale: 1 - (1 + (t / scale) ** c) ** -k,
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
    cdf=lambda t, shape, scale: 1 - 1 / (1 + (t / scale) ** shape),
    start=lambda time, level, slope: {"shape": jnp.log(slope), "scale": time - level / slope},
    units=_SCALE,
    proper=True,
    one_maximum=True,
)


def _normal_score(t: Time, p: Params) -> Array:
    return (t.log - p["mu"]) / p["sigma"]


def _normal_quantile(log: Array) -> Array:
    """The score at which log H takes a value."""
    level = jnp.exp(log)
    early = level < math.log(2)
    score = ndtri(jnp.where(early, -jnp.expm1(-level), jnp.exp(-level)))
    return jnp.where(early, score, -score)


lognormal = Family(
    name="lognormal",
    links={"mu": real, "sigma": positive},
    formula="H(t) = -log(1 - Phi((log t - mu)/sigma))",
    cumulative=lambda t, p: normal_hazards(_normal_score(t, p))[0],
    log_hazard=lambda t, p: normal_hazards(_normal_score(t, p))[1] - log_of(p, "sigma") - t.log,
    inverse=lambda log, p: p["mu"] + p["sigma"] * _normal_quantile(log),
    cdf=lambda t, mu, sigma: ndtr((jnp.log(t) - mu) / sigma),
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
    cdf=lambda t, shape, rate: gammainc(shape, rate * t),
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


def _fatigue_score(t: Time, p: Params) -> tuple[Array, Array]:
    """The normal score, and the log of its slope in log t."""
    half = (t.log.clip(max=reach(t.log.dtype)) - log_of(p, "scale")) / 2
    return 2 * jnp.sinh(half) / p["shape"], half + logistic(-2 * half).cumulative - jnp.log(2 * p["shape"])


def _fatigue_log_hazard(t: Time, p: Params) -> Array:
    score, log_slope = _fatigue_score(t, p)
    return normal_hazards(score)[1] + log_slope - t.log


birnbaum_saunders = Family(
    name="birnbaum_saunders",
    links={"shape": positive, "scale": positive},
    formula="F(t) = Phi((sqrt(t/scale) - sqrt(scale/t))/shape)",
    cumulative=lambda t, p: normal_hazards(_fatigue_score(t, p)[0])[0],
    log_hazard=_fatigue_log_hazard,
    inverse=lambda log, p: log_of(p, "scale") + 2 * jnp.arcsinh(p["shape"] * _normal_quantile(log) / 2),
    start=lambda time, level, slope: {"shape": 0.5 - jnp.log(slope), "scale": time - level / slope},
    units=_SCALE,
    cdf=lambda t, shape, scale: ndtr((jnp.sqrt(t / scale) - jnp.sqrt(scale / t)) / shape),
    advice={
        ("scale", 1): "Under heavy censoring its scale can grow without bound: fit 'lognormal', which is much like it."
    },
    proper=True,
)


def _inverse_gaussian_cdf(t: Array, mean: Array, shape: Array) -> Array:
    root = jnp.sqrt(shape / t)
    return ndtr(root * (t / mean - 1)) + jnp.exp(2 * shape / mean) * ndtr(-root * (t / mean + 1))


inverse_gaussian = dataclasses.replace(
    from_formula("inverse_gaussian", _inverse_gaussian_cdf, "cdf", {"mean": positive, "shape": positive}),
    formula="f(t) = sqrt(shape/(2 pi t^3)) exp(-shape (t - mean)^2/(2 mean^2 t))",
    start=lambda time, level, slope: {"mean": time - level / slope, "shape": time + jnp.log(slope)},
    units=dict.fromkeys(["mean", "shape"], time_power(positive, 1)),
    advice={("mean", 1): "The failures have a heavier tail than any inverse Gaussian law: fit 'lognormal'."},
    proper=True,
)

BUILT_IN = {
    each.name: each
    for each in (exponential, weibull, weibull_rate, burr12, lognormal, loglogistic, gamma, gompertz, gengamma)
}
BUILT_IN |= {each.name: each for each in (inverse_gaussian, birnbaum_saunders)}
