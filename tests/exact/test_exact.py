import dataclasses
import decimal
import itertools
from decimal import Decimal
from math import comb

import numpy as np
import pytest
from scipy import integrate, stats

import jaxcr as cr
from tests.helpers import EXPONENTIAL, RATES, many

S = cr.schemes


def alternating_cdf(n, r, limit, x):
    """Kundu and Gupta's sum, with its normaliser, in enough digits to survive the cancellation."""
    with decimal.localcontext(prec=160):
        total, p, limit, x = Decimal("1.5"), Decimal(2) / 3, Decimal(limit), Decimal(x)
        terms = [(r, 0, 1)]
        terms += [
            (r, n - r + k, Decimal((-1) ** k * r * comb(n, r) * comb(r - 1, k - 1)) / (n - r + k))
            for k in range(1, r + 1)
        ]
        terms += [(j, n - j + k, (-1) ** k * comb(n, j) * comb(j, k)) for j in range(1, r) for k in range(j + 1)]
        chances = [[comb(j, i) * p**i * (1 - p) ** (j - i) for i in range(j + 1)] for j in range(r + 1)]
        below = mass = 0
        for s in {s for _, s, _ in terms}:
            weights = [(j, c * (-total * limit * s).exp()) for j, own, c in terms if own == s]
            for i in range(1, r + 1):
                z = max(total * (i * x - s * limit), Decimal(0))
                poisson = itertools.accumulate(range(1, r), lambda term, k, z=z: term * z / k, initial=(-z).exp())
                above = list(itertools.accumulate(poisson))
                mass += sum(c * chances[j][i] for j, c in weights if j >= i)
                below += sum(c * chances[j][i] * (1 - above[j - 1]) for j, c in weights if j >= i)
        return float(below / mass)


@pytest.mark.parametrize(
    ("n", "r", "limit", "x"),
    [
        (1, 1, 1, 0.3),
        (5, 5, 0.05, 0.23),
        (25, 18, 0.5, 1.5),
        (30, 9, 40, 1),
        pytest.param(200, 150, 0.9, 1.05, marks=pytest.mark.ci),
    ],
)
def test_the_hybrid_law_matches_multiple_precision(n, r, limit, x):
    found = cr.exact_law(EXPONENTIAL, RATES, S.Hybrid(n, r, limit), 1).cdf(x)
    assert found == pytest.approx(alternating_cdf(n, r, limit, x), abs=1e-12)


def test_and_so_do_its_moments():
    law = cr.exact_law(EXPONENTIAL, RATES, S.Hybrid(200, 150, 0.9), 1)
    assert [round(law.mean, 9), round(law.variance + law.mean**2, 9)] == [1.005597649, 1.021972982]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "scheme",
    [S.TypeI(12, 0.4), S.Hybrid(12, 6, 0.5, "last"), S.Progressive([3, 0, 5, 0, 0, 1], 0.5),
     S.Progressive([3, 0, 5, 0, 0, 1], 0.2, True), S.Masked(S.TypeII(12, 8), count=3)],
    ids=repr,
)  # fmt: skip
def test_laws_match_simulation_and_their_own_densities(scheme):
    data = many(EXPONENTIAL, RATES, scheme, 100_000)
    failed = data.weight * (data.upper < np.inf)
    own, known = (np.sum(failed * rows, axis=1) for rows in (~data.candidates[..., 1], ~data.candidates.all(axis=2)))
    rates = (own / np.maximum(known, 1) * failed.sum(axis=1) / np.sum(data.weight * data.lower, axis=1))[own > 0]
    for of, draws in (("rate", rates), ("mean_life", 1 / rates)):
        law = cr.exact_law(EXPONENTIAL, RATES, scheme, 1, of=of)
        points = np.quantile(draws, [0.05, 0.3, 0.6, 0.95])
        np.testing.assert_allclose(law.cdf(points), [0.05, 0.3, 0.6, 0.95], atol=0.006)
        assert law.mean == pytest.approx(draws.mean(), abs=4 * draws.std() / len(draws) ** 0.5)
        assert law.variance == pytest.approx(draws.var(), rel=0.06)
        grid = np.linspace(points[1], points[2], 801)
        assert integrate.simpson(law.pdf(grid), x=grid) == pytest.approx(np.diff(law.cdf(points[1:3]))[0], abs=1e-3)


