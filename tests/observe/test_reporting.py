import numpy as np
import pandas as pd
import pytest

import epijax as ej
from benchmarks.outbreaks import outbreak
from epijax.observe.reporting.quiet import daily_counts, quiet_periods

DATES = pd.date_range("2030-01-07", periods=84)  # from a Monday to a Sunday


def noisy(mean, seed=0):
    return pd.Series(np.random.default_rng(seed).negative_binomial(50, 50 / (50 + mean * np.ones(84))), DATES, float)


def moved_on(cases, closed, fill=0.0):
    """The cases of closed days, in the next report."""
    totals = cases.cumsum().mask(closed).ffill().fillna(0)
    return totals.diff().fillna(totals).mask(closed, fill)


def recognised(cases, **options):
    return ej.Incidence("onset", cases, **{"closed": "auto", "outliers": "auto"} | options)


def kinds(seen):
    return [check.kind for check in seen.checks]


@pytest.mark.parametrize("level", [6, 500])
@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_closed_weekends_become_intervals_and_carry_on(level, fill):
    weekend = DATES.day_of_week >= 5
    cases = moved_on(noisy(level), weekend, fill)
    data = recognised(cases).data
    reports = data.reports()
    np.testing.assert_array_equal(data.values, cases)  # the series itself is as it was published
    np.testing.assert_array_equal(data.closed, weekend)
    np.testing.assert_array_equal(reports.covered[7:14], [3, 1, 1, 1, 1, 0, 0])
    assert np.isnan(reports.low[0])  # the first Monday holds a weekend from before the data
    assert data.extended(data.ends[-1] + 7).closed[-7:].tolist() == [False] * 5 + [True] * 2


def test_absent_weekend_rows_are_closed_only_if_monday_holds_their_cases():
    weekend = DATES.day_of_week >= 5
    assert recognised(moved_on(noisy(300), weekend)[~weekend]).data.closed.sum() == 22
    assert not recognised(noisy(300)[~weekend]).data.closed.any()
    stated = moved_on(noisy(300), weekend, np.nan)
    assert not recognised(ej.read_cases(stated, gaps="missing")).data.closed.any()


def test_a_trickle_on_closed_days_is_added_to_the_next_report():
    cases = moved_on(noisy(1000), DATES.day_of_week >= 5, fill=20.0)
    assert recognised(cases).data.reports().low[14] == cases.iloc[12:15].sum()


def test_a_turn_to_weekly_reports():
    closed = (np.arange(84) > 40) & (DATES.day_of_week != 3)
    data = recognised(moved_on(noisy(200), closed)).data
    np.testing.assert_array_equal(data.closed, closed)
    assert (~data.extended(data.ends[-1] + 7).closed[-7:]).nonzero()[0].tolist() == [3]


def test_a_late_report_is_added_to_the_next():
    cases = moved_on(noisy(1000), ~DATES.day_of_week.isin([1, 4]))
    cases.iloc[[71, 73]] = cases.iloc[[73, 71]].to_numpy()  # Tuesday's comes out on Thursday, as it was
    seen = recognised(cases)
    assert kinds(seen) == ["calendar"] and seen.data.reports().covered[74] == 7


def test_a_holiday_is_covered_if_it_is_made_up_for_and_left_out_if_not():
    holiday = DATES.isin(DATES[40:42])
    covered, lost = recognised(moved_on(noisy(200), holiday)), recognised(noisy(200).mask(holiday, 0))
    assert covered.data.reports().covered[42] == 3 and not covered.data.excluded
    assert lost.data.excluded == tuple(lost.data.ends[40:42]) and not lost.data.closed.any()
    assert all("2030-02-16 to 2030-02-17" in seen.checks[0].message for seen in (covered, lost))


@pytest.mark.parametrize("days", [1, 4, 20])
def test_zeros_at_the_end_are_not_yet_reported(days):
    seen = recognised(noisy(200).mask(np.arange(84) >= 84 - days, 0))
    assert kinds(seen) == ["not_yet_reported"] and seen.data.closed.sum() == days
    assert seen.data.extended(seen.data.ends[-1] + 1).reports().covered[-1] == days + 1


def test_real_zeros_and_a_real_collapse_stay_data():
    for seed in range(40):
        collapse = 300 * np.exp(-np.maximum(np.arange(84) - 40, 0) / 4)
        for mean in (0.3, 1.5, collapse):
            data = recognised(noisy(mean, seed)).data
            assert not data.closed.any() and not data.excluded, seed


def test_few_clean_series_get_any_finding():
    found = [recognised(outbreak("clean", number).table.set_index("date")["cases"]).checks for number in range(200)]
    assert sum(map(bool, found)) < 0.02 * 200


