import dataclasses
import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxcr as cr
from tests.helpers import EXPONENTIAL, FAMILIES, WEIBULL

pytestmark = pytest.mark.usefixtures("x64")
loglik = jax.jit(cr.loglik, static_argnums=0)
INF = np.inf


def rows(*each, causes=("a", "b")):
    lower, upper, candidates, weight, entry = zip(*each, strict=True)
    members = np.array([[cause in among for cause in causes] for among in candidates])
    return cr.Data(
        *(np.array(x, float) for x in (lower, upper)),
        members,
        *(np.array(x, float) for x in (weight, entry)),
        causes,
    )


def by_row(model, params, data):
    return jax.grad(lambda weight: cr.loglik(model, params, dataclasses.replace(data, weight=weight)))(data.weight)


by_row = jax.jit(by_row, static_argnums=0)


def test_each_kind_of_row_worked_by_hand():
    data = rows(
        (2, 2, "a", 1, 0), (2, 2, "ab", 1, 0), (2, INF, "ab", 1, 0), (2, INF, "b", 1, 0),
        (0, 2, "a", 1, 0), (1, 2, "ab", 1, 0), (2, 2, "b", 1, 0.5), (0, INF, "ab", 1, 0), (0, 0, "b", 1, 0),
    )  # fmt: skip
    wanted = [-6, np.log(3) - 6, -6, np.log(2 / 3) - 6, np.log(-np.expm1(-6) / 3)]
    wanted += [np.log(np.exp(-3) - np.exp(-6)), np.log(2) - 4.5, 0, np.log(2)]
    found = by_row(cr.Model("exponential", ["a", "b"]), {"a.rate": 1.0, "b.rate": 2.0}, data)
    np.testing.assert_allclose(found, wanted, atol=1e-13)


def test_information_is_kundu_and_basus_closed_form():
    first, second, n, known = 2e-4, 3e-4, 36, np.array([17, 16])
    found = cr.information(EXPONENTIAL, {"1.rate": first, "2.rate": second}, cr.datasets.appliance())
    np.testing.assert_allclose(found, np.diag(known / [first**2, second**2]) + (n - 33) / (first + second) ** 2)


def test_score_and_information_are_rettigantis_closed_forms():
    data, a, b, d = cr.datasets.hoel_type2(), 1.8, np.array([2000.0, 600.0]), np.array([2, 33])
    z = data.lower[:, None] / b
    s0, s1, s2 = (data.weight @ (z**a * np.log(z) ** k) for k in range(3))
    wanted = np.diag([35 / a**2 + s2.sum(), *(a * ((a + 1) * s0 - d) / b**2)])
    wanted[0, 1:] = wanted[1:, 0] = (d - s0 - a * s1) / b
    params = {"shape": a, "1.scale": b[0], "2.scale": b[1]}
    np.testing.assert_allclose(jax.jit(cr.information, static_argnums=0)(WEIBULL, params, data), wanted, atol=1e-18)
    score = jax.jit(cr.score, static_argnums=0)(WEIBULL, params, data)
    np.testing.assert_allclose([score["1.scale"], score["2.scale"]], a * (s0 - d) / b)


WINDOWS = [
    (0, 0.3),
    (0, 40),
    (0, INF),
    (1e-5, 1e4),
    (0.9, 1.1),
    (0.5, INF),
    (1.4, INF),
    (1e-9, 1e-3),
    (1, 1.000001),
]


def window_truth(first, second, lower, upper):
    """By the trapezoid rule on a fine double-exponential grid in log time, from closed-form hazards."""
    low, high = np.log(max(lower, 1e-250)), np.log(min(upper, 1e60))
    u = np.linspace(-3.6, 3.6, 400_001)
    s = low + (high - low) / (1 + np.exp(-np.pi * np.sinh(u)))
    weights = (high - low) * np.pi * np.cosh(u) / np.cosh(np.pi / 2 * np.sinh(u)) ** 2 / 4 * (u[-1] - u[0]) / 400_000
    (level, log_slope), (other, _) = first(s), second(s)
    logs = log_slope - level - other
    return logs.max() + np.log(weights @ np.exp(logs - logs.max()))


def weibull_curve(shape, scale):
    return lambda s: (np.exp(np.minimum(x := shape * (s - np.log(scale)), 600)), np.log(shape) + x)


def burr_curve(c, k, scale):
    return lambda s: (k * np.logaddexp(0, x := c * (s - np.log(scale))), np.log(k * c) - np.logaddexp(0, -x))


@pytest.mark.parametrize("shapes", list(itertools.product([0.2, 1.0, 20.0], [0.2, 3.0, 20.0])))
def test_quadrature_is_good_to_1e_8_for_any_window(shapes):
    data = rows(*[(lower, upper, "a", 1, 0) for lower, upper in WINDOWS])
    for scale in (0.01, 1.3, 200.0) if shapes[1] < 1 else (1.3, 200.0):
        params = {"a.shape": shapes[0], "a.scale": 1.0, "b.shape": shapes[1], "b.scale": scale}
        curves = weibull_curve(shapes[0], 1), weibull_curve(shapes[1], scale)
        wanted = [window_truth(*curves, *window) for window in WINDOWS]
        np.testing.assert_allclose(by_row(cr.Model("weibull", data.causes), params, data), wanted, atol=1e-8, rtol=0)


