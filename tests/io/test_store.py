import json
import os
import pickle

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
        ('"version": 1', '"version": 2', "upgrade"),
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
