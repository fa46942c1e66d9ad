import numpy as np
import pandas as pd
import pytest

import epijax as ej


def test_epiestims_25_windows(public_data):
    cases = pd.read_csv(public_data / "flu_school_2009.csv", index_col="dates", parse_dates=True)["I"]
    interval = pd.read_csv(public_data / "flu_serial_interval.csv", index_col="day")["si_distr"]
    theirs = pd.read_csv(public_data / "flu_school_2009_epiestim_rt.csv", parse_dates=["date_end"])
    ours = ej.cori(cases, interval)
    assert list(ours.index) == list(theirs["date_end"]) and len(ours) == 25
    columns = ["Mean(R)", "Std(R)", "Median(R)", "Quantile.0.025(R)", "Quantile.0.975(R)"]
    np.testing.assert_allclose(ours, theirs[columns], rtol=1e-6)


def test_doubling_each_generation_gives_two_and_a_gap_gives_nothing():
    cases = 1000 * 2.0 ** np.arange(12)
    cases[8] = np.nan
    np.testing.assert_allclose(ej.cori(cases, {1: 1.0}, window=2)["mean"], [2] * 6 + [np.nan] * 3 + [2], rtol=1e-3)


@pytest.mark.parametrize(
    ("interval", "message"), [([0.5, 0.5], "its lag"), ({0: 0.5, 1: 0.5}, "lag 0"), ({1: 0.5}, "0.5")]
)
def test_a_serial_interval_must_say_its_lags(interval, message):
    with pytest.raises(ej.InputError, match=message):
        ej.cori(np.ones(20), interval)