@pytest.mark.parametrize("own", [(20.0, 0.02, 0.7), (20.0, 1.0, 30.0), (0.2, 3.0, 1.0)])
def test_quadrature_resolves_a_sharp_knee_inside_a_heavy_tail(own):
    data, other = rows(*[(lower, upper, "a", 1, 0) for lower, upper in WINDOWS]), (0.5, 1.0, 5.0)
    model = cr.Model("burr12", data.causes)
    wanted = [window_truth(burr_curve(*own), burr_curve(*other), *window) for window in WINDOWS]
    found = by_row(model, dict(zip(model.names, own + other, strict=True)), data)
    np.testing.assert_allclose(found, wanted, atol=1e-8, rtol=0)


EVERY_KIND = [
    (1.2, 1.2, "a", 2, 0),
    (2.5, 2.5, "abc", 1, 0), (0.7, 0.7, "bc", 3, 0.2), (3, INF, "abc", 2, 1), (2, INF, "b", 1, 0),
    (0, 1.5, "c", 2, 0), (1, 4, "ac", 1, 0.5), (2, 3, "abc", 3, 0), (0, INF, "abc", 1, 0),
]  # fmt: skip
POWERS = {"scale": 1, "rate": -1}


@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.ci] * (x != "weibull")) for x in FAMILIES])
def test_every_family_and_kind_of_row_against_mpmath_and_under_relabelling(name):
    curve, base = FAMILIES[name]
    random = np.random.default_rng(sorted(FAMILIES).index(name))
    own = {cause: {key: value * random.uniform(0.7, 1.4) for key, value in base.items()} for cause in "abc"}
    model, data = cr.Model(name, list("abc")), rows(*EVERY_KIND, causes=tuple("abc"))

    def value(data, own=own):
        """Always as many rows, so that one compilation serves all."""
        index = np.arange(16) % len(data.lower)
        data = jax.tree.map(lambda array: array[index], data)
        data = dataclasses.replace(data, weight=np.where(index == np.arange(16), data.weight, 0.0))
        return float(loglik(model, {f"{c}.{key}": v for c in own for key, v in own[c].items()}, data))

    def level(t, among="abc"):
        return sum(curve(mp.mpf(t), **own[cause]) for cause in among) if t else 0

    def term(lower, upper, among):
        def density(t):
            return mp.diff(lambda s: level(t * mp.exp(s), among), 0) / t * mp.exp(-level(t))

        if among == "abc" and lower < upper:
            return mp.exp(-level(lower)) - (mp.exp(-level(upper)) if upper < INF else 0)
        far = [6, 20, 60, *[1e3, 1e5] * (name != "gompertz")]
        return (
            density(mp.mpf(lower))
            if lower == upper
            else mp.quad(density, [lower, *(far if upper == INF else [upper])], maxdegree=4)
        )

    found = value(data)
    assert found == pytest.approx(
        float(sum(w * (mp.log(term(a, b, c)) + level(e)) for a, b, c, w, e in EVERY_KIND)), abs=1e-7
    )
    repeated = random.permutation(np.repeat(np.arange(len(data.weight)), data.weight.astype(int)))
    units = dataclasses.replace(jax.tree.map(lambda array: array[repeated], data), weight=np.ones(16))
    assert value(units) == pytest.approx(found, abs=1e-10)
    renamed = dataclasses.replace(data, candidates=data.candidates[:, [2, 0, 1]])
    assert value(renamed, {"a": own["c"], "b": own["a"], "c": own["b"]}) == pytest.approx(found, abs=1e-10)

    def in_unit(p, factor):
        moved = {key: v * factor ** POWERS.get(key, 0) for key, v in p.items()}
        special = {
            "lognormal": lambda: {"mu": p["mu"] + np.log(factor)},
            "gompertz": lambda: {"shape": p["shape"] / factor},
        }
        special["weibull_rate"] = lambda: {"rate": p["rate"] / factor ** p["shape"]}
        return moved | special.get(name, dict)()

    stretched = dataclasses.replace(data, lower=1e7 * data.lower, upper=1e7 * data.upper, entry=1e7 * data.entry)
    assert value(stretched, {c: in_unit(p, 1e7) for c, p in own.items()}) == pytest.approx(
        found - 6 * np.log(1e7), abs=1e-8
    )


def test_a_censored_unit_may_never_fail_but_one_with_an_eventual_cause_does():
    model = cr.Model("gompertz", ["a", "b"], shared=["shape"])
    data = rows((1, INF, "ab", 1, 0), (1, INF, "a", 1, 0), (INF, INF, "ab", 1, 0))
    found = by_row(model, {"shape": -1.0, "a.rate": 0.5, "b.rate": 1.5}, data)
    level = 2 * (1 - np.exp(-1))
    np.testing.assert_allclose(found, [-level, np.log((np.exp(-level) - np.exp(-2)) / 4), -2])


