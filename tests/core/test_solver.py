import dataclasses
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcr as cr
from jaxcr.core.derivatives.objective import Derivatives
from jaxcr.core.inference.mle import link_estimates
from jaxcr.core.likelihood.rows import prepare
from jaxcr.core.numerics.expansion import Expansion, Mode, expand
from jaxcr.core.numerics.matrices import invert
from jaxcr.core.solver import samples
from jaxcr.core.solver.causes import Sample
from jaxcr.core.solver.newton import ascend
from jaxcr.core.solver.samples import problem_of
from jaxcr.core.solver.search import Plan, search
from jaxcr.core.solver.start import starts
from jaxcr.runtime.programs import Program
from tests.helpers import EXPONENTIAL, RATES, TRUTH, WEIBULL, chen, made_up, many, values

S = cr.schemes


def solved(model, closed_form, confirm, data):
    def one(data):
        coordinates, points = starts(model, rows := prepare(model, data, float), 1)
        problem = problem_of(model, Sample(rows, coordinates), Derivatives(Mode.REVERSE, 4096), closed_form)
        solution = search(problem, points, Plan(300, None, confirm))
        return solution.status, solution.loglik, *link_estimates(model, coordinates, solution)

    return jax.vmap(one)(data)


def unsplit(model, data):
    """By Newton's method on the whole likelihood."""
    with mock.patch.object(samples, "separable", lambda *_: False):
        return Program(solved, model, False, True, what="a test")(data)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("model", "params", "scheme"),
    [
        (WEIBULL, TRUTH, S.Masked(S.TypeII(20, 8), share=0.2, reveal=0.2)),
        (
            cr.Model(chen, [1, 2], shared=["beta"]),
            {"beta": 0.7, "1.rate": 0.1, "2.rate": 0.2},
            S.TypeI(30, 3),
        ),
        (
            cr.Model("weibull", [1, 2]),
            {"1.shape": 1, "1.scale": 3, "2.shape": 3, "2.scale": 3},
            S.Complete(40),
        ),
        (cr.Model("exponential", [1, 2, 3]), {**RATES, "3.rate": 0.2}, S.TypeI(8, 0.15)),  # often a cause, or all, lack
        (
            cr.Model("burr12", [1, 2], shared=["c", "scale"]),
            {"c": 4, "scale": 2, "1.k": 0.2, "2.k": 0.1},
            S.Masked(S.TypeII(300, 250), count=50),
        ),
    ],
)
@pytest.mark.ci
def test_the_tuned_and_split_paths_equal_the_general_one(model, params, scheme):
    data = many(model, params, scheme, 40)
    quick = Program(solved, model, True, False, what="a test")(data)
    general = unsplit(model, data)
    assert np.all(general[0] <= cr.Status.NO_FAILURES)
    for one, other in zip(quick, general, strict=True):
        np.testing.assert_allclose(one, other, rtol=2e-5, atol=1e-8)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("function", "steps", "status"),
    [
        (lambda x: -100 * (x[1] - x[0] ** 2) ** 2 - (1 - x[0]) ** 2, 200, "CONVERGED"),
        (lambda x: -100 * (x[1] - x[0] ** 2) ** 2 - (1 - x[0]) ** 2, 3, "STEP_LIMIT"),
        (lambda x: -jnp.exp(-x[0]) - x[1] ** 2, 200, "NO_MAXIMUM"),
        (lambda x: x[0] - x[1] ** 2, 200, "NO_MAXIMUM"),
        (lambda x: -((x[0] + x[1]) ** 2), 200, "SINGULAR"),
        (lambda x: jnp.log(x[0]) + x[1], 200, "NON_FINITE"),
    ],
)
def test_each_way_of_ending_has_its_status(function, steps, status):
    optimum = ascend(lambda x, _: expand(function, x), jnp.array([-1.2, 1.0]), jnp.ones(()), steps)
    assert cr.Status(int(optimum.status)).name == status


@pytest.mark.usefixtures("x64")
def test_the_sweep_inverts_and_owns_up_to_an_indefinite_matrix():
    matrix = np.cov(np.random.default_rng(0).normal(size=(5, 9)))
    np.testing.assert_allclose(invert(jnp.array(matrix))[0], np.linalg.inv(matrix))
    assert invert(jnp.array([[1.0, 2.0], [2.0, 1.0]]))[1] < 0


@pytest.mark.ci
def test_mle_runs_in_float32_under_jit_and_vmap_and_reports_a_missing_cause():
    traces = []

    @jax.jit
    def experiment(key, params):
        traces.append(1)
        data = cr.simulate(key, EXPONENTIAL, params, S.TypeII(10, 4))
        return data, cr.mle(EXPONENTIAL, data)

    for seed in range(2):
        data, found = jax.vmap(experiment, (0, None))(jax.random.split(jax.random.key(seed), 50), RATES)
    failures = np.sum(data.candidates[:, :4, 1], axis=1)
    np.testing.assert_allclose(found.params["2.rate"], failures / np.sum(data.weight * data.lower, axis=1), rtol=1e-4)
    np.testing.assert_array_equal(found.status, np.where(failures % 4 == 0, cr.Status.NO_FAILURES, 0))
    assert 0 < found.converged.sum() < 50
    assert (found.loglik.dtype, len(traces), jax.config.jax_enable_x64) == (jnp.float32, 1, False)


