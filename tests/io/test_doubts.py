"""A file is never misread in silence, a plain one passes in silence, and the advice of a message works."""

import ast
import json
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxcr as cr
from jaxcr.cli.main import app

RANDOM, SIZE = np.random.default_rng(3), 60
TIME = RANDOM.integers(20, 400, SIZE)
CAUSE = RANDOM.choice([0, 1, 2], SIZE)
FAILED = 1 * (CAUSE > 0)
AGE, ENTRY, COUNT = RANDOM.integers(30, 80, SIZE), (TIME * RANDOM.random(SIZE)).astype(int), RANDOM.integers(1, 7, SIZE)
COIN, OTHER_COIN = RANDOM.integers(0, 2, (2, SIZE))
CODE = RANDOM.integers(0, 4, SIZE)  # R's: right-censored, exact, left-censored, interval


def named(*labels):
    return np.array(labels)[CAUSE]


def days(numbers):
    return np.datetime64("2000-01-01") + numbers


def truth(lower=TIME, upper=None, failed=FAILED, causes=1, weight=1, entry=0):
    upper = np.where(failed, lower if upper is None else upper, np.inf)
    return causes, *(np.broadcast_to(each, SIZE).tolist() for each in (lower, upper, weight, entry))


def meaning(data):
    return len(data.causes), *(each.tolist() for each in (data.lower, data.upper, data.weight, data.entry))


def attempt(path, options):
    """The reading, or None if it is refused, and every message."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found, refusals = meaning(cr.read(path, **options)), []
        except cr.DataError as error:
            found, refusals = None, [str(error)]
    return found, [*refusals, *(str(each.message) for each in caught)]


def remedies(message):
    """Each piece of advice, as keywords and as flags."""
    value = r"""(?:'[^']*'|\[[^\]]*\]|False|-?\d+)"""
    for python, flags in re.findall(rf"((?:\w+={value}, )*\w+={value}) \((--(?:[^)']|'[^']*')*)\)", message):
        call = ast.parse(f"read({python})", mode="eval").body
        yield {each.arg: ast.literal_eval(each.value) for each in call.keywords}, shlex.split(flags)


def settle(path, wanted, options, flags=(), depth=3):
    """The flags by which following advice leads to the right reading with nothing more said; else None."""
    found, messages = attempt(path, options)
    if not messages:
        return list(flags) if found == wanted else None
    for keywords, more in remedies(messages[0]) if depth else ():
        assert attempt(path, options | keywords)[1][:1] != messages[:1], f"{keywords} repeats {messages[0]}"
        if (done := settle(path, wanted, options | keywords, (*flags, *more), depth - 1)) is not None:
            return done
    return None


