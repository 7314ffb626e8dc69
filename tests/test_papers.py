"""A quick subset of the papers' tables. The scripts in examples/papers run them all."""

import pytest

import jaxcr as cr
from examples.papers import kundu_basu, kundu_gupta, rettiganti
from tests.helpers import python


def agreeing(cells):
    return sum(abs(cell["z"]) < 3 for cell in cells)


def test_kundu_and_basus_tables_1_to_4_come_out_to_the_printed_digits():
    """The paper sometimes truncates, so a last digit may be off by one."""
    cells = kundu_basu.exact_tables()
    differing = [place for place, printed, found, decimals in cells if abs(printed - found) >= 10.0**-decimals]
    assert (len(cells), differing) == (150, ["Table 2, n=10, theta2=1.75"])


def test_kundu_and_basus_simulations():
    cells = kundu_basu.simulations([40], [1.5, 2.0], 10_000, ["asymp"])
    assert agreeing(cells) == len(cells) == 20


def test_kundu_and_guptas_simulations():
    cells = kundu_gupta.simulations("table == '1' and n == 25", 10_000, ["asymp", "bayes"])
    assert agreeing(cells) == len(cells) == 8


def test_rettigantis_simulations_with_their_bootstraps():
    cells = rettiganti.simulations({"n=50 m=20 C1": rettiganti.designs()["n=50 m=20 C1"]}, 10_000)
    assert agreeing(cells) == len(cells) == 31


def test_conditional_resampling_covers_far_less_than_running_the_experiment_again():
    found = kundu_gupta.coverages(cr.fit(cr.datasets.hoel_hybrid(), "exponential"), 400)
    assert found == pytest.approx((0.78, 0.93), abs=0.06)  # three errors of the first
    assert found[1] - found[0] > 0.08


@pytest.mark.slow
@pytest.mark.parametrize("paper", ["kundu_basu", "kundu_2004", "kundu_gupta", "rettiganti", "burr_xii"])
def test_each_script_runs(paper):
    result = python("-m", f"examples.papers.{paper}", "--quick")
    assert (result.returncode, "computed" in result.stdout) == (0, True), result.stderr
