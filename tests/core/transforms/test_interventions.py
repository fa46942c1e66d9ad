"""Births, vaccination, quarantine, culling and other incidence functions."""

import numpy as np
import pytest

import epijax as ej
from epijax.core.families.base import DiscreteModel
from epijax.core.validation.values import prepare
from epijax.models import SEIR, SIQR, SIR, SIRD, SVIR, WildlifeSIR
from tests.models.equations import run_of, slope_of

PLAIN = SIR(0.5, 0.2, population=1000)


class InSteps(DiscreteModel):
    compartments = ("A", "B")

    def flows(self, t, y):
        return {"move": ej.Flow("A", "B", 0.5 * y["A"])}


@pytest.mark.parametrize(
    ("composed", "named"),
    [
        (ej.with_births(SIRD(0.5, 0.2, 0.1), mu=0.01), SIRD(0.5, 0.2, 0.1, mu=0.01)),
        (ej.vaccinate(SIR(0.5, 0.2, mu=0.01), rate=0.03, efficacy=0.7), SVIR(0.5, 0.2, 0.03, 0.3, mu=0.01)),
        (ej.quarantine(SIR(0.5, 0.2, mu=0.01), rate=0.3, release_rate=0.1), SIQR(0.5, 0.2, 0.3, 0.1, mu=0.01)),
        (
            ej.cull(ej.with_incidence(SIRD(0.5, 0.2, 0.1, mu=0.01), ej.MassAction()), rate=0.04),
            WildlifeSIR(0.5, 0.2, 0.1, 0.01, h=0.04),
        ),
    ],
)
def test_a_composition_equals_the_named_model(composed, named):
    sizes = dict(zip(named.compartments, [7.0, 3.0, 2.0, 1.0], strict=True))
    ours, theirs = (
        dict(zip(model.compartments, slope_of(model)([sizes[name] for name in model.compartments]), strict=True))
        for model in (composed, named)
    )
    assert ours == pytest.approx(theirs, rel=1e-12)


def test_births_by_rate_or_by_number():
    groups = ej.stratify(PLAIN, groups=["a", "b"], population=[100, 300])
    state = [[100, 300], [0, 0], [0, 0]]
    np.testing.assert_allclose(slope_of(ej.with_births(groups, mu=0.01, recruitment=8))(state)[0], [2 - 1, 6 - 3])
    np.testing.assert_allclose(slope_of(ej.with_births(groups, mu=0.01, birth_rate=[0.03, 0]))(state)[0], [2, -3])


def test_doses_are_all_given_until_susceptibles_run_out():
    run = ej.simulate(ej.vaccinate(PLAIN, doses=ej.Steps([0, 50], at=[5])), 60)
    np.testing.assert_allclose(np.asarray(run.flow("vaccination"))[:18], [0] * 5 + [50] * 13, rtol=1e-5)
    assert np.min(run["S"]) >= 0
    assert np.asarray(run["V"])[-1] == pytest.approx(1000)


@pytest.mark.parametrize(("doses", "given"), [(8, [2, 6]), ([5, 1], [5, 1])])
def test_doses_mean_the_same_before_and_after_stratifying(doses, given):
    groups, state = {"groups": ["a", "b"], "population": [100, 300]}, [[100, 300], *[[0, 0]] * 3]
    for model in (
        ej.vaccinate(ej.stratify(PLAIN, **groups), doses=doses),
        ej.stratify(ej.vaccinate(PLAIN, doses=doses), **groups),
    ):
        np.testing.assert_allclose(slope_of(model)(state)[3], given)


def test_the_vaccinated_die_into_a_compartment_of_the_dead_too():
    class Mortal(ej.Model):
        compartments = ("S", "D")
        dead = ("D",)

        def flows(self, t, y):
            return {"death": ej.Flow("S", "D", 0.1 * y["S"])}

    np.testing.assert_allclose(slope_of(ej.vaccinate(Mortal(), rate=0))([30, 0, 10]), [-3, 4, -1])


def test_nobody_travels_in_quarantine_in_either_order():
    places = {"groups": ["a", "b"], "population": [100, 100], "movement": {("a", "b"): 0.5}}
    for model in (
        ej.patches(ej.quarantine(PLAIN, rate=0.1), **places),
        ej.quarantine(ej.patches(PLAIN, **places), rate=0.1),
    ):
        slopes = slope_of(model)([[90, 100], [0, 0], [0, 0], [10, 0]])
        np.testing.assert_allclose(slopes[[0, 3]], [[-45, 45], [-2, 0]])


