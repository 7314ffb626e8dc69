"""Python chooses the panels of small data's windows. The compiled rule must agree, and takes over where that fails."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcr as cr
from jaxcr.core.execution import strategy
from jaxcr.core.numerics.arrays import pick
from jaxcr.engine import estimation
from jaxcr.engine.batch import Batch, job_of_fitting
from jaxcr.engine.windows import likelihood
from jaxcr.fitting.binding import bind, for_fitting, used_rows
from jaxcr.runtime.eager import eager
from tests.helpers import programs_run, some_slow, values

pytestmark = pytest.mark.filterwarnings("ignore::jaxcr.InferenceWarning")
IN_PYTHON, COMPILED = "_groups", "_expansion"
ROW = np.arange(300)


def inspected(shapes, times, size=300, exact=0):
    """Two Weibull causes, seen at these times. The first `exact` failures have their own times."""
    lives = np.random.default_rng(1).weibull(np.array(shapes)[:, None], (2, size))
    time, ends = lives.min(axis=0), np.array([0, *times, np.inf])
    place, known = np.searchsorted(times, time), np.arange(size) < exact
    lower, upper = np.where(known, time, ends[place]), np.where(known, time, ends[place + 1])
    return {"time": lower, "time_upper": upper, "cause": np.where(upper < np.inf, 1 + lives.argmin(axis=0), 0)}


@np.errstate(over="ignore")
def loglik_by_scipy(fit):
    laws = [stats.weibull_min(fit.params[f"{k}.shape"], scale=fit.params[f"{k}.scale"]) for k in (1, 2)]
    rows = np.column_stack([fit.data.lower, fit.data.upper, fit.data.candidates])
    total = 0.0
    for (lower, upper, *candidates), count in zip(*np.unique(rows, axis=0, return_counts=True), strict=True):
        own, other = laws if candidates[0] else laws[::-1]
        if all(candidates):
            chance = own.sf(lower) * other.sf(lower) - own.sf(upper) * other.sf(upper)
        elif lower == upper:
            chance = own.pdf(lower) * other.sf(lower)
        else:  # over the cause's own probability, where the integrand is bounded
            chance = integrate.quad(
                lambda p, own=own, other=other: other.sf(own.ppf(p)), *own.cdf([lower, upper]), epsabs=0, epsrel=1e-12
            )[0]
        total += count * np.log(chance)
    return total


def narrow_peak():
    """Lives within a hundredth of 1, and a few known only to lie in a window that is a thousand times as wide."""
    rows = inspected([400, 300], [10], size=40, exact=34)
    return rows | {"time": np.maximum(rows["time"], 0.01)}


def eventual_causes():
    rows = inspected([1.2, 2.5], [0.2, 0.5, 0.8])
    return rows | {"cause": np.where((rows["cause"] == 0) & (ROW % 5 == 0), 1, rows["cause"])}


def unknown_causes():
    rows = inspected([0.6, 2.5], [0.2, 0.5, 0.8])
    return rows | {"cause": np.where((rows["cause"] > 0) & (ROW % 5 == 0), "?", rows["cause"].astype(str))}


CASES = {
    "ordinary": (lambda: inspected([0.6, 2.5], [0.2, 0.5, 0.8, 1.2]), {IN_PYTHON}),
    "unknown causes": (unknown_causes, {IN_PYTHON}),
    "just the most rows": (lambda: inspected([0.6, 2.5], [0.2, 0.5], size=1200, exact=1010), {IN_PYTHON}),
    "too many rows": (lambda: inspected([0.6, 2.5], [0.2, 0.5], size=1200, exact=1030), {COMPILED}),
    "tiny shapes": (lambda: inspected([0.03, 0.05], [1e-20, 1e-10, 1e-3, 1]), {IN_PYTHON, COMPILED}),
    "a narrow peak": (narrow_peak, {IN_PYTHON, COMPILED}),
    "eventual causes": (eventual_causes, {IN_PYTHON}),
    "every unit failed in a window": (lambda: inspected([0.6, 2.5], [0.2, 0.5, 0.8, 50]), {IN_PYTHON}),
}


@pytest.mark.parametrize(
    "case", [name if name == "ordinary" else pytest.param(name, marks=pytest.mark.ci) for name in CASES]
)
def test_a_fit_is_that_of_the_compiled_rule_and_has_the_true_likelihood(case, monkeypatch):
    rows, expected = CASES[case]
    data = cr.read(rows())
    with programs_run() as ran:
        fit = cr.fit(data)
    assert {IN_PYTHON, COMPILED} & set(ran) == expected
    assert fit.loglik == pytest.approx(loglik_by_scipy(fit), abs=1e-7)

    monkeypatch.setattr(strategy, "_panels_in_python", lambda *_: False)
    with programs_run() as ran:
        plain = cr.fit(data)
    assert IN_PYTHON not in ran
    np.testing.assert_allclose(values(fit.params), values(plain.params), rtol=1e-7)
    np.testing.assert_allclose(fit.covariance, plain.covariance, rtol=1e-6)


@pytest.mark.ci
@pytest.mark.parametrize("case", ["ordinary", "tiny shapes"])
def test_profiles_and_replicates_are_those_of_the_compiled_rule(case, monkeypatch):
    def results():
        fit = cr.fit(cr.read(CASES[case][0]()))
        with programs_run() as ran:
            limits, boot = cr.interval(fit, "1.shape", method="profile"), cr.bootstrap(fit, 19, kind="cases")
        return IN_PYTHON in ran, np.concatenate([limits.to_numpy().ravel(), boot.estimates["2.shape"]])

    tried, found = results()
    monkeypatch.setattr(strategy, "_panels_in_python", lambda *_: False)
    tried_again, plain = results()
    assert (tried, tried_again) == (True, False)
    np.testing.assert_allclose(found, plain, rtol=1e-6, equal_nan=False)


def ordinary(**more):
    return inspected([0.9, 2.5], [0.2, 0.5, 0.8, 1.2]) | more


def truncated():
    rows = inspected([0.9, 2.5], [0.2, 0.5, 0.8, 50])
    rows |= {"entry": rows["time"] * (ROW % 3) / 2, "by": np.where(ROW % 2, 2 * rows["time_upper"], np.inf)}
    return cr.read(rows, truncated_at="by")


def sets_of_causes():
    rows = ordinary()
    return cr.read(rows | {"cause": np.where(rows["cause"] > 0, np.array(["1", "2", "3", "1|3", "?"])[ROW % 5], "0")})


@cr.family(given="cdf", power=cr.positive, rate=cr.positive)
def printed(t, power, rate):
    return (1 - jnp.exp(-rate * t)) ** power


MODELS = {
    "a rare level": lambda: (
        cr.read(ordinary(lot=np.where(ROW < 4, "rare", "usual"))),
        "lognormal",
        {"formula": "lot"},
    ),
    "a shape by group": lambda: (cr.read(ordinary(x=ROW % 2)), "weibull", {"ancillary": {"shape": "x"}}),
    "a copula": lambda: (cr.read(unknown_causes()), "weibull", {"copula": "clayton"}),
    "masking by cause": lambda: (cr.read(unknown_causes()), "loglogistic", {"masking": "by-cause"}),
    "late entry and truncation": lambda: (truncated(), "weibull", {}),
    "sets of three causes": lambda: (sets_of_causes(), {1: "gamma", 2: "gompertz", 3: "exponential"}, {}),
    "a printed formula": lambda: (cr.read(eventual_causes()), printed, {}),
    "nothing to estimate": lambda: (cr.read(ordinary()), "weibull", {"fixed": {"shape": 2, "2.shape": 1, "scale": 1}}),
}


@eager
def expansions(data, family, options, spread):
    """By both rules, at points about each start; and which of them Python resolves."""
    model, data, _ = bind(data, family, **options)
    rows = pick(for_fitting(model, used_rows(model, data)), None)
    batch, [starts] = estimation.set_up(job_of_fitting(model, rows), rows)
    assert batch.strategy.panels_in_python
    x = starts[0] + spread * np.random.default_rng(0).normal(size=(40, starts.shape[1]))
    lanes, alive = np.zeros(len(x), int), np.ones((len(x), len(model.causes)), bool)
    found, resolved = batch._windows.expand(x, alive, lanes)
    return found, Batch.expand(batch, x, lanes, alive), resolved


def assert_same_expansions(found, wanted):
    np.testing.assert_allclose(found.value, wanted.value, rtol=1e-10, equal_nan=False)
    size = np.abs(wanted.value)[:, None]  # the sums that make a derivative may cancel
    for ours, theirs in [(found.gradient, wanted.gradient), (found.information, wanted.information)]:
        ours, theirs = ours.reshape(len(size), -1), theirs.reshape(len(size), -1)
        np.testing.assert_allclose(ours / size, theirs / size, rtol=1e-7, atol=1e-8, equal_nan=False)


@pytest.mark.ci
@pytest.mark.parametrize(
    "model", some_slow(MODELS, "a printed formula", "sets of three causes", "a shape by group", "a copula")
)
def test_the_score_and_the_information_are_those_of_the_compiled_rule(model):
    found, wanted, resolved = expansions(*MODELS[model](), spread=0.3)
    assert resolved.all()
    assert_same_expansions(found, wanted)


@pytest.mark.ci
@pytest.mark.parametrize(("rows", "family"), [(ordinary, "weibull"), (eventual_causes, "gompertz")])
def test_at_wild_points_it_is_right_or_says_that_it_is_not(rows, family):
    found, wanted, resolved = expansions(cr.read(rows()), family, {}, spread=1.5)
    assert 0 < resolved.sum() < len(resolved)
    assert_same_expansions(pick(found, resolved), pick(wanted, resolved))


@pytest.mark.parametrize("family", ["threshold(weibull)", cr.piecewise([0.4])])
def test_a_hazard_that_jumps_is_left_to_the_compiled_rule(family):
    kinds = cr.read(ordinary()).kinds
    jobs = [
        strategy.Job(strategy.Task.FIT, cr.Model({1: x, 2: "gamma"}, [1, 2]), kinds, 256) for x in (family, "gamma")
    ]
    assert [strategy.stepwise(job).panels_in_python for job in jobs] == [False, True]


def test_the_size_of_a_batch_changes_no_bit(monkeypatch):
    data = cr.read(CASES["ordinary"][0]())
    whole = cr.fit(data)
    monkeypatch.setattr(likelihood, "_AT_ONCE", 1)
    in_parts = cr.fit(data)
    assert in_parts.params == whole.params
    np.testing.assert_array_equal(in_parts.covariance, whole.covariance)


def test_a_window_of_unknown_cause_keeps_its_precision_when_it_is_nearly_certain():
    """With N failures by time 1 and three later, the chance of outliving time 1 is 3 / (N + 3)."""
    count = 1e12
    rows = {"time": [0, 1, 1], "time_upper": [1, np.inf, np.inf], "cause": ["?", 1, 2], "count": [count, 2, 1]}
    fit = cr.fit(cr.read(rows), {1: "weibull", 2: "exponential"}, fixed={"1.shape": 1})
    assert 1 / fit.params["1.scale"] + fit.params["2.rate"] == pytest.approx(np.log((count + 3) / 3), rel=1e-9)


def test_python_chooses_the_panels_for_up_to_24_parameters_and_7_columns():
    def chosen(family, causes, columns=0):
        model = cr.Model(family, range(1, causes + 1), formula=" + ".join(f"x{j}" for j in range(columns)) or None)
        job = strategy.Job(strategy.Task.FIT, model, cr.read(ordinary()).kinds, 256)
        return strategy.stepwise(job).panels_in_python

    assert [chosen("lognormal", 12), chosen("lognormal", 13)] == [True, False]
    assert [chosen("weibull", 2, columns=7), chosen("weibull", 2, columns=8)] == [True, False]
