import inspect
import json

import pytest
from typer.testing import CliRunner

import jaxcr as cr
from jaxcr.cli import notation
from jaxcr.cli.main import app
from tests.helpers import ROOT, messages, python

DATA, S = ROOT / "examples" / "data", cr.schemes
pytestmark = pytest.mark.filterwarnings("default::jaxcr.InferenceWarning")


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def strict(result):
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


def test_the_main_job():
    methods = ["--interval", "studentized-natural", "--interval", "percentile"]
    result = run("fit", DATA / "hoel_type2_c4.csv", "--shared", "shape", "--bootstrap", 9999, *methods, "--json")
    found = strict(result)
    assert (found["path"], round(found["params"]["shape"], 6)) == ("tuned", 1.93957)
    assert found["intervals"]["studentized-natural"]["shape"] == pytest.approx([1.33, 2.54], abs=0.03)
    assert found["intervals"]["percentile"]["1.scale"][1] is None
    assert "warning: studentized-natural interval for 1.scale" in result.stderr


@pytest.mark.ci
def test_calibrated_limits_alone_draw_only_the_replicates_that_they_use():
    words = ["fit", DATA / "appliance.csv", "--family", "exponential", "--interval", "calibrated", "--json"]
    alone, asked = strict(run(*words)), strict(run(*words, "--bootstrap", 1999))
    assert (alone["bootstrap"]["kind"], asked["bootstrap"]["kind"]) == ("parametric", "cases")
    assert alone["intervals"] == asked["intervals"]


def test_predictions_a_plot_and_a_saved_fit(tmp_path):
    options = ["--family", "exponential", "--scheme", "hybrid:n=60,failures=50,limit=600", "--at", 300]
    result = run("fit", DATA / "hoel_hybrid.csv", *options, "--save", tmp_path / "f.json", "--plot", tmp_path / "p.png")
    assert result.stdout.startswith("Data    60 units: 37 failures")
    assert "survival(300)" in result.stdout
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    again = strict(run("fit", tmp_path / "f.json", "--interval", "exact", "--json"))
    assert again["intervals"]["exact"]["1.rate"] == pytest.approx([1 / 2019.79254, 1 / 831.660305])


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["missing.csv"], 2, "cannot open"),
        ([DATA / "appliance.csv", "--family", "normal"], 2, "choose from"),
        ([DATA / "appliance.csv", "--fix", "shape"], 2, "NAME=VALUE"),
        ([DATA / "appliance.csv", "--scheme", "type2:n=9"], 2, "takes n, failures"),
        ([DATA / "appliance.csv", "--save", DATA / "appliance.csv"], 2, "already the input"),
        ([DATA / "appliance.csv", "--report", "no/such/folder.html"], 2, "folder that exists"),
        ([ROOT / "tests/data/all_censored.csv"], 1, "no failures"),
    ],
)
def test_an_error_is_one_line_on_stderr_with_its_exit_code(arguments, code, message):
    result = run("fit", *arguments, "--json")
    assert (result.exit_code, result.stdout, len(messages(result.stderr))) == (code, "", 1)
    assert message in result.stderr


def test_every_keyword_of_read_has_a_flag():
    import typer

    flags = {each.name for each in typer.main.get_command(app).commands["fit"].params}
    assert set(inspect.signature(cr.read).parameters) - flags == {"source"}


@pytest.mark.parametrize("scheme", ["progressive:removals=1x200,masked=40,reveal=0.2", "inspection:n=400,times=1,2,4"])
@pytest.mark.ci
def test_simulate_writes_what_fit_reads(scheme, tmp_path):
    model = ["--family", "exponential", "--scheme", scheme]
    assert run("simulate", *model, "--param", "a.rate=0.2,=b.rate=0.4", "--out", tmp_path / "s.csv").exit_code == 0
    found = strict(run("fit", tmp_path / "s.csv", *model, "--json"))
    assert found["data"]["units"] == 400
    assert found["params"]["=b.rate"] == pytest.approx(0.4, abs=4 * found["se"]["=b.rate"])


def test_compare():
    found = strict(run("compare", DATA / "appliance.csv", "--family", "exponential,weibull:shape", "--json"))
    assert found["tests"][0]["statistic"] == pytest.approx(2 * (344.044507 - 344.018067), abs=1e-5)


@pytest.mark.ci
def test_study_reads_the_example_and_writes_each_format(tmp_path):
    (plan := tmp_path / "s.toml").write_text((ROOT / "examples/study.toml").read_text().replace(', "studentized"', ""))
    outputs = [word for suffix in ("csv", "md", "tex") for word in ("--out", tmp_path / f"t.{suffix}")]
    assert len(strict(run("study", plan, *outputs, "--json"))["table"]) == 4
    assert all("coverage" in path.read_text() for path in outputs[1::2])
    plan.write_text("replicate = 3")
    assert "unknown key 'replicate'" in run("study", plan).stderr


def test_schemes_in_short():
    assert notation.scheme("progressive:removals=2x2/1,limit=3,adaptive=true") == S.Progressive([2, 2, 1], 3, True)
    assert notation.scheme("TypeII:n=9,failures=4,masked_share=0.5") == S.Masked(S.TypeII(9, 4), share=0.5)
    assert notation.scheme({"kind": "hybrid", "n": 9, "failures": 4, "limit": 2, "stop": "last"}) == S.Hybrid(
        9, 4, 2, "last"
    )


@pytest.mark.ci
def test_a_damaged_cache_is_harmless_and_heals(tmp_path):
    def fit():
        result = python(
            "-m", "jaxcr", "fit", DATA / "appliance.csv", "--family", "exponential", JAXCR_CACHE=str(tmp_path)
        )
        assert (result.returncode, messages(result.stderr)) == (0, [])
        return result.stdout

    first, entries = fit(), list(tmp_path.glob("*/*-cache"))
    for entry in entries:
        entry.write_bytes(b"damaged")
    assert entries
    assert fit() == first
    assert not any(entry.read_bytes() == b"damaged" for entry in tmp_path.glob("*/*-cache"))
