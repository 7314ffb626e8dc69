import numpy as np
import pytest

import jaxcr as cr
from jaxcr.formulas import columns as evaluation
from jaxcr.formulas.encoding import encode
from jaxcr.formulas.syntax import parse
from tests.helpers import field_table, made_up, values

TABLE = field_table(0)
DATA = cr.read(TABLE)


@pytest.fixture(scope="module")
def fit():
    return cr.fit(DATA, formula={1: "age + site"})


def test_estimates_and_errors_are_survregs(fit):
    """From R 4.2, survival 3.5: survreg(Surv(time, cause == 1) ~ age + site)."""
    names = ["1:age", "1:site[T.south]", "1:site[T.west]"]
    np.testing.assert_allclose(
        [fit.params[name] for name in names], [-0.0075475404, 0.47648868334, 0.16408289396], rtol=1e-6
    )
    np.testing.assert_allclose(
        [fit.se[name] for name in names], [0.00698793569, 0.14333620794, 0.1230011866], rtol=1e-5
    )


def test_a_fits_model_serves_the_pure_functions_on_the_raw_data(fit, x64):
    assert cr.loglik(fit.model, fit.params, DATA) == pytest.approx(fit.loglik, abs=1e-9)


def test_for_a_weibull_an_effect_on_the_hazard_is_one_on_time(fit):
    other = cr.fit(DATA, formula={1: "age + site"}, effect="hazard")
    assert other.params["1:age"] == pytest.approx(-fit.params["1:age"] * fit.params["1.shape"])
    assert other.params["1.scale"] == pytest.approx(fit.params["1.scale"])
    target = cr.survival(2, at={"age": 60, "site": "west"})
    np.testing.assert_allclose(cr.interval(other, target), cr.interval(fit, target), rtol=1e-6)


def test_predictions_follow_the_stated_formula(fit):
    p = fit.params
    scale = p["1.scale"] * np.exp(60 * p["1:age"] + p["1:site[T.south]"])
    found = cr.interval(fit, cr.quantile(0.5, 1, at={"age": 60, "site": "south"}))
    assert found["estimate"].item() == pytest.approx(scale * np.log(2) ** (1 / p["1.shape"]))


@pytest.mark.parametrize("family", ["weibull", "gompertz"])
def test_a_timestamp_fits_and_predicts_as_well_as_its_centred_form(family):
    data = made_up("timestamp_covariate")
    with pytest.warns(cr.InferenceWarning, match="cannot be held in a float"):
        raw = cr.fit(data, family, formula="x")
    centred, target = cr.fit(data, family, formula="scale(x)"), cr.survival(5, at={"x": 1750005000})
    assert raw.loglik == pytest.approx(centred.loglik, abs=1e-8)
    np.testing.assert_allclose(cr.interval(raw, target), cr.interval(centred, target), rtol=1e-6)


def test_transforms_equal_columns_made_beforehand():
    data = cr.read({**TABLE, "z": 11604.518121550083 / (TABLE["age"] + 273.15)})
    made, inside = (cr.fit(data, "exponential", formula=text) for text in ("z", "arrhenius(AGE)"))
    np.testing.assert_allclose(values(inside.params), values(made.params), rtol=1e-7)


@pytest.mark.parametrize(
    ("columns", "formula", "message"),
    [
        ({"twice": 2 * TABLE["age"] + 1}, "age + site + twice", "twice is collinear with age:"),
        ({"one": np.ones(240)}, "one", "one is constant"),
        (
            {"age": np.where(np.arange(240) == 6, np.nan, TABLE["age"])},
            "age",
            "row 7: covariate 'age' is missing",
        ),
        ({"site": [None, *TABLE["site"][1:]]}, "site", "row 1: covariate 'site' is missing"),
        ({"age": [*TABLE["age"][1:], "old"]}, "age", "row 240.*mostly numbers"),
        ({"age": [*TABLE["age"][1:], "old"], "aged": TABLE["site"]}, "age + C(aged)", "row 240.*mostly numbers"),
        ({}, "weight", "'weight', which is not a covariate"),
        ({}, "log(age - 50)", "row .* not a finite number"),
        ({}, "time ~ age", "right-hand side"),
        ({}, "0 + site", "intercept"),
    ],
)
def test_bad_covariates_are_named(columns, formula, message):
    with pytest.raises(cr.DataError, match=message):
        cr.fit(cr.read(TABLE | columns), formula=formula)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        (None, "depend on age, site"),
        ({"age": 1, "site": "east"}, "'east' of 'site' was never seen"),
        ({"x": 1}, "no covariate 'x'"),
    ],
)
def test_bad_values_for_a_prediction_are_named(fit, at, message):
    with pytest.raises(cr.DataError, match=message):
        cr.interval(fit, cr.survival(1, at=at))


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('FILE', 'w'))",
        "{np.savetxt('FILE', age)}",
        "I(age.tofile('FILE'))",
        "I(age.__class__)",
        "I([x for x in age])",
        "I(age + 9**9**9)",
    ],
)
def test_a_formula_cannot_run_code(formula, tmp_path):
    with pytest.raises(cr.DataError, match="cannot use"):
        cr.fit(DATA, formula=formula.replace("FILE", str(tmp_path / "made")))
    assert not list(tmp_path.iterdir())


