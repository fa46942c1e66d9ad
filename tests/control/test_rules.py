"""Rules and campaigns as controls."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import epijax as ej

SEIR = ej.models.SEIR(beta=0.5, sigma=0.3, gamma=0.2, population=1e6, initial={"I": 10})


def rule(on, off, cut=0.8, **options):
    return {"beta": ej.Reduce(rule=ej.Trigger([0, cut], on=ej.Above("I", on), off=ej.Below("I", off), **options))}


@pytest.mark.slow
def test_a_threshold_under_a_chance_constraint_is_at_the_known_quantile():
    # Growth stops 5 days after the crossing, so the peak is the threshold times exp(5 (beta - gamma)).
    beta = dist.Uniform(0.4, 0.6)
    model = ej.models.SIR(beta=beta, gamma=0.2, population=1e12, initial={"I": 10})
    stop = ej.Trigger([0, 1], on=ej.Above("I", ej.Between(100, 1e4)), lag=5)
    cap = ej.AtMost(ej.Peak("I"), 1e4, probability=0.8, name="cap")
    options = {"minimize": ej.Cost({"beta": 1}), "subject_to": [cap], "draws": 32, "held_out": 100}
    plan = ej.optimize(model, 40, controls={"beta": ej.Reduce(rule=stop)}, **options)
    holds_up_to = 0.2 + np.log(1e4 / plan.controls["beta"].rule.on.threshold) / 5
    assert 0.79 < stats.uniform(0.4, 0.2).cdf(holds_up_to) < 0.84
    assert plan.control("beta").shape == (100, 40)


@pytest.mark.slow
def test_the_least_campaign_that_stops_growth_is_herd_immunity():
    model = ej.models.SIR(beta=0.5, gamma=0.2, population=1e9, initial={"I": 10})
    plan = ej.optimize(
        model,
        20,
        controls={"jabs": ej.Campaign("S", "R", at=ej.Between(4, 15), share=ej.Between(0, 1))},
        minimize=ej.Cost({"jabs": 1}),
        subject_to=[ej.AtMost(lambda run: run["I"][-1], 10 * np.exp(0.3 * 4))],
        starts=1,
    )
    assert (plan.controls["jabs"].at, plan.controls["jabs"].share) == pytest.approx((4, 0.6), abs=1e-3)


def test_scenarios_count_restricted_days_and_the_chance_of_passing_capacity():
    model = ej.models.SIR(beta=dist.Uniform(0.4, 0.6), gamma=0.2, population=1e12, initial={"I": 10})
    stop = ej.Trigger([0, 1], on=lambda t, y: y["I"] - 1000, lag=5)
    scenarios = {"baseline": {"beta": ej.Reduce(rule=stop)}}
    capacity = ej.AtMost(ej.Peak("I"), 1000 * np.exp(5 * 0.35))
    comparison = ej.compare(model, 40, scenarios=scenarios, capacity=capacity, draws=100)
    growth = np.log(comparison.runs["baseline"]["I"][:, 1] / 10)
    days = comparison.outcomes["baseline"]["days restricted"]
    np.testing.assert_allclose(days, 35 - np.log(100) / growth, rtol=1e-6)
    assert comparison.over_capacity().loc["baseline", "probability"] == np.mean(growth > 0.35 + np.log(1.001) / 5)
    shades = comparison.plot().collections[-1].get_array()[0, :, 3]
    assert shades.sum() == pytest.approx(0.75 * days.mean())


@pytest.mark.slow
def test_on_a_posterior_rules_and_campaigns_start_where_the_data_end(school):
    reads_the_past = ej.Trigger([0, 0.5], on=ej.Above("infection", 100, over=10), lag=1.5, end=4)
    controls = {"beta": ej.Reduce(rule=reads_the_past), "jabs": ej.Campaign("S", "R", at=0, share=0.25)}
    comparison = ej.compare(school, 6, scenarios={"both": controls}, draws=5)
    free, both = comparison.runs.values()
    assert both.switches["beta"].times.tolist() == [[1.5, 4.0]] * 5
    np.testing.assert_allclose(both.control("beta")[0], [0, 0.25, 0.5, 0.5, 0, 0])
    np.testing.assert_allclose(both.flow("jabs")[:, 0], free["S"][:, 0] / 4, rtol=1e-6)


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        (lambda: rule(ej.Between(5, 1), 0), "the lower first"),
        (lambda: rule(5000, 100, ej.Between(0.5, 1.5)), "levels in the rule of 'beta' must be numbers from 0 to 1"),
        (lambda: {"beta": ej.Reduce(rule=ej.Trigger([0, 1], on=ej.Above("H", 1)))}, "Unknown compartment 'H'"),
        (lambda: {"beta": ej.Reduce(rule=ej.Trigger([0, 1], on=ej.Above("I", 1)), every=7)}, "leave out every="),
        (lambda: {"beta": ej.Trigger([0.5, 0.1], on=ej.Above("I", 1))}, r"ej.Reduce\(rule="),
        (lambda: {"jabs": ej.Campaign("S", "R", at=ej.Between(0, 99), share=0.5)}, "within the run"),
        (
            lambda: {"jabs": ej.Campaign("S", "R", at=5, share=ej.Between(0, 2))},
            "share must be at least 0 and at most 1",
        ),
    ],
)
def test_bad_rules_and_campaigns_are_refused(controls, message):
    with pytest.raises(ej.InputError, match=message):
        ej.optimize(SEIR, 50, controls=controls(), minimize=ej.TotalInfections())
