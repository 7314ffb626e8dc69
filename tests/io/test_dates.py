"""Time zones, stand-in dates, the end of a study, serial dates and clock durations."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxcr as cr

INF = np.inf
SOLD = ["2021-01-01", "2021-01-11", "2021-01-21"]


@pytest.mark.parametrize("never", ["9999-12-31", "2099-12-31", "2999-01-01"])
def test_a_far_date_is_a_unit_that_is_still_running(never):
    table = {"sold": SOLD, "failed on": ["2021-01-06", never, "2021-01-23"]}
    with pytest.raises(cr.DataError, match=f"row 2: .*{never}.*--end-of-study"):
        cr.read(table)
    data = cr.read(table, end_of_study="2021-01-31")
    assert (data.lower.tolist(), data.upper.tolist()) == ([5, 20, 2], [5, INF, 2])


def test_dates_that_were_all_moved_into_the_future_and_long_lives_are_not_stand_ins():
    assert cr.read({"sold": ["2150-01-01", "2190-01-01"], "failed on": ["2150-01-03", "2190-01-04"]}).upper[1] == 3
    lives = cr.read({"born": ["1920-01-01", "1921-01-01"], "died": ["2000-01-01"] * 2}, time_unit="years")
    assert lives.upper.round().tolist() == [80, 79]


def test_the_origin_cannot_be_the_time_too():
    with pytest.raises(cr.DataError, match="'sold' cannot have two roles"):
        cr.read({"sold": SOLD}, origin="sold", time="sold")


def test_a_far_origin_is_doubted():
    table = {"sold": [*SOLD, "2021-01-22", "1900-01-01"], "failed on": ["2021-02-01"] * 5, "status": [1] * 5}
    with pytest.warns(cr.InferenceWarning, match="row 5: 1900-01-01"):
        cr.read(table)


def test_failures_after_the_end_can_be_censored_at_it():
    table = {"sold": SOLD, "seen": ["2021-01-06", "2021-03-01", "2021-01-31"], "mode": ["a", "b", "b"]}
    with pytest.raises(cr.DataError, match=r"row 2: .*--after-end censor"):
        cr.read(table, end_of_study="2021-01-31")
    data = cr.read(table, end_of_study="2021-01-31", after_end="censor")
    assert (data.lower.tolist(), data.upper.tolist()) == ([5, 20, 10], [5, INF, 10])
    assert data.candidates.tolist() == [[True, False], [True, True], [False, True]]
    with pytest.raises(cr.DataError, match="row 3: the unit starts after the end"):
        cr.read(table, end_of_study="2021-01-15", after_end="censor")
    with pytest.raises(cr.DataError, match="after_end needs"):
        cr.read(table, after_end="censor")


def test_a_plain_date_is_in_the_zone_of_its_row():
    table = {"sold": SOLD[:2], "failed on": ["2021-01-01 05:00-07:00", "2021-01-11 06:00+09:00"]}
    assert cr.read(table, time_unit="hours").lower.tolist() == [5, 6]
    with pytest.warns(cr.InferenceWarning, match="no time zone"):
        assert cr.read(table | {"sold": ["2021-01-01 01:00"] * 2}, time_unit="hours").lower.tolist() == [4, 245]
    assert cr.read(table | {"sold": ["2021-01-01 00:00 UTC"] * 2}, time_unit="hours").lower.tolist() == [12, 237]


@pytest.mark.parametrize("frame", [lambda table: table, pl.from_pandas])
def test_a_plain_end_of_study_is_in_the_zone_of_the_data_with_its_summer_time(frame):
    moments = {"sold": ["2021-03-13 00:00"] * 2, "failed on": ["2021-03-15 23:00", None]}
    table = pd.DataFrame({name: pd.to_datetime(x).tz_localize("America/Denver") for name, x in moments.items()})
    assert cr.read(frame(table), end_of_study="2021-03-15", time_unit="hours").lower.tolist() == [70, 47]


def test_serial_dates_count_from_the_day_that_spreadsheets_do():
    table = {"sold": [44197, 44207], "back": [44202.5, None]}  # 44197 is 2021-01-01
    assert cr.read(table, origin="sold", time="back", end_of_study="2021-01-31").lower.tolist() == [5.5, 20]
    with pytest.raises(cr.DataError, match="'1990' in column 'sold' is not a date"):
        cr.read({"sold": [1990], "back": [1995]}, origin="sold", time="back")
    with pytest.raises(cr.DataError, match="--date-format %Y%m%d"):
        cr.read({"sold": [20210101], "back": [20210105]}, origin="sold", time="back")


def test_clock_durations_are_read_and_doubted_if_they_could_be_times_of_day():
    assert cr.read({"time": ["125:30:00", "0:15:00", "2 days 01:00:00"]}, time_unit="hours").lower.tolist() == [
        125.5, 0.25, 49,
    ]  # fmt: skip
    for table in ({"time": ["06:00:00"]}, {"time": [datetime.time(6)]}):
        with pytest.warns(cr.InferenceWarning, match="times of day"):
            cr.read(table)
        assert cr.read(table, time="time").lower.tolist() == [0.25]


def test_nearer_and_repeated_placeholders_do_not_pass():
    ends = {"sold": ["1990-01-01", "1990-01-02"], "failed on": ["1990-01-05", "2040-12-31"]}
    assert cr.read(ends, end_of_study="1990-01-12").lower.tolist() == [4, 10]
    with pytest.raises(cr.DataError, match=r"row 2.*only a placeholder"):
        cr.read(ends | {"sold": ["1990-01-01", "9999-12-31"]}, origin="sold")
    for early in (["1900-01-01", "2021-01-01", "2021-01-01"], ["1900-01-01", "1899-12-30", "2021-01-01"]):
        with pytest.warns(cr.InferenceWarning, match="far earlier"):
            cr.read({"sold": [*early, "2021-01-02", "2021-01-03"], "failed on": ["2021-02-01"] * 5})


def test_numbers_are_not_taken_for_ages_or_for_a_unit_in_silence():
    table = {"start": [20210130, 20211231], "stop": [20210202, 20220102], "status": [1, 0]}
    with pytest.warns(cr.InferenceWarning, match="origin='start', time='stop', date_format='%Y%m%d'"):
        cr.read(table)
    assert cr.read(table, origin="start", time="stop", date_format="%Y%m%d").lower.tolist() == [3, 2]
    with pytest.warns(cr.InferenceWarning, match="not converted to weeks"):
        cr.read({"days": [7, 14]}, time_unit="weeks")


def test_a_date_last_seen_that_only_survivors_have_is_not_offered_as_a_window():
    table = {"sold": ["2021-01-01"] * 2, "failed on": ["2021-01-05", None], "last seen": [None, "2021-01-09"]}
    with pytest.warns(cr.InferenceWarning, match="copy its dates into 'failed on'"):
        cr.read(table, origin="sold", time="failed on", end_of_study="2021-12-31")


def test_serial_dates_are_doubted_beside_written_ones():
    table = {"sold": ["2021-01-01", "2021-01-02"], "failure time": [44200, 44210]}  # 44197 is 2021-01-01
    with pytest.warns(cr.InferenceWarning, match="origin='sold', time='failure time'"):
        cr.read(table)
    assert cr.read(table, origin="sold", time="failure time").lower.tolist() == [3, 12]
