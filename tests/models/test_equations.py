"""Each model against its source's equations, written out here a second time."""

import numpy as np
import pytest

import epijax as ej
from epijax import models
from tests.models.equations import slope_of, with_random_rates


def sliar(m, N, S, L, I, A, R, D):
    new = m.beta * S * (I + m.epsilon * L + m.rho * A) / N
    onset, end = m.kappa * L, m.alpha * I
    return [
        -new,
        new - onset,
        m.p * onset - end,
        (1 - m.p) * onset - m.eta * A,
        (1 - m.delta) * end + m.eta * A,
        m.delta * end,
    ]


def two_stage_sliar(m, N, S, L1, L2, I1, I2, A1, A2, R, D):
    new = m.beta * S * (I1 + I2 + m.epsilon * (L1 + L2) + m.rho * (A1 + A2)) / N
    latent = [new - m.kappa * L1, m.kappa * (L1 - L2)]
    ill = [m.p * m.kappa * L2 - m.alpha * I1, m.alpha * (I1 - I2)]
    silent = [(1 - m.p) * m.kappa * L2 - m.eta * A1, m.eta * (A1 - A2)]
    return [-new, *latent, *ill, *silent, (1 - m.delta) * m.alpha * I2 + m.eta * A2, m.delta * m.alpha * I2]


def svir(m, N, S, V, I, R):
    force = m.beta * I / N
    vaccinated = m.v * S - (m.sigma * force + m.zeta) * V
    return [-(force + m.v) * S, vaccinated, force * (S + m.sigma * V) - m.gamma * I, m.gamma * I + m.zeta * V]


def behaviour(m, N, S, C, I, R):
    force, change = m.beta * I / N, m.k1 * S * (1 - np.exp(-m.k2 * I)) - m.omega * C
    return [-force * S - change, change - m.sigma * force * C, force * (S + m.sigma * C) - m.gamma * I, m.gamma * I]


def matrix_form(matrices):
    def equations(m, N, S, *others):
        alpha, V, beta, W = map(np.array, matrices(m))
        i = np.array(others[: len(alpha)])
        return [-S * i @ beta / N, *(S * (i @ beta) * alpha / N - i @ V), *(i @ W)]

    return equations


MATRICES = {
    models.SIR: lambda m: ([1], [[m.gamma]], [m.beta], [[m.gamma]]),
    models.SIRD: lambda m: ([1], [[m.gamma + m.delta]], [m.beta], [[m.gamma, m.delta]]),
    models.SEIR: lambda m: ([1, 0], [[m.sigma, -m.sigma], [0, m.gamma]], [0, m.beta], [[0], [m.gamma]]),
    models.SIQR: lambda m: ([1, 0], [[m.gamma + m.q, -m.q], [0, m.eta]], [m.beta, 0], [[m.gamma], [m.eta]]),
    models.SEIHRD: lambda m: (
        [1, 0, 0],
        [[m.e_i + m.e_r, -m.e_i, 0], [0, m.i_h + m.i_r, -m.i_h], [0, 0, m.h_r + m.h_d]],
        [m.beta_e, m.beta_i, 0],
        [[m.e_r, 0], [m.i_r, 0], [m.h_r, m.h_d]],
    ),
    models.SEIHCRD: lambda m: (
        [1, 0, 0, 0],
        [
            [m.e_i, -m.e_i, 0, 0],
            [0, m.i_h + m.i_r, -m.i_h, 0],
            [0, 0, m.h_c + m.h_r, -m.h_c],
            [0, 0, -m.c_h, m.c_h + m.c_d],
        ],
        [0, m.beta_i, 0, 0],
        [[0, 0], [m.i_r, 0], [m.h_r, 0], [0, m.c_d]],
    ),
    models.SEIAHR: lambda m: (
        [1, 0, 0, 0],
        [
            [m.e_i + m.e_a + m.e_r, -m.e_i, -m.e_a, 0],
            [0, m.i_h + m.i_r, 0, -m.i_h],
            [0, 0, m.a_h + m.a_r, -m.a_h],
            [0, 0, 0, m.h_r],
        ],
        [0, m.beta_i, m.beta_a, 0],
        [[m.e_r], [m.i_r], [m.a_r], [m.h_r]],
    ),
    models.SIapsQR: lambda m: (
        [m.phi, 1 - m.phi, 0, 0],
        [[m.a_r, 0, 0, 0], [0, m.p_s, -m.p_s, 0], [0, 0, m.s_q + m.s_r, -m.s_q], [0, 0, 0, m.q_r]],
        [m.beta_a, m.beta_p, m.beta_s, 0],
        [[m.a_r], [0], [m.s_r], [m.q_r]],
    ),
}
TEXTBOOK = {kind: matrix_form(matrices) for kind, matrices in MATRICES.items()} | {
    models.SI: lambda m, N, S, I: [-m.beta * S * I / N, m.beta * S * I / N],
    models.SIS: lambda m, N, S, I: [(m.gamma - m.beta * S / N) * I, (m.beta * S / N - m.gamma) * I],
    models.SIRS: lambda m, N, S, I, R: [
        m.omega * R - m.beta * S * I / N,
        (m.beta * S / N - m.gamma) * I,
        m.gamma * I - m.omega * R,
    ],
    models.SEIRS: lambda m, N, S, E, I, R: [
        m.omega * R - m.beta * S * I / N,
        m.beta * S * I / N - m.sigma * E,
        m.sigma * E - m.gamma * I,
        m.gamma * I - m.omega * R,
    ],
    models.SIRI: lambda m, N, S, I, R: [
        -m.beta * S * I / N,
        (m.beta * S / N - m.gamma) * I + m.relapse * R,
        m.gamma * I - m.relapse * R,
    ],
    models.SIRV: lambda m, N, S, I, R, V: [
        -S * (m.beta * I / N + m.v),
        (m.beta * S / N - m.gamma) * I,
        m.gamma * I,
        m.v * S,
    ],
    models.SVIR: svir,
    models.BehaviourSIR: behaviour,
    models.SLIAR: sliar,
    models.TwoStageSLIAR: two_stage_sliar,
}