@pytest.mark.ci
def test_float32_finds_the_same_maximum_in_huge_units():
    data = made_up("huge_units")
    found = cr.mle(cr.Model("weibull", data.causes), data)
    assert found.converged
    np.testing.assert_allclose(values(found.params), [1.46374, 1.66624e10, 2.82255, 1.11942e10], rtol=1e-3)


@pytest.mark.usefixtures("x64")
@pytest.mark.ci
def test_the_derivative_of_mle_in_the_weights_matches_refits():
    data, direction = cr.datasets.appliance(), np.random.default_rng(0).normal(size=36)

    def shape(weight):
        return cr.mle(WEIBULL, dataclasses.replace(data, weight=weight)).params["shape"]

    up, down = (cr.fit(dataclasses.replace(data, weight=1 + h * direction), WEIBULL) for h in (1e-4, -1e-4))
    slope = jax.jit(jax.grad(shape))(data.weight) @ direction
    assert slope == pytest.approx((up.params["shape"] - down.params["shape"]) / 2e-4, rel=1e-6)


@pytest.mark.usefixtures("x64")
@pytest.mark.ci
def test_a_simulated_time_is_differentiable_even_when_it_is_found_by_search():
    model = cr.Model("gamma", ["a"], fixed={"shape": 2.5})

    def total(rate):
        return cr.simulate(jax.random.key(0), model, {"a.rate": rate}, S.Complete(5)).lower.sum()

    value, slope = jax.jit(jax.value_and_grad(total))(2.0)
    assert slope == pytest.approx(-value / 2)


def test_a_users_family_is_traced_a_bounded_number_of_times_and_never_for_new_data():
    calls = []

    @cr.family(rate=cr.positive)
    def counted(t, rate):
        calls.append(1)
        return rate * t

    cr.fit(cr.read({"time": [1, 2, 3], "cause": ["a", "a", 0]}), counted)
    first = len(calls)
    again = cr.fit(cr.read({"time": np.arange(1, 41), "cause": ["a"] * 40}), counted)
    assert again.params["a.rate"] == pytest.approx(40 / 820)
    assert len(calls) == first <= 20


@pytest.mark.usefixtures("x64")
@pytest.mark.ci
def test_the_tuned_path_leaves_a_sample_with_no_known_cause_to_the_general_one():
    data = many(WEIBULL, TRUTH, S.Masked(S.TypeII(20, 8), count=8), 2)
    assert np.all(Program(solved, WEIBULL, True, False, what="a test")(data)[0] == cr.Status.STEP_LIMIT)
    assert np.all(Program(solved, WEIBULL, True, True, what="a test")(data)[0] == cr.Status.SINGULAR)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("options", "alone"),
    [
        ({"shared": ["shape", "x"], "formula": "x"}, {"formula": "x"}),
        ({"fixed": {"a.shape": 4}}, {}),
    ],
)
@pytest.mark.ci
def test_a_cause_that_is_only_ever_one_candidate_of_two_takes_its_limit(options, alone):
    """The other cause then has every failure, as if it were fitted alone."""
    random = np.random.default_rng(0)
    table = {"time": np.sort(random.weibull(2, 30)), "x": random.normal(size=30)}
    found = cr.mle(cr.Model("weibull", ["a", "b"], **options), cr.read({**table, "cause": ["a|b"] * 4 + ["b"] * 26}))
    expected = cr.fit(cr.read({**table, "cause": ["b"] * 30}), **alone)
    assert (found.status, found.params["a.scale"]) == (cr.Status.NO_FAILURES, np.inf)
    assert (found.loglik, found.params["b.scale"]) == pytest.approx((expected.loglik, expected.params["b.scale"]))


@pytest.mark.usefixtures("x64")
@pytest.mark.ci
def test_such_a_cause_is_kept_where_it_explains_the_uncertain_failures():
    times = np.append(np.random.default_rng(0).uniform(0, 1, 20), np.linspace(0.95, 1.05, 10))
    data = cr.read({"time": times, "cause": ["b"] * 20 + ["a|b"] * 10})
    found = cr.mle(cr.Model("weibull", ["a", "b"], fixed={"a.shape": 20}), data)
    assert found.converged
    assert found.loglik > cr.fit(cr.read({"time": times, "cause": ["b"] * 30})).loglik + 1


def test_a_search_stops_on_a_plateau_where_rounding_still_predicts_a_gain():
    points = []

    def on_a_plateau(x, lanes):
        points.append(x[0, 0])
        slope = np.exp(-x) + 5e-12
        return Expansion(x, -3000 - np.exp(-x[:, 0]), slope, slope[:, None])

    with np.errstate(all="ignore"):  # as in the eager verbs
        found = ascend(on_a_plateau, np.zeros((1, 1)), np.array([400.0]), 300)
    assert found.status == cr.Status.NO_MAXIMUM
    assert found.value == pytest.approx(-3000, abs=1e-11)
    assert len(points) < 40
