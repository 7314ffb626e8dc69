"""Windows that hold a threshold, a corner or a jump whose time is a parameter."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import jaxcr as cr
from tests.helpers import programs_run, values

pytestmark = pytest.mark.ci
ENDS = np.array([0, 1, 2, 3, 6, 7, 8, 10, 12, np.inf])  # each kink is in the window from 3 to 6


def bent(t, rate, slope, knot, xp=np):
    return rate * t + slope * xp.maximum(t - knot, 0) ** 2 / 2


@cr.family(rate=cr.positive, slope=cr.positive, knot=cr.positive, start={"rate": 0.03, "slope": 0.05, "knot": 4.0})
def corner(t, rate, slope, knot):
    return bent(t, rate, slope, knot, jnp)


def delayed(t, shape, scale, threshold):
    return (np.maximum(t - threshold, 0) / scale) ** shape


def inspected(lives, hidden=False):
    """Cause b is exponential. If `hidden`, the failures in the kink's window are of unknown cause."""
    other = np.random.default_rng(2).exponential(20, len(lives))
    place = np.searchsorted(ENDS, np.minimum(lives, other))
    cause = np.where(hidden & (ENDS[place] == 6), "?", np.where(lives < other, "a", "b"))
    rows = {"time": ENDS[place - 1], "time_upper": ENDS[place], "cause": np.where(ENDS[place] < np.inf, cause, "0")}
    return pd.DataFrame(rows).value_counts().reset_index()


def lives_with_a_corner():
    first, second = np.random.default_rng(1).exponential(size=(2, 800))
    return np.minimum(first / 0.03, 4.3 + np.sqrt(2 * second / 0.05))


def loglik_by_scipy(cumulative, table, point):
    """Only cause b's chances are integrated, so the integrand is bounded. Cause a has the rest."""
    *own, rate = point

    def survival(t):
        return np.exp(-cumulative(t, *own) - rate * t) if t < np.inf else 0.0

    total = 0.0
    for lower, upper, cause, count in table.itertuples(index=False):
        chance = survival(lower) - survival(upper)
        if cause in "ab":
            kinks = [own[-1]] if lower < own[-1] < upper else None
            of_b = rate * integrate.quad(survival, lower, upper, points=kinks, epsabs=0, epsrel=1e-13, limit=200)[0]
            chance = of_b if cause == "b" else chance - of_b
        total += count * np.log(chance)
    return total


def assert_true_maximum_and_errors(fit, cumulative, table):
    """In units in which the fit's covariance is the identity, the score is 0 and the information is the identity."""
    root, steps = np.linalg.cholesky(fit.covariance), 0.003 * np.eye(len(fit.params))

    def at(step):
        return loglik_by_scipy(cumulative, table, values(fit.params) + root @ step)

    assert fit.loglik == pytest.approx(at(0 * steps[0]), abs=1e-6)
    np.testing.assert_allclose([(at(a) - at(-a)) / 0.006 for a in steps], 0, atol=1e-3)
    bends = [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in steps] for b in steps]
    np.testing.assert_allclose(-np.array(bends) / 0.006**2, np.eye(len(steps)), atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the hazard of cause a rises so sharply")
@pytest.mark.parametrize("shape", [0.25, 0.8, 1.0, 1.6, 3.0])
def test_a_threshold_inside_a_window_has_the_true_maximum_and_errors(shape):
    table = inspected(4.3 + 4 * np.random.default_rng(1).weibull(shape, 3000))
    fit = cr.fit(cr.read(table), {"a": "threshold(weibull)", "b": "exponential"})
    assert 3 < fit.params["a.threshold"] < 6
    assert_true_maximum_and_errors(fit, delayed, table)


DELAYED = cr.Model({"a": "threshold(weibull)", "b": "exponential"}, ["a", "b"])


def named(point):
    return dict(zip(["a.shape", "a.scale", "a.threshold", "b.rate"], point, strict=True))


def area_by_scipy(point, until):
    """The integral of S. After the threshold it is taken over cause a's cumulative hazard, in which S is smooth."""
    shape, scale, threshold, rate = point

    def integrand(level):
        wait = scale * level ** (1 / shape)
        return np.exp(-level - rate * (threshold + wait)) * wait / (shape * level)

    later = integrate.quad(integrand, 0, delayed(until, shape, scale, threshold), epsabs=0, epsrel=1e-13)[0]
    return -np.expm1(-rate * threshold) / rate + later


def incidence_by_scipy(point, until):
    """Cause a has the failures that cause b does not."""
    *own, rate = point
    return -np.expm1(-delayed(until, *own) - rate * until) - rate * area_by_scipy(point, until)


def test_a_hazard_that_is_unbounded_at_its_threshold_has_the_true_likelihood(x64):
    """A threshold of 3 or 6 is at the very end of a window."""
    table = inspected(4.3 + 4 * np.random.default_rng(1).weibull(0.25, 300))
    for shape, threshold in [(0.5, 4.3), (0.3, 4.3), (0.1, 4.3), (0.1, 3.0), (0.1, 6.0)]:
        point = [shape, 4.0, threshold, 0.05]
        possible = (table["cause"] != "a") | (table["time_upper"] > threshold)
        rows = table.assign(count=table["count"] * possible)
        found = float(cr.loglik(DELAYED, named(point), cr.read(rows)))
        assert found == pytest.approx(loglik_by_scipy(delayed, table[possible], point), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-7), (False, 1e-3)])
