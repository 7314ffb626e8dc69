"""Ancillary covariates, flexible families, histories, truncation and sandwiches, against independent truth."""

import dataclasses
import pickle

import jax
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcr as cr
from jaxcr.core.data.histories import History
from jaxcr.core.numerics.log_gamma import log_gamma_hazards
from jaxcr.io.write import data_csv
from tests.helpers import field_table, values

TABLE = pd.DataFrame(field_table(5, 150))
DATA = cr.read(TABLE)


@pytest.mark.parametrize(
    ("family", "effect"), [("weibull", "time"), ("weibull_rate", "hazard"), ("gompertz", "hazard")]
)
def test_a_shape_for_each_group_equals_separate_fits(family, effect):
    table = TABLE.assign(old=1.0 * (TABLE.age > 50), cause=TABLE.cause.clip(upper=1))
    whole = cr.fit(cr.read(table), family, formula="old", effect=effect, ancillary={"shape": "old"})
    young, old = (cr.fit(cr.read(rows), family) for _, rows in table.groupby("old"))
    assert whole.loglik == pytest.approx(young.loglik + old.loglik)
    assert (whole.params["1.shape"], whole.se["1.shape"]) == pytest.approx(
        (young.params["1.shape"], young.se["1.shape"])
    )


@pytest.mark.parametrize(("family", "fixed"), [("gengamma", {"q": 1}), (cr.spline(0), None)])
@pytest.mark.ci
def test_at_its_plainest_a_flexible_family_is_the_weibull(family, fixed):
    fits = cr.fit(DATA, family, fixed=fixed, formula="age"), cr.fit(DATA, "weibull", formula="age")
    assert fits[0].loglik == pytest.approx(fits[1].loglik)
    np.testing.assert_allclose(*(cr.interval(fit, "1:age") for fit in fits), rtol=1e-5)


def exact_hazards(q, w):
    k = 1 / q**2
    x = k * mp.exp(q * w)
    above, below = (mp.gammainc(k, *ends, regularized=True) for ends in ((x, mp.inf), (0, x)))
    alive, dead = (above, below) if q > 0 else (below, above)
    level = -mp.log(alive) if alive < 0.5 else -mp.log1p(-dead)
    return level, mp.log(abs(q)) + k * mp.log(x) - x - mp.loggamma(k) + level


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("q", [-2.0, -0.36, -0.34, 0.05, 0.34, 0.36, 3.0])
def test_the_generalised_gamma_and_its_derivatives_against_mpmath(q):
    for w in (-6.0, -0.3, 0.0, 1.0, 5.0):
        with mp.workdps(40):
            wanted = [
                mp.diff(lambda *at, i=i: exact_hazards(*at)[i], (q, w), n) for n in ((0, 0), (2, 0)) for i in (0, 1)
            ]
        found = [*log_gamma_hazards(q, w), *_bends(q, w)]
        np.testing.assert_allclose(found, np.array(wanted, float), rtol=2e-8, atol=1e-300)


_bends = jax.jit(jax.jacfwd(jax.jacfwd(log_gamma_hazards)))


@pytest.mark.usefixtures("x64")
def test_at_q_zero_it_is_the_normal():
    w = np.array([-30.0, -1, 0, 2, 40])
    np.testing.assert_allclose(log_gamma_hazards(0.0, w)[0], -stats.norm.logsf(w), rtol=1e-12)


@pytest.mark.ci
def test_compare_knows_what_the_wider_families_contain():
    data = cr.read(TABLE.assign(cause=TABLE.cause.clip(upper=1)))
    models = ["gengamma", "spline(1)", "piecewise(2,3)", "weibull", "lognormal", "gamma", "exponential"]
    nulls = cr.compare(data, models).tests.groupby("alternative")["null"].agg(set)
    assert nulls["gengamma"] == {"weibull", "lognormal", "gamma", "exponential"}
    assert (nulls["spline(1)"], nulls["piecewise(2/3)"]) == ({"weibull", "exponential"}, {"exponential"})


def test_a_splines_knots_count_ties_and_it_survives_pickling():
    table = {"time": [1.0, 2, 3, 5, 8, 13], "count": [1, 4, 1, 2, 1, 1]}
    [family] = cr.fit(cr.read(table), cr.spline(1)).model.families
    wanted = np.exp(np.quantile(np.log(np.repeat(*table.values())), [0, 0.5, 1]))
    np.testing.assert_allclose(dict(family.recipe.arguments)["knots"], wanted)
    assert pickle.loads(pickle.dumps(family)) is family


def test_a_spline_that_decreases_between_the_failures_is_no_fit():
    times = np.r_[np.linspace(1, 1.3, 20), np.linspace(30, 40, 20)]
    with pytest.raises(cr.FitError, match="decreases"):
        cr.fit(cr.read({"time": times}), cr.spline(knots=[1, 1.3, 30, 40]))


