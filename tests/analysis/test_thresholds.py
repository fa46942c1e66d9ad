"""The next-generation matrix, critical values, growth and seasonal thresholds."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import epijax as ej
from epijax import models

SEIR = models.SEIR(beta=0.5, sigma=0.25, gamma=0.2)
VECTOR = models.HostVector(0.3, 0.5, 0.4, 0.1, 0.08, population=100, initial={"Sv": 500})


def two_groups(contacts):
    return ej.stratify(models.SIR(0.2, 0.2), groups=["young", "old"], population=[100, 400], contacts=contacts)


def test_next_generation_matrix_with_unequal_groups_and_asymmetric_contacts():
    found = ej.next_generation(two_groups([[2, 1], [0.3, 0.5]]))
    assert_allclose(found.matrix, [[2, 0.25], [1.2, 0.5]])
    assert_allclose(found.V, 0.2 * np.eye(2))
    assert found.to_frame().loc[("I", "old"), ("I", "young")] == pytest.approx(1.2)


def test_next_generation_matrix_of_patches_with_movement():
    model = ej.patches(
        models.SIR(0.001, 0.2, mass_action=True),
        groups=["a", "b"],
        population=[500, 100],
        movement=[[0, 0.1], [0.05, 0]],
    )
    settled, leaving = np.array([200, 400]), np.array([[0.1, -0.05], [-0.1, 0.05]])
    beta = 0.001 * 600 / np.array([500, 100])  # by mass action, each patch starts with the R0 of the whole
    expected = np.diag(beta * settled) @ np.linalg.inv(0.2 * np.eye(2) + leaving)
    assert_allclose(ej.next_generation(model).matrix, expected, rtol=1e-10)


def test_type_reproduction_number():
    model = two_groups([[2, 1], [0.3, 0.5]])
    assert_allclose(ej.type_r0(model, groups="young"), 2 + 0.25 * 1.2 / (1 - 0.5))
    with pytest.raises(ej.UndefinedError, match="other types sustain"):
        ej.type_r0(two_groups([[2, 1], [0.3, 1.0]]), groups="young")
    with pytest.raises(ej.InputError, match="Did you mean 'young'"):
        ej.type_r0(model, groups="yong")
    assert_allclose(ej.type_r0(VECTOR, compartments="I"), 11.25)


def test_herd_immunity():
    assert_allclose(ej.herd_immunity(SEIR), 0.6)
    assert ej.herd_immunity(models.SEIR(0.1, 0.25, 0.2)) == 0
    assert_allclose(ej.herd_immunity(VECTOR), 1 - 1 / 11.25)


def test_herd_immunity_counts_people_and_not_vectors_in_every_family():
    assert_allclose(ej.herd_immunity(ej.with_delay(VECTOR, 2.0)), 1 - 1 / 11.25)
    with pytest.raises(ej.UndefinedError, match="people from vectors"):
        ej.herd_immunity(ej.diffuse(VECTOR, size=1, cells=4, diffusivity=1))


def test_critical_quarantine_and_vaccination():
    assert_allclose(ej.critical_value(models.SIQR(0.5, 0.2, q=0, eta=0.1), "q"), 0.2 * 1.5)
    r0 = 0.5 / 0.21
    found = ej.critical_value(models.SVIR(0.5, 0.2, v=0.001, sigma=0.1, mu=0.01), "v")
    assert_allclose(found, 0.01 * (r0 - 1) / (1 - 0.1 * r0))
    with pytest.raises(ej.UndefinedError, match=r"No critical value of v exists.*1\.19 to 2\.381"):
        ej.critical_value(models.SVIR(0.5, 0.2, v=0.001, sigma=0.5, mu=0.01), "v")
    assert_allclose(ej.critical_value(SEIR, "beta", between=(0, 3)), 0.2)


def test_an_impossible_value_is_not_critical():
    model = ej.vaccinate(models.SIR(0.5, 0.2), coverage=0.5, efficacy=0.5)
    for name in ("efficacy", "coverage"):  # either would have to be 1.2
        with pytest.raises(ej.UndefinedError, match="No critical value"):
            ej.critical_value(model, name)


def test_elasticities():
    found = ej.elasticities(models.SIQR(ej.Steps([0.5, 0.1], at=[9]), 0.2, q=0.05, eta=0.1, population=10))
    assert found == pytest.approx({"beta": 1, "gamma": -0.8, "q": -0.2, "eta": 0, "population": 0})


def test_a_schedule_counts_as_its_first_value_in_a_model_with_a_delay():
    model = ej.with_delay(models.SIR(ej.Steps([0.5, 0.1], at=[9]), 0.2), 2.0)
    assert ej.elasticities(model) == pytest.approx({"beta": 1, "gamma": -1, "delay": 0})
    assert_allclose(ej.critical_value(model, "beta"), 0.2)


def test_growth_and_the_generation_interval_of_seir():
    rate = (-0.45 + np.sqrt(0.05**2 + 4 * 0.25 * 0.5)) / 2
    assert_allclose(ej.growth_rate(SEIR), rate)
    assert_allclose(ej.doubling_time(SEIR), np.log(2) / rate)
    assert_allclose(ej.r0_from_growth(SEIR, 0.3), (1 + 0.3 / 0.25) * (1 + 0.3 / 0.2))
    interval, t = ej.generation_interval(SEIR), np.array([0, 1, 7.5, 30])
    assert_allclose([interval.mean, interval.sd], [9, np.sqrt(41)])
    assert_allclose(interval.density(t), np.exp(-0.2 * t) - np.exp(-0.25 * t), atol=1e-14)
    assert_allclose(interval.cdf(t), 1 - 5 * np.exp(-0.2 * t) + 4 * np.exp(-0.25 * t), atol=1e-14)
    with pytest.raises(ej.UndefinedError, match="does not grow"):
        ej.doubling_time(models.SEIR(0.2, 0.25, 0.2))
    with pytest.raises(ej.UndefinedError, match="cannot fall that fast"):
        ej.r0_from_growth(SEIR, -0.3)


def test_a_long_isolation_does_not_set_the_rate_of_decline():
    model = models.SIQR(0.1, 0.2, q=0.1, eta=0.01)
    assert_allclose(ej.growth_rate(model), -0.2)
    assert_allclose(ej.r0_from_growth(model, -0.1), 2 / 3)


def test_periodic_r0_of_seir_is_below_that_of_the_mean_rates():
    def seasonal(amplitude):
        return models.SEIR(ej.Seasonal(0.5, amplitude, 30), 0.2, 0.25)

    assert_allclose(ej.periodic_r0(seasonal(0.8), period=30), 1.858241, atol=6e-7)
    assert_allclose(ej.periodic_r0(seasonal(0.0), period=30), 2, rtol=1e-8)
    with pytest.raises(ej.UndefinedError, match="do not repeat"):
        ej.periodic_r0(seasonal(0.8), period=40)


def test_a_wrong_period_is_refused_beside_a_schedule_with_breaks():
    model = models.SIR(ej.Seasonal(ej.Steps([0.6, 0.2], at=[15]), 0.8, 60), 0.2)
    with pytest.raises(ej.UndefinedError, match="do not repeat"):
        ej.periodic_r0(model, period=30)
    assert_allclose(ej.periodic_r0(model, period=60), (0.3 + 0.4 * 0.8 / (2 * np.pi)) / 0.2, rtol=1e-6)


def test_periodic_r0_of_sir_is_mean_beta_over_mean_gamma_and_has_a_gradient():
    def r0(holiday):
        return ej.periodic_r0(models.SIR(ej.Steps([0.6, 0.1], at=[holiday]), ej.Seasonal(0.2, 0.5, 365)), period=365)

    expected = [(0.6 * 280.3 + 0.1 * 84.7) / 365 / 0.2, 0.5 / 365 / 0.2]
    assert_allclose(jax.jit(jax.value_and_grad(r0))(280.3), expected, rtol=1e-6)


def test_periodic_r0_follows_the_disease_free_cycle():
    beta, v = ej.Seasonal(0.5, 0.8, 50), ej.Seasonal(0.05, 1.0, 50, peak=40)

    def cycle(s):
        def slopes(t, y):
            return [0.02 - (0.02 + v(t)) * y[0], beta(t) * y[0] / 50]

        return integrate.solve_ivp(slopes, (0, 50), [s, 0], rtol=1e-10, atol=1e-12).y[:, -1]

    expected = cycle(optimize.brentq(lambda s: cycle(s)[0] - s, 0, 1))[1] / 0.22
    assert_allclose(ej.periodic_r0(models.SIRV(beta, 0.2, v, mu=0.02), period=50), expected, rtol=1e-6)