def test_a_level_with_no_failure_has_no_maximum():
    table = TABLE | {"cause": np.where(TABLE["site"] == "west", 0, TABLE["cause"] > 0)}
    with pytest.raises(cr.FitError, match=r"site\[T.west\] grows.*merge"):
        cr.fit(cr.read(table), "exponential", formula="site")


def test_sharing_a_factor_does_not_share_its_interactions():
    names = cr.fit(cr.read(field_table(0)), "exponential", formula="site * age", shared=["site"]).model.names
    assert {"site[T.south]", "1:site[T.south]:age", "2:site[T.south]:age"} <= set(names)


def curved():
    random = np.random.default_rng(0)
    x = random.uniform(20, 80, 80)
    return {"time": random.exponential(np.exp((x - 50) ** 2 / 900)), "x": x, "wt.loss": x, "serial": np.arange(80)}


def median_at(formula, **at):
    fit = cr.fit(cr.read(curved()), "exponential", formula=formula)
    return fit.model.names[1:], cr.interval(fit, cr.quantile(0.5, at=at))["estimate"].item()


def test_a_transform_used_twice_in_a_term_predicts_as_the_plain_polynomial():
    names, found = median_at("center(x) + I(center(x) * center(x))", x=75)
    assert names == ("failure:center(x)", "failure:I(center(x) * center(x))")
    assert found == pytest.approx(median_at("x + I(x**2)", x=75)[1], rel=1e-8)


def test_an_encoding_that_would_not_repeat_itself_is_refused(monkeypatch):
    monkeypatch.setitem(evaluation._CONTEXT, "sqrt", lambda x: x - x.mean())
    with pytest.raises(cr.DataError, match="encoded differently"):
        median_at("sqrt(x)", x=75)


def test_a_natural_spline_spans_what_its_centred_form_does():
    assert median_at("cr(x, df=3)", x=75)[1] == pytest.approx(median_at("cr(x, df=2, constraints='center')", x=75)[1])


def test_a_name_with_a_dot_can_be_used_in_a_call():
    names, found = median_at("log(wt.loss)", **{"wt.loss": 75})
    assert (names, found) == (("failure:log(wt.loss)",), pytest.approx(median_at("log(x)", x=75)[1]))


def test_a_high_power_means_all_the_interactions():
    assert len(parse("(a + b + c + d + e)^12", ()).terms) == 2**5
    assert parse("I((a + b)**12)", ()).terms[1][0].code == "I((a + b) ** 12)"
    with pytest.raises(cr.DataError, match="too many interactions"):
        parse(f"({' + '.join('abcdefghijkl')})**12", ())


@pytest.mark.parametrize("formula", ["C(serial):C(x)", "C(serial + 1):C(x)", "bs(x, df=100000000)"])
def test_too_many_columns_are_refused_before_they_are_made(formula, monkeypatch):
    usual = evaluation._matrix

    def narrow(*arguments):
        matrix = usual(*arguments)
        assert matrix.shape[1] == 1
        return matrix

    monkeypatch.setattr(evaluation, "_matrix", narrow)
    with pytest.raises(cr.DataError, match="the limit is 500"):
        median_at(formula)


A, B = np.random.default_rng(0).integers(1, 5, (2, 40)) * 1.0
HIGH_A, HIGH_B = 1.0 * (A > 2), 1.0 * (B > 2)


def encoded(formula, **columns):
    data = cr.read({"time": np.arange(1.0, 41), "a": A, "b": B, "wt.loss": A, "my b": B, **columns})
    return encode(cr.Model("exponential", data.causes, formula=formula), data)