def test_moments_that_do_not_exist_are_infinite():
    assert cr.exact_law(EXPONENTIAL, RATES, S.Hybrid(9, 1, 1), 1, of="rate").mean == np.inf
    assert cr.exact_law(EXPONENTIAL, RATES, S.TypeII(9, 2), 1, of="rate").variance == np.inf


@pytest.mark.ci
def test_the_papers_intervals(appliance_exponential, hybrid_exponential):
    burr = cr.fit(cr.datasets.hoel_progressive_hybrid(600), "burr12", fixed={"c": 1, "scale": 1})
    for fit, target, wanted in [
        (appliance_exponential, lambda p: 1 / p["1.rate"], [3475.679076, 8934.917683]),
        (hybrid_exponential, cr.mean_life(2), [1122.524545, 3292.361432]),
        (burr, "1.k", [0.00171401913, 0.0243278116]),
    ]:
        np.testing.assert_allclose(cr.interval(fit, target, method="exact").to_numpy()[0, 1:], wanted, rtol=1e-8)


def test_the_total_rate_and_a_known_weibull_shape_give_chi_squared_limits():
    data = cr.datasets.hoel_type2()
    found = cr.interval(cr.fit(data, fixed={"shape": 2}), cr.survival(300), method="exact").to_numpy()[0, 1:]
    np.testing.assert_allclose(
        found, np.exp(-(300**2) * stats.gamma.ppf([0.975, 0.025], 35) / (data.weight @ data.lower**2))
    )


def test_one_failure_leaves_the_mean_life_unbounded():
    fit = cr.fit(cr.read({"time": np.arange(1, 11), "cause": [1] + [2] * 9}), EXPONENTIAL)
    assert cr.interval(fit, lambda p: 1 / p["1.rate"], method="exact")["upper"].item() == np.inf


def test_where_no_law_applies_the_reason_and_another_method_are_given(appliance_weibull, appliance_exponential):
    censored = cr.fit(cr.datasets.appliance(censored=True), "exponential")
    for fit, target, reason in [
        (appliance_weibull, None, "known curve"),
        (censored, None, "scheme"),
        (appliance_exponential, lambda p: p["1.rate"] / p["2.rate"], "monotone"),
    ]:
        with pytest.raises(cr.FitError, match=f"{reason}.*calibrated"):
            cr.interval(fit, target, method="exact")


def test_unbiased_rates_and_their_variance_follow_from_the_exact_law(appliance_exponential):
    table = cr.unbiased_rates(appliance_exponential)
    np.testing.assert_allclose(table["estimate"], 35 * np.array([17, 16]) / 33 / 99245)
    truth = dict(zip(RATES, table["estimate"], strict=True))
    law = cr.exact_law(EXPONENTIAL, truth, S.Masked(S.Complete(36), count=3), 1, of="rate")
    assert (law.mean * 35 / 36, law.variance * (35 / 36) ** 2) == pytest.approx(tuple(table.iloc[0]), rel=1e-7, abs=0)


@pytest.mark.parametrize("data", [cr.datasets.glioblastoma, cr.datasets.hoel_hybrid])
def test_unbiased_rates_are_refused_when_the_failure_count_is_random(data):
    with pytest.raises(cr.FitError, match=r"1\.93"):
        cr.unbiased_rates(cr.fit(data(), "exponential"))


def test_a_cause_that_may_own_masked_failures_is_not_bounded_as_if_it_had_none():
    # One failure of known cause in 21 leaves room for b to have most of a total rate of 1, far above 3.69 / 21.
    fit = cr.fit(cr.read({"time": [1] * 21, "cause": ["a"] + ["a|b"] * 20}), "exponential", lacking="keep")
    with pytest.raises(cr.FitError, match="some failures of unknown cause may be"):
        cr.interval(fit, "b.rate", method="exact")


def test_a_cause_without_failures_has_no_exact_bound_under_truncation():
    data = cr.read({"time": [0.1, 0.2, 0.3], "cause": ["a"] * 3, "by": [1] * 3}, truncated_at="by")
    data = dataclasses.replace(data, causes=("a", "b"), candidates=np.array([[True, False]] * 3))
    with pytest.raises(cr.FitError, match="truncated"):
        cr.interval(cr.fit(data, "exponential", lacking="keep"), "b.rate", method="exact")
