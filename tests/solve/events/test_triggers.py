import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import epijax as ej
from benchmarks.events_scipy import on_off_seir, random_rules
from epijax.core.validation.values import prepare
from epijax.solve.accuracy import discrepancy
from epijax.solve.events.stepper import solve_events

UNTIL = 200


def seir(beta, **changes):
    return ej.models.SEIR(
        **{"beta": beta, "sigma": 0.3, "gamma": 0.2, "population": 1e6, "initial": {"I": 10}} | changes
    )


def on_off(on=5000.0, off=1000.0, closed=0.1, **options):
    return seir(ej.Trigger([0.5, closed], on=lambda t, y: y["I"] - on, off=lambda t, y: off - y["I"], **options))


def by_dates(run, values, name="beta"):
    """The schedule that a rule turned out to be."""
    switches = run.switches[name]
    return ej.Steps(np.array(values)[np.append(0, switches.levels).astype(int)], at=switches.times)


@pytest.mark.parametrize("timing", [{}, {"lag": 4.5}, {"hold": 45.0}, {"lag": 3.0, "hold": 40.0}])
def test_a_run_agrees_with_scipy(timing):
    run = ej.simulate(on_off(**timing), UNTIL)
    times, prevalence = on_off_seir(0.5, 0.1, 0.3, 0.2, 5000, 1000, until=UNTIL, **timing)
    assert len(times) > 2
    np.testing.assert_allclose(run.switches["beta"].times, times, atol=1e-4)
    np.testing.assert_allclose(run["I"], prevalence, atol=1e-5 * prevalence.max())
    assert run.switches["beta"].time_on() == pytest.approx(np.diff([*times, UNTIL])[::2].sum(), abs=1e-3)


def test_a_crossing_that_begins_and_ends_inside_one_step_is_found():
    fine = ej.simulate(seir(0.5), UNTIL, every=0.01)
    threshold = fine["I"].max() - 0.5
    above = np.asarray(fine.t)[fine["I"] > threshold]
    assert np.floor(above[0]) == np.floor(above[-1])
    assert ej.simulate(on_off(on=float(threshold)), UNTIL).switches["beta"].times[0] == pytest.approx(
        above[0], abs=0.02
    )


def test_rows_of_a_sweep_switch_when_scipy_does():
    rows = random_rules(12)
    model = seir(ej.Trigger([0.5, 0.1], on=ej.Above("I", 5000), off=ej.Below("I", 1000)))
    runs = ej.sweep(model, rows, 730, keep=["I"])
    assert len(set(runs.switches["beta"].count)) > 3
    for row, values in enumerate(zip(*rows.values(), strict=True)):
        times, prevalence = on_off_seir(*values, rtol=1e-10)
        assert runs.switches["beta"].count[row] == len(times)
        np.testing.assert_allclose(runs.switches["beta"].times[row, : len(times)], times, atol=1e-3)
        np.testing.assert_allclose(runs["I"][row], prevalence, atol=1e-5 * prevalence.max())


def test_gradients_include_the_movement_of_the_switches():
    def outcomes(x):
        run = ej.simulate(on_off(x[0], x[1], x[2], lag=x[3]), UNTIL)
        return run["R"][-1] + 1e3 * run.switches["beta"].time_on()

    x = np.array([5000.0, 1000.0, 0.1, 2.0])
    differences = [(outcomes(x + step) - outcomes(x - step)) / (2 * step.sum()) for step in np.diag(1e-4 * x)]
    np.testing.assert_allclose(jax.grad(outcomes)(jnp.asarray(x)), differences, rtol=1e-4)


def test_tiers_on_review_days_with_a_limit_and_a_follower():
    rule = ej.Trigger(
        [0.5, 0.3, 0.05],
        on=[ej.Above("I", 1000), ej.Above("I", 4000)],
        off=[ej.Below("I", 500), ej.Below("I", 2000)],
        review=7,
        limit=3,
    )
    run = ej.simulate(seir(rule, gamma=ej.Trigger([0.2, 0.2, 0.25], follows="beta")), UNTIL)
    level, rises, expected = 0, 0, []
    for day in range(0, UNTIL, 7):
        up, down = (run["I"][day] > np.array([1000, 4000])).sum(), (run["I"][day] >= np.array([500, 2000])).sum()
        wanted = up if up > level and rises < 3 else min(level, down)
        if wanted != level:
            level, rises, expected = wanted, rises + (wanted > level), [*expected, (day, wanted)]
    assert rises == 3
    assert list(run.switches["beta"].to_frame().itertuples(index=False, name=None)) == expected
    dated = ej.simulate(seir(by_dates(run, [0.5, 0.3, 0.05]), gamma=by_dates(run, [0.2, 0.2, 0.25])), UNTIL)
    np.testing.assert_allclose(run["I"], dated["I"], atol=1e-5 * run["I"].max())


