"""A forecast's limits when many lots or causes share a shape. The truth is a posterior that is worked out by hand."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcr as cr
from jaxcr.prediction import draws, prior
from jaxcr.runtime.eager import eager


def lots(count, units, failures, type_two=False):
    """Each lot is seen until just before its next failure or, under Type II censoring, until its last."""
    lives = 10 * np.sort(np.random.default_rng(0).weibull(1.5, (count, units)), axis=1)
    end = lives[:, [failures - 1]] if type_two else lives[:, [failures]] * (1 - 1e-9)
    table = {"time": np.minimum(lives, end).ravel(), "status": 1 * (lives <= end).ravel()}
    table["lot"] = np.repeat([f"L{lot:02}" for lot in range(count)], units)
    return pd.DataFrame(table).value_counts().reset_index(name="count")


def future_counts(failure_times, failures, exposure, further_hazard, running, flat_scales=1):
    """The rates have gamma laws given the shape. The prior is flat in so many log scales, and the other log rates."""
    random, shapes = np.random.default_rng(1), np.geomspace(0.3, 6, 2000)
    exposures = np.array([exposure(shape) for shape in shapes])
    logs = (failures.sum() - flat_scales) * np.log(shapes) + shapes * np.log(failure_times).sum()
    logs -= np.log(exposures) @ failures
    weights = np.exp(logs - logs.max())
    chosen = random.choice(len(shapes), 40_000, p=weights / weights.sum())
    rates = random.gamma(failures, size=(len(chosen), len(failures))) / exposures[chosen]
    return random.binomial(running, -np.expm1(-further_hazard(rates, shapes[chosen, None]))).sum(axis=1)


def counts_of_lots(table, flat_scales=1):
    failed, running = (table[table["status"] == status].sort_values("lot") for status in (1, 0))
    ages, members = running["time"].to_numpy(), pd.get_dummies(table["lot"]).to_numpy(float)
    return future_counts(
        failed["time"],
        failures=np.full(len(ages), 7),
        exposure=lambda shape: (table["count"] * table["time"] ** shape).to_numpy() @ members,
        further_hazard=lambda rates, shape: rates * ((ages + 1) ** shape - ages**shape),
        running=running["count"].to_numpy(),
        flat_scales=flat_scales,
    )


def assert_tails(forecast, counts):
    lower, upper = forecast[["lower", "upper"]].iloc[-1]
    np.testing.assert_allclose([np.mean(counts < lower), np.mean(counts > upper)], 0.025, atol=0.015)


@eager
def slope_of(fit):
    return dict(zip(fit.model.names, draws._target(fit).prior.slope / fit._coordinates.steps, strict=True))


@cr.family(given="cdf", power=cr.positive, theta=cr.positive)
def own_weibull(t, power, theta):
    return 1 - jnp.exp(-((theta * t) ** power))


@pytest.mark.parametrize(
    ("count", "family", "effect"),
    [
        (6, "weibull", "time"),
        pytest.param(30, "weibull", "time", marks=pytest.mark.ci),
        pytest.param(6, "weibull", "hazard", marks=pytest.mark.ci),
        pytest.param(6, own_weibull, "time", marks=pytest.mark.ci),
    ],
)
def test_heavily_censored_lots_get_the_same_limits_however_the_model_is_written(count, family, effect):
    table = lots(count, 500, 7)
    assert_tails(cr.forecast(cr.fit(cr.read(table), family, formula="lot", effect=effect), 1), counts_of_lots(table))


def test_lots_that_stop_at_a_failure_get_their_pivotal_limits():
    table = lots(6, 500, 7, type_two=True)
    assert_tails(cr.forecast(cr.fit(cr.read(table), formula="lot"), 1), counts_of_lots(table, flat_scales=6))


@pytest.mark.ci
def test_many_causes_with_one_shape():
    times = 12 * np.random.default_rng(0).random(48) ** (1 / 1.5)
    table = {"time": [*times, 12], "cause": [*np.arange(48) % 8 + 1, 0], "count": [*[1] * 48, 5000]}
    counts = future_counts(
        times,
        failures=np.full(8, 6),
        exposure=lambda shape: np.full(8, np.sum(times**shape) + 5000 * 12**shape),
        further_hazard=lambda rates, shape: rates.sum(axis=1, keepdims=True) * (48**shape - 12**shape),
        running=5000,
    )
    assert_tails(cr.forecast(cr.fit(cr.read(table), shared=["shape"]), 36), counts)


@pytest.mark.ci
def test_complete_lognormal_lots_have_no_slope(monkeypatch):
    """The flat prior is exact, and the formula must agree. One lot has a single unit, whose score is 0."""
    monkeypatch.setattr(prior, "_flat_is_exact", lambda *_: False)
    table = lots(6, 7, 7, type_two=True)
    table.loc[len(table)] = {"time": 3.0, "status": 1, "lot": "single", "count": 1}
    slope = slope_of(cr.fit(cr.read(table), "lognormal", formula="lot"))
    np.testing.assert_allclose(list(slope.values()), 0, atol=1e-3)


@pytest.mark.parametrize("gap", [-0.01, 0, 0.003, 0.03, 0.1, 0.25, -0.4, 0.4, 0.7])
def test_a_lot_of_two_nearly_equal_lives_says_little_about_the_others(gap):
    """Given the load, its log lives differ by `gap`. Its tilt is halved near 0.3. The main lot has some 80 failures."""
    random = np.random.default_rng(0)
    load = random.uniform(0, 2, 200)
    life = np.exp(4 - load) * random.weibull(2, 200)
    main = pd.DataFrame({"time": np.minimum(life, 12), "status": 1 * (life < 12), "load": load, "lot": "main"})
    alone = cr.fit(cr.read(main), formula="load")
    lives = 4 * np.exp([0, alone.params["failure:load"] + gap])
    pilot = pd.DataFrame({"time": lives, "status": 1, "load": [0.0, 1.0], "lot": "pilot"})
    both = cr.fit(cr.read(pd.concat([main, pilot])), formula="load + lot")
    np.testing.assert_allclose(*(cr.forecast(fit, 12)[["lower", "upper"]] for fit in (both, alone)), atol=3)


def test_one_failure_of_little_weight_leaves_the_limits_alone():
    table = lots(6, 500, 7)
    light = pd.DataFrame({"time": [0.3], "status": 1, "lot": "L00", "count": 1, "w": 0.001})
    fit = cr.fit(cr.read(pd.concat([table.assign(w=1.0), light]), weight="w"), formula="lot")
    assert_tails(cr.forecast(fit, 1), counts_of_lots(table))


def test_a_lot_whose_failures_are_all_light_sets_the_weight_of_one_failure():
    table = lots(3, 500, 7).assign(w=lambda x: np.where(x["lot"] == "L01", 2.0, 30.0))
    fit = cr.fit(cr.read(table, weight="w"), "exponential", formula="lot")
    assert eager(draws._weight_of_one_failure)(fit, fit.data) == pytest.approx(2)
    kish = (7 * 2**2 + 14 * 30**2) / (7 * 2 + 14 * 30)
    fit = cr.fit(fit.data, "exponential")
    assert eager(draws._weight_of_one_failure)(fit, fit.data) == pytest.approx(kish)


def test_counted_failures_at_one_time_get_kishs_weight():
    """They have one score for two parameters, and the direction without a score must not count."""
    table = {"time": [3, 3, 10], "status": [1, 1, 0], "count": [4, 9, 200], "w": [2.0, 30.0, 30.0]}
    fit = cr.fit(cr.read(table, weight="w"))
    kish = (4 * 2**2 + 9 * 30**2) / (4 * 2 + 9 * 30)
    assert eager(draws._weight_of_one_failure)(fit, fit.data) == pytest.approx(kish)


def test_the_slope_does_not_depend_on_the_blocks_of_rows(monkeypatch):
    fit = cr.fit(cr.read(lots(6, 500, 7)), formula="lot")
    whole = slope_of(fit)
    assert whole["failure.shape"] == pytest.approx(5, abs=0.1)  # one for each lot but the first
    monkeypatch.setattr(prior, "_ROWS_AT_ONCE", 20)
    assert slope_of(fit) == pytest.approx(whole, abs=1e-8)


def test_a_slope_that_is_not_finite_gets_a_warning(monkeypatch):
    fit = cr.fit(cr.read(lots(6, 500, 7)), formula="lot")
    monkeypatch.setattr(prior, "_scores", lambda fit, rows, x: np.full((len(rows.lower), len(x)), np.nan))
    with pytest.warns(cr.InferenceWarning, match="may be biased"):
        assert np.isfinite(cr.forecast(fit, 1)["upper"]).all()


@pytest.mark.ci
def test_a_total_over_many_levels_with_few_failures_gets_a_warning():
    """Each lot's chance is concave in its uncertain rate, so the draws' total falls short of the expected one."""
    fit = cr.fit(cr.read(lots(40, 8, 2)), "exponential", formula="lot")
    with pytest.warns(cr.InferenceWarning, match="may be too low.*40 parameters"):
        cr.forecast(fit, 30)