def test_it_has_the_true_incidence_and_gradient_in_reverse_mode(x64, double, tolerance):
    point = np.array([0.1, 4.0, 4.3, 0.05])
    steps = 1e-5 * np.diag(point)
    slopes = [(incidence_by_scipy(point + h, 6) - incidence_by_scipy(point - h, 6)) / (2 * h.sum()) for h in steps]
    with jax.enable_x64(double):
        value, gradient = jax.jit(jax.value_and_grad(lambda x: cr.incidence("a", 6.0)(DELAYED, named(x))))(point)
    np.testing.assert_allclose([float(value), *np.array(gradient)], [incidence_by_scipy(point, 6), *slopes], tolerance)


def test_it_has_the_true_restricted_mean(x64):
    point = [0.1, 4.0, 4.3, 0.05]
    assert float(cr.restricted_mean(9.0)(DELAYED, named(point))) == pytest.approx(area_by_scipy(point, 9), rel=1e-9)


@pytest.mark.slow
def test_two_causes_with_one_threshold_give_nan_if_their_first_failures_cannot_be_told_apart(x64):
    model = cr.Model("threshold(weibull)", ["a", "b"], shared=["scale", "threshold"])

    def incidence(first, second):
        params = {"a.shape": first, "b.shape": second, "scale": 4.0, "threshold": 3.0}
        return float(cr.incidence("a", 7.0)(model, params))

    exact = integrate.quad(lambda level: np.exp(-level - level**2), 0, 1)[0]  # b's level is the square of a's
    assert incidence(0.25, 0.5) == pytest.approx(exact, rel=1e-6)
    assert incidence(0.1, 0.1) == pytest.approx(-np.expm1(-2) / 2, rel=1e-7)
    assert np.isnan(incidence(0.1, 0.2))


def test_a_corner_in_a_window_of_unknown_cause_has_the_true_maximum_and_errors():
    table = inspected(lives_with_a_corner(), hidden=True)
    with programs_run() as ran:
        fit = cr.fit(cr.read(table), {"a": corner, "b": "exponential"})
    assert "_groups" in ran
    assert_true_maximum_and_errors(fit, bent, table)


def test_a_corner_that_moves_inside_an_integral_gets_a_warning_unless_it_is_held():
    known, hidden = (inspected(lives_with_a_corner(), each) for each in (False, True))
    model = {"a": corner, "b": "exponential"}
    with pytest.warns(cr.InferenceWarning, match="derivatives of the likelihood in a.knot .* hazard of corner has"):
        cr.fit(cr.read(known), model)
    with pytest.warns(cr.InferenceWarning, match="1 of 2 groups come with a warning"):
        each = cr.fit_each(cr.read(pd.concat([hidden.assign(lot=1), known.assign(lot=2)])), model, by="lot")
    assert each.table["reason"].str.contains("a.knot").tolist() == [False, True]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cr.fit(cr.read(known), model, fixed={"knot": 4.3})


@pytest.mark.slow
def test_a_held_corner_that_a_covariate_moves_gets_the_warning_too():
    """With all else held at the truth, only the coefficient can show the fault."""
    lives, held = lives_with_a_corner(), {"a.rate": 0.03, "slope": 0.05, "knot": 4.3, "b.rate": 0.05}
    table = pd.concat([inspected(lives).assign(x=0), inspected(1.2 * lives).assign(x=1)])
    with pytest.warns(cr.InferenceWarning, match="derivatives of the likelihood in a:x"):
        cr.fit(cr.read(table), {"a": corner, "b": "exponential"}, fixed=held, formula={"a": "x"})
