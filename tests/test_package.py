"""The package as a whole: its import, its examples and its documentation."""

import doctest
import importlib
import importlib.metadata
import inspect
import pkgutil
import re
import runpy

import matplotlib.pyplot as plt
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxcr as cr
from jaxcr.cli.main import app
from tests.helpers import ROOT, python

PUBLIC = [getattr(module, name) for module in (cr, cr.schemes, cr.plot, cr.datasets) for name in module.__all__]


@pytest.mark.ci
def test_importing_is_light_and_changes_nothing():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxcr
from jax._src import xla_bridge
assert not {"pandas", "matplotlib", "formulaic", "rich", "dask", "optax"} & set(sys.modules)
assert not xla_bridge.backends_are_initialized()
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    result = python("-c", code)
    assert result.returncode == 0, result.stderr


@pytest.mark.ci
def test_docstring_examples():
    modules = [importlib.import_module(each.name) for each in pkgutil.walk_packages(cr.__path__, "jaxcr.")]
    failed, tried = map(sum, zip(*map(doctest.testmod, modules), strict=True))
    plt.close("all")
    assert (failed, tried > 30) == (0, True)


def test_every_public_function_and_class_has_an_example():
    documented = [each for each in PUBLIC if inspect.isfunction(each) or inspect.isclass(each)]
    assert [each.__name__ for each in documented if not re.search(">>>|The example of", each.__doc__)] == []


def test_every_public_function_names_its_arguments():
    unnamed = [
        f"{each.__name__}({name})"
        for each in PUBLIC
        if inspect.isfunction(each) or each is cr.Model
        for name, parameter in inspect.signature(each).parameters.items()
        if parameter.kind is not parameter.VAR_KEYWORD and not re.search(rf"\b{name}\b", each.__doc__)
    ]
    assert unnamed == []


def assert_same_but_for_rounding(printed, shown):
    number = re.compile(r"(?<!\S)-?\d+(?:\.\d+)?(?:e[-+]\d+)?(?!\S)")
    assert number.sub("#", printed).split() == number.sub("#", shown).split()
    found, wanted = ([float(each) for each in number.findall(text)] for text in (printed, shown))
    assert found == pytest.approx(wanted, rel=2e-3)


PAGES = [
    page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if "```python" in page.read_text()
]


def page_case(page):
    walk_through = page.stem in ("researcher", "engineer", "accelerated", "biostatistician")
    return pytest.param(page, id=page.name, marks=pytest.mark.slow if walk_through else pytest.mark.ci)


@pytest.mark.default_compiler
@pytest.mark.parametrize("page", [page_case(page) for page in PAGES])
def test_the_manuals_code_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    names, anything = {"__name__": "manual"}, False
    for code, shown in re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text(), re.DOTALL):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        anything |= bool(printed)
        assert all(claim in printed for claim in re.findall(r"  # prints (.*)", code))
        if shown:
            assert_same_but_for_rounding(printed, shown)
    plt.close("all")
    assert anything


@pytest.mark.slow
def test_a_new_family_from_definition_to_intervals():
    found = runpy.run_path(str(ROOT / "examples" / "new_family.py"))
    fit, table = found["fit"], found["intervals"]
    assert all(abs(fit.params[name] - value) < 4 * fit.se[name] for name, value in found["truth"].items())
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()


@pytest.mark.slow
def test_a_network_comes_near_the_truth_on_held_out_rows_and_beats_a_regression():
    found = runpy.run_path(str(ROOT / "examples" / "neural_network.py"))
    model, held_out, gain = found["model"], found["held_out"], found["gain"]
    truth = {name: x[found["TRAINING"] :] if np.ndim(x) else x for name, x in found["truth"].items()}
    assert (cr.loglik(model, truth, held_out) - cr.loglik(model, found["learnt"], held_out)) / len(gain) < 0.03
    assert gain.mean() > 10 * gain.std() / len(gain) ** 0.5
    assert found["wear"].shape == (1000, 21)
    assert abs(found["wear"] - cr.incidence("wear", found["times"])(model, truth)).mean() < 0.03


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
def test_a_hierarchical_model_in_numpyro_finds_each_sites_scale_and_wins_by_loo():
    found = runpy.run_path(str(ROOT / "examples" / "hierarchical.py"))
    by_site, pooled = found["posteriors"].values()
    [scales], [shape] = by_site.posterior["scales"].values, by_site.posterior["shape"].values
    assert (abs(scales.mean(axis=0) - found["true_scales"]) < 4 * scales.std(axis=0)).all()
    assert abs(shape.mean() - 2.5) < 4 * shape.std() < 1
    assert by_site.log_likelihood["lifetimes"].shape == (1, 600, 320)
    assert found["arviz"].compare({"pooled": pooled, "by site": by_site}).index[0] == "by site"


def test_the_manuals_excerpts_are_from_the_examples():
    """Blocks marked `py` are not run by themselves, as those marked `python` are."""
    sources = "".join((ROOT / "examples" / name).read_text() for name in ("neural_network.py", "hierarchical.py"))
    excerpts = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "embedding.md").read_text(), re.DOTALL)
    assert excerpts and [each for each in excerpts if each not in sources] == []


def test_the_version_is_that_of_the_install():
    assert CliRunner().invoke(app, ["--version"]).stdout.split() == ["jaxcr", cr.__version__]
    assert cr.__version__ == importlib.metadata.version("jaxcr")
