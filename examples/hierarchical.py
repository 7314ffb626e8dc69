"""A hierarchical model in NumPyro on `cr.loglik`: each site has its own scale of wear, drawn from a common law.

ArviZ compares it, by leave-one-out cross-validation, with a model in which the sites are alike.
"""

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxcr as cr

SITES, UNITS = 8, 40
model = cr.Model({"wear": "weibull", "shock": "exponential"}, ["wear", "shock"])
site = np.repeat(np.arange(SITES), UNITS)

# A parameter may have a value for each row, here and in `loglik`.
true_scales = np.exp(np.random.default_rng(0).normal(1, 0.4, SITES))
truth = {"wear.shape": 2.5, "wear.scale": true_scales[site], "shock.rate": 0.1}
data = cr.simulate(jax.random.key(0), model, truth, cr.schemes.TypeI(SITES * UNITS, 5))


def observe(wear_scale) -> None:
    params = {
        "wear.shape": numpyro.sample("shape", dist.LogNormal(0, 1)),
        "wear.scale": wear_scale,
        "shock.rate": numpyro.sample("rate", dist.LogNormal(-2, 2)),
    }
    with numpyro.plate("units", SITES * UNITS):  # a term for each unit, so that `loo` can leave out one at a time
        numpyro.factor("lifetimes", cr.loglik(model, params, data, by_row=True))


def by_site() -> None:
    centre = numpyro.sample("centre", dist.Normal(0, 3))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    with numpyro.plate("sites", SITES):
        scales = numpyro.sample("scales", dist.LogNormal(centre, spread))
    observe(scales[site])


def pooled() -> None:
    observe(numpyro.sample("scale", dist.LogNormal(0, 3)))


def posterior(program):
    sampler = MCMC(NUTS(program), num_warmup=300, num_samples=600, progress_bar=False)
    sampler.run(jax.random.key(1))
    return arviz.from_numpyro(sampler, log_likelihood=True)


posteriors = {"by site": posterior(by_site), "pooled": posterior(pooled)}
print(arviz.summary(posteriors["by site"], kind="stats"))
print(arviz.loo(posteriors["by site"]))
print(arviz.compare(posteriors))
