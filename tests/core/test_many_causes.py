"""From six causes of one family on, their curves are one array. The truths here are SciPy's integrals."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize

import jaxcr as cr
from jaxcr.core.model.lifetimes import lifetimes
from jaxcr.core.numerics.elementary import Time

pytestmark = pytest.mark.usefixtures("x64")


class Weibulls:
    def __init__(self, count):
        self.shapes, self.scales = np.linspace(0.6, 3, count), np.linspace(20, 4, count)
        self.model = cr.Model("weibull", [f"c{k}" for k in range(count)])
        self.params = dict(zip(self.model.names, np.column_stack([self.shapes, self.scales]).ravel(), strict=True))

    def survival(self, t):
        return np.exp(-np.sum((t / self.scales) ** self.shapes))

    def density(self, t, causes):
        return np.sum((self.shapes / t * (t / self.scales) ** self.shapes)[causes]) * self.survival(t)

    def chance(self, causes, lower, upper):
        return integrate.quad(self.density, lower, upper, (causes,), epsabs=0, epsrel=1e-11)[0]


@pytest.mark.parametrize(("count", "as_one_array"), [pytest.param(5, False, marks=pytest.mark.ci), (6, True)])
def test_an_incidence_on_both_sides_of_the_threshold(count, as_one_array):
    truth = Weibulls(count)
    curves = lifetimes(truth.model, truth.params, [{}] * count).cumulatives(Time.of(np.ones(2)))
    assert isinstance(curves, jax.Array) == as_one_array
    found = jax.jit(lambda params: cr.incidence("c0", 2)(truth.model, params))(truth.params)
    assert found == pytest.approx(truth.chance([0], 0, 2), rel=1e-9)


@pytest.mark.ci
def test_the_other_quantities():
    truth = Weibulls(12)
    wanted = {
        cr.incidence("c3", 2, given=1): truth.chance([3], 1, 2) / truth.survival(1),
        cr.cause_probability("c11"): truth.chance([11], 0, 30),
        cr.hazard(2): truth.density(2, slice(None)) / truth.survival(2),
        cr.quantile(0.1): optimize.brentq(lambda t: truth.survival(t) - 0.9, 1e-6, 10, xtol=1e-14),
        cr.mean_life(): integrate.quad(truth.survival, 0, 30, epsabs=0, epsrel=1e-11)[0],
    }
    found = jax.jit(lambda params: [quantity(truth.model, params) for quantity in wanted])(truth.params)
    np.testing.assert_allclose(found, list(wanted.values()), rtol=1e-9)


@pytest.mark.ci
def test_the_likelihood_and_its_score_with_every_kind_of_row():
    truth = Weibulls(7)
    rows = {
        "time": [1, 2, 0, 1, 3, 2, 1, 1, 1],
        "time_upper": [1, 2, 1, 3, np.inf, 4, 1, 1, 1],
        "cause": ["c0", "?", "c1", "c2|c3", "censored", "?", "c4", "c5", "c6"],
    }
    data = cr.read(rows)

    def loglik():
        every = slice(None)
        exact = [truth.density(2, every), *(truth.density(1, [k]) for k in (0, 4, 5, 6))]
        windows = [truth.chance([1], 0, 1), truth.chance([2, 3], 1, 3), truth.chance(every, 2, 4)]
        return np.log([*exact, *windows, truth.survival(3)]).sum()

    here = loglik()
    assert cr.loglik(truth.model, truth.params, data) == pytest.approx(here, abs=1e-9)
    truth.shapes[1] += 1e-6
    assert cr.score(truth.model, truth.params, data)["c1.shape"] == pytest.approx((loglik() - here) / 1e-6, rel=1e-4)
