"""Published files, against what pandas gives when it is told each file's layout."""

import numpy as np
import pandas as pd
import pytest

from epijax.data.read import read_cases
from epijax.data.table import read_table
from epijax.runtime.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::epijax.runtime.errors.EpijaxWarning")


def assert_matches(series, expected):
    expected = expected.sort_index().astype(float)
    assert list(series.index) == list(expected.index)
    np.testing.assert_array_equal(series, expected.mask(expected < 0))
    assert series.attrs["spans"] == {}


@pytest.mark.parametrize(
    ("file", "time", "column", "named"),
    [
        ("boarding_school_1978", "date", "in_bed", True),
        ("flu_school_2009", "dates", "I", False),
        ("gostic2020_noisy", "reference_date", "obs_cases", True),
        ("gostic2020_seir", "time", "obs_cases", True),
        ("italy_national", "data", "nuovi_positivi", True),
        ("plague_bombay_1906", "week", "mort", False),
        ("rki_nowcast_2023", "Datum", "PS_COVID_Faelle", True),
    ],
)
def test_single_series(public_data, file, time, column, named):
    path = public_data / f"{file}.csv"
    expected = pd.read_csv(path, index_col=time)[column]
    if time not in ("time", "week"):
        expected.index = pd.to_datetime(expected.index).normalize()
    assert_matches(read_cases(path, column=column if named else None), expected)
    if named:
        with pytest.raises(InputError, match=f"{column}.*--column"):
            read_cases(path)


@pytest.mark.parametrize(
    ("file", "time", "column", "keys"),
    [
        ("italy_regions_2020", "data", "nuovi_positivi", ["denominazione_regione"]),
        ("flusight_target_hospital_admissions", "date", "value", ["location"]),
        ("flusight_vintages_2023-24", "date", "value", ["as_of", "location"]),
    ],
)
def test_every_region_and_vintage(public_data, file, time, column, keys):
    frame = pd.read_csv(public_data / f"{file}.csv", dtype={"location": str})
    frame.index = pd.DatetimeIndex(frame[time]).normalize()
    table = read_table(public_data / f"{file}.csv")
    for values, rows in frame.groupby(keys):
        assert_matches(read_cases(table, column=column, where=dict(zip(keys, values, strict=True))), rows[column])


@pytest.mark.parametrize("file", ["jhu_confirmed_global", "jhu_deaths_global", "jhu_confirmed_global_asof_2020-05-10"])
def test_jhu(public_data, file):
    path = public_data / f"{file}.csv"
    frame = pd.read_csv(path)
    for country, more in [("Spain", {}), ("Korea, South", {}), ("Canada", "sum"), ("France", {"Province/State": ""})]:
        rows = frame[frame["Country/Region"] == country]
        totals = (rows if more == "sum" else rows[rows["Province/State"].isna()]).iloc[:, 4:].sum()
        totals.index = pd.to_datetime(totals.index, format="%m/%d/%y")
        expected = totals.diff().mask(totals.cumsum() == 0, 0)
        where = {"Country/Region": country} | ({} if more == "sum" else more)
        assert_matches(read_cases(path, where=where, cumulative=True, sum_rows=more == "sum"), expected)
    with pytest.raises(InputError, match=r"Alberta.*--sum"):
        read_cases(path, where={"Country/Region": "Canada"}, cumulative=True)


def test_kikwit_has_unreported_days(public_data):
    frame = pd.read_csv(public_data / "ebola_kikwit_1995.csv", index_col="date", parse_dates=True)
    assert_matches(
        read_cases(public_data / "ebola_kikwit_1995.csv", column="onset"), frame.onset.where(frame.reporting)
    )


def test_hagelloch_is_a_line_list(public_data):
    path = public_data / "measles_hagelloch_1861_linelist.csv"
    onsets = pd.to_datetime(pd.read_csv(path)["date_of_prodrome"]).value_counts().sort_index()
    assert_matches(read_cases(path, date_column="date_of_prodrome"), onsets.asfreq("D", fill_value=0))


def test_measles_in_decimal_years_is_weekly(public_data):
    frame = pd.read_csv(public_data / "measles_england_wales_weekly.csv")
    series = read_cases(public_data / "measles_england_wales_weekly.csv")
    np.testing.assert_array_equal(series, frame["reports"])
    assert set(np.diff(series.index)) == {np.timedelta64(7, "D")}
    years = series.index.year + (series.index.day_of_year - 1) / (365 + series.index.is_leap_year)
    assert np.abs(years - frame["time"].to_numpy()).max() < 2 / 365
