"""Python's loop and `lax.while_loop` drive the same steps, so they must end in the same place."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxcr as cr
from jaxcr.core.execution import strategy
from jaxcr.core.execution.strategy import Task
from jaxcr.core.numerics.arrays import iterate, namespace
from jaxcr.core.numerics.expansion import Expansion, Mode, expand
from jaxcr.core.solver.problem import Problem
from jaxcr.core.solver.search import Plan, search
from jaxcr.engine import estimation, scouting
from jaxcr.runtime.eager import eager
from tests.helpers import TRUTH, WEIBULL, field_table, made_up, many, programs_run, values

S = cr.schemes
SEPARATE = {"1.shape": 1.0, "1.scale": 3.0, "2.shape": 3.0, "2.scale": 3.0}


@pytest.mark.usefixtures("x64")
def test_lanes_that_finish_early_keep_their_place():
    def collatz(state, _):
        value, steps = state
        return (value % 2 == 0) * (value // 2) + (value % 2) * (3 * value + 1), steps + 1

    def going(state):
        return state[0] != 1

    first = (np.array([6, 1, 27, 2]), np.zeros(4, int))
    np.testing.assert_array_equal(iterate(going, collatz, first, np.arange(4))[1], [8, 0, 111, 1])
    np.testing.assert_array_equal(
        jax.vmap(lambda state: iterate(going, collatz, state, None))(first)[1], [8, 0, 111, 1]
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("mode", Mode)
def test_every_mode_of_autodiff_gives_the_expansion_worked_by_hand(mode):
    local = expand(lambda x: x[0] ** 2 * x[1] + x[1] * x[2] ** 3, np.array([1.0, 2.0, 3.0]), mode)
    assert (local.value, *local.gradient) == (56, 4, 28, 54)
    np.testing.assert_array_equal(-local.information, [[4, 2, 0], [2, 0, 27], [0, 27, 36]])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("model", "params", "scheme"),
    [
        (WEIBULL, TRUTH, S.TypeII(20, 4)),  # a cause is often lacking
        (cr.Model("weibull", [1, 2]), SEPARATE, S.TypeII(12, 5)),  # often no maximum
        (cr.Model("weibull", [1, 2]), SEPARATE, S.Masked(S.Complete(30), share=0.3)),
    ],
)
@pytest.mark.ci
def test_the_pure_mle_and_the_eager_search_agree_in_status_and_height(model, params, scheme):
    data = many(model, params, scheme, 30)
    pure = jax.vmap(lambda sample: cr.mle(model, sample))(data)
    _, found = eager(estimation.estimate)(model, data, count=30)
    np.testing.assert_array_equal(found.status, pure.status)
    usable = found.status <= cr.Status.NO_FAILURES
    np.testing.assert_allclose(found.loglik[usable], pure.loglik[usable], rtol=1e-11)


@pytest.mark.ci
def test_a_search_that_rounding_has_stopped_ends_in_a_diagnosis_after_few_evaluations(monkeypatch):
    """Corrosion is only ever an eventual cause, so its shape runs off along an ever narrower valley."""
    from jaxcr.engine.likelihoods import Likelihoods

    counts, usual = [], Likelihoods.expand
    monkeypatch.setattr(Likelihoods, "expand", lambda self, x, *rest: counts.append(len(x)) or usual(self, x, *rest))
    with pytest.raises(cr.FitError, match=r"no finite maximum for cause corrosion.*corrosion\.shape grows"):
        cr.fit(made_up("eventual_cause_only", censored=0))
    assert sum(counts) < 2000


def two_hills(x, alive, lanes):
    """A plateau that rises for ever to the right, and beside it a higher peak at -1."""
    xp, u = namespace(x), x[..., 0]
    peak, tail = 3 * xp.exp(-4 * (u + 1) ** 2), xp.exp(-u)
    slope, bend = -8 * (u + 1) * peak + tail / 9, (64 * (u + 1) ** 2 - 8) * peak - tail / 9
    return Expansion(x, peak - tail / 9, slope[..., None], -bend[..., None, None])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("in_jax", [False, True])
@pytest.mark.parametrize(
    ("starts", "plan", "status"),
    [
        ([0.5], Plan(300, None), "NO_MAXIMUM"),
        ([0.5], Plan(300, cr.Status.STEP_LIMIT), "NO_MAXIMUM"),
        ([0.5], Plan(300, cr.Status.NO_MAXIMUM), "CONVERGED"),
        ([0.5, -0.7], Plan(300, None), "CONVERGED"),
        ([-0.4], Plan(4, None), "STEP_LIMIT"),
        ([-0.4], Plan(4, cr.Status.STEP_LIMIT), "CONVERGED"),
    ],
)
def test_the_search_needs_only_a_function_and_rescues_what_its_plan_says(in_jax, starts, plan, status):
    arrays = (np.ones(()), np.ones(1, bool), np.array(starts)[:, None])
    failures, alive, starts = (jax.numpy.asarray(each) if in_jax else each[None] for each in arrays)
    found = eager(search)(Problem(two_hills, failures, np.ones((1, 1), bool), alive), starts, plan)
    assert cr.Status(found.status.item()).name == status
    if status == "CONVERGED":
        assert found.x.item() == pytest.approx(
            optimize.brentq(lambda u: two_hills(np.array([u]), 0, 0).gradient[0], -1.2, -0.8)
        )


def test_scouting_on_a_few_rows_ends_at_the_maximum_of_all(monkeypatch):
    table = field_table(0, 900)
    data = cr.read(table | {"cause": np.where((table["cause"] > 0) & (np.arange(900) % 5 == 0), "?", table["cause"])})
    usual, scouted, found = cr.fit(data), scouting.scouted, []
    monkeypatch.setattr(strategy, "SCOUTING_FROM", 500)
    monkeypatch.setattr(scouting, "_KEPT", 256)
    monkeypatch.setattr(scouting, "scouted", lambda *given: found.append(scouted(*given)) or found[-1])
    np.testing.assert_allclose(values(cr.fit(data).params), values(usual.params), rtol=1e-8)
    assert found[0] is not None


@pytest.mark.filterwarnings("ignore:.*replicates have no estimate")
def test_replicates_that_stall_on_a_closed_form_go_to_the_general_likelihood(monkeypatch):
    """A tenth of them have no known cause, so nothing tells the rates apart."""
    fit = cr.fit(cr.read({"time": np.arange(1.0, 9), "cause": ["?"] * 6 + ["a", "b"]}), "exponential")
    wanted = cr.bootstrap(fit, 99)
    monkeypatch.setitem(strategy.WHOLE_FROM, Task.REFIT, 1)
    with programs_run() as names:
        np.testing.assert_array_equal(cr.bootstrap(fit, 99).status, wanted.status)
    assert {"_refit", "_expansion"} <= set(names) and cr.Status.SINGULAR in wanted.status
