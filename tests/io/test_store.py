import json
import os
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcr as cr
from tests.helpers import ROOT, field_table, own_weibull

FIXTURE = ROOT / "tests" / "data" / "fit_version_1.json"


def test_a_loaded_or_unpickled_fit_gives_the_same_predictions(tmp_path):
    fit = cr.fit(cr.read(field_table(0)), "exponential", formula="center(age) + site")
    cr.save(fit, path := tmp_path / "fit.json")
    json.loads(path.read_text(), parse_constant=pytest.fail)
    targets = ["1.rate", cr.survival(2, at={"age": 40, "site": "west"})]
    for again in (cr.load(path), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(cr.interval(again, targets), cr.interval(fit, targets), check_exact=True)
        assert str(again) == str(fit)


def test_a_file_of_version_1_opens_whole():
    fit = cr.load(FIXTURE)
    assert fit.params == pytest.approx({"1.rate": 22 / 27688, "2.rate": 15 / 27688}, rel=1e-9)
    assert fit.data.scheme == cr.schemes.Hybrid(60, 50, 600)


def test_a_users_family_is_asked_for_and_checked(tmp_path):
    fit = cr.fit(cr.datasets.appliance(), own_weibull)
    cr.save(fit, path := tmp_path / "fit.json")
    with pytest.raises(cr.DataError, match="your own family 'own_weibull'"):
        cr.load(path)
    assert cr.load(path, families=[own_weibull]).params == fit.params


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "upgrade"),
        ("159.0", "15.0", "does not reproduce"),
        ('"Hybrid"', '"os.system"', "damaged"),
        ("[null, null]", """["I(open('made', 'w'))", null]""", "cannot use"),
        ("{", "", "not valid JSON"),
    ],
)
def test_a_changed_file_is_refused(old, new, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fit.json").write_text(FIXTURE.read_text().replace(old, new))
    with pytest.raises(cr.DataError, match=message):
        cr.load("fit.json")
    assert os.listdir() == ["fit.json"]


def test_a_save_that_fails_leaves_the_old_file(hybrid_exponential, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        cr.save(hybrid_exponential, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def without_optimum(path):
    """As the first release wrote it."""
    record = json.loads(path.read_text())
    del record["optimum"]
    path.write_text(json.dumps(record))


@pytest.mark.parametrize("change", [lambda path: None, without_optimum])
@pytest.mark.filterwarnings("ignore::jaxcr.InferenceWarning")
def test_a_local_maximum_and_an_estimate_beyond_any_float_both_come_back(change, tmp_path):
    times = np.concatenate([np.linspace(0.1, 1, 10), np.linspace(4, 5, 10)])
    blurred = cr.read({"time": times, "cause": ["?"] * 8 + ["a", "b"] + ["?"] * 8 + ["a", "b"]})
    starts = [{"a.shape": a, "b.shape": b, "scale": 4.5} for a, b in ((0.8, 12), (12, 0.8))]
    fits = [cr.fit(blurred, start=start) for start in starts]
    assert abs(fits[0].loglik - fits[1].loglik) > 0.01
    table = field_table(0)
    fits.append(cr.fit(cr.read(table | {"age": table["age"] + 1e6}), formula="age"))
    assert fits[-1].params["1.scale"] == np.inf
    for fit in fits:
        cr.save(fit, path := tmp_path / "fit.json")
        change(path)
        assert cr.load(path).params == pytest.approx(fit.params, rel=1e-9)


def test_a_point_that_is_not_a_maximum_is_refused_even_with_its_right_height(appliance_exponential, tmp_path):
    cr.save(appliance_exponential, path := tmp_path / "fit.json")
    record = json.loads(path.read_text())
    record["params"]["1.rate"] *= 1.01
    with jax.enable_x64(True):
        record["loglik"] = float(cr.loglik(appliance_exponential.model, record["params"], appliance_exponential.data))
    path.write_text(json.dumps(record))
    with pytest.raises(cr.DataError, match="does not reproduce"):
        cr.load(path)


def test_a_fit_whose_formula_was_misread_keeps_its_numbers_and_warns(tmp_path):
    """The file was written when the first term meant "or", and the second "exclusive or"."""
    path = ROOT / "tests" / "data" / "fit_with_old_arithmetic.json"
    record = json.loads(path.read_text())
    rate, either, _ = record["params"].values()
    for _ in range(2):  # and again once it has been saved anew
        with pytest.warns(cr.InferenceWarning, match="misread the formula"):
            fit = cr.load(path)
        assert fit.params == pytest.approx(record["params"], rel=1e-12)
        assert fit.se == pytest.approx(record["se"], rel=1e-9)
        hazard = cr.interval(fit, cr.hazard(1, at={"a": 3, "b": 3}))["estimate"].item()
        assert hazard == pytest.approx(rate * np.exp(-either))
        cr.save(fit, path := tmp_path / "fit.json")


def test_a_fit_with_a_sum_of_comparisons_opens_as_a_sum(tmp_path):
    fit = cr.fit(cr.read(field_table(0)), "exponential", formula="I((age > 50) + (age > 60))")
    cr.save(fit, path := tmp_path / "fit.json")
    assert cr.load(path).params == fit.params
