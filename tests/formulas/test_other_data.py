"""`fit.encode`: other rows, with a fit's causes and columns."""

import numpy as np
import pandas as pd
import pytest

import jaxcr as cr
from tests.helpers import field_table

pytestmark = pytest.mark.usefixtures("x64")

TABLE = pd.DataFrame(field_table(5, 120))


@pytest.fixture(scope="module")
def fit():
    return cr.fit(cr.read(TABLE), "exponential", formula="scale(age) + site")


def terms(fit, data):
    return cr.loglik(fit.model, fit.params, data, by_row=True)


@pytest.mark.parametrize("query", ["site == 'west' and age > 50", "cause != 1", "cause == 0", "index == 7"])
def test_rows_read_apart_get_the_terms_that_they_have_in_the_fit(fit, query):
    """They lack some levels or causes, and have another mean age."""
    part = TABLE.query(query)
    np.testing.assert_allclose(terms(fit, fit.encode(cr.read(part))), terms(fit, fit.data)[part.index.to_numpy()])


def test_a_loaded_fit_encodes_and_encoding_twice_changes_nothing(fit, tmp_path):
    cr.save(fit, tmp_path / "fit.json")
    loaded = cr.load(tmp_path / "fit.json")
    assert terms(loaded, loaded.encode(fit.encode(cr.read(TABLE)))).sum() == pytest.approx(fit.loglik)


@pytest.mark.ci
def test_the_columns_serve_for_predictions_by_row(fit):
    at = fit.encode(cr.read(TABLE)[:3]).covariates
    wanted = cr.interval(fit, cr.incidence(1, 2, at=TABLE[:3]))["estimate"]
    np.testing.assert_allclose(cr.incidence(1, 2, at=at)(fit.model, fit.params), wanted)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"site": ["north", "east", "west"]}, "row 2: level 'east' of 'site' was never seen"),
        ({"site": ["north", "west", None]}, "row 3: covariate 'site' is missing"),
        ({"age": [40, np.nan, 50]}, "row 2: covariate 'age' is missing"),
        ({"age": ["young", "old", "old"]}, "'age' needs one number"),
        ({"cause": [1, 2, 3]}, "row 3: the fit has no cause '3'"),
    ],
)
def test_what_the_fit_cannot_encode_is_refused_by_row(fit, change, message):
    rows = {"time": [1, 2, 3], "cause": [1, 2, 0], "age": [40, 45, 50], "site": ["north"] * 3}
    with pytest.raises(cr.DataError, match=message):
        fit.encode(cr.read(rows | change))


def test_an_unknown_cause_is_not_narrowed_unseen_to_the_causes_that_some_rows_name():
    table = pd.DataFrame({"time": np.arange(1.0, 9), "cause": ["a", "?", "b", "c", "a", "b", "c", 0]})
    fit = cr.fit(cr.read(table), "exponential")
    with pytest.raises(cr.DataError, match="row 2: these data never name cause c"):
        fit.encode(cr.read(table[:3]))
    with pytest.warns(cr.InferenceWarning, match="name only cause a"):
        fit.encode(cr.read(table[:2]))


def test_histories_are_encoded_step_by_step():
    random = np.random.default_rng(1)
    change, end = random.uniform(1, 2, 30), random.uniform(2, 5, 30)
    first = {"id": range(30), "entry": 0, "time": change, "cause": 0, "load": random.uniform(1, 2, 30), "mode_": "idle"}
    second = first | {"entry": change, "time": end, "cause": np.arange(30) % 4 > 0, "load": random.uniform(1, 9, 30)}
    second |= {"cause": 1 * second["cause"], "mode_": random.choice(["idle", "run"], 30)}
    table = pd.concat(map(pd.DataFrame, [first, second])).rename(columns={"mode_": "duty"})
    fit = cr.fit(cr.read(table, id="id"), "exponential", formula="center(log(load)) + duty", effect="hazard")
    part = fit.encode(cr.read(table[table.id >= 25], id="id"))
    np.testing.assert_allclose(terms(fit, part), terms(fit, fit.data)[25:])
