"""A quick subset of the papers' tables. The scripts in examples/papers run them all."""

import numpy as np
import pytest
from scipy import stats

import jaxcr as cr
from examples.papers import kundu_basu, kundu_gupta, rettiganti
from tests.helpers import EXPONENTIAL, RATES, many, python


def agreeing(cells):
    return sum(abs(cell["z"]) < 3 for cell in cells)


def test_kundu_and_basus_tables_1_to_4_come_out_to_the_printed_digits():
    """The paper sometimes truncates, so a last digit may be off by one."""
    cells = kundu_basu.exact_tables()
    differing = [place for place, printed, found, decimals in cells if abs(printed - found) >= 10.0**-decimals]
    assert (len(cells), differing) == (150, ["Table 2, n=10, theta2=1.75"])


@pytest.mark.slow
def test_kundu_and_basus_simulations():
    cells = kundu_basu.simulations("n == 40 and theta2 in (1.5, 2) and method == 'asymp'", 10_000, 0)
    assert agreeing(cells) == len(cells) == 20


@pytest.mark.slow
def test_kundu_and_guptas_simulations_with_their_own_resampling_and_their_own_tail():
    """One Bayes length is printed too long, as 0.9648. An independent simulation of 20,000 samples gives 0.8798."""
    cells = kundu_gupta.simulations("table == '1' and n == 50", 10_000, 600)
    cells = [cell for cell in cells if not cell["group"].endswith(("boot-t, length", "right tail"))]
    [differing] = [cell for cell in cells if not agreeing([cell])]
    assert (len(cells), differing["printed"]) == (14, 0.9648)
    assert differing["computed"] == pytest.approx(0.8798, abs=0.009)  # three errors of the difference


@pytest.mark.usefixtures("x64")
@pytest.mark.ci
def test_conditional_resampling_is_the_hybrid_test_given_how_it_stopped():
    whole = many(EXPONENTIAL, RATES, cr.schemes.Hybrid(10, 7, 0.8), 20_000)
    seen = np.sum(whole.weight * np.isfinite(whole.upper), axis=1)
    for count in (5, 7):
        held = many(EXPONENTIAL, RATES, kundu_gupta.Conditional(10, 7, 0.8, count), 5000, seed=1)
        assert np.all(np.sum(held.weight * np.isfinite(held.upper), axis=1) == count)
        exposures = [np.sum(data.weight * data.lower, axis=1) for data in (whole, held)]
        assert stats.ks_2samp(exposures[0][seen == count], exposures[1]).pvalue > 0.001


@pytest.mark.slow
def test_rettigantis_simulations_with_their_bootstraps():
    cells = rettiganti.simulations({"n=50 m=20 C1": rettiganti.designs()["n=50 m=20 C1"]}, 10_000)
    assert agreeing(cells) == len(cells) == 31


@pytest.mark.slow
def test_conditional_resampling_covers_far_less_than_running_the_experiment_again():
    found = kundu_gupta.coverages(cr.fit(cr.datasets.hoel_hybrid(), "exponential"), 400)
    assert found == pytest.approx((0.78, 0.93), abs=0.06)  # three errors of the first
    assert found[1] - found[0] > 0.08


@pytest.mark.slow
@pytest.mark.parametrize("paper", ["kundu_basu", "kundu_2004", "kundu_gupta", "rettiganti", "burr_xii"])
def test_each_script_runs(paper):
    result = python("-m", f"examples.papers.{paper}", "--quick")
    assert (result.returncode, "computed" in result.stdout) == (0, True), result.stderr
