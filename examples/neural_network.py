"""A flax network gives each unit its own Weibull laws. It is trained on minibatches, and judged on held-out rows."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn

import jaxcr as cr

ROWS, TRAINING, BATCH, STEPS = 5000, 4000, 200, 2000
model = cr.Model("weibull", ["wear", "shock"])
data_key, weights_key, batches_key = jax.random.split(jax.random.key(0), 3)

# Made-up units, whose lives depend on load and heat in a way that no line follows.
features = np.random.default_rng(0).uniform(-2, 2, (ROWS, 2))
load, heat = features.T
truth = {"wear.shape": 3, "wear.scale": np.exp(np.sin(2 * load)), "shock.shape": 1, "shock.scale": 1 + heat**2}
lives = cr.simulate(data_key, model, truth, cr.schemes.TypeI(ROWS, limit=2))
cause = np.where(lives.upper == np.inf, "censored", np.where(lives.candidates[:, 0], "wear", "shock"))
data = cr.read({"time": np.asarray(lives.lower), "cause": cause, "load": load, "heat": heat})
training, held_out = data[:TRAINING], data[TRAINING:]

network = nn.Sequential([nn.Dense(32), nn.tanh, nn.Dense(len(model.names), kernel_init=nn.initializers.zeros)])
optimiser = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))


def params_for(weights, rows):
    inputs = jnp.column_stack([rows.covariates["load"], rows.covariates["heat"]])
    return model.from_link(network.apply(weights, inputs))


def loss(weights, batch):
    return -cr.loglik(model, params_for(weights, batch), batch) / BATCH


@jax.jit
def step(weights, state, key):
    batch = training[jax.random.randint(key, (BATCH,), 0, TRAINING)]
    updates, state = optimiser.update(jax.grad(loss)(weights, batch), state)
    return optax.apply_updates(weights, updates), state


weights = network.init(weights_key, features[:1])
state = optimiser.init(weights)
for key in jax.random.split(batches_key, STEPS):
    weights, state = step(weights, state, key)

# Compare the network with a regression, row by row, on units that neither has seen.
fit = cr.fit(training, "weibull", formula="load + heat")
learnt = params_for(weights, held_out)
gain = cr.loglik(model, learnt, held_out, by_row=True)
gain -= cr.loglik(fit.model, fit.params, fit.encode(held_out), by_row=True)
print(f"held-out log-likelihood gained by each row: {gain.mean():.3f} +- {gain.std() / len(gain) ** 0.5:.3f}")

times = np.linspace(0, 2, 21)
wear = cr.incidence("wear", times)(model, learnt)  # rows by times
print(f"worn out by time 2: {wear[:, -1].mean():.1%} predicted, {np.mean(cause[TRAINING:] == 'wear'):.1%} seen")
