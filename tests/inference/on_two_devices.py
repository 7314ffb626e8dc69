"""Run by `test_sharding.py` on two CPU devices. Each layout must give what one device gives."""

import contextlib
import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcr as cr

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_disable_most_optimizations", True)

ROWS = 12
EXPLICIT = jax.make_mesh((2,), ("x",))
AUTO = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,))
SETTINGS = {
    "explicit": (EXPLICIT, False),
    "explicit, set": (EXPLICIT, True),
    "auto": (AUTO, False),
    "auto, set": (AUTO, True),
}
KEYS = jax.random.split(jax.random.key(0), 2)
SCALES = np.linspace(2, 4, ROWS)


def split(tree, mesh):
    return jax.device_put(tree, NamedSharding(mesh, P("x")))


def agree(name, found, expected):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert not np.isnan(np.asarray(other, float)).any(), name
        np.testing.assert_allclose(np.asarray(one, float), np.asarray(other, float), 1e-7, 1e-9, err_msg=name)
    print("ok", name, flush=True)


def on_meshes(name, function, argument, settings):
    expected = function(argument)
    for setting in settings:
        mesh, is_set = SETTINGS[setting]
        with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
            agree(f"{name}: {setting}", function(split(argument, mesh)), expected)
    return expected


def by_rows(name, function, argument, settings=SETTINGS):
    on_meshes(f"{name}, rows", function, argument, settings)


def by_batch(name, function, batch, settings=SETTINGS):
    expected = on_meshes(f"{name}, batch", jax.jit(jax.vmap(function)), batch, settings)
    mapped = jax.shard_map(jax.vmap(function), mesh=EXPLICIT, in_specs=P("x"), out_specs=P("x"))
    agree(f"{name}: shard_map", jax.jit(mapped)(split(batch, EXPLICIT)), expected)


def samples(model, truth, scheme):
    return jax.vmap(lambda key: cr.simulate(key, model, truth, scheme))(KEYS)


def first(batch):
    return jax.tree.map(lambda array: array[0], batch)


WEIBULL = cr.Model("weibull", ["a", "b"])
TRUTH = {"a.shape": 1.5, "a.scale": 3.0, "b.shape": 0.8, "b.scale": 4.0}


def with_scale(scale):
    return {**TRUTH, "a.scale": scale}


def likelihood():
    data = first(samples(WEIBULL, TRUTH, cr.schemes.TypeI(ROWS, 4)))

    def terms(given):
        return cr.loglik(WEIBULL, with_scale(given[0]), given[1], by_row=True)

    def derivatives(data):
        return cr.score(WEIBULL, TRUTH, data), cr.information(WEIBULL, TRUTH, data)

    by_rows("terms", terms, (SCALES, data))
    assert terms(split((SCALES, data), EXPLICIT)).sharding.spec == P("x")
    by_rows("derivatives", derivatives, data, ["explicit"])
    gradient = jax.grad(lambda scale, data: cr.loglik(WEIBULL, with_scale(scale), data))
    by_rows("gradient", jax.jit(lambda given: gradient(*given)), (SCALES, data))

    by_rows("plain gradient", lambda data: gradient(3.0, data), data, ["explicit, set", "auto"])

    index = np.array([3, 11, 0, 7])
    by_rows("a batch", lambda data: cr.loglik(WEIBULL, TRUTH, data[index]), data, ["explicit", "explicit, set"])
    by_rows("an index", jax.jit(lambda rows: cr.loglik(WEIBULL, TRUTH, data[rows], by_row=True)), index, ["explicit"])

    def summed(data):
        return jax.lax.psum((cr.loglik(WEIBULL, TRUTH, data), derivatives(data)), "x")

    whole = jax.jit(jax.shard_map(summed, mesh=EXPLICIT, in_specs=P("x"), out_specs=P()))
    agree("summed over devices", whole(split(data, EXPLICIT)), (cr.loglik(WEIBULL, TRUTH, data), derivatives(data)))


def simulation():
    def progressive(key):
        return cr.simulate(key, WEIBULL, TRUTH, cr.schemes.Progressive([2, 0, 1, 3]))

    by_batch("simulate", progressive, KEYS)
    scheme = cr.schemes.Progressive([2, 0, 3, 3])
    by_rows("simulate", lambda scale: cr.simulate(KEYS[0], WEIBULL, with_scale(scale), scheme), SCALES, ["explicit"])