@pytest.mark.parametrize("row", [0, 30, 81, 83])
def test_a_backlog_is_named_and_left_out(row):
    cases = noisy(200)
    cases.iloc[row] *= 12
    seen = recognised(cases)
    assert kinds(seen) == ["outlier"] and seen.data.excluded == (seen.data.ends[row],)
    assert f"{cases.iloc[row]:,.0f} on {DATES[row]:%Y-%m-%d}" in seen.checks[0].message


@pytest.mark.parametrize("days", [2, 3, 10])
def test_a_jump_that_lasts_is_no_outlier(days):
    assert not recognised(noisy(np.where(np.arange(84) >= 84 - days, 800, 200))).checks


def test_a_weekly_peak_is_no_outlier():
    weekly = pd.Series([40, 45, 80, 200, 520, 1100, 600, 310, 150, 120, 100, 90], DATES[6::7])
    assert not any(recognised(weekly[:stop]).checks for stop in range(6, 13))


def test_a_cliff_names_its_cause_unless_the_delay_explains_it():
    cases = (noisy(800) * np.append(np.ones(79), [0.9, 0.75, 0.5, 0.3, 0.12])).round()
    (check,) = recognised(cases).checks
    assert check.kind == "incomplete_counts" and "--reporting-delay" in check.message
    assert not recognised(cases, truncation=ej.GammaDelay(mean=2.5, sd=1.5)).checks


def test_without_the_options_the_data_stand_and_are_warned_of():
    cases = moved_on(noisy(200), DATES.day_of_week >= 5)
    cases.iloc[30] *= 12
    seen = ej.Incidence("onset", cases)
    assert kinds(seen) == ["implausible_zeros", "possible_outlier"]
    np.testing.assert_array_equal(seen.data.reports().low, cases)
    assert not recognised(cases, closed=False, outliers=False).checks


def test_a_stated_calendar():
    stated = ["Sat..sunday", "2030-01-09", "2030-04-02..2030-04-03", "Fri from 2030-03-20"]
    data = ej.Incidence("onset", noisy(2), closed=stated).data
    dates = pd.date_range(DATES[0], periods=91)
    holidays = dates.isin(pd.to_datetime(["2030-01-09", "2030-04-02", "2030-04-03"]))
    fridays = (dates.day_of_week == 4) & (dates > "2030-03-20")
    np.testing.assert_array_equal(
        data.extended(data.ends[-1] + 7).closed, (dates.day_of_week >= 5) | holidays | fridays
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"closed": ["Caturday"]}, "must be a date"),
        ({"closed": ["Mon..Sun"]}, "leave a day of the week"),
        ({"closed": ["2030-02-02..2030-02-01"]}, "in that order"),
        ({"closed": ["2020-01-01..2040-01-01"]}, "at least one report"),
        ({"closed": True}, "got True"),
        ({"outliers": ["2029-01-01"]}, "one of the data's rows"),
        ({"closed": "auto", "noise": ej.Binomial(1000)}, "for counts of events"),
        ({"vintages": {}}, "at least two releases"),
        ({"vintages": {}, "truncation": ej.GammaDelay(mean=2, sd=1)}, "Give one of them"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ej.InputError, match=message):
        ej.Incidence("onset", noisy(20), **options)


@pytest.mark.parametrize("every", [1, 7])
def test_revisions_give_the_delay(every):
    complete, final = np.array([0.1, 0.3, 0.6, 0.8, 0.9, 0.95, 1.0]), noisy(1e6)
    ages = {day: np.minimum((day - DATES[day >= DATES]).days, 6) for day in DATES[::-every][:8]}
    vintages = {day: (final[:day] * complete[age]).round() for day, age in ages.items()}
    seen = ej.Incidence("onset", vintages[DATES[-1]], vintages=vintages)
    np.testing.assert_allclose(seen.completeness()[:-8:-1], complete, atol=2e-3)
    assert ej.Incidence("onset", final, vintages={day: final[:day] for day in ages}).truncation is None


def test_quiet_periods_end_where_the_wave_begins():
    counts = np.concatenate([np.full(20, 40), np.tile([0, 0, 0, 1, 0], 12), 4 + np.arange(20)])
    ((first, stop, wave),) = quiet_periods(daily_counts(ej.Incidence("onset", counts).data))
    assert (first, stop, wave) == (20, 80, True)
    assert not quiet_periods(np.full(100, 3.0))


def test_zeros_as_a_small_outbreak_fades_stay_data_though_less_than_a_week_follows():
    counts = [1, 2, 4, 3, 6, 5, 9, 12, 14, 12, 13, 11, 7, 6, 7, 4, 1, 0, 2, 0, 0, 0, 0, 1, 0, 2, 0]
    cases = pd.Series(counts, pd.date_range("2030-01-07", periods=len(counts)), float)
    assert ej.Incidence("onset", cases, closed="auto").checks == ()
