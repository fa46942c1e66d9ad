"""What an observation expects, on a made-up run in which day k has k infections for each unit of a group."""

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epijax as ej
from epijax.core.parameters import normalise
from epijax.observe.timeline import Timeline

PLAIN = ej.models.SIR(beta=0.5, gamma=0.2, population=1000, initial={"I": 1})
AGES = ej.stratify(PLAIN, groups=["young", "middle", "old"], population=[1e3, 1e4, 1e5], contacts=np.eye(3))
MONDAY = pd.Timestamp("2021-03-01")


def on_days(days, values=None):
    index = MONDAY + pd.to_timedelta(np.subtract(days, 1), "D")
    return pd.Series(np.ones(len(days)) if values is None else values, index, dtype=float)


def by_age(*columns):
    return pd.DataFrame(dict.fromkeys(columns, on_days([1, 2])))


@eqx.filter_jit
def _evaluate(seen, run, times, layout, model):
    expected = seen.expected(run, times.values, layout, model)
    return expected, seen.log_likelihood(expected, layout, np.inf)


def evaluate(source, data, kind=ej.Incidence, model=PLAIN, **options):
    """Each row's expected value and log likelihood."""
    seen, model = normalise(kind(source, data, **{"noise": ej.Poisson()} | options)), normalise(model)
    seen.check_against(model)
    timeline = Timeline.spanning([seen.data], [float(seen.start)])
    times = timeline.times(timeline.horizon)
    units = np.array([1.0, 10.0, 100.0]) if model.shape else 1.0
    rising = np.multiply.outer(times.values, units)
    states = {"S": 100 * np.ones_like(rising) * np.asarray(units)[None] - rising, "I": 0 * rising, "R": rising}
    bare, layout = seen.on_grid(model, timeline, times)
    results = _evaluate(bare, ej.Trajectory(None, states, {"infection": rising[1:]}), times, layout, model)
    return [np.asarray(rows)[: len(seen.data.values)] for rows in results]


def expected(*arguments, **options):
    return evaluate(*arguments, **options)[0]


def test_weekly_and_uneven_totals_add_up_their_days():
    assert expected("infection", on_days([7, 14])).tolist() == [28, 77]
    assert expected("infection", on_days([3, 6, 10, 13])).tolist() == [6, 15, 34, 36]


def test_a_skipped_interval_is_not_added_to_the_next():
    with pytest.warns(ej.EpijaxWarning, match="skip 1 interval"):
        assert expected("infection", on_days([1, 2, 4])).tolist() == [1, 2, 4]


def test_start_runs_the_model_before_the_data():
    assert expected("infection", on_days([1, 2]), start=5).tolist() == [6, 7]


def test_prevalence_is_read_as_each_interval_ends():
    assert expected("R", on_days([7, 14]), ej.Prevalence).tolist() == [7, 14]


def test_a_missing_value_counts_for_nothing_and_a_zero_counts():
    found = evaluate("infection", [2, np.nan, 0])[1]
    np.testing.assert_allclose(found, [stats.poisson(1).logpmf(2), 0, -3], atol=1e-9)


def test_weekday_factors_follow_the_calendar():
    found = expected("infection", on_days([6, 7, 8]), weekday=[1, 1, 1, 1, 1, 0.5, 0.25])
    assert found.tolist() == [0.5, 0.5, 3]


def test_ascertainment_may_change_and_applies_after_the_delay():
    share, delay = ej.Steps([0.1, 0.5], at=[2]), ej.DiscreteDelay([1.0], first_lag=1, history=False)
    np.testing.assert_allclose(expected("infection", np.ones(4), ascertainment=share, delay=delay), [0, 0.1, 1, 1.5])


@pytest.mark.parametrize(
    ("values", "as_of", "result"),
    [
        ([1, 1, 1, 1], None, [1, 2, 2.4, 2]),
        ([1, 1, 1, 1], "2021-03-05", [1, 2, 3, 3.2]),
        ([1, 1, 1, np.nan], None, [1, 2, 2.4, 4]),
    ],
)
def test_truncation_lowers_the_last_values_that_were_observed(values, as_of, result):
    truncation = ej.DiscreteDelay([0.5, 0.3, 0.2], first_lag=0)
    found = expected("infection", on_days([1, 2, 3, 4], values), truncation=truncation, as_of=as_of)
    np.testing.assert_allclose(found, result)


def test_a_weekly_total_is_truncated_day_by_day():
    found = expected("infection", on_days([7, 14]), truncation=ej.DiscreteDelay([0.5, 0.3, 0.2], first_lag=0))
    np.testing.assert_allclose(found, [28, 77 - 0.5 * 14 - 0.2 * 13])


