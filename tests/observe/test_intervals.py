import numpy as np
import pandas as pd
import pytest

import epijax as ej
from epijax.data.intervals import as_intervals
from epijax.observe.timeline import Timeline


def dated(values, days):
    return pd.Series(values, pd.Timestamp("2021-03-01") + pd.to_timedelta(days, "D"), dtype=float)


@pytest.mark.parametrize(
    ("days", "lengths", "skipped"),
    [([0, 1, 2], [1, 1, 1], 0), ([0, 7, 14, 28], [7, 7, 7, 7], 1), ([0, 3, 7, 10], [3, 3, 4, 3], 0), ([5], [1], 0)],
)
def test_lengths_come_from_the_dates(days, lengths, skipped):
    intervals = as_intervals(dated(np.ones(len(days)), days), "cases")
    assert (intervals.lengths.tolist(), intervals.skipped) == (lengths, skipped)


def test_rows_are_put_in_order_and_missing_ones_stay_missing():
    series = dated([3, 1, np.nan], [2, 0, 1]).astype("Int64")
    np.testing.assert_array_equal(as_intervals(series, "cases").values, [1, np.nan, 3])


def test_a_stated_interval_is_not_believed_after_resampling():
    daily = dated(np.ones(21), np.arange(21))
    daily.attrs["interval"] = 1
    assert as_intervals(daily.resample("W").sum(), "cases").regular == 7


def test_periods_end_on_their_last_day():
    weeks = pd.Series([1.0, 2.0], pd.period_range("2021-03-01", periods=2, freq="W"))
    assert as_intervals(weeks, "cases").label(0) == "on 2021-03-07"


def test_extending_adds_whole_missing_intervals():
    longer = as_intervals([5, 6], "cases", every=7).extended(22)
    assert (longer.ends.tolist(), longer.last_row) == ([7, 14, 21, 28], 1)


def test_time_starts_where_the_first_interval_of_any_series_begins():
    series = [as_intervals(dated([1, 1], days), "cases") for days in ([0, 1], [3, 10])]
    timeline = Timeline.spanning(series, [0.0, 0.0])
    assert (timeline.origin, timeline.horizon) == (pd.Timestamp("2021-02-25"), 14)


def test_the_cell_divides_every_interval():
    assert Timeline.spanning([as_intervals([1, 2], "a", 0.5), as_intervals([1], "b", 0.2)], [0, 0]).cell == 0.1


@pytest.mark.parametrize(
    ("data", "every", "message"),
    [
        (dated([1, 2], [0, 0]), None, "on 2021-03-01 overlaps"),
        (dated([1, 2], [0, 3]), 7, "overlaps"),
        (pd.Series([1, 2], ["1/3/21", "2/3/21"]), None, "dates or numbers"),
        (pd.Series([1, 2], [1, np.nan]), None, "no missing entries"),
        (["a", "b"], None, "must be numbers"),
        ([], None, "series of values"),
        (4, None, "series of values"),
    ],
)
def test_bad_series_are_refused(data, every, message):
    with pytest.raises(ej.InputError, match=message):
        as_intervals(data, "cases", every)
