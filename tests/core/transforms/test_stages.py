import numpy as np
import pytest
from scipy import linalg, stats

import epijax as ej
from epijax.core.validation.values import prepare
from tests.models.equations import run_of, slope_of

TIMES = np.linspace(0, 30, 31)
COHORT = ej.models.SEIR(0.0, 0.5, 0.25, initial={"E": 1.0})
ENTRY, GENERATOR = np.array([0.6, 0.4]), np.array([[-3.0, 1.0], [0.5, -1.0]])


def test_erlang_stages_keep_their_names_and_give_gamma_dwell_times():
    run = ej.simulate(ej.with_stages(COHORT, "E", 3), 30)
    survival = stats.gamma(3, scale=2 / 3).sf(TIMES)
    np.testing.assert_allclose(run["E.2"], stats.poisson(1.5 * TIMES).pmf(1), atol=1e-5)
    np.testing.assert_allclose(run["E"], survival, atol=1e-5)
    np.testing.assert_allclose(run.flow("onset"), -np.diff(survival), atol=1e-5)


def test_phase_types_in_series_convolve_and_keep_their_means():
    model = ej.with_stages(ej.with_stages(COHORT, "E", 2), "I", entry=ENTRY, generator=GENERATOR)
    infectious = GENERATOR * (ENTRY @ np.linalg.inv(-GENERATOR)).sum() / 4
    both = np.block([[np.array([[-1, 1], [0, -1]]), np.outer([0, 1], ENTRY)], [np.zeros((2, 2)), infectious]])
    assert np.linalg.inv(-both)[0].sum() == pytest.approx(2 + 4)
    np.testing.assert_allclose(
        1 - run_of(model, TIMES)["R"], [linalg.expm(both * t)[0].sum() for t in TIMES], atol=1e-9
    )


def test_final_size_is_unchanged():
    model = ej.with_stages(ej.models.SIR(0.2574, 0.1, initial={"I": 0.01}), "I", 4)
    assert run_of(model, [400.0])["R"][0] == pytest.approx(0.903171, abs=5e-7)


def test_natural_death_acts_on_every_stage_and_outcomes_on_the_last():
    S, I1, I2, R, _ = state = [5.0, 3.0, 2.0, 1.0, 4.0]
    new, mu, out = 0.5 * S * (I1 + I2) / 11, 0.01, 2 * (0.2 + 0.1)
    expected = [mu * (11 - S) - new, new - (out + mu) * I1, out * I1 - (out + mu) * I2, 0.4 * I2 - mu * R, 0.2 * I2]
    np.testing.assert_allclose(slope_of(ej.with_stages(ej.models.SIRD(0.5, 0.2, 0.1, mu=mu), "I", 2))(state), expected)


def test_other_exits_can_be_made_to_cut_the_stay_short():
    model = ej.with_stages(ej.models.SIRD(0.0, 0.2, 0.1), "I", 2, ended_by="recovery")
    np.testing.assert_allclose(slope_of(model)([5, 3, 2, 1, 4]), [0, -1.5, 1.2 - 1.0, 0.8, 0.5])


def test_a_nonlinear_exit_sees_the_whole_compartment():
    class Crowded(ej.Model):
        compartments = ("I", "R")

        def flows(self, t, y):
            return {"recovery": ej.Flow("I", "R", y["I"] / (1 + y["I"]))}

    slope = slope_of(ej.with_stages(Crowded(), "I", 2))
    np.testing.assert_allclose(slope([3, 1, 0]), [-1.2, 0.8, 0.4])
    np.testing.assert_array_equal(slope([0, 0, 1]), 0)


@pytest.mark.parametrize(
    ("compartment", "options", "message"),
    [
        ("X", {"stages": 2}, "Unknown compartment"),
        ("I", {"stages": 0}, "whole number"),
        ("I", {}, "either a number of stages"),
        ("R", {"stages": 2}, "ends the stay in R"),
        ("I", {"stages": 2, "ended_by": "onset"}, "Unknown flow out of I"),
        ("I", {"entry": [0.5, 0.2], "generator": GENERATOR}, "add up to 1"),
        ("I", {"entry": ENTRY, "generator": -GENERATOR}, "generator must be"),
        ("I", {"entry": ENTRY, "generator": [[-1, 1], [1, -1]]}, "a way out"),
    ],
)
def test_bad_input(compartment, options, message):
    with pytest.raises(ej.InputError, match=message):
        prepare(ej.with_stages(COHORT, compartment, **options), "simulate")
