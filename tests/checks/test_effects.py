"""Ratios, and the test of each term."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxcr as cr
from jaxcr.cli.main import app
from tests.helpers import field_table

TABLE = pd.DataFrame(field_table(0))


def ratio_test(full, smaller):
    return stats.chi2.sf(2 * (full.loglik - smaller.loglik), len(full.params) - len(smaller.params))


@pytest.mark.parametrize(("effect", "power"), [("hazard", 1), ("time", -1)])
def test_a_factor_on_exponential_rates_has_its_closed_form(effect, power):
    found = cr.effects(cr.fit(cr.read(TABLE), "exponential", formula="site", effect=effect), level=0.9)
    exposure = TABLE.groupby("site")["time"].sum()
    for cause in (1, 2):
        failures = (TABLE["cause"] == cause).groupby(TABLE["site"]).sum()
        rates = failures / exposure
        statistic = 2 * failures @ np.log(rates / (failures.sum() / exposure.sum()))
        reach = stats.norm.ppf(0.95) * np.sqrt(1 / failures["west"] + 1 / failures["north"])
        ratios = (rates["west"] / rates["north"]) ** power * np.exp([0, -reach, reach])
        row = found.loc[f"{cause}:site[T.west]"]
        np.testing.assert_allclose(row.iloc[:4].astype(float), [*ratios, stats.chi2.sf(statistic, 2)], rtol=1e-6)
        assert row.iloc[4:].tolist() == [2, "site", effect]


def test_lognormal_ratios_and_tests_are_those_of_r():
    """From survival 3.8-12: survreg(Surv(time, cause == 1) ~ age + site, dist = "lognormal"), confint and drop1."""
    found = cr.effects(cr.fit(cr.read(TABLE), "lognormal", formula="age + site"))
    wanted = [[0.994299846, 0.977632794, 1.01125104, 0.50687456], [1.617910124, 1.151442309, 2.27335156, 0.0196554444]]
    np.testing.assert_allclose(found.iloc[:2, :4], wanted, rtol=1e-7)


@pytest.mark.ci
def test_shared_fixed_and_ancillary_terms_are_tested_as_a_refit_tests_them():
    data = cr.read(TABLE.assign(cause=TABLE["cause"].where((TABLE.index % 9 > 0) | (TABLE["cause"] == 0), "?")))
    options = {"formula": "age + site", "shared": "site", "fixed": {"2:age": 0.0}}
    fit = cr.fit(data, **options, ancillary={"1.shape": "age"})
    found = cr.effects(fit)
    assert found["ratio_of"].to_dict() == {
        **dict.fromkeys(["1:age", "site[T.south]", "site[T.west]"], "time"),
        "1.shape:age": "1.shape",
    }
    no_site = cr.fit(data, formula={1: "age"}, ancillary={"1.shape": "age"})
    wanted = [ratio_test(fit, no_site), ratio_test(fit, cr.fit(data, **options))]
    np.testing.assert_allclose(found.loc[["site[T.west]", "1.shape:age"], "p_value"], wanted, rtol=1e-5)


def test_columns_go_by_term_whatever_their_levels_are_called():
    bands = pd.cut(TABLE["age"], [0, 45, 55, 99]).astype(str)
    table = TABLE.assign(cause=TABLE["cause"].clip(upper=1), band=bands, z=TABLE.index % 7)
    found = cr.effects(cr.fit(cr.read(table), "exponential", formula="poly(age, 2) + band + site * z"))
    assert found.groupby("term")["df"].first().to_dict() == {
        "poly(age, 2)": 2,
        "band": 2,
        "site": 2,
        "z": 1,
        "site:z": 2,
    }


def test_with_clusters_the_test_is_walds_by_the_sandwich():
    fit = cr.fit(cr.read(TABLE.assign(pair=TABLE.index // 2), cluster="pair"), "exponential", formula="site")
    names = ["1:site[T.south]", "1:site[T.west]"]
    own, b = np.isin(fit.model.names, names), np.array([fit.params[name] for name in names])
    wanted = stats.chi2.sf(b @ np.linalg.solve(fit.covariance[np.ix_(own, own)], b), 2)
    assert cr.effects(fit).loc[names[0], "p_value"] == pytest.approx(wanted)


def test_a_fit_without_covariates_is_refused(hybrid_exponential):
    with pytest.raises(cr.DataError, match="formula="):
        cr.effects(hybrid_exponential)


def test_the_command_gives_the_ratio_of_mean_lives(tmp_path):
    (tmp_path / "data.csv").write_text("time,status,site\n1,1,n\n3,1,n\n2,1,s\n6,1,s\n4,1,s\n")
    words = ["effects", str(tmp_path / "data.csv"), "--family", "exponential", "--formula", "site", "--json"]
    [row] = json.loads(CliRunner().invoke(app, [*words, "--method", "profile"]).stdout)["table"]
    statistic = 2 * (5 * np.log(3.2) - 2 * np.log(2) - 3 * np.log(4))
    assert (row["ratio"], row["p_value"]) == pytest.approx((2, stats.chi2.sf(statistic, 1)))
