"""Windows are tried on one long panel. The result must be the adaptive rule's, which takes over wherever it is not."""

import numpy as np
import pytest
from scipy import integrate, stats

import jaxcr as cr
from jaxcr.core.execution import strategy
from tests.helpers import programs_run, values

pytestmark = pytest.mark.filterwarnings("ignore::jaxcr.InferenceWarning")
ONE_PANEL, ADAPTIVE = "_on_one_panel", "_expansion"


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
    return rows | {"cause": np.where((rows["cause"] == 0) & (np.arange(300) % 5 == 0), 1, rows["cause"])}


def unknown_causes():
    rows = inspected([0.6, 2.5], [0.2, 0.5, 0.8])
    return rows | {"cause": np.where((rows["cause"] > 0) & (np.arange(300) % 5 == 0), "?", rows["cause"].astype(str))}


CASES = {
    "ordinary": (lambda: inspected([0.6, 2.5], [0.2, 0.5, 0.8, 1.2]), {ONE_PANEL}),
    "unknown causes": (unknown_causes, {ONE_PANEL}),
    "just the most rows": (lambda: inspected([0.6, 2.5], [0.2, 0.5], size=1200, exact=1010), {ONE_PANEL}),
    "too many rows": (lambda: inspected([0.6, 2.5], [0.2, 0.5], size=1200, exact=1030), {ADAPTIVE}),
    "tiny shapes": (lambda: inspected([0.03, 0.05], [1e-20, 1e-10, 1e-3, 1]), {ONE_PANEL, ADAPTIVE}),
    "a narrow peak": (narrow_peak, {ONE_PANEL, ADAPTIVE}),
    "eventual causes": (eventual_causes, {ADAPTIVE}),
}


@pytest.mark.parametrize(
    "case", [name if name == "ordinary" else pytest.param(name, marks=pytest.mark.ci) for name in CASES]
)
def test_a_fit_is_that_of_the_adaptive_rule_and_has_the_true_likelihood(case, monkeypatch):
    rows, expected = CASES[case]
    data = cr.read(rows())
    with programs_run() as ran:
        fit = cr.fit(data)
    assert {ONE_PANEL, ADAPTIVE} & set(ran) == expected
    assert fit.loglik == pytest.approx(loglik_by_scipy(fit), abs=1e-7)

    monkeypatch.setattr(strategy, "_one_panel", lambda *_: False)
    with programs_run() as ran:
        plain = cr.fit(data)
    assert ONE_PANEL not in ran
    np.testing.assert_allclose(values(fit.params), values(plain.params), rtol=1e-7)
    np.testing.assert_allclose(fit.covariance, plain.covariance, rtol=1e-6)


@pytest.mark.ci
@pytest.mark.parametrize("case", ["ordinary", "tiny shapes"])
def test_profiles_and_replicates_are_those_of_the_adaptive_rule(case, monkeypatch):
    def results():
        fit = cr.fit(cr.read(CASES[case][0]()))
        with programs_run() as ran:
            limits, boot = cr.interval(fit, "1.shape", method="profile"), cr.bootstrap(fit, 19, kind="cases")
        return ONE_PANEL in ran, np.concatenate([limits.to_numpy().ravel(), boot.estimates["2.shape"]])

    tried, found = results()
    monkeypatch.setattr(strategy, "_one_panel", lambda *_: False)
    tried_again, plain = results()
    assert (tried, tried_again) == (True, False)
    np.testing.assert_allclose(found, plain, rtol=1e-6, equal_nan=False)
