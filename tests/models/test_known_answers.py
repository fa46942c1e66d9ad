"""Published tables and invariants that hold along a run."""

import diffrax
import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.optimize import brentq
from scipy.special import lambertw

import epijax as ej
from epijax import models
from tests.models.equations import run_of, with_random_rates

RABIES = {"beta": 0.02, "sigma": 0.1, "delta": 0.1, "r": 0.2, "K": 100, "mu": 0.05}
FIFTY = {"initial": {"S": 50, "I": 1}}


@pytest.mark.parametrize(
    ("model", "t", "printed"),
    [
        (models.SIR(0.02, 0.5, mass_action=True, **FIFTY), 8, {"S": "23.37"}),
        (models.SIS(0.02, 0.5, mass_action=True, initial={"S": 10, "I": 1}), 13, {"S": "10.98729", "I": "0.01271"}),
        (
            models.WildlifeSIR(0.02, 0.5, 0.1, 0.0001, **FIFTY),
            13,
            {"S": "16.47659", "I": "2.864794", "R": "26.38009", "D": "5.278518"},
        ),
        (models.FoxRabies(**RABIES, h=0.1, **FIFTY), 13, {"S": "45.92548", "E": "0.905143", "I": "0.298437"}),
        (
            models.FoxRabies(**RABIES, v=0.4, **FIFTY),
            13,
            {"S": "34.70391", "E": "0.730358", "I": "0.282295", "V": "56.07443"},
        ),
    ],
)
def test_kawata_and_kyo_euler_tables(model, t, printed):
    with pytest.warns(ej.EpijaxWarning, match="error on this step"):
        run = ej.simulate(model, 13, step=1, solver=diffrax.Euler())
    decimals = {name: len(text.split(".")[1]) for name, text in printed.items()}
    assert {name: f"{np.asarray(run[name])[t]:.{decimals[name]}f}" for name in printed} == printed


def test_classic_sir_peak_and_final_size():
    times = np.append(np.arange(0, 40, 0.001), 600)
    run = run_of(models.SIR(0.2574, 0.1, initial={"I": 0.01}), times)
    assert run["R"][-1] == pytest.approx(0.903171, abs=5e-7)
    assert run["I"].max() == pytest.approx(0.2480922, abs=5e-8)
    assert times[run["I"].argmax()] == pytest.approx(31.875, abs=1e-3)
    assert run["S"][(run["S"] * run["I"]).argmax()] == pytest.approx(0.595518, abs=2e-5)


def test_sirv_invariant():
    run = run_of(models.SIRV(0.5, 0.2, 0.01, initial={"I": 0.01}), np.arange(80.0))
    invariant = 0.5 * (run["S"] + run["I"]) - 0.2 * np.log(run["S"]) + 0.01 * np.log(run["I"])
    assert np.ptp(invariant) < 1e-9


def seihrd(m):
    leave_e, leave_i = m.e_i + m.e_r, m.i_h + m.i_r
    r0 = m.beta_e / leave_e + m.e_i / leave_e * m.beta_i / leave_i
    return r0, {"E": 1, "I": leave_e * m.beta_i / (m.beta_e * leave_i + m.e_i * m.beta_i)}


def seiahr(m):
    by_i, by_a = m.beta_i / (m.i_h + m.i_r), m.beta_a / (m.a_h + m.a_r)
    r0 = (m.e_a * by_a + m.e_i * by_i) / (m.e_a + m.e_i + m.e_r)
    return r0, {"E": 1, "I": by_i / r0, "A": by_a / r0}


def siapsqr(m):
    by_a, by_p, by_s = m.beta_a / m.a_r, m.beta_p / m.p_s, m.beta_s / (m.s_q + m.s_r)
    r0 = m.phi * by_a + (1 - m.phi) * (by_p + by_s)
    return r0, {"I.a": by_a / r0, "I.p": (by_p + by_s) / r0, "I.s": by_s / r0}


@pytest.mark.parametrize(
    ("kind", "published"),
    [
        (models.SEIHRD, seihrd),
        (models.SEIHCRD, lambda m: (m.beta_i / (m.i_h + m.i_r), {"E": 1, "I": 1})),
        (models.SEIAHR, seiahr),
        (models.SIapsQR, siapsqr),
    ],
)
def test_published_r0_and_weighted_sum_make_an_invariant(kind, published):
    model = with_random_rates(kind, mass_action=True, initial={kind.infected[0]: 0.2})
    r0, weights = published(model)
    run = run_of(model, np.arange(30.0))
    invariant = sum(weight * run[name] for name, weight in weights.items()) + run["S"] - np.log(run["S"]) / r0
    assert np.ptp(run["S"]) > 0.01
    assert np.ptp(invariant) < 1e-9


def test_matrix_model_final_sizes_and_integrals():
    alpha, beta = np.array([0.7, 0.3]), np.array([0.4, 0.9])
    V, W = np.array([[0.5, -0.3], [-0.1, 0.4]]), np.array([[0.2, 0.0], [0.25, 0.05]])
    times, first, s0 = np.linspace(0, 200, 8001), np.array([0.01, 0.0]), 0.99
    run = run_of(models.SIRPH(alpha, V, beta, W, initial={"I.1": 0.01}), times)
    worth = np.linalg.solve(V, beta)
    r0 = alpha @ worth
    left = -lambertw(-r0 * s0 * np.exp(-r0 * s0 - first @ worth)).real / r0
    person_time = (first + (s0 - left) * alpha) @ np.linalg.inv(V)
    diseased = np.stack([run["I.1"], run["I.2"]], axis=1)
    assert run["S"][-1] == pytest.approx(left, rel=1e-8)
    np.testing.assert_allclose(simpson(diseased, x=times, axis=0), person_time, rtol=1e-7)
    np.testing.assert_allclose([run["R.1"][-1], run["R.2"][-1]], person_time @ W, rtol=1e-8)
    so_far = simpson(diseased[:401], x=times[:401], axis=0)
    np.testing.assert_allclose(so_far @ V, first - diseased[400] + (s0 - run["S"][400]) * alpha, rtol=1e-6)


def test_final_size_with_several_susceptible_classes():
    susceptibility, sizes, gamma = np.array([0.3, 0.8]), np.array([0.59, 0.4]), 0.25
    V, beta = [[0.5, -0.5], [0, gamma]], np.outer(susceptibility, [0, 1])
    run = run_of(models.SIRPH([1, 0], V, beta, initial={"S.2": 0.4, "I.1": 0.01}), np.array([500.0]))
    removed = brentq(lambda r: sizes @ np.exp(-susceptibility * r / gamma) + r - 1, 0.02, 1)
    np.testing.assert_allclose([run["S.1"][0], run["S.2"][0]], sizes * np.exp(-susceptibility * removed / gamma))