def test_piecewise_rates_are_failures_over_exposure_with_pieces_closed_on_the_right():
    data = cr.read({"time": [1, 2, 2, 3, 5, 4], "cause": ["a", "a", "b", "b", "a", 0]})
    fit = cr.fit(data, cr.piecewise([2]))
    np.testing.assert_allclose(values(fit.params), [2 / 11, 1 / 6, 1 / 11, 1 / 6])
    first = -np.expm1(-6 / 11)
    assert cr.interval(fit, cr.cause_probability("a"))["estimate"].item() == pytest.approx(
        first * 2 / 3 + (1 - first) / 2
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("effect", ["time", "hazard"])
def test_a_constant_history_equals_no_history(effect):
    model = cr.Model("loglogistic", [1, 2], formula="age", effect=effect)
    params = {"1.shape": 1.5, "1.scale": 9.0, "2.shape": 3.0, "2.scale": 5.0, "1:age": -0.02, "2:age": 0.01}
    history = History(np.tile([0, 1, 2.5], (150, 1)), {"age": np.tile(TABLE.age.to_numpy()[:, None], 3)})
    wanted = cr.loglik(model, params, DATA)
    assert cr.loglik(model, params, dataclasses.replace(DATA, history=history)) == pytest.approx(wanted)


STEPS = {"id": [7, 7, 8, 9, 9], "start": [0, 2, 0, 0, 2], "stop": [2, 3, 1, 2, 4], "status": [0, 1, 1, 0, 0]}
STEPS |= {"volts": [0, 1, 0, 0, 1]}


@pytest.mark.usefixtures("x64")
def test_cumulative_exposure_by_hand_and_a_unit_is_an_id():
    data, params = cr.read(STEPS, id="id"), {"failure.shape": 2.0, "failure.scale": 1.0, "failure:volts": -np.log(3)}
    model = cr.Model("weibull", ["failure"], formula="volts")
    assert cr.loglik(model, params, data) == pytest.approx(np.log(2 * 5 * 3) + np.log(2) - 25 - 1 - 64)
    fit = cr.fit(data, "exponential", formula="volts")
    assert fit.bic == pytest.approx(2 * np.log(3) - 2 * fit.loglik)
    with pytest.warns(cr.InferenceWarning, match="id='id'"):
        cr.fit(cr.read(STEPS), "exponential", formula="volts")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": [0, 2.5, 0, 0, 2]}, "row 1: .* at row 2; add a row for the gap"),
        ({"start": [0, 2, 0, 0, 1]}, "row 4: this row overlaps"),
        ({"status": [1, 1, 1, 0, 0]}, "row 1: the unit fails here"),
        ({"id": [7, 7, None, 9, 9]}, "row 3: column 'id' is blank"),
    ],
)
def test_a_broken_history_is_refused_by_row(change, message):
    with pytest.raises(cr.DataError, match=message):
        cr.read(STEPS | change, id="id")


@pytest.mark.ci
def test_a_simulated_step_stress_test_can_be_written_read_and_rerun(tmp_path):
    scheme = cr.schemes.StepStress(cr.schemes.TypeI(300, 3), "volts", [0, 1, 2], [0, 1, 2])
    model, truth = cr.Model("exponential", ["a"], formula="volts"), {"a.rate": 0.2, "a:volts": -0.7}
    with jax.enable_x64(True):
        data = jax.device_get(cr.simulate(jax.random.key(0), model, truth, scheme))
    (tmp_path / "steps.csv").write_text(data_csv(data))
    fit = cr.fit(cr.read(tmp_path / "steps.csv", id="id", scheme=scheme), model)
    assert fit.loglik == pytest.approx(cr.fit(data, model).loglik)
    boot = cr.bootstrap(fit, 399)
    assert (boot.kind, boot.estimates["a:volts"].std()) == ("parametric", pytest.approx(fit.se["a:volts"], rel=0.15))
    with pytest.raises(cr.DataError, match="differs from the value that the scheme sets"):
        cr.read(tmp_path / "steps.csv", id="id", scheme=dataclasses.replace(scheme, starts=[0, 1.5, 2]))


def test_truncation_on_both_sides_against_a_plain_search():
    random = np.random.default_rng(0)
    entry, limit, time = random.uniform(0, 1, 300), random.uniform(2, 5, 300), random.exponential(2, 300)
    entry, limit, time = (each[(entry < time) & (time < limit)] for each in (entry, limit, time))
    fit = cr.fit(cr.read({"time": time, "entry": entry, "r": limit}, truncated_at="r"), "exponential")
    best = optimize.minimize_scalar(
        lambda rate: -np.sum(np.log(rate) - rate * time - np.log(np.exp(-rate * entry) - np.exp(-rate * limit))),
        bounds=(0.01, 5),
    )
    assert (fit.params["failure.rate"], fit.loglik) == pytest.approx((best.x, -best.fun), rel=1e-4)


def test_under_right_truncation_turnbulls_estimate_is_lynden_bells():
    data = cr.read({"time": [1, 2, 3, 4], "r": [2, 3.5, 4, 4]}, truncated_at="r")
    np.testing.assert_allclose(cr.turnbull(data)["estimate"], [1 / 8, 1 / 4, 1 / 2, 1], atol=1e-7)


@pytest.mark.parametrize("keywords", [{"weight": "w"}, {"cluster": "c"}, {"weight": "w", "cluster": "c"}])
def test_the_sandwich_of_an_exponential_rate_by_hand(keywords):
    table = TABLE.assign(cause=TABLE.cause.clip(upper=1), w=TABLE.age / 30, c=np.arange(150) % 30, count=[1, 2, 3] * 50)
    fit = cr.fit(cr.read(table, **keywords), "exponential")
    units = table.loc[table.index.repeat(table["count"])].reset_index()
    weight = units.w if "weight" in keywords else 1.0
    rate = (weight * units.cause).sum() / (weight * units.time).sum()
    scores = (
        (weight * (units.cause / rate - units.time)).groupby(units.c if "cluster" in keywords else units.index).sum()
    )
    error = np.sqrt((scores**2).sum()) * rate**2 / (weight * units.cause).sum()
    assert (fit.params["1.rate"], fit.se["1.rate"]) == pytest.approx((rate, error))
    assert cr.bootstrap(fit, 999).estimates["1.rate"].std() == pytest.approx(error, rel=0.1)
    assert "300 units" in str(fit)
