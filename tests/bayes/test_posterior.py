import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcr as cr


def mean_life(p):
    return 1 / p["1.rate"]


def test_the_default_is_kundu_and_guptas_limit_with_the_true_posterior_mean(hybrid_exponential):
    found = cr.interval(cr.posterior(hybrid_exponential), mean_life).to_numpy()[0]
    np.testing.assert_allclose(found, [27688 / 21, *stats.invgamma.ppf([0.025, 0.975], 22, scale=27688)], rtol=1e-9)


def test_hpd_limits_have_equal_density_and_the_stated_mass(hybrid_exponential):
    posteriors, law = cr.posterior(hybrid_exponential, {"rate": (3, 2000)}), stats.invgamma(25, scale=29688)
    lower, upper = cr.interval(posteriors, mean_life, method="hpd", level=0.9).to_numpy()[0, 1:]
    assert (law.cdf(upper) - law.cdf(lower), law.pdf(lower) / law.pdf(upper)) == pytest.approx((0.9, 1), abs=1e-5)


def test_unknown_causes_leave_the_share_beta_and_the_total_gamma(appliance_exponential):
    table = cr.interval(cr.posterior(appliance_exponential), [cr.cause_probability(1), cr.hazard(1)]).to_numpy()
    np.testing.assert_allclose(table[0, 1:], stats.beta.ppf([0.025, 0.975], 17, 16), atol=0.003)
    np.testing.assert_allclose(table[1, 1:], stats.gamma.ppf([0.025, 0.975], 36) / 99245)


def test_a_posterior_mean_that_does_not_exist_is_infinite():
    fit = cr.fit(cr.read({"time": [1, 2, 3], "cause": [1, 2, 2]}), "exponential")
    assert cr.interval(cr.posterior(fit), mean_life)["estimate"].item() == np.inf
    masked = cr.fit(cr.read({"time": [1, 2, 3, 4], "cause": [1, 2, 2, "?"]}), "exponential")
    with pytest.warns(cr.InferenceWarning, match="mean may be infinite"):
        cr.interval(cr.posterior(masked), mean_life)


def only_mean_life(p):
    return 1 / p["failure.rate"]


@pytest.fixture(scope="module")
def unbroken():
    return cr.fit(cr.read({"hours": [500, 800], "failed": [0, 0]}), "exponential", lacking="keep")


@pytest.mark.parametrize("shape", [0.001, 0.05, 1, 1.001, 1.1])
def test_a_vague_prior_and_no_failures_give_the_gammas_own_means(unbroken, shape):
    posteriors = cr.posterior(unbroken, {"rate": (shape, 1)}, draws=100)
    found = cr.interval(posteriors, ["failure.rate", cr.survival(1000), only_mean_life])["estimate"]
    wanted = [shape / 1301, (1301 / 2301) ** shape, 1301 / (shape - 1) if shape > 1 else np.inf]
    np.testing.assert_allclose(found, wanted, rtol=1e-8)
    assert np.isfinite(posteriors.draws["failure.rate"]).all()


def test_a_mean_that_rests_on_rates_too_small_for_a_float_is_not_guessed(unbroken):
    def log_rate(p):
        return jnp.log(p["failure.rate"])

    found = cr.interval(cr.posterior(unbroken, {"rate": (0.5, 1)}, draws=100), log_rate)["estimate"].item()
    assert found == pytest.approx(special.digamma(0.5) - np.log(1301), rel=1e-9)
    with pytest.warns(cr.InferenceWarning, match="too small"):
        table = cr.interval(cr.posterior(unbroken, {"rate": (0.02, 1)}, draws=100), log_rate)
    assert np.isnan(table["estimate"].item())


def test_a_chance_has_a_mean_however_skewed_its_posterior(appliance_exponential):
    found = cr.interval(cr.posterior(appliance_exponential), cr.survival(100_000, 1))["estimate"].item()
    # The cause's rate is a beta share of a gamma total, over which the survival's powers average in closed form.
    mean, square = (stats.beta(17, 16).expect(lambda share, t=t: (1 + t * share / 99245) ** -36) for t in (1e5, 2e5))
    assert found == pytest.approx(mean, abs=4 * np.sqrt(square / 100_000))


@pytest.mark.ci
def test_nuts_matches_the_conjugate_answer(hybrid_exponential):
    prior = {"1.rate": (10, 5000), "2.rate": lambda rate: -20_000 * rate}
    posteriors = cr.posterior(hybrid_exponential, prior, draws=12_000)
    wanted = [
        [law.mean(), *law.interval(0.95)]
        for law in (stats.gamma(32, scale=1 / 32688), stats.gamma(16, scale=1 / 47688))
    ]
    assert posteriors.method == "nuts"
    np.testing.assert_allclose(cr.interval(posteriors), wanted, rtol=0.03)


@pytest.mark.ci
def test_a_posterior_that_does_not_exist_is_warned_of(hybrid_exponential):
    with pytest.warns(cr.InferenceWarning, match="R-hat|divergences"):
        cr.posterior(hybrid_exponential, {"1.rate": lambda rate: 27688 * rate + 1 / rate}, draws=200, chains=2)


@pytest.mark.parametrize("prior", [{"shape": (1, 1)}, {"rate": (-1, 1)}, {"rate": 3}, (1, 1)])
def test_a_wrong_prior_is_refused(hybrid_exponential, prior):
    with pytest.raises(cr.DataError, match="prior"):
        cr.posterior(hybrid_exponential, prior)


def test_the_names_for_arviz_have_no_slash_and_stay_apart():
    found = cr.posterior(cr.fit(cr.read({"time": [1, 2, 3], "cause": ["I/O", "I_O", "I_O"]}), "exponential"))
    assert list(found.by_chain) == ["I_O.rate_", "I_O.rate"]
    assert found.by_chain["I_O.rate_"].ravel().tolist() == found.draws["I/O.rate"].tolist()


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
@pytest.mark.ci
def test_arviz_reads_the_chains_apart(hybrid_exponential):
    import arviz

    found = cr.posterior(hybrid_exponential, method="nuts")
    dataset = arviz.convert_to_dataset(found.by_chain)
    assert dict(dataset.sizes) == {"chain": 4, "draw": 1000}
    assert float(arviz.rhat(dataset, method="split")["1.rate"]) == pytest.approx(found.rhat["1.rate"], abs=0.002)
