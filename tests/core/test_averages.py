"""Quantities of the units' mean curves, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import jaxcr as cr
from jaxcr.cli import notation

CURVE = {"average": "curve"}


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    x, g = random.choice([-1.0, 0, 0.5, 2], 120), random.integers(0, 2, 120)
    a, b = random.exponential(np.exp(x + g / 2)), random.exponential(2 * np.exp(-x / 2))
    return pd.DataFrame({"time": np.minimum(a, b), "cause": np.where(a < b, "a", "b"), "x": x, "g": g})


@pytest.fixture(scope="module")
def fit(table):
    return cr.fit(cr.read(table), "exponential", formula="x + g", effect="hazard")


def rates(params, table, g):
    return [params[f"{k}.rate"] * np.exp(params[f"{k}:x"] * table.x.to_numpy() + params[f"{k}:g"] * g) for k in "ab"]


def mean_survival(rate, t):
    return np.exp(-rate * t).mean()


def mean_quantile(rate, p, given=0.0):
    wanted = (1 - p) * mean_survival(rate, given)
    return optimize.brentq(lambda t: mean_survival(rate, t) - wanted, 0, 1e4, xtol=1e-14)


def mean_hazard(rate, t):
    return (rate * np.exp(-rate * t)).mean() / mean_survival(rate, t)


@pytest.mark.ci
def test_every_quantity_is_that_of_the_mean_curves(fit, table):
    a, b = rates(fit.params, table, 1)
    both, on = a + b, {"at": {"g": 1}, **CURVE}
    reached = mean_survival(both, 1)

    def area(function, end):
        return integrate.quad(function, 1, end, epsabs=1e-12)[0] / reached

    def density(t):
        return (a * np.exp(-both * t)).mean()

    wanted = {
        cr.survival(2, **on): mean_survival(both, 2),
        cr.survival(2, given=1, **on): mean_survival(both, 2) / reached,
        cr.survival(2, "a", given=1, **on): mean_survival(a, 2) / mean_survival(a, 1),
        cr.survival(1, given=1, **on): 1,
        cr.survival(901, given=900, **on): np.exp(-both.min()),
        cr.hazard(2, **on): mean_hazard(both, 2),
        cr.hazard(2, without="a", **on): mean_hazard(b, 2),
        cr.quantile(0.5, **on): mean_quantile(both, 0.5),
        cr.quantile(1e-14, **on): 1e-14 / both.mean(),
        cr.quantile(0.99, "b", given=1, **on): mean_quantile(b, 0.99, 1),
        cr.incidence("a", 2, given=1, **on): area(density, 2),
        cr.incidence("a", 1, given=1, **on): 0,
        cr.cause_probability("a", given=1, **on): area(density, np.inf),
        cr.time_lost("a", 3, given=1, **on): area(lambda t: (3 - t) * density(t), 3),
        cr.restricted_mean(3, given=1, **on): 1 + area(lambda t: mean_survival(both, t), 3),
        cr.mean_life(given=1, **on): 1 + area(lambda t: mean_survival(both, t), np.inf),
    }
    found = cr.interval(fit, list(wanted))
    np.testing.assert_allclose(found["estimate"], list(wanted.values()), rtol=1e-7)
    assert np.isfinite(found).all(axis=None)


def test_walds_limits_for_a_ratio_of_medians_follow_from_its_numerical_gradient(fit, table):
    def log_ratio(values):
        params = dict(zip(fit.params, values, strict=True))
        treated, control = (mean_quantile(sum(rates(params, table, g)), 0.5) for g in (1, 0))
        return np.log(treated / control)

    top = np.array(list(fit.params.values()))
    slope = optimize.approx_fprime(top, log_ratio, 1e-7)
    error = np.sqrt(slope @ np.asarray(fit.covariance) @ slope)
    treated, control = (cr.quantile(0.5, at={"g": g}, **CURVE) for g in (1, 0))
    wanted = np.exp(log_ratio(top) + 1.959964 * error * np.array([0, -1, 1]))
    np.testing.assert_allclose(cr.interval(fit, treated / control).iloc[0], wanted, rtol=1e-5)


@pytest.mark.ci
@pytest.mark.parametrize("method", ["profile", "percentile", "studentized", "bca", "calibrated", "credible"])
def test_every_method_takes_them_and_is_near_walds(fit, method):
    source = fit if method == "profile" else cr.posterior(fit) if method == "credible" else cr.bootstrap(fit, 399)
    targets = [cr.quantile(0.5, **CURVE), cr.hazard(0.5, **CURVE)]
    np.testing.assert_allclose(cr.interval(source, targets, method=method), cr.interval(fit, targets), rtol=0.1)


def test_the_mean_of_the_units_values_points_to_the_curve_only_where_they_differ(fit, table):
    both = sum(rates(fit.params, table, table.g.to_numpy()))
    wanted = {
        cr.quantile(0.5, average=True): np.log(2) / both,
        cr.hazard(2, average=True): both,
        cr.survival(2, given=1, average=True): np.exp(-both),
    }
    for target, values in wanted.items():
        with pytest.warns(cr.InferenceWarning, match="average='curve'"):
            assert cr.interval(fit, target)["estimate"].iloc[0] == pytest.approx(values.mean())
    same = cr.interval(fit, [cr.survival(2, average=True), cr.survival(2, **CURVE)])
    assert list(same.index) == ["survival(2, average)", "survival(2, average curve)"]
    np.testing.assert_allclose(same.iloc[0], same.iloc[1])
    alike = cr.interval(fit, cr.hazard(2, at={"x": 0, "g": 0}, average=True))
    assert alike["estimate"].iloc[0] == pytest.approx(fit.params["a.rate"] + fit.params["b.rate"])


@pytest.mark.parametrize("average", ["curves", "True", 2, 0.5, None, ["curve"]])
def test_any_other_average_is_refused(average):
    with pytest.raises(ValueError, match="average must be 'curve'"):
        cr.mean_life(average=average)


def test_the_command_line_reads_both_averages_and_refuses_others(fit):
    typical = {"x": 0.0, "g": 0.0}
    for word, average in {"curve": "curve", "'curve'": "curve", "True": True, "1": True}.items():
        found = notation.target(f"quantile(0.5, g=1, average={word})", fit.model, typical)
        assert found == cr.quantile(0.5, at={"g": 1.0}, average=average)
    with pytest.raises(ValueError, match="average must be 'curve'"):
        notation.target("quantile(0.5, average=yes)", fit.model, typical)