@pytest.mark.parametrize(
    ("formula", "name", "column"),
    [
        ("I((a > 2) + (b > 2))", None, HIGH_A + HIGH_B),
        ("I((wt.loss > 2) - (`my b` > 2))", None, HIGH_A - HIGH_B),
        ("I(-(a > 2))", None, -HIGH_A),
        ("I(2 ** (-(a > 2)))", None, 2**-HIGH_A),
        ("I((a > 2) * (b > 2) + (a > 2))", None, HIGH_A * HIGH_B + HIGH_A),
        ("I((a > 2) / (1 + (b > 2)))", None, HIGH_A / (1 + HIGH_B)),
        ("I(((a > 2) | (b > 2)) + ~(a > 2))", None, np.maximum(HIGH_A, HIGH_B) + 1 - HIGH_A),
        ("I((a > 2) + (b > 2) & (a > 2))", None, HIGH_A),
        ("exp(a > 2)", None, np.exp(HIGH_A)),
        ("center((a > 2) + (b > 2))", None, HIGH_A + HIGH_B - np.mean(HIGH_A + HIGH_B)),
        ("I(a^2)", "I(a ^ 2)", A**2),
        ("{a^2 + b}", "a ^ 2 + b", A**2 + B),
        ("I(-a^2 * 3)", "I(-a ^ 2 * 3)", -3 * A**2),
        ("I((a + b)^2)", "I((a + b) ^ 2)", (A + B) ** 2),
        ("log(a^(b + 1))", "log(a ^ (b + 1))", (B + 1) * np.log(A)),
        ("I(a^b^0.5)", "I(a ^ b ^ 0.5)", A ** np.sqrt(B)),
        ("I(a^-1 + b**2)", "I(a ^ (-1) + b ** 2)", 1 / A + B**2),
        ("I(center(a)^2)", "I(center(a) ^ 2)", (A - A.mean()) ** 2),
    ],
)
def test_arithmetic_means_what_it_does_in_r(formula, name, column):
    model, data, encoding = encoded(formula)
    assert model.covariates == (name or formula,)
    np.testing.assert_allclose(data.covariates[name or formula], column, rtol=1e-13)
    at = {variable: data.covariates[variable][7] for variable in encoding.variables}
    assert encoding.columns(at)[name or formula] == pytest.approx(column[7], rel=1e-13)


def test_a_caret_crosses_terms_outside_calls_and_is_a_power_of_whole_numbers_inside():
    assert encoded("(a + I(b^2))^2")[0].covariates == ("a", "I(b ^ 2)", "a:I(b ^ 2)")
    np.testing.assert_array_equal(encoded("C(a):b + I(a^2)")[1].covariates["I(a ^ 2)"], A**2)


def test_levels_made_of_comparisons_keep_their_names():
    assert encoded("C((a > 2) * (b > 2))")[0].covariates == ("C((a > 2) * (b > 2))[T.True]",)
    assert [name[-5:] for name in encoded("C((a > 2) + (b > 2))")[0].covariates] == ["[T.1]", "[T.2]"]


def heated(formula, low, high):
    return encoded(formula, temp=np.linspace(low, high, 40))


@pytest.mark.parametrize("formula", ["arrhenius(temp)", "a:arrhenius(temp + 0)"])
@pytest.mark.parametrize(("low", "high"), [(423, 473), (277, 298), (233, 358)])
def test_data_that_look_like_kelvins_bring_a_warning(formula, low, high):
    with pytest.warns(cr.InferenceWarning, match=f"from {low} to {high}, which looks like kelvins.*kelvin=True"):
        heated(formula, low, high)


@pytest.mark.parametrize(
    ("formula", "low", "high", "zero"),
    [
        ("arrhenius(temp)", 250, 300, 273.15),
        ("arrhenius(temp)", 150, 350, 273.15),
        ("arrhenius(temp, kelvin=False)", 500, 700, 273.15),
        ("arrhenius(temp, kelvin=True)", 423, 473, 0),
    ],
)
def test_hot_tests_and_stated_units_bring_none(formula, low, high, zero):
    encoding = heated(formula, low, high)[2]
    for temp in (low - 60, high + 10):
        assert encoding.columns({"temp": temp})[formula] == pytest.approx(11604.518121550083 / (temp + zero))


def test_a_prediction_in_the_other_unit_brings_a_warning():
    data = cr.read({"hours": [810, 950, 300, 420, 90, 160], "temp": [150, 150, 175, 175, 200, 200]})
    fit = cr.fit(data, "exponential", formula="arrhenius(temp)")
    with pytest.warns(cr.InferenceWarning, match="temp = 298 looks like kelvins"):
        cr.interval(fit, cr.quantile(0.1, at={"temp": 298}))
    with pytest.warns(cr.InferenceWarning, match="temp = 298 looks like kelvins"):
        cr.predict(fit, {"temp": 298}, [100])
    with pytest.warns(cr.InferenceWarning, match="temp = 25 looks like degrees Celsius"):
        heated("arrhenius(temp, kelvin=True)", 423, 473)[2].columns({"temp": 25})
    with pytest.raises(cr.DataError, match="absolute zero"):
        heated("arrhenius(temp, kelvin=True)", -20, 80)
