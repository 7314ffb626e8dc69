"""Dependent causes, against the copulas' textbook forms."""

import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxcr as cr
from jaxcr.core.model.copulas import COPULAS, Copula, theta_for
from tests.helpers import values

TEXTBOOK = {
    "clayton": lambda u, theta: (sum(x**-theta for x in u) - len(u) + 1) ** (-1 / theta),
    "gumbel": lambda u, theta: mp.exp(-(sum((-mp.log(x)) ** theta for x in u) ** (1 / theta))),
    "frank": lambda u, theta: (
        -mp.log1p(mp.fprod(mp.expm1(-theta * x) for x in u) / mp.expm1(-theta) ** (len(u) - 1)) / theta
    ),
}


@cr.copula(theta=cr.positive)
def own_clayton(H, theta):
    return jnp.log1p(jnp.expm1(theta * H).sum(axis=0)) / theta


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("name", "tau"), [*((name, tau) for name in COPULAS for tau in (1e-9, 0.3, 0.9)), ("frank", -0.9)]
)
def test_survival_and_hazards_against_mpmath_early_and_late(name, tau):
    margins = np.array([[1e-9, 2e-9], [0.02, 0.03], [0.5, 0.7], [1.6, 1.5], [5.0, 4.0], [60.0, 61.0]]).T
    margins = margins if tau < 0 else np.vstack([margins, margins[:1] * 0.9])
    copula, theta = COPULAS[name], theta_for(COPULAS[name], len(margins), tau)

    def level(*point):
        return -mp.log(TEXTBOOK[name]([mp.exp(-each) for each in point], mp.mpf(theta)))

    with mp.workdps(80):
        points = [[mp.mpf(each) for each in point] for point in margins.T]
        wanted = [[level(*x), mp.log(mp.diff(level, x, [1, 0, 0][: len(x)]))] for x in points]
    found = jax.jit(copula.joint)(margins, theta), jax.jit(copula.log_slopes)(margins, theta)[0]
    np.testing.assert_allclose(found[0], np.array(wanted, float)[:, 0], rtol=1e-11)
    np.testing.assert_allclose(found[1], np.array(wanted, float)[:, 1], atol=1e-9)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", COPULAS)
@pytest.mark.ci
def test_latent_lifetimes_have_the_stated_tau_and_their_minimum_is_what_we_simulate(name):
    model = cr.Model("exponential", ["a", "b"], copula=name, tau=0.6)
    copula, theta, size = model.copula, model.fixed["theta"], 4000
    assert Copula(name, copula.link, copula.joint).tau(theta) == pytest.approx(0.6, abs=1e-7)
    first, chance = np.random.default_rng(0).exponential(size=size), np.random.default_rng(1).uniform(size=size)

    @jax.jit
    def outlives(second):  # the chance that b's level passes this, given a's: dC/du
        both = jnp.stack([first, second])
        return jnp.exp(copula.log_slopes(both, theta)[0] + first - copula.joint(both, theta))

    low, high = np.zeros(size), np.full(size, 30.0)
    for _ in range(40):
        further = np.asarray(outlives((low + high) / 2)) > chance
        low, high = np.where(further, (low + high) / 2, low), np.where(further, high, (low + high) / 2)
    assert stats.kendalltau(first, low).statistic == pytest.approx(0.6, abs=0.025)
    data = cr.simulate(jax.random.key(0), model, {"a.rate": 1.0, "b.rate": 0.7}, cr.schemes.Complete(size))
    signed = np.where(data.candidates[:, 0], data.lower, -data.lower)
    assert stats.ks_2samp(signed, np.where(first < low / 0.7, first, -low / 0.7)).pvalue > 0.01


@pytest.mark.ci
def test_a_users_copula_equals_the_built_in_one_and_is_asked_for_on_loading(tmp_path):
    own, usual = (
        cr.fit(cr.datasets.appliance(), "exponential", copula=each, tau=0.4) for each in (own_clayton, "clayton")
    )
    np.testing.assert_allclose(values(own.params), values(usual.params), rtol=1e-6)
    cr.save(own, tmp_path / "fit.json")
    with pytest.raises(cr.DataError, match="your own copula"):
        cr.load(tmp_path / "fit.json")
    assert cr.load(tmp_path / "fit.json", copula=own_clayton).model == pickle.loads(pickle.dumps(own.model))
    # One cause's quantities are its margin's, which is also what is left without the other.
    alone, left = cr.interval(usual, [cr.mean_life(1), cr.mean_life(without=2)])["estimate"]
    assert alone == left == pytest.approx(1 / usual.params["1.rate"])


def test_a_function_that_is_no_copula_is_refused():
    wrong = cr.copula(theta=cr.positive)(lambda H, theta: (1 + theta) * H.sum(axis=0))
    with pytest.raises(cr.DataError, match="the H of the remaining margin"):
        cr.fit(cr.datasets.appliance(), "exponential", copula=wrong, fixed={"theta": 1})


@pytest.mark.ci
def test_a_theta_that_the_data_do_not_determine_never_passes_in_silence():
    with pytest.raises((cr.FitError, cr.InferenceWarning), match="tau="):
        cr.fit(cr.datasets.appliance(), shared="shape", copula="gumbel")  # exactly flat
    with pytest.raises((cr.FitError, cr.InferenceWarning), match="tau="):
        cr.fit(cr.datasets.appliance(), copula="clayton")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 0.3}, "needs a copula"),
        ({"copula": "gumbel", "tau": -0.2}, "'frank'"),
        ({"copula": "t"}, "choose from"),
    ],
)
def test_a_dependence_that_cannot_be_is_refused(options, message):
    with pytest.raises(cr.DataError, match=message):
        cr.fit(cr.datasets.appliance(), **options)