def test_a_survey_expects_its_share_of_the_number_tested():
    noise = ej.Binomial(on_days([1, 10, 12], [200, 50, 0]), sensitivity=0.9, specificity=0.98)
    mean, log_likelihood = evaluate("R", on_days([1, 10, 12], [4, 7, 0]), ej.Prevalence, noise=noise, start=1)
    chance = np.array([0.9 * 0.02 + 0.02 * 0.98, 0.9 * 0.11 + 0.02 * 0.89])
    np.testing.assert_allclose(mean[:2], [200, 50] * chance)
    np.testing.assert_allclose(log_likelihood, [*stats.binom([200, 50], chance).logpmf([4, 7]), 0], atol=1e-8)


def test_plain_numbers_tested_stay_with_their_rows_when_the_newest_is_first():
    np.testing.assert_allclose(expected("R", on_days([2, 1]), ej.Prevalence, noise=ej.Binomial([300, 100])), [1, 6])


def test_a_survey_by_age_divides_by_each_column_s_own_people():
    tested = by_age("young", "old") * [100, 300]
    found = expected("R", by_age("old", "young"), ej.Prevalence, AGES, noise=ej.Binomial(tested))
    np.testing.assert_allclose(found, [[3, 1], [6, 2]])


@pytest.mark.parametrize(
    ("data", "options", "first_row"),
    [
        (on_days([1, 2]), {}, 111),
        (on_days([1, 2]), {"ascertainment": [1, 0.5, 0.1]}, 16),
        (np.ones((2, 3)), {}, [1, 10, 100]),
        (by_age("old", "young", "middle"), {}, [100, 1, 10]),
        (by_age("old"), {"ascertainment": [1, 0.5, 0.1]}, [10]),
        (by_age("rest", "old"), {"groups": {"rest": ["young", "middle"]}}, [11, 100]),
    ],
)
def test_columns_are_matched_to_groups(data, options, first_row):
    np.testing.assert_allclose(expected("infection", data, model=AGES, **options)[0], first_row)


def test_a_source_may_be_a_sum_of_parts():
    ej.Prevalence("I", [1, 2]).check_against(normalise(ej.with_stages(PLAIN, "I", 2)))
    with pytest.raises(ej.InputError, match=r"I\.1"):
        ej.Prevalence("J", [1, 2]).check_against(normalise(ej.with_stages(PLAIN, "I", 2)))


def test_numpy_booleans_switch_the_weekday_effect():
    assert [ej.Incidence("a", [1], weekday=flag).weekday is None for flag in (np.True_, np.False_)] == [False, True]


def test_rates_with_count_noise_draw_a_warning():
    with pytest.warns(ej.EpijaxWarning, match="not whole numbers"):
        ej.Incidence("infection", [1.5, 2])


DELAY = ej.GammaDelay(mean=2, sd=1)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (on_days([1, 2], [1, -4]), {}, "not negative; got -4 on 2021-03-02"),
        ([1, np.inf], {"noise": ej.Normal(1)}, "must be finite; got inf at t = 2"),
        ([1, 0], {"noise": ej.LogNormal()}, "above 0 for LogNormal"),
        ([np.nan], {}, "at least one value"),
        ([1], {"noise": "poisson"}, "noise must be"),
        ([1], {"ascertainment": 0}, "ascertainment must be above 0"),
        ([1, 2], {"ascertainment": [0.1, 0.2]}, "or a schedule"),
        ([1], {"ascertainment": ej.Steps([0.1, 0.2], at=[1, 2])}, "one more value than times"),
        ([1], {"ascertainment": ej.Steps([0.1, -0.2], at=[1])}, "ascertainment must be 0 or more"),
        ([1], {"weekday": [1, 1]}, "seven factors"),
        ([1], {"delay": [0.5, 0.5]}, "delay must be such as"),
        ([1], {"as_of": 3}, "as_of needs truncation"),
        ([1], {"truncation": DELAY, "as_of": "2021-03-01"}, "as_of must be a number"),
        (on_days([1, 2]), {"truncation": DELAY, "as_of": "soon"}, "as_of must be a date"),
        (on_days([1, 2]), {"truncation": DELAY, "as_of": "2021-03-01"}, "not be before the last value"),
        ([1], {"truncation": DELAY, "kind": ej.Prevalence}, "truncation is for counts of events"),
        ([5], {"noise": ej.Binomial(4)}, "got 5 of 4"),
        ([5], {"noise": ej.Binomial([np.nan])}, "got 5 of nan"),
        (on_days([1, 2]), {"noise": ej.Binomial(on_days([2, 3]))}, "rows and columns of the data"),
        (np.ones((2, 2)), {"model": AGES}, "a column for each group"),
        (by_age("young", "mid", "old"), {"model": AGES}, "labels of one kind of group"),
        (by_age("all", "old"), {"model": AGES, "groups": {"all": ["young", "old"]}}, "in one column"),
        (by_age("old"), {"model": AGES, "groups": {"odl": ["old"]}}, "odl"),
    ],
)
def test_bad_observations_are_refused(data, options, message):
    with pytest.raises(ej.InputError, match=message):
        evaluate("infection", data, **options)