def test_unused_rows_may_hold_anything_but_impossible_used_ones_give_nan():
    model, params = (
        cr.Model("weibull", ["a", "b"]),
        {"a.shape": 2.0, "a.scale": 1.0, "b.shape": 3.0, "b.scale": 1.0},
    )
    junk = rows((1, 1, "a", 1, 0), (np.nan, 0, "", 0, 0), (1e300, 1e300, "b", 0, 0), (-1, -1, "b", 0, 0))
    assert loglik(model, params, junk) == pytest.approx(np.log(2) - 2)
    assert np.isfinite(list(jax.jit(cr.score, static_argnums=0)(model, params, junk).values())).all()
    assert np.isnan(loglik(model, params, dataclasses.replace(junk, weight=np.array([1.0, 0, 0, 1]))))


def test_replacing_traced_times_brings_in_the_branches_that_they_need():
    model, params, data = (
        cr.Model("exponential", ["a"]),
        {"a.rate": 1.0},
        rows((2, 2, "a", 1, 0), causes=("a",)),
    )
    changed = jax.jit(lambda d: cr.loglik(model, params, dataclasses.replace(d, upper=d.upper + 1, entry=d.entry + 1)))
    assert changed(data) == pytest.approx(np.log(np.exp(-1) - np.exp(-2)))


@pytest.mark.parametrize("params", [{"1.rate": 1.0}, {"1.rate": 1.0, "2.rate": 1.0, "rate": 1.0}])
def test_parameters_are_checked_by_name(params):
    with pytest.raises(ValueError, match=r"1\.rate, 2\.rate"):
        cr.loglik(EXPONENTIAL, params, cr.datasets.appliance())


RATES, UNITS = np.array([0.5, 1.0, 2.0]), cr.read({"time": [1.0, 2.0, 3.0], "cause": ["a", "a", 0]})
ONE_RATE = cr.Model("exponential", ["a"])


@pytest.mark.parametrize("shape", [(3, 1), (2,), (3, 3), (2, 1), (1, 3, 1), (0,)])
def test_a_parameter_that_is_not_one_value_or_one_for_each_row_is_refused(shape):
    calls = [
        lambda params: cr.loglik(ONE_RATE, params, UNITS),
        lambda params: cr.score(ONE_RATE, params, UNITS),
        lambda params: cr.information(ONE_RATE, params, UNITS),
        lambda params: cr.simulate(jax.random.key(0), ONE_RATE, params, cr.schemes.TypeI(3, 1.0)),
    ]
    for call in [*calls, *map(jax.jit, calls)]:
        with pytest.raises(ValueError, match=r"a\.rate has shape .* shape \(3,\) .*(ravel|vmap)"):
            call({"a.rate": np.ones(shape)})


@pytest.mark.parametrize("rate", [RATES, RATES[None], RATES[:1], RATES[:1, None]], ids=lambda rate: str(rate.shape))
def test_leading_axes_of_length_one_change_nothing(x64, rate):
    each = np.broadcast_to(rate.ravel(), 3)
    assert cr.loglik(ONE_RATE, {"a.rate": rate}, UNITS) == pytest.approx(np.log(each[:2]).sum() - each @ [1, 2, 3])
    slope = cr.score(ONE_RATE, {"a.rate": rate}, UNITS)["a.rate"]
    assert slope.shape == rate.shape
    assert slope.sum() == pytest.approx(np.sum(1 / each[:2]) - 6)


def test_a_quantity_takes_several_values_only_if_they_agree_in_shape(x64):
    np.testing.assert_allclose(cr.survival(2)(ONE_RATE, {"a.rate": RATES}), np.exp(-2 * RATES))
    with pytest.raises(ValueError, match=r"a\.shape has shape \(3, 1\), but a\.scale has shape \(3,\)"):
        cr.survival(2)(cr.Model("weibull", ["a"]), {"a.shape": RATES[:, None], "a.scale": RATES})


def test_causes_of_one_costly_family_keep_their_own_parameters():
    """Such causes are evaluated together, along an axis."""
    data = cr.read({"time": [1.0, 2.0, 3.0, 4.0], "cause": ["a", "b", "?", 0], "x": [0.0, 1.0, -1.0, 0.5]})
    params = {"a.shape": 0.7, "a.rate": 0.2, "a:x": 0.3, "b.shape": 3.0, "b.rate": 0.9, "b:x": -0.4}
    t, x = data.lower, data.covariates["x"]
    laws = [stats.gamma(params[f"{k}.shape"], scale=np.exp(params[f"{k}:x"] * x) / params[f"{k}.rate"]) for k in "ab"]
    a, b = (law.pdf(t) / law.sf(t) for law in laws)
    expected = sum(law.logsf(t).sum() for law in laws) + np.log(a[0] * b[1] * (a[2] + b[2]))
    assert cr.loglik(cr.Model("gamma", ["a", "b"], formula="x"), params, data) == pytest.approx(expected, rel=1e-12)
