"""The table and pictures of a paper on a new distribution, against the textbook formulas."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats

import jaxcr as cr
from jaxcr.checks.labels import labels_of

TIMES = np.sort(np.random.default_rng(3).weibull(1.6, 30))


@pytest.fixture(scope="module")
def compared():
    return cr.compare(cr.read({"time": TIMES}), ["exponential"], goodness=True, replicates=399)


def test_without_censoring_the_statistics_are_the_classical_ones(compared):
    row, law = compared.table.loc["exponential"], stats.expon(scale=TIMES.mean())
    assert row["ks"] == pytest.approx(stats.kstest(TIMES, law.cdf).statistic)
    assert row["cvm"] == pytest.approx(stats.cramervonmises(TIMES, law.cdf).statistic)
    assert row["aicc"] == compared.fits["exponential"].aicc == pytest.approx(row["aic"] + 4 / 28)
    for name in ("cvm", "ad"):
        theirs = stats.goodness_of_fit(stats.expon, TIMES, known_params={"loc": 0}, statistic=name)
        assert row[name] == pytest.approx(theirs.statistic)
        assert row[f"{name}_p_value"] == pytest.approx(theirs.pvalue, abs=0.005 + 4 * np.sqrt(theirs.pvalue / 399))


def test_with_censoring_they_integrate_the_gap_up_to_the_last_unit():
    failed = np.arange(30) % 3 != 2
    fit = cr.fit(cr.read({"time": TIMES, "status": 1 * failed}), "exponential")
    steps, law = stats.ecdf(stats.CensoredData(TIMES[failed], right=TIMES[~failed])), stats.expon(0, TIMES.sum() / 20)
    row, edges = cr.goodness_of_fit(fit, 399).iloc[0], law.cdf(TIMES)
    for name, power in (("cvm", 0), ("ad", 1)):

        def gap(u, power=power):
            return (steps.cdf.evaluate(law.ppf(u)) - u) ** 2 / (u * (1 - u)) ** power

        assert row[name] == pytest.approx(30 * integrate.quad(gap, 0, edges[-1], points=edges[:-1], limit=99)[0])


def test_the_histogram_and_the_total_time_on_test_are_the_usual_ones(compared):
    fit = compared.fits["exponential"]
    ax = cr.plot.density(fit, Figure().subplots(), bins=5)
    edges = [*(bar.get_x() for bar in ax.patches), TIMES[-1]]
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], np.histogram(TIMES, edges, density=True)[0])
    times, heights = ax.lines[0].get_data()
    np.testing.assert_allclose(heights, stats.expon(scale=TIMES.mean()).pdf(times), rtol=1e-4)
    seen, _, fitted = cr.plot.total_time_on_test(fit, Figure().subplots()).lines
    totals = np.minimum(TIMES[:, None], TIMES).sum(axis=1) / TIMES.sum()
    np.testing.assert_allclose(seen.get_xydata()[1:], np.column_stack([np.arange(1, 31) / 30, totals]))
    np.testing.assert_allclose(*fitted.get_data(), atol=1e-4)


def test_models_are_named_by_what_sets_them_apart():
    def labels(*options):
        return labels_of([cr.Model(causes=["a"], **{"family": "weibull"} | each) for each in options], [None] * 3)

    assert labels({}, {"formula": "x"}, {"formula": "x", "effect": "hazard"}) == [
        "weibull",
        "weibull ~ x, effect on time",
        "weibull ~ x, effect on hazard",
    ]
    first, second = cr.family(a=cr.positive)(lambda t, a: a * t), cr.family(b=cr.positive)(lambda t, b: t**b)
    assert labels({"family": first}, {"family": second}, {"family": first}) == [
        "<lambda>(a)",
        "<lambda>(b)",
        "<lambda>(a) (3)",
    ]
