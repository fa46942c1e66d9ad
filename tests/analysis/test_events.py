import numpy as np
import pytest
from scipy.optimize import brentq

import epijax as ej

BIRTHS, BETA, GAMMA, SHARE = 0.02, 1800.0, 100.0, 0.5  # measles, in years
RULED = ej.models.SIR(
    beta=ej.Trigger([0.5, 0.1], on=ej.Above("I", 5000), off=ej.Below("I", 1000)),
    gamma=0.2,
    population=1e6,
    initial={"I": 10},
)


def vaccinated(period, initial=1e-6, **timing):
    model = ej.with_births(ej.models.SIR(beta=BETA, gamma=GAMMA, initial={"I": initial}), mu=BIRTHS)
    return ej.pulse(model, "S", "R", share=SHARE, **timing or {"at": period, "every": period})


def before_a_pulse(period):
    return np.expm1(BIRTHS * period) / (np.expm1(BIRTHS * period) + SHARE)


def shulgin(period):
    return BETA / (BIRTHS + GAMMA) * (1 - SHARE * before_a_pulse(period) / (BIRTHS * period))


def test_pulse_vaccination_agrees_with_shulgin_stone_and_agur():
    longest = brentq(lambda period: ej.periodic_r0(vaccinated(period), period) - 1, 1, 4)
    assert longest == pytest.approx(brentq(lambda period: shulgin(period) - 1, 1, 4), rel=1e-6)
    with pytest.warns(ej.EpijaxWarning, match="Nobody is infected"):
        run = ej.simulate(vaccinated(2.0, initial=0.0), 80, every=0.5)
    cycle = 1 - (1 - (1 - SHARE) * before_a_pulse(2.0)) * np.exp(-BIRTHS * np.array([0, 0.5, 1, 1.5]))
    np.testing.assert_allclose(run["S"][-5:-1], cycle, rtol=1e-6)


def test_listed_pulses_must_repeat_with_the_period():
    assert ej.periodic_r0(vaccinated(2.0, at=[0.5, 2.5, 4.5]), 6.0) == pytest.approx(shulgin(2.0), rel=1e-6)
    for model in (vaccinated(2.0, at=[0.5, 2.5, 5.0]), vaccinated(1.9)):
        with pytest.raises(ej.UndefinedError, match="do not repeat"):
            ej.periodic_r0(model, 2.0)


def test_a_pulse_that_treats_the_infected_shortens_infection():
    model = ej.pulse(ej.models.SIS(beta=0.5, gamma=0.2, initial={"I": 0.01}), "I", "S", at=3, every=10, share=0.6)
    assert ej.periodic_r0(model, 10) == pytest.approx(0.5 / (0.2 - np.log(0.4) / 10), rel=1e-6)


def test_rt_follows_the_switches():
    run = ej.simulate(RULED, 60)
    is_on = np.searchsorted(run.switches["beta"].times, run.t) % 2
    assert is_on.any()
    np.testing.assert_allclose(ej.rt(RULED, run), np.where(is_on, 0.1, 0.5) / 0.2 * run["S"] / 1e6)


@pytest.mark.parametrize("verb", [ej.final_size, ej.equilibrium, ej.peak, lambda model: ej.periodic_r0(model, 7)])
def test_an_analysis_without_meaning_says_so(verb):
    with pytest.raises(ej.UndefinedError, match="trigger 'beta'"):
        verb(RULED)


def test_r0_says_that_it_is_for_the_time_before_any_switch():
    with pytest.warns(ej.EpijaxWarning, match="leaves out the trigger 'beta'"):
        assert ej.r0(RULED) == pytest.approx(2.5)
