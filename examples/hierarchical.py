"""A hierarchical model in NumPyro on `cr.loglik`: each site has its own scale of wear, drawn from a common law."""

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


def hierarchy() -> None:
    centre = numpyro.sample("centre", dist.Normal(0, 3))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    with numpyro.plate("sites", SITES):
        scales = numpyro.sample("scales", dist.LogNormal(centre, spread))
    params = {
        "wear.shape": numpyro.sample("shape", dist.LogNormal(0, 1)),
        "wear.scale": scales[site],
        "shock.rate": numpyro.sample("rate", dist.LogNormal(-2, 2)),
    }
    numpyro.factor("lifetimes", cr.loglik(model, params, data))


sampler = MCMC(NUTS(hierarchy), num_warmup=300, num_samples=600, progress_bar=False)
sampler.run(jax.random.key(1))
draws = sampler.get_samples(group_by_chain=True)
print(arviz.summary(arviz.convert_to_dataset({name: np.asarray(each) for name, each in draws.items()}), kind="stats"))
