"""Final sizes, peaks and the matrix-SIR form (Avram, Adenane and Ketcheson 2021)."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special

import epijax as ej
from epijax import models
from epijax.analysis.final_size import remaining_infections
from epijax.analysis.outbreak.bilinear import is_bilinear
from epijax.core.parameters import normalise

CLASSIC = models.SIR(beta=0.2574, gamma=0.1, initial={"I": 0.01})
ALPHA, BETA = np.array([0.7, 0.3]), np.array([0.6, 0.3])
V, W = np.array([[0.5, -0.3], [-0.05, 0.25]]), np.array([[0.2, 0], [0.15, 0.05]])


def spared(r0, s, weighted):
    return -special.lambertw(-r0 * s * np.exp(-r0 * (s + weighted))).real / r0


def test_classic_final_sizes():
    assert_allclose(ej.final_size(CLASSIC), 0.903171, atol=5e-7)
    for beta, seed, expected in [(0.2, 1e-12, 0.796812), (0.2, 0, 0.796812), (0.05, 0, 0), (0.1, 0, 0), (0, 0.1, 0.1)]:
        assert_allclose(ej.final_size(models.SIR(beta, 0.1, initial={"I": seed})), expected, atol=5e-7)


def test_classic_peaks():
    size, time = ej.peak(CLASSIC)
    assert (round(size, 7), round(time, 3)) == (0.2480922, 31.875)
    assert_allclose(ej.matrix_sir(CLASSIC).peak_Y, 0.2480922, atol=5e-8)
    s = 0.595518
    assert_allclose(ej.peak(CLASSIC, "infection").size, 0.2574 * s * (1 - s + np.log(s / 0.99) / 2.574), rtol=1e-8)
    assert ej.peak(models.SIR(0.05, 0.1, initial={"I": 0.01})) == (0.01, 0)
    with pytest.raises(ej.UndefinedError, match="still rising"):
        ej.peak(CLASSIC, until=20)


def test_erlang_stages_leave_the_final_size_unchanged():
    assert_allclose(ej.final_size(ej.with_stages(CLASSIC, "I", 3)), 0.903171, atol=5e-7)


def test_italy_by_age(public_data):
    contacts = pd.read_csv(public_data / "contacts_prem2021_ITA.csv", index_col=0)
    ages = pd.read_csv(public_data / "population_by_age_2020.csv", index_col=0).loc["ITA", "age0":"age100"]
    sizes = np.array([*ages[:15], ages[15:].sum()], float)
    sir = models.SIR(beta=2 / 22.736900, gamma=1, initial={"I": 1})
    model = ej.stratify(sir, groups=list(contacts.index), population=sizes, contacts=contacts.to_numpy())
    assert_allclose(ej.r0(model), 2, rtol=5e-8)
    assert_allclose(ej.final_size(model), 0.668820, atol=5e-7)
    assert_allclose(np.asarray(ej.final_size(model, by="group"))[[0, -1]], [0.728672, 0.423648], atol=5e-7)


def test_a_group_that_no_case_can_reach_is_spared():
    sir = models.SIR(0.2574, 0.1, initial={"I": np.array([1.0, 0])})
    model = ej.stratify(sir, groups=["a", "b"], population=[100, 300], contacts=[[1, 0.5], [0, 1]])
    assert_allclose(ej.final_size(model, by="group"), [0.903171, 0], atol=5e-7)


def test_phase_type_closed_forms_and_invariant():
    first = np.array([0.01, 0.02])
    model = models.SIRPH(ALPHA, V, BETA, W, population=100, initial={"I.1": 1, "I.2": 2})
    form, r0 = ej.matrix_sir(model), ALPHA @ np.linalg.solve(V, BETA)
    for found, expected in [(form.alpha, ALPHA), (form.V, V), (form.beta, BETA), (form.W, W), (form.r0, r0)]:
        assert_allclose(found, expected, atol=1e-14)
    left = spared(r0, 0.97, first @ np.linalg.solve(V, BETA) / r0)
    integrals = (first + (0.97 - left) * ALPHA) @ np.linalg.inv(V)
    assert_allclose(ej.final_size(model), 1 - left)
    assert_allclose(form.integrals, integrals)
    assert ej.final_size(model, by="outcome") == pytest.approx(dict(zip(["R.1", "R.2"], integrals @ W, strict=True)))
    run = ej.simulate(model, until=60, every=0.05)
    assert np.ptp(form.invariant(run)) < 1e-7
    assert_allclose(form.Y(run).max(), form.peak_Y, rtol=1e-4)
    so_far = integrate.simpson(np.stack([run["I.1"], run["I.2"]]), dx=0.05) / 100
    assert_allclose(so_far @ BETA, np.log(97 / np.asarray(run["S"])[-1]), rtol=1e-6)


def test_several_susceptible_classes():
    model = models.SIRPH([1.0], [[0.2]], [[0.6], [0.1]], initial={"S.2": 0.4, "I.1": 0.01})
    removed = optimize.brentq(lambda r: 0.59 * np.exp(-3 * r) + 0.4 * np.exp(-0.5 * r) + r - 1, 0.01, 1)
    assert_allclose(ej.final_size(model), removed)
    assert_allclose(ej.r0(model), 0.6 * 3 + 0.4 * 0.5)


CLINICAL = {
    "SEIHRD": (
        models.SEIHRD(0.6, 0.3, 0.05, 0.15, 0.1, 0.02, beta_e=0.1, e_r=0.1, mass_action=True),
        [(0.1 + 0.3 * 3) / 0.4, 3, 0],
    ),
    "SEIHCRD": (models.SEIHCRD(0.6, 0.3, 0.05, 0.15, 0.04, 0.1, 0.1, 0.02, mass_action=True), [3, 3, 0, 0]),
    "SEIAHR": (models.SEIAHR(0.6, 0.2, 0.3, 0.1, 0.05, 0.15, 0.1, 0.1), [(0.3 * 3 + 0.1 * 2) / 0.4, 3, 2, 0]),
    "SIapsQR": (models.SIapsQR(0.2, 0.5, 0.6, 0.4, 0.1, 0.5, 0.1, 0.1, 0.1), [2, 4, 3, 0]),
}


@pytest.mark.parametrize("name", CLINICAL)
def test_r0_and_the_weights_of_y(name):
    model, still_to_infect = CLINICAL[name]
    r0 = 0.4 * 2 + 0.6 * 4 if name == "SIapsQR" else still_to_infect[0]
    form = ej.matrix_sir(model)
    assert_allclose([ej.r0(model), form.r0], r0)
    assert_allclose(form.weights, np.array(still_to_infect) / r0, atol=1e-14)


def test_deaths_that_shrink_the_population_are_integrated():
    model = models.SIRD(0.5, 0.15, 0.05, initial={"I": 1e-3})

    def slopes(t, y):
        new = 0.5 * y[0] * y[1] / y.sum()
        return [-new, new - 0.2 * y[1], 0.15 * y[1]]

    size = 1 - integrate.solve_ivp(slopes, (0, 600), [0.999, 1e-3, 0], rtol=1e-11, atol=1e-14).y[0, -1]
    assert_allclose(ej.final_size(model), size, rtol=1e-8)
    assert ej.final_size(model, by="outcome") == pytest.approx({"R": 0.75 * size, "D": 0.25 * size})
    with pytest.raises(ej.UndefinedError, match="not a matrix-SIR"):
        ej.matrix_sir(model)
    with pytest.raises(ej.UndefinedError, match="nobody is infected"):
        ej.final_size(models.SIRD(0.5, 0.15, 0.05, initial={"I": 0}))


def test_a_second_wave_after_a_long_lockdown_is_counted():
    model = models.SIR(ej.Steps([0, 0.2], at=[400]), 0.1, initial={"I": 0.01})
    assert_allclose(ej.final_size(model), 1 - spared(1.98, 1, 1e-19) * 0.99, rtol=1e-7)


@pytest.mark.parametrize("model", [models.SIR(0.5, 0.2, mu=1e-5), models.SIS(0.5, 0.2), models.SIRS(0.5, 0.2, 0.01)])
def test_there_is_no_final_size_when_susceptibles_are_renewed(model):
    with pytest.raises(ej.UndefinedError, match="renew the susceptibles"):
        ej.final_size(model)


def test_closed_form_gradients_in_a_batch():
    def size(beta):
        model = models.SIR(beta, 0.1, initial={"I": 0.01})
        assert is_bilinear(normalise(model))
        return ej.final_size(model)

    betas = np.array([0.05, 0.1, 0.3])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(size)))(betas)
    left = spared(10 * betas, 0.99, 0.01)
    assert_allclose(values, 1 - left)
    assert_allclose(slopes, 10 * left * (1 - left) / (1 - 10 * betas * left))


def test_integrated_gradients_in_a_batch_with_nan_where_immunity_wanes():
    def size(beta, omega):
        return ej.final_size(models.SIRS(beta, 0.1, omega, initial={"I": 0.01}))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(size)))(np.array([0.3, 0.3]), np.array([0, 0.01]))
    left = spared(3, 0.99, 0.01)
    assert_allclose(values, [1 - left, np.nan])
    assert_allclose(slopes, [10 * left * (1 - left) / (1 - 3 * left), np.nan], rtol=1e-6)


def test_remaining_infections_near_the_threshold_with_almost_no_cases():
    model = normalise(models.SIR(ej.Steps([0.1, 0.3], at=[5]), 0.1))

    def remaining(s, t):
        return remaining_infections(model, t, {"S": s, "I": 1e-10, "R": 1 - s - 1e-10})

    left = spared(3, 0.34, 1e-10)
    expected = [0.34 - left, 1 - (1 / 0.34 - 3) / (1 / left - 3)]
    assert_allclose(jax.jit(jax.value_and_grad(remaining))(0.34, 9.0), expected, rtol=1e-6)
