"""A family for each cause."""

import itertools

import numpy as np
import pytest
from scipy import stats

import jaxcr as cr
from jaxcr.checks.family_choice import choose


def test_each_cause_gets_the_family_that_scipy_finds_best_for_it_alone():
    random = np.random.default_rng(0)
    lives = np.array([random.exponential(4, 200), 3 * random.weibull(4, 200)])
    time, cause = lives.min(axis=0), lives.argmin(axis=0) + 1
    result = cr.compare(cr.read({"time": time, "cause": cause}), ["exponential", "weibull"], by_cause=True)
    gaps = []
    for own in (cause == 1, cause == 2):
        law = stats.weibull_min(*stats.weibull_min.fit(stats.CensoredData(time[own], right=time[~own]), floc=0))
        weibull = law.logpdf(time[own]).sum() + law.logsf(time[~own]).sum()
        gaps += [0, abs(2 * (weibull - own.sum() * (np.log(own.sum() / time.sum()) - 1)) - 2)]
    assert [family.name for family in result.best.model.families] == ["exponential", "weibull"]
    assert result.by_cause["family"].tolist() == ["exponential", "weibull", "weibull", "exponential"]
    np.testing.assert_allclose(result.by_cause["delta_aic"], gaps, atol=1e-4)
    assert "exponential/weibull" in str(result)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_the_best_sum_and_otherwise_a_choice_that_no_one_change_improves(seed):
    parts, joint = np.random.default_rng(seed).random((3, 4)), np.random.default_rng(seed).random((4, 4, 4))
    parts[0, 0] = np.inf  # a family with no fit for one cause
    assert choose(3, 4, lambda choice: parts[range(3), choice].sum()).best == tuple(parts.argmin(axis=1))
    found = choose(3, 4, joint.__getitem__)
    rivals = itertools.chain(*(found.rivals(cause, 4) for cause in range(3)))
    assert joint[found.best] == min(joint[each] for each in rivals)


def test_shared_parameters_are_refused():
    with pytest.raises(cr.DataError, match="list of families"):
        cr.compare(cr.datasets.appliance(), ["weibull:shape"], by_cause=True)
