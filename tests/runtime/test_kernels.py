import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcr.core.execution.lanes import Effort, Layout, Shared
from jaxcr.runtime import memory, programs
from jaxcr.runtime.items import Chosen, Resident
from jaxcr.runtime.kernels import Kernel
from tests.helpers import compilations

SHARED = {"whole": np.array([3, 1, 2]), "empty": np.zeros(0)}
LAYOUTS = [Layout(), Layout(8), Layout(1, 8, shares_out=Shared.ITEMS), Layout(8, 20, Effort.BATCH, Shared.ITEMS)]
ON_DEVICES = Layout(2048, shares_out=Shared.ITEMS)


def folded_away(shared, item):
    """XLA's simplifier finds that neither shared array matters, after JAX has passed both in."""
    return 2 * item + (0 * shared["whole"]).sum() + shared["empty"].sum()


def needs_the_runtime(shared, item):
    return jnp.sort(item * shared["whole"])[1]


@pytest.mark.parametrize("function", [folded_away, needs_the_runtime])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_item_gets_its_own_result_however_many_places_are_spare(function, layout):
    kernel, table = Kernel(function, layout=layout, what="a test"), Resident(np.arange(203.0))
    for count in (1, 8, 19, 203):
        np.testing.assert_array_equal(kernel(SHARED, 1.0 + np.arange(count)), 2 + 2 * np.arange(count))
        np.testing.assert_array_equal(kernel(SHARED, Chosen(table, np.arange(count)[::-1])), 2 * np.arange(count)[::-1])


def test_only_the_programs_used_most_lately_are_kept(monkeypatch):
    monkeypatch.setattr(programs, "_builds", type(programs._builds)())
    monkeypatch.setattr(programs, "MOST_KEPT", 2)
    program = programs.Program(jnp.sum, what="a test")
    with compilations() as names:
        assert [int(program(np.ones(size))) for size in (1, 2, 1, 3, 1, 2)] == [1, 2, 1, 3, 1, 2]
    assert (len(names), len(programs._builds)) == (4, 2)


@pytest.fixture
def batches(monkeypatch):
    """With the backend mocked as a small GPU: the bytes that each program which runs has planned for."""
    planned, usual = [], programs.Program.run

    def run(self, build, *arguments):
        planned.append(self.bytes_needed(*arguments))
        return usual(self, build, *arguments)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(memory, "free_bytes", lambda: 2**24)
    monkeypatch.setattr(programs.Program, "run", run)
    return planned


def wide(shared, item):
    return jnp.sort(item * shared).sum()


@pytest.mark.ci
def test_batches_fit_the_device_and_are_not_padded_far_beyond_the_work(batches):
    kernel, items = Kernel(wide, layout=ON_DEVICES, what="a test"), Chosen(Resident(np.arange(199.0)), np.arange(199))
    np.testing.assert_array_equal(kernel(np.ones(20_000), items), 20_000 * np.arange(199.0))
    assert 1 < len(batches) < 199 and max(batches) <= 2**23
    batches.clear()
    kernel(np.ones(10), items)
    assert max(batches) < 256 * 10 * 8 * 4


@pytest.mark.usefixtures("batches")
def test_batches_are_halved_when_memory_runs_out(monkeypatch):
    sizes, usual = [], programs.Program.run

    def run(self, build, shared, tables, items):
        sizes.append(items[0].size)
        if sizes[-1] > 40:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return usual(self, build, shared, tables, items)

    monkeypatch.setattr(programs.Program, "run", run)
    found = Kernel(wide, layout=ON_DEVICES, what="a test")(np.ones(3), np.arange(199.0))
    np.testing.assert_array_equal(found, 3 * np.arange(199.0))
    assert sizes[0] > 128 and 20 < sizes[-1] <= 40
