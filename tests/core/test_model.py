import pickle

import pytest

import jaxcr as cr
from tests.helpers import chen


def test_names_go_shared_then_by_cause_then_coefficients():
    model = cr.Model("burr12", [1.0, "b"], shared=["c"], fixed={"scale": 1, "b.scale": 2}, formula={"b": "age + x"})
    assert model.names == ("c", "1.k", "b.k", "b:age", "b:x")
    assert model.fixed == {"1.scale": 1, "b.scale": 2}


def test_equal_models_hash_alike_and_survive_pickle():
    model = cr.Model({1: chen, 2: "gamma"}, [1, 2], shared="rate")
    assert {model: 1}[pickle.loads(pickle.dumps(model))] == 1


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("weibul", {}, "choose from"),
        ("weibull", {"shared": ["form"]}, "cannot share 'form'"),
        ("weibull", {"fixed": {"3.shape": 1}}, "no parameter"),
        ("weibull", {"fixed": {"shape": -1}}, "positive"),
        ({1: "weibull"}, {}, "cause '2'"),
        ({1: "weibull", 2: "gompertz"}, {"shared": ["shape"]}, "range differs"),
        ("weibull", {"effect": "odds"}, "effect"),
    ],
)
def test_a_wrong_model_is_refused(family, options, message):
    with pytest.raises(ValueError, match=message):
        cr.Model(family, [1, 2], **options)
