"""A small network predicts each row's Weibull scales, and is trained on `cr.loglik` with optax."""

import jax
import jax.numpy as jnp
import optax

import jaxcr as cr

ROWS, HIDDEN = 2000, 16
model = cr.Model("weibull", ["wear", "shock"], shared=["shape"])
keys = jax.random.split(jax.random.key(0), 4)

load = jax.random.uniform(keys[0], (ROWS,), minval=-2, maxval=2)
truth = {"shape": 2.0, "wear.scale": jnp.exp(jnp.sin(2 * load)), "shock.scale": 1 + load**2}
data = cr.simulate(keys[1], model, truth, cr.schemes.TypeI(ROWS, limit=3))


def predict(weights):
    hidden = jnp.tanh(jnp.column_stack([load, jnp.ones(ROWS)]) @ weights["first"])
    wear, shock = jnp.exp(hidden @ weights["second"]).T
    return {"shape": jnp.exp(weights["log_shape"]), "wear.scale": wear, "shock.scale": shock}


def loss(weights):
    return -cr.loglik(model, predict(weights), data) / ROWS


@jax.jit
def step(weights, state):
    updates, state = optimiser.update(jax.grad(loss)(weights), state)
    return optax.apply_updates(weights, updates), state


weights = {
    "first": jax.random.normal(keys[2], (2, HIDDEN)),
    "second": 0.1 * jax.random.normal(keys[3], (HIDDEN, 2)),
    "log_shape": jnp.zeros(()),
}
optimiser = optax.adam(0.02)
state = optimiser.init(weights)
for _ in range(1500):
    weights, state = step(weights, state)

learnt = predict(weights)
error = jnp.abs(jnp.log(learnt["wear.scale"] / truth["wear.scale"])).mean()
print(f"shape {learnt['shape']:.2f} (truth 2); the wear scale is off by {error:.1%} on average")