def test_each_region_switches_on_its_own_last_seven_days():
    rule = ej.Trigger(
        [0.5, 0.1],
        on=ej.Above("onset", 300, over=7, per=1e5, by_group=True),
        off=ej.Below("onset", 100, over=7, per=1e5, by_group=True),
    )
    sizes = [1e6, 2e5]
    model = ej.stratify(
        seir(rule, initial={"I": [10, 50]}), groups=["north", "south"], population=sizes, contacts=np.eye(2)
    )
    switches = ej.simulate(model, 100).switches["beta"]
    for size, seeds, listed in zip(sizes, (10, 50), switches.times, strict=True):
        times = listed[~np.isnan(listed)]
        assert len(times) >= 2

        def slope(t, y, size=size, times=times):
            infection = (0.5, 0.1)[np.searchsorted(times, t) % 2] * y[0] * y[2] / size
            return [-infection, infection - 0.3 * y[1], 0.3 * y[1] - 0.2 * y[2], 0.3 * y[1]]

        path = solve_ivp(slope, (0, 100), [size - seeds, 0, seeds, 0], rtol=1e-11, atol=1e-9, dense_output=True).sol
        weekly = (path(times)[3] - path(times - 7)[3]) * 1e5 / size
        np.testing.assert_allclose(weekly, np.resize([300, 100], len(times)), rtol=1e-4)


def test_a_rule_sees_late_and_incomplete_reports():
    delay = ej.GammaDelay(mean=5, sd=2)
    sees = {"onset": ej.Reported(ascertainment=0.25, delay=delay)}
    run = ej.simulate(seir(ej.Trigger([0.5, 0.1], on=ej.Above("onset", 2000, over=7), sees=sees)), 100)
    onsets = np.asarray(ej.simulate(seir(0.5), 100).flow("onset"))
    # An onset falls anywhere in its day, so the delay in whole days is the gamma's, smeared over one.
    within = stats.gamma(6.25, scale=0.8).cdf(np.arange(60)[:, None] + np.linspace(0.0005, 0.9995, 1000)).mean(axis=1)
    weekly = np.convolve(np.convolve(0.25 * onsets, np.diff(within, prepend=0)), np.ones(7))
    assert run.switches["beta"].times.tolist() == [1 + np.argmax(weekly > 2000)]


def test_noisy_reports_cross_as_often_as_their_distribution_says():
    sees = {"I": ej.Reported(ascertainment=0.5, noise=ej.Poisson())}
    rule = ej.Trigger([0.0, 0.0], on=ej.Above("I", 55.5), sees=sees, review=[3.0])
    model = ej.models.SIR(beta=rule, gamma=0.0, population=1000, initial={"I": 100})
    runs = ej.sweep(model, {"beta.seed": np.arange(2000)}, 4)
    assert stats.binomtest(int(runs.switches["beta"].count.sum()), 2000, stats.poisson(50).sf(55)).pvalue > 1e-3


def test_chatter_and_contradiction_are_named():
    def rule(on, off):
        beta = ej.Trigger([0.5, 0.1], on=lambda t, y: y["I"] - on, off=lambda t, y: off - y["I"], name="closure")
        return ej.models.SIR(beta=beta, gamma=0.2, population=1e6, initial={"I": 10})

    with pytest.raises(ej.SolveError, match=r"'closure' chatters.*gap.*hold="):
        ej.simulate(rule(5000.0, 5000.0), 60)
    with pytest.raises(ej.InputError, match="conditions of the trigger 'closure' hold together"):
        ej.simulate(rule(1000.0, 5000.0), 60)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on": ej.Above("H", 1)}, "Unknown compartment 'H' in the on condition of 'beta'"),
        ({"on": lambda t, y: y["H"]}, "Unknown compartment 'H' in the on condition of 'beta'"),
        ({"on": ej.Above("onset", 1)}, "is a flow"),
        ({"on": lambda t, y: y["I"] > 5}, "above zero where it holds"),
        ({"on": ej.Above("I", 1), "lag": -1}, "lag must be at least 0"),
        ({"on": ej.Above("I", 1), "off": ej.Below("I", 5)}, "hold together"),
        ({"on": [ej.Above("I", 1)] * 2}, "needs 1 conditions"),
        ({"follows": "gamma"}, "Unknown trigger 'gamma'"),
    ],
)
def test_bad_rules_are_refused(options, message):
    with pytest.raises(ej.InputError, match=message):
        ej.simulate(seir(ej.Trigger([0.5, 0.1], **options)), 10)


def test_a_shadow_gives_the_gap_between_two_whole_runs():
    model, days = prepare(on_off(), "simulate"), np.arange(UNTIL + 1.0)
    run = solve_events(model, days, 1, keep=["I", "onset"], in_halves=True, shadowed=True)
    gap = discrepancy(run, solve_events(model, days, 1, keep=["I", "onset"]))
    assert 0.8 * gap < run.error < 2 * gap