def slopes(model, state):
    """The rates of change, added up in NumPy."""
    flows = model.flows_at(0.0, dict(zip(model.compartments, state, strict=True))).values()
    return [sum(f.rate * ((f.target == name) - (f.source == name)) for f in flows) for name in model.compartments]


def random_state(model):
    return np.random.default_rng(1).uniform(0.5, 5, len(model.compartments))


@pytest.mark.parametrize("mass_action", [False, True])
@pytest.mark.parametrize("mu", [None, 0.03])
@pytest.mark.parametrize("kind", TEXTBOOK)
def test_textbook_model(kind, mu, mass_action):
    model = with_random_rates(kind, mu=mu, mass_action=mass_action)
    state = random_state(model)
    alive = np.array([name != "D" for name in model.compartments]) * state
    expected = np.array(TEXTBOOK[kind](model, 1 if mass_action else alive.sum(), *state)) - (mu or 0) * alive
    expected[0] += (mu or 0) * alive.sum()
    np.testing.assert_allclose(slopes(model, state), expected, rtol=1e-12)


def test_the_exposed_may_transmit():
    model = models.SEIR(0.5, 0.3, 0.2, epsilon=0.4)
    assert slopes(model, [6.0, 2.0, 1.0, 1.0])[0] == pytest.approx(-0.5 * 6 * (1 + 0.4 * 2) / 10)


def test_maternal_immunity():
    m = with_random_rates(models.MSIR)
    S, M, I, R = state = random_state(m)
    new = m.beta * S * I / state.sum()
    expected = [m.delta * M - new, m.mu * (I + R) - m.delta * M, new - (m.gamma + m.mu) * I, m.gamma * I - m.mu * R]
    np.testing.assert_allclose(slopes(m, state), expected, rtol=1e-12)


def test_host_and_vector():
    m = with_random_rates(models.HostVector, initial={"Sv": 5})
    S, I, R, Sv, Iv = state = random_state(m)
    hosts, vectors = m.a * m.b * S * Iv / (S + I + R), m.a * m.c * Sv * I / (S + I + R) - m.mu_v * Iv
    np.testing.assert_allclose(slopes(m, state), [-hosts, hosts - m.gamma * I, m.gamma * I, -vectors, vectors])


def test_two_sexes_rest_at_the_published_endemic_level():
    mf, fm, out_f, out_m, females, males = 0.9, 0.5, 0.2 + 0.01, 0.4 + 0.01, 600, 400
    model = models.TwoSexSIS(mf, fm, 0.2, 0.4, mu=0.01, population=1000, initial={"S.m": males})
    excess = (mf * fm - out_f * out_m) * females * males
    Im, If = excess / (out_m * mf * males + mf * fm * females), excess / (out_f * fm * females + mf * fm * males)
    np.testing.assert_allclose(slopes(model, [females - If, If, males - Im, Im]), 0, atol=1e-11)


def test_wildlife_with_hunting_and_vaccination():
    m = with_random_rates(models.WildlifeSIR)
    S, I, R, _ = state = random_state(m)
    new, loss = m.beta * S * I, m.mu + m.h
    expected = [
        m.mu * (S + I + R) - new - (loss + m.v) * S,
        new - (loss + m.delta + m.gamma) * I,
        m.gamma * I + m.v * S - loss * R,
        m.delta * I,
    ]
    np.testing.assert_allclose(slopes(m, state), expected, rtol=1e-12)


@pytest.mark.parametrize("kind", [models.SEIHCRD, models.SIapsQR])
def test_the_matrix_model_reproduces_a_named_one(kind):
    named = with_random_rates(kind)
    state = random_state(named)
    general = models.SIRPH(*MATRICES[kind](named), mass_action=True)
    np.testing.assert_allclose(slope_of(general)(state), TEXTBOOK[kind](named, 1, *state), rtol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.SIR(0.5, 0.2, mass_action="yes"), "mass_action must be True or False"),
        (lambda: models.HostVector(1, 1, 1, 1, 1), "needs 'Sv' in initial"),
        (lambda: models.TwoSexSIS(1, 1, 1, 1), "needs 'S.m' in initial"),
        (lambda: models.SIRPH([1, 0], [[1]], [1, 1]), r"V \(n, n\)"),
        (lambda: models.SIRPH([0.5, 0.2], np.eye(2), [1, 1]), "add up to 1"),
        (lambda: models.SIRPH([1, 0], [[-1, 1], [0, -1]], [1, 1]), "at most 0 off its diagonal"),
        (lambda: models.SIRPH([1, 0], np.eye(2), [1, 1], [[1], [2]]), "row sums of V"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ej.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("kind", "name"), [("SLIAR", "p"), ("TwoStageSLIAR", "delta"), ("SIapsQR", "phi"), ("HostVector", "c")]
)
def test_a_probability_given_in_per_cent_is_refused(kind, name):
    start = {"Sv": 1} if kind == "HostVector" else {}
    with pytest.raises(ej.InputError, match=f"{name} must be at least 0 and at most 1; got 60"):
        with_random_rates(getattr(ej.models, kind), initial=start, **{name: 60})
