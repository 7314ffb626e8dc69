"""A new distribution, from its definition to intervals: Chen's (2000) bathtub hazard."""

import jax
import jax.numpy as jnp

import jaxcr as cr


@cr.family(given="cdf", beta=cr.positive, rate=cr.positive)
def chen(t, beta, rate):
    return 1 - jnp.exp(rate * (1 - jnp.exp(t**beta)))


print("Problems found:", cr.check_family(chen))
model = cr.Model(chen, ["seal", "bearing"], shared=["beta"])
truth = {"beta": 0.6, "seal.rate": 0.05, "bearing.rate": 0.1}
data = cr.simulate(jax.random.key(0), model, truth, cr.schemes.TypeII(n=120, failures=80))

fit = cr.fit(data, model)
print(fit)
targets = ["beta", cr.quantile(0.1), cr.cause_probability("seal")]
intervals = cr.interval(cr.bootstrap(fit, 999), targets, method="studentized")
print(intervals)