DOUBTFUL = {
    "age beside a time": ({"age": AGE, "status": FAILED, "rfstime": TIME}, truth()),
    "age beside an odd name": ({"age": AGE, "status": FAILED, "edrel": TIME}, truth()),
    "the time of another event": ({"time": ENTRY + 1, "death": FAILED, "timedth": TIME}, truth()),
    "two times": ({"hours": TIME, "cycles": AGE, "status": FAILED}, truth()),
    "an unused status": ({"T": TIME, "E": FAILED}, truth()),
    "unused causes": ({"T": TIME, "d": CAUSE}, truth(causes=2)),
    "unused causes in words": ({"T": TIME, "why": named("still running", "wear", "crack")}, truth(causes=2)),
    "an unused flag of survivors": ({"T": TIME, "alive": 1 - FAILED}, truth()),
    "a flag that is no status": ({"T": TIME, "q": COIN}, truth(failed=1)),
    "a status among other flags": ({"week": 0, "time": TIME, "fin": COIN, "arrest": FAILED}, truth()),
    "flags that are all covariates": ({"time": TIME, "p": COIN, "q": OTHER_COIN}, truth(failed=1)),
    "number as a covariate": ({"time": TIME, "event": FAILED, "number": COUNT}, truth()),
    "number as the count": ({"time": TIME, "event": FAILED, "number": COUNT}, truth(weight=COUNT)),
    "a frequency of testing": ({"time": TIME, "event": FAILED, "frequency": 10 + 40 * COIN}, truth()),
    "an unused count": ({"time": TIME, "event": FAILED, "No. of units": COUNT}, truth(weight=COUNT)),
    "an unused entry": ({"ageentry": ENTRY, "age": TIME, "status": FAILED}, truth(entry=ENTRY)),
    "an entry with no telling name": ({"W": ENTRY, "T": TIME, "status": FAILED}, truth(entry=ENTRY)),
    "the last inspection": (
        {"Last Inspected": np.where(FAILED, ENTRY, TIME), "State": named("S", "F", "F"), "Time": TIME},
        truth(np.where(FAILED, ENTRY, TIME), TIME),
    ),
    "an unused upper end": (
        {"time": TIME, "time2": np.where(FAILED, TIME + 9, np.nan), "status": FAILED},
        truth(upper=TIME + 9),
    ),
    "R's interval codes": (
        {"time": TIME, "time2": np.where(CODE == 3, TIME + 9, 1), "status": CODE},
        truth(np.where(CODE == 2, 0, TIME), TIME + 9 * (CODE == 3), CODE > 0),
    ),
    "start and stop as windows": ({"start": ENTRY, "stop": TIME}, truth(ENTRY, TIME, 1)),
    "start and stop as entries": ({"start": ENTRY, "stop": TIME}, truth(failed=1, entry=ENTRY)),
    "codes with no 0": ({"time": TIME, "status": named(2, 1, 3)}, truth(causes=2)),
    "codes that are all causes": ({"time": TIME, "status": CAUSE + 1}, truth(failed=1, causes=3)),
    "1 and 2": ({"time": TIME, "status": FAILED + 1}, truth()),
    "a flag named cens": ({"time": TIME, "cens": FAILED}, truth()),
    "a flag named censored": ({"time": TIME, "censored": FAILED == 0}, truth()),
    "withdrawn": ({"time": TIME, "cause": named("withdrawn", "a", "b")}, truth(causes=2)),
    "a second word for survivors": (
        {"time": TIME, "cause": np.where((CAUSE == 0) & COIN, "lost to follow-up", named("0", "a", "b"))},
        truth(causes=2),
    ),
    "a label on survivors alone": ({"time": TIME, "status": FAILED, "mode": named("sold", "a", "b")}, truth(causes=2)),
    "an eventual cause": ({"time": TIME, "status": FAILED, "mode": named("rust", "a", "b")}, truth(causes=3)),
    "causes in a status": ({"time": TIME, "event": named("censored", "death", "ltx")}, truth(causes=2)),
    "an odd word for survivors": ({"time": TIME, "status": named("sold", "failed", "failed")}, truth()),
    "an odd word for failures": ({"time": TIME, "status": named("alive", "relapse", "death")}, truth(causes=2)),
    "blank causes": ({"time": TIME, "cause": named("", "a", "b")}, truth(causes=2)),
    "blank statuses": ({"time": TIME, "status": named("", "1", "1")}, truth()),
    "S as a cause": ({"time": TIME, "mode": named("S", "A", "B")}, truth(failed=1, causes=3)),
    "S as a survivor": ({"time": TIME, "mode": named("S", "A", "B")}, truth(causes=2)),
    "0 as an unknown cause": ({"time": TIME, "status": 1, "cause": CAUSE}, truth(failed=1, causes=2)),
    "a serial n": ({"n": np.arange(SIZE) + 1, "time": TIME, "status": FAILED}, truth()),
    "a flag named left": ({"month": TIME, "left": FAILED}, truth()),
    "a status after many columns of words": (
        {**{f"plan {i}": np.where(COIN, "Active", "No") for i in range(4)}, "months": TIME, "gone": FAILED},
        truth(),
    ),
    "a time with no telling name": ({"age": AGE, "los": COUNT, "q": TIME, "status": FAILED}, truth()),
    "no usual time": ({"bp": AGE, "seen for": TIME, "status": FAILED}, truth()),
    "a count of events": ({"time": TIME, "event": FAILED, "n_events": COUNT}, truth(weight=COUNT)),
    "a count in German": ({"time": TIME, "event": FAILED, "Anzahl": COUNT}, truth(weight=COUNT)),
    "a count of bearings": ({"time": TIME, "event": FAILED, "num_bearings": COUNT}, truth(weight=COUNT)),
    "a state that is a place": ({"time": TIME, "state": np.where(COIN, "Ohio", "Utah"), "gone": FAILED}, truth()),
    "causes beside an unused status": ({"time": TIME, "mode": COIN + 1, "is_event": FAILED}, truth(causes=2)),
    "a start that is a year": ({"start": 1950 + AGE, "time": TIME, "status": FAILED}, truth()),
    "serial dates": ({"start": 44000 + AGE, "stop": 44000 + AGE + TIME, "status": FAILED}, truth()),
    "serial dates with other names": ({"sold": 44000 + AGE, "exit": 44000 + AGE + TIME, "status": FAILED}, truth()),
    "an unused entry date": (
        {"dob": days(AGE), "doe": days(AGE + ENTRY), "dox": days(AGE + TIME), "fail": FAILED},
        truth(entry=ENTRY),
    ),
    "age beside two dates": ({"age": AGE, "a": days(AGE), "b": days(AGE + TIME), "status": FAILED}, truth()),
    "ages among many dates": ({"a": days(AGE), "b": days(ENTRY), "c": days(TIME), "q": TIME, "event": FAILED}, truth()),
    "a word for failures alone": ({"time": TIME, "result": named("vivant", "dead", "dead")}, truth()),
    "two statuses": ({"time": TIME, "status": FAILED, "fail": COIN}, truth()),
}


