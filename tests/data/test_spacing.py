"""What each count covers, and what becomes of gaps, running totals and corrections."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest

from epijax.data.intervals import as_intervals
from epijax.runtime.errors import InputError

NAN = np.nan


def march(days, counts, header="date"):
    return f"{header},n\n" + "".join(f"2021-03-{day:02},{count}\n" for day, count in zip(days, counts, strict=True))


def check(series, days, counts, lengths):
    assert [f"{day:%Y-%m-%d}" for day in series.index] == [f"2021-03-{day:02}" for day in days]
    np.testing.assert_array_equal(series, counts)
    intervals = as_intervals(series, "n")
    assert (intervals.lengths.tolist(), intervals.skipped) == (lengths, 0)
    assert json.loads(json.dumps(series.attrs)) == series.attrs


def test_a_gap_a_long_count_and_a_zero_differ(read):
    text = march([1, 2, 4, 5], [3, 0, 8, 1])
    check(read(text), [1, 2, 3, 4, 5], [3, 0, NAN, 8, 1], [1] * 5)
    check(read(text, gaps="zero"), [1, 2, 3, 4, 5], [3, 0, 0, 8, 1], [1] * 5)
    check(read(text, gaps="covered"), [1, 2, 4, 5], [3, 0, 8, 1], [1, 1, 2, 1])


def test_weekly_with_a_week_missing(read):
    check(read(march([6, 13, 27], [3, 9, 4])), [6, 13, 20, 27], [3, 9, NAN, 4], [7] * 4)


def test_weeks_dated_by_their_first_day(read):
    check(read(march([1, 8, 22], [3, 9, 4], "week_start")), [7, 14, 21, 28], [3, 9, NAN, 4], [7] * 4)


def test_uneven_rows_cover_the_time_since_the_last(read):
    text = march([3, 7, 10, 14], [3, 9, 4, 1])
    check(read(text, warns="unevenly"), [3, 7, 10, 14], [3, 9, 4, 1], [4, 4, 3, 4])
    assert read(text, gaps="missing").isna().sum() == 8


def test_daily_reports_that_turn_weekly(read):
    days, counts = [1, 2, 3, 4, 11, 18], [3, 2, 4, 1, 20, 15]
    check(read(march(days, counts), warns="daily and weekly"), days, counts, [1, 1, 1, 1, 7, 7])


def test_stated_starts_and_ends(read):
    text = "start,end,n\n2021-03-01,2021-03-03,5\n2021-03-04,2021-03-06,2\n2021-03-09,2021-03-13,7\n"
    check(read(text), [3, 6, 8, 13], [5, 2, NAN, 7], [3, 3, 2, 5])
    with pytest.raises(InputError, match="overlap"):
        read(text.replace("03-04", "03-02"))


@pytest.mark.parametrize(
    ("text", "keywords", "ends"),
    [
        ("week,n\n2020-W53,1\n2021-W01,2\n", {}, ["2021-01-03", "2021-01-10"]),
        ("week,n\n2020-W53,1\n2021-W01,2\n", {"weeks": "mmwr"}, ["2021-01-02", "2021-01-09"]),
        ("epiweek,n\n201453,1\n201501,2\n", {}, ["2015-01-03", "2015-01-10"]),
        ("year_week_iso,n\n2014-52,1\n2015-01,2\n", {}, ["2014-12-28", "2015-01-04"]),
        ("MMWR Year,MMWR Week,n\n2014,53,1\n2015,1,2\n", {}, ["2015-01-03", "2015-01-10"]),
        ("Jahr;KW;n\n2020;53;1\n2021;1;2\n", {"date_column": "KW"}, ["2021-01-03", "2021-01-10"]),
        ("year,week,n\n2020,53,1\n2021,1,2\n", {"warns": "--weeks mmwr"}, ["2021-01-03", "2021-01-10"]),
        ("year,week,n\n2014,53,1\n2015,1,2\n", {"warns": "as MMWR"}, ["2015-01-03", "2015-01-10"]),
    ],
)
def test_numbered_weeks(read, text, keywords, ends):
    series = read(text, **keywords)
    assert series.to_dict() == dict(zip(pd.to_datetime(ends), [1, 2], strict=True))
    assert series.attrs["interval"] == 7


@pytest.mark.parametrize(
    "months",
    [
        ("2020-01", "2020-02", "2020-04"),
        ("Jan 2020", "Feb 2020", "Apr 2020"),
        ("2020-01-01", "2020-02-01", "2020-04-01"),
        ("2020.0", "2020.083", "2020.25"),
    ],
)
def test_months(read, months):
    series = read("time,n\n" + "".join(f"{month},4\n" for month in months))
    assert list(series.index) == list(pd.date_range("2020-01-31", periods=4, freq="ME"))
    np.testing.assert_array_equal(series, [4, 4, NAN, 4])
    assert as_intervals(series, "n").lengths.tolist() == [31, 29, 31, 30]


@pytest.mark.parametrize(("header", "unit"), [("day", "day"), ("Week", "week"), ("t", None)])
def test_plain_numbers(read, header, unit):
    series = read(f"{header},n\n4,1\n1,5\n2,0\n", start="2")
    assert (series.index.tolist(), series.attrs["unit"]) == ([2, 3, 4], unit)
    np.testing.assert_array_equal(series, [0, NAN, 1])


def test_week_numbers_across_a_new_year_are_not_sorted(read):
    with pytest.raises(InputError, match="new year"):
        read("week,n\n51,1\n52,5\n1,9\n2,3\n")


@pytest.mark.parametrize("step", [1, 7])
def test_decimal_years(read, step):
    days = pd.date_range("2019-12-07", periods=70, freq=f"{step}D")
    years = days.year + (days.day_of_year - 1) / (365 + days.is_leap_year)
    assert list(read("time,n\n" + "".join(f"{year:.3f},1\n" for year in years)).index) == list(days)


def test_running_totals(read):
    text = march([1, 2, 3, 5, 6, 7, 8], [10, 12, 15, 25, "", 26, 26])
    check(read(text, cumulative=True), [1, 2, 3, 5, 7, 8], [NAN, 2, 3, 10, 1, 0], [1, 1, 1, 2, 2, 1])
    check(read(text, cumulative=True, start="2021-03-03", end=datetime.date(2021, 3, 5)), [3, 5], [3, 10], [1, 2])
    assert read(text, warns="looks cumulative.*--cumulative").iloc[0] == 10


def test_negative_corrections(read):
    text = march([1, 2, 3, 4, 5], [10, 30, -10, 7, -1])
    np.testing.assert_array_equal(read(text, warns=r"2021-03-03 \(-10\), 2021-03-05"), [10, 30, NAN, 7, NAN])
    assert read(text, end="2021-03-02").tolist() == [10, 30]
    assert read(text, negatives="spread", end="2021-03-04", warns="Spread").tolist() == [5, 15, 10, 7]
    spread = read(text, negatives="spread", warns="Spread")
    assert spread.sum() == 36 and (spread > 0).all() and not (spread % 1).any()
    with pytest.raises(InputError, match="2021-03-03"):
        read(text, negatives="error")
    with pytest.raises(InputError, match="Cannot spread -10"):
        read(march([1, 2], [4, -10]), negatives="spread")


@pytest.mark.parametrize(
    "later", [[("A", 9, -5)], [("A", 9, "x")], [("A", 9, 1), ("B", 9, 1)], [("A", 9, 1), ("A", 10, 1)]]
)
def test_rows_after_the_end_change_nothing(read, later):
    rows = [("A", 1, 10), ("A", 8, 4), *later]
    text = "region,date,n\n" + "".join(f"{region},2021-03-{day:02},{n}\n" for region, day, n in rows)
    check(read(text, end="2021-03-08", negatives="spread", sum_rows=True), [1, 8], [10, 4], [7, 7])


def test_own_markers_of_missing(read):
    np.testing.assert_array_equal(read(march([1, 2, 3], ["<5", -999, 6]), missing=["<5", "-999"]), [NAN, NAN, 6])


def test_a_stray_year_is_pointed_out(read):
    read(march([1, 2, 3], [4, 1, 2]).replace("2021-03-01", "2012-03-01"), warns="mistyped")
