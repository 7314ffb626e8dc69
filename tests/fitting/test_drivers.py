"""Python's loop and `lax.while_loop` drive the same steps, so they must end in the same place."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcr as cr
from jaxcr.core.numerics.arrays import iterate
from jaxcr.core.numerics.expansion import Mode, expand
from jaxcr.engine import estimation
from jaxcr.fitting import batches
from jaxcr.resampling import replicates
from jaxcr.runtime.eager import eager
from tests.helpers import TRUTH, WEIBULL, field_table, made_up, many, values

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
        pytest.param(cr.Model("weibull", [1, 2]), SEPARATE, S.TypeII(12, 5), marks=pytest.mark.ci),  # often no maximum
        pytest.param(cr.Model("weibull", [1, 2]), SEPARATE, S.Masked(S.Complete(30), share=0.3), marks=pytest.mark.ci),
    ],
)
def test_the_pure_mle_and_the_eager_search_agree_in_status_and_height(model, params, scheme):
    data = many(model, params, scheme, 30)
    pure = jax.vmap(lambda sample: cr.mle(model, sample))(data)
    _, found = eager(estimation.estimate)(model, data, many=True)
    np.testing.assert_array_equal(found.status, pure.status)
    usable = found.status <= cr.Status.NO_FAILURES
    np.testing.assert_allclose(found.loglik[usable], pure.loglik[usable], rtol=1e-11)


@pytest.mark.parametrize(
    ("data", "options", "target"),
    [
        (cr.datasets.hoel_type2(), {"shared": "shape"}, cr.quantile(0.1)),
        pytest.param(made_up("masked_string_causes"), {}, "bearing.shape", marks=pytest.mark.ci),
        pytest.param(
            cr.read(field_table(0, 60)), {"formula": "age"}, cr.survival(2, at={"age": 45}), marks=pytest.mark.ci
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxcr.InferenceWarning")
def test_a_fused_bootstrap_equals_a_stepped_one(data, options, target, monkeypatch):
    fit = cr.fit(data, **options)

    def analysis():
        boot = cr.bootstrap(fit, 199, kind="parametric")
        return boot, cr.interval(boot, target, method="calibrated")

    stepped, stepped_limits = analysis()
    monkeypatch.setattr(replicates, "FUSED_REPLICATES", 1)
    fused, fused_limits = analysis()
    np.testing.assert_array_equal(fused.status, stepped.status)
    for name in fit.params:
        np.testing.assert_allclose(fused.estimates[name], stepped.estimates[name], rtol=1e-8)
        np.testing.assert_allclose(fused.se[name], stepped.se[name], rtol=1e-4)  # taken one short step apart
    np.testing.assert_allclose(fused_limits, stepped_limits, rtol=1e-6)


@pytest.mark.ci
def test_a_search_that_rounding_has_stopped_ends_in_a_diagnosis_after_few_evaluations(monkeypatch):
    """Corrosion is only ever an eventual cause, so its shape runs off along an ever narrower valley."""
    from jaxcr.engine.likelihoods import Likelihoods

    counts, usual = [], Likelihoods.expand
    monkeypatch.setattr(Likelihoods, "expand", lambda self, x, *rest: counts.append(len(x)) or usual(self, x, *rest))
    with pytest.raises(cr.FitError, match=r"no finite maximum for cause corrosion.*corrosion\.shape grows"):
        cr.fit(made_up("eventual_cause_only", censored=0))
    assert sum(counts) < 2000


def test_a_rescue_finds_the_maximum_that_newton_stalls_short_of():
    from jaxcr.core.solver.fused import Plan
    from jaxcr.engine.search import search
    from jaxcr.fitting.batches import Fits

    fit = cr.fit(cr.datasets.appliance())
    likelihoods, start = eager(lambda: Fits.of(fit).likelihoods)(), fit._solved.solution.x[None, None] + 1.0
    alone, rescued = (eager(search)(likelihoods, start, Plan(steps=3, rescue=rescue)) for rescue in (False, True))
    assert (alone.status, rescued.status) == (cr.Status.STEP_LIMIT, cr.Status.CONVERGED)
    assert rescued.loglik == pytest.approx(fit.loglik, rel=1e-12)


@pytest.mark.ci
def test_fused_limits_equal_stepped_ones(monkeypatch):
    def table():
        targets = ["shape", cr.quantile(0.1)]
        return cr.study(WEIBULL, TRUTH, S.TypeII(20, 8), replicates=40, methods="profile", targets=targets).table

    stepped = table()
    monkeypatch.setattr(batches, "FUSED_SAMPLES", 1)
    pd.testing.assert_frame_equal(table(), stepped, rtol=1e-8)


def test_scouting_on_a_few_rows_ends_at_the_maximum_of_all(monkeypatch):
    table = field_table(0, 900)
    data = cr.read(table | {"cause": np.where((table["cause"] > 0) & (np.arange(900) % 5 == 0), "?", table["cause"])})
    usual = cr.fit(data)
    monkeypatch.setattr("jaxcr.engine.scouting.LONG", 500)
    monkeypatch.setattr("jaxcr.engine.scouting._KEPT", 200)
    np.testing.assert_allclose(values(cr.fit(data).params), values(usual.params), rtol=1e-8)


@pytest.mark.parametrize(
    ("data", "options", "some_lack_a_cause"),
    [
        (cr.read(field_table(0)), {"model": "lognormal"}, False),  # polynomials give the answer
        (cr.read(field_table(0, 420)), {"model": "loglogistic", "formula": "age"}, False),  # and here a start
        (cr.read({"time": np.arange(1.0, 25), "cause": [1] * 9 + [2, "?", 1, 2, "?", 2] + [1, 1, 0] * 3}), {}, True),
    ],
)
@pytest.mark.filterwarnings("ignore:.*replicates have no estimate")
def test_replicates_that_share_their_rows_equal_those_that_do_not(data, options, some_lack_a_cause):
    fit = cr.fit(data, **options)
    quick, plain = cr.bootstrap(fit, 1000), cr.bootstrap(fit, 300)
    np.testing.assert_array_equal(quick.status[:300], plain.status)
    assert (cr.Status.NO_FAILURES in plain.status) == some_lack_a_cause
    for name, error in fit.se.items():
        np.testing.assert_allclose(quick.estimates[name][:300], plain.estimates[name], atol=1e-6 * error, rtol=0)
        np.testing.assert_allclose(quick.se[name][:300], plain.se[name], rtol=1e-4)