@pytest.mark.parametrize("name", DOUBTFUL)
@pytest.mark.filterwarnings("default::jaxcr.InferenceWarning")
def test_a_doubtful_file_is_flagged_and_its_advice_leads_to_the_right_reading(name, tmp_path):
    columns, wanted = DOUBTFUL[name]
    pd.DataFrame(columns).to_csv(path := tmp_path / "file.csv", index=False)
    assert attempt(path, {})[1]
    flags = settle(path, wanted, {})
    assert flags, attempt(path, {})[1]
    result = CliRunner().invoke(app, ["read", str(path), "--json", *flags])
    record, (causes, _, upper, weight, _) = json.loads(result.stdout), wanted
    assert (record["warnings"], len(record["data"]["known"])) == ([], causes)
    assert record["data"]["failures"] == np.isfinite(upper) @ np.array(weight)


PLAIN = {
    "age as the only time": ({"age": TIME, "status": FAILED, "load": AGE}, truth()),
    "people's ages": ({"age": AGE, "status": FAILED, "sex": COIN, "weight": TIME, "id": np.arange(SIZE)}, truth(AGE)),
    "usual covariates": ({"time": TIME, "status": FAILED, "age": AGE, "x": RANDOM.random(SIZE), "z": COIN}, truth()),
    "no censoring": ({"time": TIME, "sex": COIN, "dose": CAUSE}, truth(failed=1)),
    "complete causes": ({"time": TIME, "cause": CAUSE + 1}, truth(failed=1, causes=3)),
    "a count": ({"time": TIME, "status": FAILED, "n": COUNT}, truth(weight=COUNT)),
    "a count of cells": ({"time": TIME, "status": FAILED, "cd4 count": AGE}, truth()),
    "a frequency in hertz": ({"time": TIME, "status": FAILED, "Frequency (Hz)": 10 + 40 * COIN}, truth()),
    "a second clock": ({"time": TIME, "status": FAILED, "starts": TIME + 500, "wear": TIME * 0.9}, truth()),
    "a year of entry": ({"time": TIME, "status": FAILED, "start_year": 1950 + AGE}, truth()),
    "pairs of eyes": ({"id": np.arange(SIZE) // 2, "time": TIME, "status": FAILED}, truth()),
    "a score": ({"time": TIME, "status": FAILED, "last_review": RANDOM.random(SIZE)}, truth()),
    "flags named like times": ({"hours": TIME, "status": FAILED, "left": COIN, "right": OTHER_COIN}, truth()),
    "words named like numbers": (
        {"time": TIME, "status": FAILED, **dict.fromkeys(["upper", "entry", "n", "removed"], named("up", "in", "by"))},
        truth(),
    ),
    "nodes, not a count": ({"time": TIME, "status": FAILED, "N": COIN}, truth()),
    "a measured delta": ({"time": TIME, "status": FAILED, "delta": RANDOM.random(SIZE)}, truth()),
    "a state beside a status": ({"time": TIME, "status": FAILED, "state": np.where(COIN, "Ohio", "Utah")}, truth()),
    "a date beside a duration": ({"start": days(AGE), "duration": TIME, "status": FAILED}, truth()),
    "the only possible time": ({"survival_days": TIME, "status": FAILED, "sex": COIN}, truth()),
    "one inspection": ({"left": 1 - FAILED, "right": np.where(FAILED, 1, np.nan)}, truth(1 - FAILED, 1)),
    "CDISC with an age": ({"AGE": AGE, "AVAL": TIME, "CNSR": 1 - FAILED}, truth()),
    "CDISC": ({"AVAL": TIME, "CNSR": (1 - FAILED) * (1 + COIN)}, truth()),
    "numbered causes": ({"time": TIME, "status": CAUSE, "cause": named("event-free", "a", "b")}, truth(causes=2)),
    "Minitab": (
        {"Start": np.where(CAUSE == 1, "*", TIME), "End": np.where(FAILED, TIME + 9, "*"), "Frequency": COUNT},
        truth(np.where(CAUSE == 1, 0, TIME), TIME + 9, weight=COUNT),
    ),
    **{
        word: ({"time": TIME, "cause": named(word, "a", "b")}, truth(causes=2))
        for word in ("censor", "No failure", "event-free", "Runout", "In service")
    },
    "no fault found": ({"time": TIME, "status": FAILED, "mode": named("No fault found", "a", "b")}, truth(causes=2)),
    "runout as a cause": ({"time": TIME, "status": FAILED, "mode": named("", "Runout", "b")}, truth(causes=2)),
}


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_file_is_read_right_with_no_complaint(name, tmp_path):
    columns, wanted = PLAIN[name]
    pd.DataFrame(columns).to_csv(path := tmp_path / "file.csv", index=False)
    assert attempt(path, {}) == (wanted, [])


def test_every_column_that_could_be_the_time_is_offered_with_what_it_holds_and_the_likeliest_first():
    measured = {f"m{i}": 100 + AGE + i for i in range(9)}
    [message] = attempt({"id": TIME, **measured, "flag": COIN, "q": TIME, "status": FAILED}, {})[1]
    assert re.findall(r"time='(\w+)'", message) == ["q", *measured]
    assert f"(--time q) [{TIME.min()} to {TIME.max()}]" in message
    [message] = attempt({"time": AGE, "timechd": TIME, "timedth": TIME + 500, "death": FAILED}, {})[1]
    assert re.findall(r"time='(\w+)'", message) == ["timedth", "timechd", "time"]


@pytest.mark.parametrize(
    ("name", "labels", "causes"), [("cause", ("0", "a", "b"), 2), ("cause", "012", 2), ("status", "011", 1)]
)
def test_a_word_for_some_survivors_does_not_make_failures_of_code_0(name, labels, causes):
    table = {"time": TIME, name: np.where((CAUSE == 0) & COIN, "lost", named(*labels))}
    assert settle(table, truth(causes=causes), {"censored": "lost"}) is not None


def test_causes_numbered_from_0_can_be_confirmed_and_a_status_of_0_and_1_is_not_all_failures():
    table = {"time": TIME, "cause": named("lost", "0", "1")}
    assert settle(table, truth(causes=2), {"censored": "lost"}) == ["--censored", "lost,false"]
    table = {"time": TIME, "status": np.where((CAUSE == 0) & COIN, 9, FAILED)}
    assert settle(table, truth(), {"censored": 9}) == ["--censored", "9,0"]


def test_censored_1_matches_true():
    table = {"time": TIME, "censored": FAILED == 0, "mode": named("", "a", "b")}
    assert attempt(table, {"censored": 1}) == (truth(causes=2), [])


def test_a_censored_value_that_matches_nothing_is_named_with_the_nearest():
    table = {"time": TIME, "cause": named("on hire", "a", "b")}
    assert "censored='on-hire' matches no cell" in attempt(table, {"censored": "on-hire"})[1][0]
    assert settle(table, truth(causes=2), {"censored": "on-hire"}) == ["--censored", "on hire"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"hours": [1, 2, 3, 4, 5], "inspected": 40, "failed": [2, 6, 11, 17, 22]}, "look like counts"),
        ({"hours": TIME, "failed": CAUSE}, "may count failures"),
        ({"time": np.minimum(TIME, 300)}, "share the last time, 300"),
        ({"futime": TIME}, "may be the end of follow-up"),
        ({"id": np.arange(SIZE) // 3, "time": TIME[::3].repeat(3), "status": 1}, "look like visits"),
        ({"id": np.arange(SIZE) // 2, "time": TIME, "status": FAILED, "PARAMCD": ["OS", "PFS"] * 30}, "'PARAMCD'"),
    ],
)
def test_a_table_of_the_wrong_shape_is_flagged(table, message):
    assert message in attempt(pd.DataFrame(table), {})[1][0]


@pytest.mark.filterwarnings("default::jaxcr.InferenceWarning")
@pytest.mark.ci
def test_a_doubt_is_in_the_summary_the_json_the_report_and_the_saved_fit(tmp_path):
    pd.DataFrame({"T": TIME, "E": FAILED}).to_csv(path := tmp_path / "file.csv", index=False)
    outputs = ["--report", str(tmp_path / "r.html"), "--save", str(tmp_path / "f.json")]
    record = json.loads(
        CliRunner().invoke(app, ["fit", str(path), "--family", "exponential", "--json", *outputs]).stdout
    )
    assert record["warnings"] == record["data"]["doubts"] != []
    with pytest.warns(cr.InferenceWarning, match="--status E"):
        assert "--status E" in str(cr.load(tmp_path / "f.json"))
    assert "--status E" in (tmp_path / "r.html").read_text()


def test_a_column_of_right_truncation_is_not_passed_over_in_silence():
    rows = {"time": [1, 2, 3, 4], "cause": list("abab"), "truncated_at": [5, 5, None, 7]}
    with pytest.warns(cr.InferenceWarning, match="truncated_at='truncated_at'.*truncated_at=False"):
        cr.read(rows)
    assert cr.read(rows, truncated_at="truncated_at").truncated_at.tolist() == [5, 5, np.inf, 7]
    assert cr.read(rows, truncated_at=False).truncated_at is None


def test_two_digit_years_do_not_put_births_after_deaths_in_silence():
    rows = {"born": ["13-Jan-50", "14-Feb-45"], "seen": ["13-Jan-20", "14-Feb-21"], "status": [1, 0]}
    for options in ({}, {"origin": "born"}):
        with pytest.raises(cr.DataError, match="1969 to 2068"):
            cr.read(rows, **options)
    assert cr.read(rows, origin="seen", time_unit="years").lower.round().tolist() == [30, 24]
    rows["born"] = ["13-Jan-70", "14-Feb-75"]
    assert cr.read(rows, time_unit="years").lower.round().tolist() == [50, 46]


@pytest.mark.parametrize("label", ["No relapse", "Not yet failed", "Suspended (PM)", "0:DiseaseFree", "In remission"])
def test_a_label_that_may_mark_the_only_survivors_is_doubted(label):
    table = {"time": [1, 2, 3], "cause": ["a", label, "b"]}
    with pytest.warns(cr.InferenceWarning, match=re.escape(f"censored={label!r}")):
        cr.read(table)
    assert cr.read(table, censored=label).upper.tolist() == [1, np.inf, 3]


def test_denials_that_mean_failure_are_not_doubted():
    assert cr.read({"time": [1, 2], "cause": ["No output", "0"]}).causes == ("No output",)
    assert cr.read({"time": [1, 2], "status": ["Not censored", "Censored"]}).upper.tolist() == [1, np.inf]


@pytest.mark.parametrize("name", ["# of units", "pcs", "multiplicity"])
def test_more_names_of_counts_are_doubted(name):
    with pytest.warns(cr.InferenceWarning, match="may count them"):
        cr.read({"time": TIME, "status": FAILED, name: COUNT})


def test_a_column_with_no_name_and_a_unit_numbered_like_a_comment_are_kept(tmp_path):
    (path := tmp_path / "data.csv").write_text("Unit,Hours,,Lot\n#4 pump,5,F,A\nmain,6,S,A\nspare,7,F,B\n")
    assert cr.read(path).upper.tolist() == [5, np.inf, 7]


def test_means_and_marked_times_are_refused_for_what_they_are():
    with pytest.raises(cr.DataError, match="row 4: 'Average' adds up or averages"):
        cr.read({"unit": ["a", "b", "c", "Average", "St. dev"], "hours": [10, 20, 40, 23.3, 15.3]})
    assert len(cr.read({"wear": ["low", "high", "average"], "hours": [10, 20, 40]}).lower) == 3
    with pytest.raises(cr.DataError, match="add a status column"):
        cr.read({"time": ["5", "6+", "7"]})