def quantities():
    def values(scale):
        return [each(WEIBULL, with_scale(scale)) for each in (cr.incidence("a", 2), cr.quantile(0.3))]

    by_batch("quantities", values, SCALES, ["explicit", "explicit, set"])
    by_rows("quantities", values, SCALES, ["explicit", "auto, set"])
    by_rows("grid", lambda scale: cr.survival([1, 2, 3])(WEIBULL, with_scale(scale)), SCALES)
    by_rows("times", jax.jit(lambda t: cr.survival(t, given=t[0] / 2)(WEIBULL, TRUTH)), SCALES, ["auto"])
    by_rows("ages", jax.jit(lambda t: cr.survival(t[:, None] + 1, given=t)(WEIBULL, TRUTH)), SCALES, ["explicit"])
    by_batch("their slopes", jax.grad(lambda scale: sum(values(scale))), SCALES, [])


def estimates():
    model = cr.Model("weibull", ["a", "b"], shared=["shape"])
    batch = samples(model, {"shape": 1.5, "a.scale": 3.0, "b.scale": 4.0}, cr.schemes.TypeI(30, 4))
    by_rows("mle", lambda data: cr.mle(model, data), first(batch), ["explicit"])
    by_batch("mle", lambda data: cr.mle(model, data), batch, ["explicit, set"])


def inference():
    model = cr.Model("exponential", ["a", "b"])
    batch = samples(model, {"a.rate": 0.3, "b.rate": 0.25}, cr.schemes.TypeI(30, 4))
    by_batch("limits", lambda data: cr.limits(model, data, cr.quantile(0.1)), batch, [])
    one = first(batch)
    by_batch("refits", lambda key: cr.refits(key, model, one, 9).params, KEYS, ["explicit"])
    by_batch("rerun", lambda key: cr.refits(key, model, one, 9, kind="parametric").params, KEYS, [])
    by_rows("refits", lambda data: cr.refits(KEYS[0], model, data, 9, kind="weights").params, one, ["explicit"])


def harder_estimates():
    model = cr.Model("lognormal", ["a", "b"])
    truth = {"a.mu": 1.0, "a.sigma": 0.7, "b.mu": 1.2, "b.sigma": 1.0}
    batch = samples(model, truth, cr.schemes.Masked(cr.schemes.TypeI(40, 5), share=0.2))

    def influence(data):
        return jax.grad(lambda w: cr.mle(model, dataclasses.replace(data, weight=w)).params["a.mu"])(data.weight)

    by_rows("mle", lambda data: cr.mle(model, data), first(batch), ["explicit, set", "auto", "auto, set"])
    by_batch("influence", influence, batch, ["explicit"])
    by_batch("mle by cause", lambda data: cr.mle(WEIBULL, data), samples(WEIBULL, TRUTH, cr.schemes.TypeI(40, 5)), [])


def integrals():
    @cr.family(shape=cr.positive, scale=cr.positive, given="hazard")
    def by_hazard(t, shape, scale):
        return shape / scale * (t / scale) ** (shape - 1)

    model = cr.Model({"a": by_hazard, "b": "weibull"}, ["a", "b"])
    batch = samples(WEIBULL, TRUTH, cr.schemes.TypeI(20, 4))
    by_batch("a hazard alone", lambda data: cr.score(model, TRUTH, data), batch, ["explicit"])
    printed, truth = cr.Model("exponentiated(weibull)", ["a", "b"]), {**TRUTH, "a.power": 2.0, "b.power": 0.5}
    by_batch("a printed CDF", lambda data: cr.score(printed, truth, data), batch, ["explicit"])
    batch = samples(WEIBULL, TRUTH, cr.schemes.Inspection(20, [1, 2, 4]))
    by_batch("windows", lambda data: cr.score(WEIBULL, TRUTH, data), batch, ["explicit"])
    gamma = cr.Model("gamma", ["a"])
    by_batch("gamma", lambda shape: cr.mean_life()(gamma, {"a.shape": shape, "a.rate": 1.0}), jnp.array([1.0, 2.0]), [])


if __name__ == "__main__":
    assert jax.device_count() == 2
    for name in sys.argv[1:]:
        globals()[name]()