def test_coverage_wanes():
    run = run_of(ej.vaccinate(PLAIN, coverage=0.6, waning=0.1), np.arange(5.0))
    np.testing.assert_allclose(run["V"], 600 * np.exp(-0.1 * np.arange(5)))


def test_illness_runs_its_course_in_quarantine():
    model = ej.quarantine(SEIR(0.5, 0.3, 0.2), ["E", "I"], rate=0.1)
    S, E, I, _, QE, QI = state = [10.0, 4.0, 3.0, 1.0, 1.5, 0.5]
    new = 0.5 * S * I / 20
    expected = [-new, new - 0.4 * E, 0.3 * (E - I), 0.2 * (I + QI), 0.1 * E - 0.3 * QE, 0.1 * I + 0.3 * QE - 0.2 * QI]
    np.testing.assert_allclose(slope_of(model)(state), expected)
    assert model.infected == ("E", "I", "Q.E", "Q.I")


@pytest.mark.parametrize(
    ("incidence", "in_place_of_I"),
    [
        (ej.Saturating(0.1), 30 / (1 + 3)),
        (ej.Psychological(0.1, 1.5), 30 / (1 + 0.1 * 30**1.5)),
        (ej.PowerLaw(0.7), 30**0.7),
        (ej.Switch(20, 0.4), 0.4 * 30),
        (ej.Switch(40, 0.4), 30),
        (lambda infectious, total: 1 - infectious / total, 30 * 0.7),
    ],
)
def test_incidence_functions(incidence, in_place_of_I):
    slope = slope_of(ej.with_incidence(PLAIN, incidence))
    assert slope([60, 30, 10])[0] == pytest.approx(-0.5 * 60 * in_place_of_I / 100)
    np.testing.assert_array_equal(slope([100, 0, 0]), 0)


@pytest.mark.parametrize(("beta", "endemic"), [(0.2, 0.0), (0.6, (0.6 - 0.25) / (0.25 * (0.6 / 0.05 + 4)))])
def test_threshold_theorem_under_saturation(beta, endemic):
    model = ej.with_incidence(SIR(beta, 0.2, mu=0.05, initial={"I": 0.5}), ej.Saturating(4.0))
    assert run_of(model, [600.0])["I"][0] == pytest.approx(endemic, abs=1e-8)


def test_a_prevalence_switch_slides_along_its_level():
    run = ej.simulate(ej.with_incidence(SIR(0.5, 0.2, population=1e6, initial={"I": 10}), ej.Switch(2e4, 0.2)), 200)
    sliding = slice(40, 150)
    np.testing.assert_allclose(np.asarray(run["I"])[sliding], 2e4, rtol=3e-3)
    np.testing.assert_allclose(np.asarray(run.flow("infection"))[sliding], 0.2 * 2e4, rtol=3e-3)
    assert np.asarray(run["I"])[-1] < 1.5e4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ej.with_births(SIR(1, 1, mu=0.1), mu=0.1), "has already"),
        (lambda: ej.with_births(PLAIN, mu=1, birth_rate=1, recruitment=1), "not both"),
        (lambda: ej.with_births(PLAIN, mu=-1), "mu must not be negative"),
        (lambda: ej.cull(PLAIN, "X", rate=1), "Unknown compartment 'X'"),
        (lambda: ej.cull(PLAIN, rate=[1, 2]), "one for each group"),
        (lambda: ej.vaccinate(PLAIN), "either rate= or doses="),
        (lambda: ej.vaccinate(PLAIN, rate=1, efficacy=95), "at most 1"),
        (lambda: ej.vaccinate(PLAIN, "I", rate=1), "Unknown uninfected compartment"),
        (lambda: ej.vaccinate(SVIR(1, 1, 1, 1), rate=1), "another name="),
        (lambda: ej.vaccinate("SIR", rate=1), "needs a model"),
        (lambda: ej.quarantine(ej.models.SIS(1, 1), rate=1, release_rate=1), "Unknown compartment 'R' in to="),
        (lambda: ej.with_incidence(PLAIN, ej.MassAction), "must be a function"),
        (lambda: ej.with_incidence(SIR(1, 1, mass_action=True), ej.MassAction()), "twice"),
        (lambda: ej.with_incidence(WildlifeSIR(1, 1, 1, 1), ej.MassAction()), "twice"),
        (lambda: ej.with_incidence(ej.with_incidence(PLAIN, ej.MassAction()), ej.MassAction()), "twice"),
        (lambda: ej.cull(InSteps(), rate=1), "ordinary differential equations; got InSteps"),
        (lambda: ej.Switch(0, 0.5), "level must be above 0"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ej.InputError, match=message):
        prepare(build(), "simulate")
