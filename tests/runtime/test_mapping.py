import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcr as cr
from jaxcr.runtime.mapping import Group, lanes_for, map_groups
from jaxcr.runtime.programs import Kernel
from jaxcr.runtime.xla import Effort


def folded_away(shared, item):
    """XLA's simplifier finds that neither shared array matters, after JAX has passed both in."""
    return 2 * item + (0 * shared["whole"]).sum() + shared["empty"].sum()


def needs_the_runtime(shared, item):
    return jnp.sort(item * shared["whole"])[1]


@pytest.mark.parametrize("function", [folded_away, needs_the_runtime])
@pytest.mark.parametrize("cost", [10**6, 5000])
def test_every_item_of_every_group_gets_its_own_result(function, cost):
    shared = {"whole": np.array([3, 1, 2]), "empty": np.zeros(0)}
    found = map_groups(function, (), [Group(shared, np.arange(203.0)), Group(shared, np.arange(203.0, 210.0))], cost)
    np.testing.assert_array_equal(found, 2 * np.arange(210.0))


@pytest.mark.parametrize("function", [folded_away, needs_the_runtime])
@pytest.mark.parametrize("count", [1, 8, 19])
def test_lanes_taken_in_turn_get_their_own_results_however_many_are_spare(function, count):
    kernel = Kernel(function, lanes=8, effort=Effort.NONE, what="a test", in_turn=True)
    items = 1.0 + np.arange(count)
    np.testing.assert_array_equal(kernel({"whole": np.array([3, 1, 2]), "empty": np.zeros(0)}, items), 2 * items)


def test_an_accelerators_large_batches_give_the_same_replicates(hybrid_exponential, monkeypatch):
    usual = cr.bootstrap(hybrid_exponential, 500)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert lanes_for(50) >= 10_000
    large = cr.bootstrap(hybrid_exponential, 500)
    np.testing.assert_allclose(large.estimates["1.rate"], usual.estimates["1.rate"], rtol=1e-12)
